"""Runs the core through every mode against an integer plant model. Also runs on MicroPython."""

from array import array

from trundle.config import validate_config
from trundle.core import fusion, heading_controller, odometry, ramp
from trundle.core.bias import Bias
from trundle.core.counting import quadrature, sampling_gaps
from trundle.core.geometry import build_geometry
from trundle.core.loop import Loop
from trundle.core.motion_state_machine import MotionStateMachine
from trundle.core.tick import ACTIVE_MODE, DUTY, MOVING, PUSHING, TOTAL, VELOCITY, run_control_tick
from trundle.core.wheel_pid import SUBCOUNTS_PER_COUNT
from trundle.motion import gains, limits

LATE_INTERVALS_US = (15000, 32767, 32768, 100000, 300000, 20000000)


def update_checksum(checksum, values):
    for value in values:
        checksum = ((checksum & 0xFFFFF) * 31 + (value & 0xFFFFF) + (value >> 20 & 0xFFF)) & 0xFFFFFF
    return checksum


def run_ticks(loop, plant, state_arrays, top_counts_s, period_us, tick_count, late_interval_us, checksum):
    """Run `tick_count` ticks, and return the updated `checksum`.

    `plant` holds four (left, right) pairs: speed as a Q12 fraction of top speed, Q8 travel
    remainder, encoder sign, and count change.
    """
    for i in range(tick_count):
        dt_us = late_interval_us if late_interval_us and i == tick_count // 3 else period_us + i * 37 % 200 - 100
        for side in range(2):
            plant[side] += ((loop.state[DUTY + side] >> 4) - plant[side]) // 8
            counts_s = (plant[side] >> 4) * top_counts_s >> 8
            plant[2 + side] += (counts_s >> 2) * (min(dt_us, 300000) >> 8) >> 2
            plant[6 + side] = (plant[2 + side] >> 8) * plant[4 + side]
            plant[2 + side] &= 255
        run_control_tick(loop.state_machine, dt_us, plant[6], plant[7])
        for state in state_arrays:
            checksum = update_checksum(checksum, state)
    return checksum


def build_loop(raw_config):
    config = validate_config(raw_config)
    geometry = build_geometry(config)
    loop = Loop(geometry)
    # An attribute that only this module uses.
    state_machine = loop.state_machine = MotionStateMachine(loop)
    subcounts_per_mm = min(gains.configure_gains(state_machine, config, geometry.count_mm))
    _, max_speed_mm_s, accel_mm_s2, _ = limits.compute_limits(config)
    loop.ramp.state[ramp.ACCEL] = int(accel_mm_s2 * subcounts_per_mm / 1024) + 1
    loop.ramp.state[ramp.DECEL] = loop.ramp.state[ramp.ACCEL] * 3 // 4 + 1
    loop.ramp.state[ramp.MAX_SPEED] = int(max_speed_mm_s * subcounts_per_mm) >> 8 << 8
    return loop, config, geometry


def get_state_arrays(loop):
    shared = (loop.state, loop.odometry.state, loop.covariance_sums.state, loop.profile.state)
    state_machine = loop.state_machine
    return (
        shared
        + (loop.ramp.state, state_machine.settling)
        + state_machine.loads
        + state_machine.wheels
        + state_machine.monitors
    )


def dump_state_arrays(loop):
    return [list(state) for state in get_state_arrays(loop)]


