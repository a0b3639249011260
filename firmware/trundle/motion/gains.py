"""Converts the configuration's motor model to the control loop's fixed-point gains."""

from array import array

from trundle._wiring import SIDES
from trundle.compat import TYPE_CHECKING, const
from trundle.core import faults, wheel_pid
from trundle.core.motion_state_machine import MotionStateMachine
from trundle.core.profile import TIME_UNIT_S
from trundle.core.tick import LATE_THRESHOLD_US
from trundle.core.wheel_pid import FULL_DUTY
from trundle.motion import feedback, limits

if TYPE_CHECKING:
    from trundle.config import Config
    from trundle.motion.feedback import Terms

_MAX_ERROR_DUTY = const(0.3)  # maximum fraction of full duty from position error alone
_MAX_ROLL_MM = const(50)  # a command first brakes a robot that would roll further than this


def configure_gains(state_machine: MotionStateMachine, config: "Config", counts_mm: "list[float]") -> "list[float]":
    """Set the gains and limits of an idle `state_machine`. Returns each wheel's subcounts per mm."""
    subcounts_per_count = 1
    while 2 * subcounts_per_count < 1024 * min(counts_mm):
        subcounts_per_count *= 2
    subcounts_per_mm = [subcounts_per_count / count_mm for count_mm in counts_mm]

    period_s, levels, crossovers = 1 / config["control"]["rate_hz"], [], []
    for i, side in enumerate(SIDES):
        motor = config[side]
        gain = feedback.get_motor_gain(motor) * subcounts_per_mm[i]
        crossovers.append(feedback.choose_crossover(config, side, counts_mm[i]))
        _set_model(state_machine.wheels[i], motor, gain, subcounts_per_count, period_s)
        breakaway_rate = state_machine.wheels[i][wheel_pid.BREAKAWAY_RATE]
        terms = feedback.design_gain_schedule(crossovers[i], motor["time_constant_s"], period_s)
        levels.append([_pack_feedback_gains(gain, breakaway_rate, *level) for level in terms])
        limits.set_fault_limits(state_machine.monitors[i], motor, gain / subcounts_per_count)
        count_duty = feedback.compute_count_duty(motor, crossovers[i], period_s, counts_mm[i])
        limits.set_load_limits(state_machine.loads[i], motor, count_duty)
    gain_pairs, late_us = list(zip(*levels)), int(min(1.5 * period_s, 0.03) * 1e6)
    state_machine.gains.oscillation_gains = gain_pairs[: len(feedback.CROSSOVER_SCALES)]
    state_machine.gains.late_tick_gains = [(late_us, gain_pairs[0])] + list(
        zip(feedback.LATE_INTERVALS_US, gain_pairs[len(feedback.CROSSOVER_SCALES) :])
    )
    state_machine.loop.state[LATE_THRESHOLD_US] = late_us
    state_machine.settling_time_scale = _clamp_to_q8(min(crossovers) / 40)
    state_machine.gains.bandwidth_rad_s = crossovers[0] / feedback.CROSSOVER_PER_BANDWIDTH
    state_machine.gains.late_tick_level = 0
    state_machine.gains.set_gain_level(0)
    for wheel, monitor in zip(state_machine.wheels, state_machine.monitors):
        monitor[faults.REVERSE_CHECK_ERROR] = wheel[wheel_pid.ERROR_LIMIT] // 2

    min_subcounts_per_mm, count_mm = min(subcounts_per_mm), max(counts_mm)
    motor_tau_s = max(config[side]["time_constant_s"] for side in SIDES)
    min_step_mm = max(limits.compute_min_step(config[side], period_s) for side in SIDES)
    limits.set_settling_limits(state_machine.settling, subcounts_per_count, min_subcounts_per_mm, min_step_mm)
    state_machine.extra_tolerance_per_ms = int(
        max(limits.get_breakaway_speed(config[side]) for side in SIDES) * min_subcounts_per_mm / 500
    )
    # Standstill is a speed under 5 mm/s, or no count for as long as braking takes.
    standstill_s = max(0.05, min(count_mm / 5, 0.05 + 4 * motor_tau_s))
    state_machine.loop.standstill_us = int(1e6 * standstill_s)
    state_machine.rolling_speed = int(_MAX_ROLL_MM / motor_tau_s * min_subcounts_per_mm)
    state_machine.braking_us = int(1e6 * (0.1 + 4 * motor_tau_s))
    state_machine.track_counts = int(config["geometry"]["track_mm"] / count_mm)
    return subcounts_per_mm


def _clamp_to_q8(fraction: float) -> int:
    return max(4, min(256, round(256 * fraction)))


def _set_model(wheel: "array[int]", motor: "Config", gain: float, subcounts_per_count: int, period_s: float) -> None:
    """Store the feedforward model in `wheel`. `gain` is in subcounts per second at full duty."""
    motor_tau_s = motor["time_constant_s"]
    filter_tau_s = max(0.008, min(motor_tau_s / 4, 0.05))
    wheel[wheel_pid.FILTER_TAU_US] = round(filter_tau_s * 1e6)
    wheel[wheel_pid.SUBCOUNTS_PER_COUNT] = subcounts_per_count
    wheel[wheel_pid.DEAD_BAND_DUTY] = round(motor["dead_band"] * FULL_DUTY)
    wheel[wheel_pid.TOP_SPEED] = int(gain * TIME_UNIT_S)
    wheel[wheel_pid.SPEED_GAIN] = round(FULL_DUTY * 4096 / (gain * TIME_UNIT_S))
    wheel[wheel_pid.TAU_RATIO] = min(80, round(4 * motor_tau_s / filter_tau_s))
    # The breakaway duty must ramp slowly enough for the first count, and a tick, to end the ramp.
    wheel[wheel_pid.BREAKAWAY_RATE] = _clamp_to_q8(
        0.015 / max(limits.compute_count_time(1, motor, gain / subcounts_per_count), 3 * period_s)
    )
    wheel[wheel_pid.MAX_DUTY], wheel[wheel_pid.PUSHING] = FULL_DUTY, 0
    wheel[wheel_pid.SUPPLY_GAIN] = 4096


def _pack_feedback_gains(gain: float, breakaway_rate: int, interval_s: float, terms: "Terms") -> "array[int]":
    kp, damping, filter_tau_s, integral_rate = terms
    kp_q8 = max(1, round(256 * FULL_DUTY * kp / gain))
    kd_q8 = max(1, round(256 * FULL_DUTY * damping / filter_tau_s / gain))
    fields = {
        wheel_pid.DERIVATIVE_TAU_US: round(filter_tau_s * 1e6),
        wheel_pid.ERROR_LIMIT: max(1, int(256 * FULL_DUTY * _MAX_ERROR_DUTY) // kp_q8),
        wheel_pid.KP_Q8: kp_q8,
        wheel_pid.DERIVATIVE_LIMIT: 256 * FULL_DUTY // kd_q8,
        wheel_pid.KD_Q8: kd_q8,
        wheel_pid.INTEGRAL_RATE: max(1, round(16 * integral_rate)),
        # With a long `interval_s` the breakaway duty must ramp more slowly, or the wheel
        # overshoots.
        wheel_pid.STANDSTILL_BREAKAWAY_RATE: min(breakaway_rate, _clamp_to_q8(0.03 / interval_s)),
        wheel_pid.STUCK_DECAY_US: round(min(400, 2 / interval_s)),
    }
    return array("i", [fields[field] for field in wheel_pid.FEEDBACK_FIELDS])
