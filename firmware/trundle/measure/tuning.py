"""`robot.tune`: measures the motors, runs trial moves, and keeps the best parameters."""

import time

from trundle._wiring import SIDES
from trundle.compat import TYPE_CHECKING
from trundle.core.load import LOAD
from trundle.core.wheel_pid import ERROR, EXTRA_DUTY, FULL_DUTY
from trundle.errors import ConfigError, Fault
from trundle.hal.loading import GcThreshold, ScopedImports
from trundle.measure import pulses
from trundle.measure.groups import get_board_values
from trundle.measure.recalibration import apply_config, update_calibration
from trundle.motion.arguments import check_flag
from trundle.motion.drivetrain import Drivetrain

if TYPE_CHECKING:
    from trundle.config import Config

_BANDWIDTH_FACTORS = (0.6, 0.35)  # bandwidth multipliers to try if the loop oscillates
_MAX_RIPPLE = 0.06
_MAX_ERROR_MM = 3
_MAX_ERROR_COUNTS = 2
# Trials are noisy, so the old parameters win only if their cost is below this fraction of the new.
_KEEP_OLD_RATIO = 0.8
_TRIAL_S = 1
_SAMPLE_MS = 4  # differs from the tick period, to sample both halves of a tick-rate oscillation
_FAULT_COST = 1e9
_MIN_MV, _MAX_MV = 3000, 60000


def tune_motors(drivetrain: Drivetrain, save: bool) -> "tuple[int, int]":
    """Tune the motors, and return the encoder counts at the starting position."""
    save = check_flag("save", save)
    # Dry run: raise any MemoryError now, rather than when saving.
    update_calibration(drivetrain, {}, False)
    print("Tuning: the robot will shuttle along half a metre of floor, mostly ahead of it.")
    old_config, saved_overrides = drivetrain.config, drivetrain.overrides
    try:
        drivetrain.overrides = {}  # the saved values must not depend on `robot.settings()` overrides
        groups, start_counts = _measure_parameters(drivetrain)
        for side in SIDES:
            _print_parameters(side, groups[side])
        best_groups = _select_parameters(drivetrain, groups, start_counts)
    finally:
        drivetrain.runtime.stop_motors()
        drivetrain.overrides = saved_overrides
        apply_config(drivetrain, old_config)
    if best_groups:
        update_calibration(drivetrain, best_groups, save)
        print(
            f"Moves now run at {drivetrain.speed_mm_s:.0f} mm/s, "
            + f"and accelerate at {drivetrain.accel_mm_s2:.0f} mm/s/s."
            + (" Saved." if save else "")
        )
    return start_counts


def _print_parameters(side: str, motor: "Config") -> None:
    """Avoids `format(**motor)`, which would permanently intern the keys in the middle of the heap."""
    print(
        f"{side}: {motor['top_speed_mm_s']:.0f} mm/s at full duty, "
        + f"dead band {motor['dead_band']:.2f}, time constant {motor['time_constant_s']:.3f} s"
    )


def _measure_parameters(drivetrain: Drivetrain) -> "tuple[Config, tuple[int, int]]":
    """Return (motor parameters with the battery voltage during measurement, starting counts)."""
    # Unload `motor_steps` afterwards: a source installation lacks the heap for both that module and
    # `update_calibration`.
    with ScopedImports(), GcThreshold():
        from trundle.measure.motor_steps import measure_motors
    cancel_generation = pulses.begin_measurement(drivetrain)
    start_counts, battery = drivetrain.get_counts(), drivetrain.battery
    if not battery:
        return measure_motors(drivetrain, start_counts, cancel_generation), start_counts
    before_mv = battery.mv
    try:
        groups = measure_motors(drivetrain, start_counts, cancel_generation)
    except Fault as fault:
        raise Fault(pulses.get_battery_warning(drivetrain) or str(fault))
    battery.poll_voltage()
    min_mv, max_mv = sorted((before_mv, battery.mv))
    is_plausible = max(_MIN_MV, 0.8 * max_mv) < min_mv < _MAX_MV
    groups["left"]["battery.tuned_v"] = round(min_mv / 1000, 2) if is_plausible else None
    return groups, start_counts


