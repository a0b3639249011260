"""Converts a log's time column to seconds, from clock strings or numbers in any unit."""

import math
import re
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from trundle_tools.logs.log import Floats

_DAY_S = 86_400
_CLOCK_PATTERN = re.compile(
    r"(?:\d+[-/.]\d+[-/.]\d+[ ,]+)?(?:(\d+):)?(\d\d?):([0-5]\d)(?:[.,](\d+)|:(\d{3}))? *([ap]m)?", re.IGNORECASE
)
# (threshold, scale to seconds, unit). 1e11 s is 3,000 years, so larger times are in a finer unit.
_EPOCH_UNITS = ((1e17, 1e-9, "nanoseconds"), (1e14, 1e-6, "microseconds"), (1e11, 1e-3, "milliseconds"))


def parse_clock_s(cell: str) -> float:
    """Return seconds since 1970 for an ISO datetime, since midnight for a clock time, or NaN."""
    cell = cell.strip().strip("[]")
    if cell[4:5] == "-" and ":" in cell:
        try:
            parsed_datetime = datetime.fromisoformat(cell)
        except ValueError:
            return math.nan
        return parsed_datetime.replace(tzinfo=parsed_datetime.tzinfo or UTC).timestamp()
    match = _CLOCK_PATTERN.fullmatch(cell)
    if not match:
        return math.nan
    hours, minutes, seconds, fraction, milliseconds, meridiem = match.groups("")
    if meridiem and not hours:
        return math.nan
    hour = int(hours) % 12 + 12 * (meridiem.lower() == "pm") if meridiem else int(hours or 0)
    return hour * 3600 + int(minutes) * 60 + float(f"{seconds}.{fraction or milliseconds}")


def unwrap_midnight(time_s: Floats) -> None:
    for row in np.flatnonzero((time_s[:-1] > _DAY_S - 3600) & (time_s[1:] < 3600)):
        time_s[row + 1 :] += _DAY_S


def convert_to_seconds(times: Floats) -> str | None:
    """Infer the unit of `times` and convert them to seconds in place. Return any note for users."""
    for threshold, scale, unit in _EPOCH_UNITS:
        if times[0] >= threshold:
            times *= scale
            return f"the times are too large for seconds, so they are read as {unit} since 1970"
    sample = times[:1000]
    if len(sample) > 3 and not (sample % 1).any() and np.median(np.diff(sample)) >= 5:
        return (
            f"the times are read as seconds, with rows {np.median(np.diff(sample)):g} s apart. If "
            "they are not, call the column time_ms, time_us or time_ns, in the file or in --columns"
        )
    return None


def combine_time_columns(first_s: Floats, second_s: Floats) -> Floats | None:
    """Return the sum of a whole-seconds and a fractional column, as in ROS, or else None."""
    for whole_s, fraction_s in ((first_s, second_s), (second_s, first_s)):
        if not (whole_s % 1).any() and ((fraction_s >= 0) & (fraction_s < 1)).all():
            time_s = whole_s + fraction_s
            if (time_s[1:] >= time_s[:-1]).all():
                return time_s
    return None


def is_coarse(time_s: Floats, moved: NDArray[np.bool_]) -> bool:
    """Whether a wheel moves on two rows with one timestamp. `moved` masks the rows with motion."""
    moving_s = time_s[moved]
    return bool((moving_s[1:] == moving_s[:-1]).any() and time_s[-1] > time_s[0])


def spread_timestamps(time_s: Floats) -> Floats:
    """Return `time_s` with rows of equal timestamp spaced evenly up to the next timestamp."""
    timestamps_s, starts, row_counts = np.unique(time_s, return_index=True, return_counts=True)
    if len(timestamps_s) < 2:
        return time_s
    intervals_s = np.diff(timestamps_s)
    resolution_s = np.median(intervals_s)
    # An interval of 1.5 * `resolution_s` or more is a logging pause: do not spread rows over it.
    widths_s = np.r_[np.where(intervals_s < 1.5 * resolution_s, intervals_s, resolution_s), resolution_s]
    periods_s = widths_s / row_counts
    # The first and last clock ticks are partial, so limit their row period to the typical period.
    typical_period_s = np.median(periods_s[1:-1]) if len(row_counts) > 2 else periods_s.min()
    periods_s[[0, -1]] = np.minimum(periods_s[[0, -1]], typical_period_s)
    timestamps_s[0] += widths_s[0] - row_counts[0] * periods_s[0]
    offsets = np.arange(len(time_s)) - np.repeat(starts, row_counts)
    spread_s: Floats = np.repeat(timestamps_s, row_counts) + offsets * np.repeat(periods_s, row_counts)
    return spread_s
