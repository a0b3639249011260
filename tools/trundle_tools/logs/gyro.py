"""Replays a log's gyro rates through the firmware's heading fusion."""

import math

import numpy as np
from rich.progress import track

from trundle.core.geometry import Geometry
from trundle.core.odometry import Odometry
from trundle.sensors.heading import DEFAULT_DRIFT_DEG_S, HeadingEstimator
from trundle_tools.errors import UserError
from trundle_tools.logs.log import LONG_LOG_ROWS, Floats, Log
from trundle_tools.outputs import create_console

_NO_GYRO_HINT = "Add --no-gyro to go by the wheels alone"
_MIN_COMPARABLE_TURN_DEG = 30
_PLAUSIBLE_TURN_RATIO_RANGE = (0.3, 3)  # gyro turn / wheel turn; a skid-steer may give 0.5


def has_gyro(log: Log) -> bool:
    """Whether `log` has a gyro rate after row 0, whose rate covers no interval."""
    return log.gyro_deg_s is not None and bool(np.isfinite(log.gyro_deg_s[1:]).any())


def _get_rates_and_intervals(log: Log) -> tuple[Floats, Floats]:
    """Return the gyro rate (deg/s) and the interval (s) of each row after the first."""
    assert log.gyro_deg_s is not None
    if log.time_s is None or log.time_s[-1] == log.time_s[0]:
        raise UserError(f"{log.name}: gyro_deg_s needs a time column that advances. {_NO_GYRO_HINT}")
    return log.gyro_deg_s[1:], np.diff(log.time_s)


def _get_calibration(log: Log) -> tuple[float, float | None]:
    return log.metadata.get("gyro_scale", 1.0), log.metadata.get("gyro_bias_deg_s")


def advance_odometry(odometry: Odometry, log: Log, counts: Floats, poses: Floats) -> None:
    """Update `odometry` with `counts` and the gyro rates, and write each pose to `poses[1:]`."""
    rates, intervals_s = _get_rates_and_intervals(log)
    # Round totals, so that errors do not accumulate.
    times_us = np.rint(np.cumsum(intervals_s) * 1e6)
    intervals_us, heading, row = np.diff(times_us, prepend=0), HeadingEstimator(odometry), 0
    rows = range(1, len(counts))
    try:
        heading.set_calibration(*_get_calibration(log), log.metadata.get("gyro_drift_deg_s", DEFAULT_DRIFT_DEG_S))
        is_short = len(rows) <= LONG_LOG_ROWS
        for row in track(rows, "Replaying", console=create_console(), transient=True, disable=is_short):
            left, right = (counts[row] - counts[row - 1]).tolist()
            rate = None if math.isnan(rates[row - 1]) else float(rates[row - 1])
            heading.update_pose(int(left), int(right), rate, int(intervals_us[row - 1]))
            poses[row] = odometry.get_pose()
    except ValueError as error:
        raise UserError(f"{log.format_location(row) if row else log.name}: {error}. {_NO_GYRO_HINT}") from None


def describe_gyro(log: Log) -> str:
    scale, bias = _get_calibration(log)
    blank_count = int(np.isnan(_get_rates_and_intervals(log)[0]).sum())
    return (
        f"{log.name}: the heading uses the gyro, with a scale of {scale:g} and "
        + ("no bias until the first rest" if bias is None else f"a first bias of {bias:g} deg/s")
        + (f", but for {blank_count} rows that have no rate" if blank_count else "")
        + f". {_NO_GYRO_HINT}"
    )


def estimate_turns_deg(log: Log) -> Floats:
    """Return the approximate gyro turn of each row after the first; NaN where the rate is blank."""
    rates, intervals_s = _get_rates_and_intervals(log)
    scale, bias = _get_calibration(log)
    return (rates - (bias or 0)) * scale * intervals_s


def detect_rate_mismatch(log: Log, geometry: Geometry) -> str | None:
    """Return a warning if the gyro and wheel turns disagree, as with a wrong sign or unit."""
    gyro_deg = estimate_turns_deg(log)
    left_mm, right_mm = (log.compute_count_steps()[1:] * geometry.count_mm).T
    has_rate = np.isfinite(gyro_deg)
    wheels_deg = np.degrees((right_mm - left_mm) / geometry.track_mm)[has_rate]
    # Sum over about 50 segments: count quantisation makes a straight line look like small turns.
    segment_starts = np.arange(0, len(wheels_deg), max(len(wheels_deg) // 50, 1))
    wheels_deg, gyro_deg = (np.add.reduceat(turns, segment_starts) for turns in (wheels_deg, gyro_deg[has_rate]))
    if np.ptp(np.cumsum(wheels_deg)) < _MIN_COMPARABLE_TURN_DEG:
        return None
    turn_ratio = (gyro_deg * wheels_deg).sum() / (wheels_deg**2).sum()
    if _PLAUSIBLE_TURN_RATIO_RANGE[0] < turn_ratio < _PLAUSIBLE_TURN_RATIO_RANGE[1]:
        return None
    return (
        f"{log.name}: the gyro turns {turn_ratio:.2g} times as far as the wheels do. Unless they "
        "slipped, check that its rate is positive to the left, its unit (gyro_deg_s or gyro_rad_s) "
        "and the unit of time"
    )