def run_workload(raw_config, lock, unlock, tick_count=300, initial_states=()):
    """Return a checksum of the state after every tick, and the fault codes that occurred."""
    loop, config, geometry = build_loop(raw_config)
    state_arrays = get_state_arrays(loop)
    for i, state in enumerate(initial_states):
        state_arrays[i][:] = array("i", state)
    max_speed, accel = loop.ramp.state[ramp.MAX_SPEED], loop.ramp.state[ramp.ACCEL]
    decel = loop.ramp.state[ramp.DECEL]
    top_counts_s = int(config["left"]["top_speed_mm_s"] / geometry.count_mm[0])
    period_us = 1000000 // config["control"]["rate_hz"]
    plant = array("i", (0, 0, 0, 0, 1, 1, 0, 0))
    loop.state[TOTAL] = 0x1FFFFFF0
    loop.odometry.set_pose(-9999000, 9999000, 179)

    def queue_move(left, right):
        loop.profile.prepare_move(max(abs(left), abs(right)), left, right, max_speed, accel, decel)
        loop.state_machine.preinitialize_mode(MOVING)
        loop.start_move()

    def start_ramp(mode, left, right):
        loop.ramp.set_targets(mode, left, right, 9, 0)

    commands = [lambda: (queue_move(9000, 4000), queue_move(-3000, 3000)), lambda: queue_move(500000000, -499999999)]
    commands += [lambda: start_ramp(VELOCITY, -2 * max_speed, max_speed // 3)] * len(LATE_INTERVALS_US)
    commands += [lambda: (loop.halt_motion(), queue_move(-500000000, -500000000))] * len(LATE_INTERVALS_US)
    commands += [lambda: loop.set_duties(65535, -65535, 50000), lambda: queue_move(900000, 900000)] * 3
    commands += [
        lambda: start_ramp(PUSHING, max_speed, max_speed),
        lambda: (loop.state_machine.set_hold(True), queue_move(900, 900)),
    ]
    commands += [lambda: (queue_move(900000, 90000), loop.profile.request_early_stop())]
    loop.state_machine.prepare_push(39000)
    checksum, faults = 0, []
    for i, command in enumerate(commands):
        command()
        late_interval_us = LATE_INTERVALS_US[i % len(LATE_INTERVALS_US)] if 2 <= i < 14 else 0
        plant[4] = 1 if i < 16 else 0 if i < 18 else -1 if i < 20 else 1
        lock()
        checksum = run_ticks(loop, plant, state_arrays, top_counts_s, period_us, tick_count, late_interval_us, checksum)
        unlock()
        if loop.fault not in faults:
            faults.append(loop.fault)
    return checksum, faults


class FakeGyro:
    """A gyro that reads `gain_eighths` / 8 of the wheels' turn rate, plus `rate` and noise."""

    def __init__(self, loop, turn_per_count, window_us):
        self.loop, self.turn_per_count, self.window_us = loop, turn_per_count, window_us
        self.gain_eighths = self.rate = self.noise = self.left = self.right = 0
        self.detections = [0, 0, 0]
        self.fusion_state = array("i", [0] * fusion.FIELD_COUNT)
        self.bias = Bias(0.0065, 5)
        fusion.process_window(self.fusion_state, self.bias, True)
        turn_per_subcount = 512 * turn_per_count // loop.state_machine.wheels[0][SUBCOUNTS_PER_COUNT]
        self.heading_state = array(
            "i", [0] * heading_controller.TURN_PER_SUBCOUNT + [turn_per_subcount, turn_per_count, 3663000, 5000]
        )

    def run_odometry_hook(self, dt_us, left, right):
        loop, fusion_state, heading_state = self.loop, self.fusion_state, self.heading_state
        pose = loop.odometry.state
        turn = max(-200000, min((right - left) * self.turn_per_count, 200000))
        self.noise = self.noise * 75 % 1009
        rate = (turn << 12) // dt_us * self.gain_eighths + self.rate + self.noise
        rate = max(-15000000, min(rate, 15000000)) if self.noise != 75 else fusion.NO_READING
        heading_correction = fusion.fuse_sample(fusion_state, pose, rate, left, right, dt_us, fusion.MAX_INTERVAL_US)
        if odometry.step_odometry(pose, odometry.SINES, left, right):
            loop.odometry.apply_counts(left, right)
        left_wheel, right_wheel = loop.state_machine.wheels
        if heading_controller.correct_heading(
            heading_state,
            loop.state,
            left_wheel,
            right_wheel,
            heading_correction,
            dt_us,
            fusion_state[fusion.UNREAD_US],
        ):
            loop.state_machine.change_mode(0)
        self.left += left
        self.right += right
        if fusion_state[fusion.WINDOW_US] >= self.window_us:
            traction = heading_controller.check_traction(
                heading_state, loop.state[ACTIVE_MODE], self.left, self.right, fusion_state[fusion.WINDOW_TURN]
            )
            self.detections[0] |= traction == "no grip"
            self.detections[1] |= traction == "reversed"
            self.detections[2] |= not fusion.process_window(fusion_state, self.bias, loop.is_busy())
            self.left = self.right = 0


def run_gyro_workload(raw_config, lock, unlock, tick_count=150):
    """Run the core with a gyro at standstill, in agreement, disturbed, saturated and frozen.

    Return a checksum, and flags for whether "no grip", "reversed" and a frozen gyro were detected.
    """
    loop, config, geometry = build_loop(raw_config)
    max_speed = loop.ramp.state[ramp.MAX_SPEED]
    top_counts_s = int(config["left"]["top_speed_mm_s"] / geometry.count_mm[0])
    period_us = 1000000 // config["control"]["rate_hz"]
    turn_per_count = int(geometry.count_mm[0] / geometry.track_mm * 10680707)
    gyro = FakeGyro(loop, turn_per_count, 11 * period_us + 30000)
    loop.state_machine.set_odometry_hook(gyro.run_odometry_hook)
    plant = array("i", (0, 0, 0, 0, 1, 1, 0, 0))
    state_arrays = get_state_arrays(loop) + (gyro.fusion_state, gyro.heading_state)
    checksum = 0
    # Each row: wheel speed in eighths of the maximum (None to hold), the fake gyro's gain, rate and
    # noise seed, and the interval of one late tick.
    for spin, gain_eighths, rate, noise, late_interval_us in (
        (0, 8, 3000, 1, 0),
        (4, 8, 3000, 1, 32767),
        (4, 5, 3000, 1, 300000),
        (0, 8, 15000000, 1, 32767),
        (0, 8, -15000000, 1, 32767),
        (-4, 8, 3000, 1, 0),
        (4, 0, 3000, 1, 0),
        (4, -8, 3000, 1, 0),
        (4, 0, 900000, 0, 0),
        (None, 8, 900000, 1, 0),
    ):
        gyro.gain_eighths, gyro.rate, gyro.noise = gain_eighths, rate, noise
        if spin is None:
            loop.state_machine.set_hold(True)
            loop.halt_then_hold()
        elif spin:
            if late_interval_us > 100000:
                loop.halt_motion()  # so that the ramp starts from a rolling robot
            loop.ramp.set_targets(VELOCITY, -max_speed * spin // 8, max_speed * spin // 8, 9, 0)
        lock()
        checksum = run_ticks(loop, plant, state_arrays, top_counts_s, period_us, tick_count, late_interval_us, checksum)
        unlock()
    return checksum, gyro.detections


def run_quadrature_workload(lock, unlock):
    inputs, counts = array("i", (0, 0)), array("i", (0, 0))
    quadrature.attach_pins(inputs, [0, 1, 32, 33])
    checksum = 0
    lock()
    for levels in (2, 3, 1, 0, 1, 3, 0):
        inputs[0] = inputs[1] = levels
        quadrature.handle_edge(None)
        checksum = update_checksum(checksum + quadrature.read_counts(counts, 0), counts)
    unlock()
    return checksum


def run_sampling_gap_workload(lock, unlock):
    """Count a wheel that slows and reverses, with periodic sampling gaps of 2, 5 or 40 ms."""
    state, checksum, results = array("i", bytes(4 * sampling_gaps.FIELD_COUNT)), 0, 0
    sampling_gaps.initialize_state(state)
    lock()
    edges_q8 = 0
    for step in range(1, 1500):  # 250 us per step
        edges_q8 += 400 - step // 2
        if step % 200 < (8, 20, 160)[step // 200 % 3] and step > 200:
            continue
        sampling_gaps.sample_phase(state, edges_q8 >> 8 & 3, 250 * step, sampling_gaps.EDGE)
        if step % 20 == 0:
            results |= sampling_gaps.end_frame(state, True)
            checksum = update_checksum(checksum ^ sampling_gaps.get_count(state), state)
    unlock()
    return checksum, results
