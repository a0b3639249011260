"""Designs a wheel's feedback gains for the model speed = gain x duty / (motor_tau s + 1).

See docs/control.md for the derivation.
"""

from trundle.compat import TYPE_CHECKING, const
from trundle.core.tick import BLOCKED_TIMEOUT_US

if TYPE_CHECKING:
    from trundle.config import Config

    Terms = tuple[float, float, float, float]  # see `design_feedback`

_MAX_COUNT_DUTY = const(0.18)  # maximum duty change caused by one encoder count
_PHASE_BUDGET_RAD = const(0.55)  # phase lag allowed to sampling and the rate filter at crossover
_MAX_CROSSOVER_RAD_S = const(75)
# A fast motor's own pole (1 / tau) supplies much of the crossover; sampling delays the remainder.
_MIN_DELAYED_FRACTION = const(0.6)
_MOTOR_POLE_FRACTION = const(0.25)  # of 1 / tau; a larger value would reduce the stability margin
_DELAYED_RAD_PER_TICK = const(0.375)
_MAX_DAMPING = const(15)
CROSSOVER_PER_BANDWIDTH = const(2.5)
CROSSOVER_SCALES = const((1, 0.6, 0.35, 0.2))  # crossover multiplier for each gain level
LATE_INTERVALS_US = (16000, 28000, 45000, 70000, 110000, BLOCKED_TIMEOUT_US)


def get_motor_gain(motor: "Config") -> float:
    return float(motor["top_speed_mm_s"] / (1 - motor["dead_band"]))


def compute_max_crossover(motor_tau_s: float, period_s: float) -> float:
    """Return the highest speed-loop crossover (rad/s) that the tick rate and the motor allow."""
    delayed_rad_s = _DELAYED_RAD_PER_TICK / period_s
    rate_limited = min(delayed_rad_s + _MOTOR_POLE_FRACTION / motor_tau_s, delayed_rad_s / _MIN_DELAYED_FRACTION)
    return min(_MAX_CROSSOVER_RAD_S, rate_limited, (1 + _MAX_DAMPING) / motor_tau_s)


def choose_crossover(config: "Config", side: str, count_mm: float) -> float:
    """Return the maximum crossover (rad/s), reduced for a coarse encoder or `bandwidth_rad_s`."""
    motor, control_config = config[side], config["control"]
    period_s = 1 / control_config["rate_hz"]
    crossover = compute_max_crossover(motor["time_constant_s"], period_s)
    if control_config["bandwidth_rad_s"]:
        crossover = min(crossover, CROSSOVER_PER_BANDWIDTH * control_config["bandwidth_rad_s"])
    while compute_count_duty(motor, crossover, period_s, count_mm) > _MAX_COUNT_DUTY:
        crossover *= 0.93  # high gains would amplify a coarse encoder's quantisation noise
    return crossover


def compute_count_duty(motor: "Config", crossover: float, period_s: float, count_mm: float) -> float:
    """Return the change in duty (a fraction of full duty) that one encoder count causes."""
    kp, damping, filter_tau_s, _ = design_feedback(crossover, motor["time_constant_s"], period_s)
    return (kp + damping / (filter_tau_s + period_s)) * count_mm / get_motor_gain(motor)


def design_feedback(crossover: float, motor_tau_s: float, period_s: float) -> "tuple[float, float, float, float]":
    """Return kp (1/s), the damping, its filter's time constant (s) and the integral rate (1/s)."""
    damping = max(crossover * motor_tau_s - 1, min(0.5, crossover / 50))
    delayed_rad_s = max(crossover - 1 / motor_tau_s, _MIN_DELAYED_FRACTION * crossover)
    filter_tau_s = max(period_s / 2, min(_PHASE_BUDGET_RAD / delayed_rad_s - period_s, 0.1))
    return (1 + damping) * crossover / 4, damping, filter_tau_s, crossover / 7


def design_gain_schedule(crossover: float, motor_tau_s: float, period_s: float) -> "list[tuple[float, Terms]]":
    """Return (duty update interval, terms) for each `CROSSOVER_SCALES`, then `LATE_INTERVALS_US`."""
    levels = []
    for scale in CROSSOVER_SCALES:
        kp, damping, filter_tau_s, integral_rate = design_feedback(crossover * scale, motor_tau_s, period_s)
        # Scale the integral rate a second time: a robot that is heavier than its motor model
        # oscillates through the integral term.
        levels.append((period_s, (kp, damping, filter_tau_s, integral_rate * scale)))
    for interval_us in LATE_INTERVALS_US:
        interval_s = max(interval_us / 1e6, period_s)
        levels.append((interval_s, _limit_for_interval(levels[0][1], motor_tau_s, interval_s)))
    return levels


def _limit_for_interval(nominal: "Terms", motor_tau_s: float, interval_s: float) -> "Terms":
    # Damping may correct at most half of a speed error in one interval.
    damping = min(nominal[1], motor_tau_s / interval_s / 2)
    delay_s = interval_s + 2 * motor_tau_s / (1 + damping)  # twice the position loop's delay
    kp = min(nominal[0], (1 + damping) / delay_s)
    return kp, damping, max(nominal[2], interval_s / 4), min(nominal[3], 0.4 / delay_s)
