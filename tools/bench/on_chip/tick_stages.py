"""Times each stage of the tick alone, with the loop stopped in the middle of an arc."""

import time

from trundle.core import covariance_sums, faults, load, odometry, profile, wheel_pid
from trundle.hal import motors

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from trundle.hal.runtime import Runtime


def _measure_mean_us(call: "Callable[[], object]") -> float:
    start_us = time.ticks_us()
    for _ in range(50):
        call()
    return time.ticks_diff(time.ticks_us(), start_us) / 50


def profile_tick_us(runtime: "Runtime") -> "dict[str, float]":
    loop, counts, read_counts = runtime.loop, runtime.state[:2], runtime.counters.read_counts
    controller = runtime.state_machine
    assert runtime.backup_tick
    runtime.backup_tick.set_active(0)  # otherwise the backup tick would detect a blocked scheduler
    pose, sums, sines = loop.odometry.state, loop.covariance_sums.state, odometry.SINES
    profile_state, ring = loop.profile.state, loop.profile.ring
    wheel, monitor, motor_state = controller.wheels[1], controller.monitors[1], runtime.bound_refs[-1]
    step, accumulate = odometry.step_odometry, covariance_sums.accumulate_travel
    advance, check_wheel_faults = profile.advance_profile, faults.check_wheel_faults
    update_tracking_error = wheel_pid.update_tracking_error
    compute_duty = wheel_pid.compute_duty
    drive = motors.apply_duties
    update_load_estimate, load_state = load.update_load_estimate, controller.loads[1]
    stages: dict[str, list[Callable[[], object]]] = {
        "PIO counts": [lambda: read_counts(counts, 0)],
        "odometry": [lambda: step(pose, sines, 1, 2)],
        "uncertainty": [lambda: accumulate(sums, pose, 1, 2)],
        "profile": [lambda: advance(profile_state, ring, 50, 1)],
        "control": [lambda: update_tracking_error(wheel, 2, 512, 99000, 5000), lambda: compute_duty(wheel, 0, 5000)]
        * 2,
        "fault checks": [lambda: check_wheel_faults(monitor, 0, 2, 30000, 5000)],
        "load": [lambda: update_load_estimate(load_state, wheel, 5000)],
        "PWM": [lambda: drive(motor_state)],
    }
    overhead_us = _measure_mean_us(lambda: read_counts)
    return {name: sum(_measure_mean_us(call) - overhead_us for call in calls) for name, calls in stages.items()}
