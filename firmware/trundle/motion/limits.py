"""Derives motion limits, and thresholds for faults and bumps, from the motor parameters."""

import math

from trundle._wiring import SIDES
from trundle.compat import TYPE_CHECKING, const
from trundle.core import faults, load, settle
from trundle.core.wheel_pid import FULL_DUTY
from trundle.motion.feedback import get_motor_gain

if TYPE_CHECKING:
    from array import array

    from trundle.config import Config

_MAX_SPEED_MM_S = const(4000)
_BUMP_MM_S2 = const(1000)  # bump threshold: the load, as an equivalent deceleration


def compute_limits(config: "Config") -> "tuple[float, float, float, float]":
    """Return the default and maximum wheel speed (mm/s), then acceleration (mm/s/s)."""
    control_config = config["control"]
    top_mm_s = min(min(config[side]["top_speed_mm_s"] for side in SIDES), _MAX_SPEED_MM_S)
    motor_tau_s = max(config[side]["time_constant_s"] for side in SIDES)
    max_speed = min(control_config["max_speed_mm_s"] or 0.85 * top_mm_s, top_mm_s)
    default_speed = min(control_config["speed_mm_s"] or min(0.55 * top_mm_s, 300), max_speed)
    # Half of the full-duty acceleration, so that a motor of half the strength still stops on
    # target.
    max_accel = min(top_mm_s / motor_tau_s / 2, 10000)
    # The default is an eighth of the full-duty acceleration, well within tyre grip on a smooth
    # floor. A low `rate_hz` has low gains, so it gets less, or the wheels would deviate from the
    # path.
    accel = control_config["accel_mm_s2"] or max(
        20, min(top_mm_s / motor_tau_s / 8, 800, 4 * control_config["rate_hz"])
    )
    return default_speed, max_speed, min(accel, max_accel), max_accel


def set_settling_limits(
    settling: "array[int]", subcounts_per_count: int, subcounts_per_mm: float, min_step_mm: float
) -> None:
    """Set the settling tolerances: multiples of a count, with minimums in mm for small counts."""
    settling[settle.TIGHT_TOLERANCE] = int(max(0.6 * subcounts_per_count, 0.05 * subcounts_per_mm))
    settling[settle.RELAXED_TOLERANCE] = int(max(1.2 * subcounts_per_count, 0.3 * subcounts_per_mm))
    # Allow one minimum step in each direction, from a motor twice as strong as its model.
    settling[settle.FAULT_TOLERANCE] = int(max(2.5 * subcounts_per_count, max(1.5, 4 * min_step_mm) * subcounts_per_mm))


def set_load_limits(load_state: "array[int]", motor: "Config", count_duty: float) -> None:
    load_state[load.SLOW_OSCILLATION_DUTY] = int(FULL_DUTY * max(0.3, 2.5 * count_duty))
    load_state[load.FAST_OSCILLATION_DUTY] = int(FULL_DUTY * max(0.12, 1.9 * count_duty))
    full_duty_mm_s2 = get_motor_gain(motor) / motor["time_constant_s"]
    load_state[load.BUMP_DUTY] = int(FULL_DUTY * max(0.04, min(_BUMP_MM_S2 / full_duty_mm_s2, 0.2)))


def get_breakaway_speed(motor: "Config") -> float:
    """Return a wheel's speed (mm/s) just after it overcomes static friction."""
    return float(0.1 * motor["dead_band"] * get_motor_gain(motor))


def compute_min_step(motor: "Config", period_s: float) -> float:
    """Return a wheel's minimum step at breakaway: several mm for a fast, high-friction motor."""
    breakaway_s = 3 * period_s
    return float(get_breakaway_speed(motor) * breakaway_s * min(1, breakaway_s / motor["time_constant_s"]))


def compute_count_time(counts: float, motor: "Config", gain_counts_s: float) -> float:
    """Return the seconds that the model needs for `counts`, from standstill at full duty."""
    full_speed_s = counts / gain_counts_s
    return full_speed_s + math.sqrt(2 * motor["time_constant_s"] * full_speed_s)


def set_fault_limits(monitor: "array[int]", motor: "Config", gain_counts_s: float) -> None:
    """Set the fault thresholds. The stall window is 0.1 s, or the time for 8 counts if longer."""
    motor_tau_s = motor["time_constant_s"]
    stall_s = max(0.1, compute_count_time(8, motor, gain_counts_s))
    speed_fraction = min(1, stall_s / motor_tau_s / 2)  # a heavy robot is still accelerating
    monitor[faults.FULL_POWER] = FULL_DUTY * 9 // 10
    monitor[faults.STALL_US] = int(stall_s * 1e6)
    monitor[faults.STALL_COUNTS] = max(2, int(0.03 * speed_fraction * gain_counts_s * stall_s))
    # The window must be long enough that a braking wheel slows by over a count per window.
    window_s = min(2, max(0.0655, motor_tau_s / 3, 12 / gain_counts_s))
    monitor[faults.WINDOW_US] = int(window_s * 1e6)
    monitor[faults.MIN_REVERSE_COUNTS] = max(2, int(0.04 * gain_counts_s * window_s), int(2 * motor_tau_s / window_s))
    monitor[faults.REVERSE_CHECK_DUTY] = int((motor["dead_band"] + 0.15) * FULL_DUTY)
