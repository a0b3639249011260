"""The last stage of `robot.tune`: measures the track width by gyro, and returns to the start."""

import math
import time

from trundle.measure import pulses
from trundle.measure.gyro_angle import GyroAngle
from trundle.measure.mounting import compute_slant_gain, describe_mounting_error, measure_mounting
from trundle.measure.pulses import TRACK_RATIO_RANGE
from trundle.motion.drivetrain import Drivetrain
from trundle.motion.heading_bypass import HeadingBypass

_BACKLASH_DEG = 15  # initial turn that takes up gear backlash
_SPIN_RANGE_DEG = (45, 180)  # (min, max) measured turn
_SPIN_S = 0.8  # target duration of the measured turn
# Lower bounds on speed and acceleration: too low to cause slip, but they save time on a slow robot.
_MIN_SPEED_MM_S, _MIN_ACCEL_MM_S2 = 150, 300
_MIN_TRACK_CHANGE = 0.005  # a smaller relative change of the track width is not saved
_MAX_SCALE_TOLERANCE = 0.05  # exceeds the scale error of every supported gyro


def finish_tuning(drivetrain: Drivetrain, start_counts: "tuple[int, int]", board_track_mm: float) -> "float | None":
    """Return the measured track width in mm, or None to keep the current value."""
    saved_overrides = drivetrain.overrides
    try:
        drivetrain.overrides = {}
        drivetrain.apply_overrides({"accel": max(drivetrain.limits[2], _MIN_ACCEL_MM_S2)})
        track_mm = _measure_track_width(drivetrain, board_track_mm)
        _return_to_start(drivetrain, start_counts)
        return track_mm
    finally:
        drivetrain.overrides = saved_overrides
        drivetrain.apply_overrides({})


def _return_to_start(drivetrain: Drivetrain, start_counts: "tuple[int, int]") -> None:
    """Return to `start_counts`: reverse the net rotation, and then the net travel."""
    cancel_generation, drivetrain.loop.reset_error_on_start = drivetrain.loop.cancel_generation, True
    left_mm, right_mm = pulses.get_travel_mm(drivetrain, start_counts)
    spin_mm, back_mm = (right_mm - left_mm) / 2, -(left_mm + right_mm) / 2
    speed_mm_s = max(drivetrain.speed_mm_s, _MIN_SPEED_MM_S)
    turn = (spin_mm, -spin_mm, abs(spin_mm) / speed_mm_s)
    line = (back_mm, back_mm, abs(back_mm) / speed_mm_s)
    with HeadingBypass(drivetrain):
        drivetrain.run_moves((turn, line), True, 2)
    pulses.raise_if_cancelled(drivetrain, cancel_generation)


def _measure_track_width(drivetrain: Drivetrain, board_track_mm: float) -> "float | None":
    """Turn in place, and return the track width at which odometry matches the gyro, or None."""
    gyro, config, cancel_generation = drivetrain.gyro, drivetrain.config, drivetrain.loop.cancel_generation
    gyro_angle = GyroAngle(drivetrain)
    if not (gyro and gyro_angle.is_valid):
        return None
    mounting = measure_mounting(gyro)
    if not mounting or describe_mounting_error(gyro, config["gyro"], mounting):
        print("The gyro may not be mounted as the board file says, so track_mm stays.")
        print("robot.check() says more.")
        return None
    print("Now it will turn and come back, to measure the track with the gyro.")
    reachable_deg = math.degrees(2 * drivetrain.speed_mm_s * _SPIN_S / drivetrain.track_mm)
    spin_deg = max(_SPIN_RANGE_DEG[0], min(reachable_deg, _SPIN_RANGE_DEG[1]))
    with HeadingBypass(drivetrain):
        _turn_in_place(drivetrain, _BACKLASH_DEG, cancel_generation)
        start_counts, start_deg = drivetrain.get_counts(), gyro_angle.read_angle_deg()
        _turn_in_place(drivetrain, spin_deg, cancel_generation)
        turn_ratio = (gyro_angle.read_angle_deg() - start_deg) / pulses.get_turn_deg(drivetrain, start_counts)
    old_track_mm = drivetrain.track_mm
    if not (
        gyro_angle.is_valid
        and TRACK_RATIO_RANGE[0] * turn_ratio <= old_track_mm / board_track_mm <= TRACK_RATIO_RANGE[1] * turn_ratio
    ):
        print("The gyro did not follow that turn, so track_mm stays: robot.check() says why.")
        return None
    # A calibrated track width is more accurate than a gyro with an uncalibrated scale.
    is_gyro_less_accurate = "geometry" in config["calibrated"] and config["gyro"]["scale"] == 1
    quantization_error = 2 * max(drivetrain.count_mm) / (math.radians(spin_deg) * old_track_mm)
    min_change = _MAX_SCALE_TOLERANCE if is_gyro_less_accurate else _MIN_TRACK_CHANGE
    if abs(turn_ratio - 1) <= max(quantization_error, min_change) + abs(
        compute_slant_gain(config["gyro"], mounting[1]) - 1
    ):
        print(f"The gyro makes the track {old_track_mm / turn_ratio:.1f} mm; track_mm stays {old_track_mm:.1f}.")
        return None
    return round(old_track_mm / turn_ratio, 2)


def _turn_in_place(drivetrain: Drivetrain, degrees: float, cancel_generation: int) -> None:
    """Turn by `degrees` without final settling, which is slow and may reverse through the backlash."""
    travel_mm = math.radians(degrees) * drivetrain.track_mm / 2
    drivetrain.run_moves(((-travel_mm, travel_mm, abs(travel_mm) / drivetrain.speed_mm_s),), False)
    while drivetrain.get_state() == "moving":
        time.sleep_ms(pulses.STEP_MS)
    pulses.brake_to_standstill(drivetrain, cancel_generation)