def _select_parameters(drivetrain: Drivetrain, groups: "Config", start_counts: "tuple[int, int]") -> "Config | None":
    """Return `groups`, with a lower bandwidth if needed, or None to keep the old parameters."""
    old_config = drivetrain.config
    # Discard a bandwidth reduction that was saved for the previous motor parameters.
    if "control" in old_config.get("calibrated", ()):
        groups["control"] = get_board_values(old_config, "control")
    try:
        update_calibration(drivetrain, groups, False)
    except ConfigError as error:
        raise Fault(f"tuning gave invalid parameters, so nothing changed: {error}")
    speed_mm_s = drivetrain.speed_mm_s
    current_bandwidth_rad_s = drivetrain.state_machine.gains.bandwidth_rad_s
    best_groups, new_trial = groups, _Trial(drivetrain, speed_mm_s, start_counts)
    for factor in _BANDWIDTH_FACTORS:
        if not new_trial.oscillated:
            break
        bandwidth_rad_s = max(2, round(factor * current_bandwidth_rad_s, 1))
        reduced_groups = dict(groups, control={"bandwidth_rad_s": bandwidth_rad_s})
        update_calibration(drivetrain, reduced_groups, False)
        trial = _Trial(drivetrain, speed_mm_s, start_counts)
        if trial.cost < new_trial.cost:
            best_groups, new_trial = reduced_groups, trial
    if new_trial.cost > 1:
        apply_config(drivetrain, old_config)
        old_trial = _Trial(drivetrain, speed_mm_s, start_counts)
        if old_trial.cost < _KEEP_OLD_RATIO * new_trial.cost or new_trial.cost == _FAULT_COST:
            print(f"Kept the old figures. With the new it {new_trial.summary}; with the old it {old_trial.summary}.")
            return None
    if best_groups is not groups:
        print(f"It shook, so control.bandwidth_rad_s is now {best_groups['control']['bandwidth_rad_s']}.")
    return best_groups


class _Trial:
    """Drives a short line with the current parameters. A `cost` of 1 or less is acceptable."""

    def __init__(self, drivetrain: Drivetrain, speed_mm_s: float, start_counts: "tuple[int, int]") -> None:
        length_mm = min(pulses.MAX_TRAVEL_MM, speed_mm_s * _TRIAL_S)
        line_mm = length_mm * pulses.choose_direction(drivetrain, start_counts)
        cancel_generation = pulses.begin_measurement(drivetrain)
        drivetrain.run_moves(((line_mm, line_mm, length_mm / speed_mm_s),), False)
        ripple, error_mm = _measure_tracking(drivetrain)
        try:
            drivetrain.raise_pending()
        except Fault as fault:
            fault_name = str(fault).split(":")[0]  # omit the message's advice to run `tune`
            self.oscillated, self.cost, self.summary = True, _FAULT_COST, f"stopped ({fault_name})"
            return
        pulses.raise_if_cancelled(drivetrain, cancel_generation)
        max_error_mm = max(_MAX_ERROR_MM, _MAX_ERROR_COUNTS * max(drivetrain.count_mm))
        gain_level = drivetrain.state_machine.gains.gain_level
        self.oscillated = ripple > _MAX_RIPPLE or gain_level > 0
        self.cost = max(ripple / _MAX_RIPPLE, error_mm / max_error_mm) + 2 * gain_level
        self.summary = f"strayed {error_mm:.1f} mm, with a duty ripple of {ripple:.2f}"


def _measure_tracking(drivetrain: Drivetrain) -> "tuple[float, float]":
    """Sample until the move ends. Return (RMS of feedback duty minus load, maximum error in mm)."""
    loop, sum_squares, sample_count, max_error = drivetrain.loop, 0.0, 0, 0
    while loop.is_busy():
        time.sleep_ms(_SAMPLE_MS)
        if drivetrain.get_state() == "moving" and not loop.reset_error_on_start:
            for side, wheel in enumerate(drivetrain.state_machine.wheels):
                load = drivetrain.state_machine.loads[side][LOAD]
                sum_squares += ((wheel[EXTRA_DUTY] - load) / FULL_DUTY) ** 2
                sample_count += 1
                max_error = max(max_error, abs(wheel[ERROR]))
    return (sum_squares / (sample_count or 1)) ** 0.5, max_error / min(drivetrain.subcounts_per_mm)
