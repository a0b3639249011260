"""Converts wheel readings to running totals: unwraps counters and interpolates blank rows."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from trundle_tools.errors import UserError
from trundle_tools.logs import times
from trundle_tools.logs.log import SIDES, WHEEL_FIELDS, Diagnostics, Floats, Log, Readings, Rows
from trundle_tools.logs.wraps import unwrap_readings


def accumulate_readings(log: Log, diagnostics: Diagnostics, deltas: bool) -> Log:
    """Convert the wheel columns in place to totals from row 0. Return `log` with `diagnostics`."""
    readings = None
    for field in WHEEL_FIELDS:
        if getattr(log, field) is not None:
            readings = _convert_to_totals(log, field, deltas, diagnostics)
    warnings, notes = tuple(diagnostics.warnings), tuple(diagnostics.notes)
    return replace(log, readings=readings, warnings=warnings, notes=notes)


def _convert_to_totals(log: Log, field: str, deltas: bool, diagnostics: Diagnostics) -> Readings:
    values: Floats = getattr(log, field)
    blank_mask = np.isnan(values)
    is_sparse = bool(blank_mask.any())
    rows: list[Rows] = [np.flatnonzero(~is_blank) if is_sparse else slice(None) for is_blank in blank_mask.T]
    wheels = [values[wheel_rows, side] for side, wheel_rows in enumerate(rows)]
    for name, wheel in zip(SIDES, wheels, strict=True):
        if not len(wheel):
            raise UserError(f"{log.name}: the {name} wheel's column is blank on every row")
    if deltas:
        wheels = [np.cumsum(wheel) for wheel in wheels]
    _spread_duplicate_timestamps(log, wheels, rows, diagnostics)
    modulus = 0.0
    if not deltas and field != "travel_mm":
        modulus = unwrap_readings(log, wheels, rows, field == "wheel_rad", diagnostics)
    readings = Readings(rows, None if deltas else [float(wheel[0]) for wheel in wheels], modulus)
    if is_sparse:
        wheels = _interpolate_wheels(log, wheels, [np.flatnonzero(~is_blank) for is_blank in blank_mask.T])
        diagnostics.notes.append(f"{log.name}: rows hold one wheel each, so the other's is filled in")
    for side, wheel in enumerate(wheels):
        np.subtract(wheel, wheel[0], out=values[:, side])
    return readings


def _spread_duplicate_timestamps(log: Log, wheels: list[Floats], rows: list[Rows], diagnostics: Diagnostics) -> None:
    """If the clock's resolution is coarser than the row interval, give each row its own time."""
    time_s = log.time_s
    if time_s is None or not any(
        times.is_coarse(time_s[wheel_rows], np.r_[False, wheel[1:] != wheel[:-1]])
        for wheel, wheel_rows in zip(wheels, rows, strict=True)
    ):
        return
    # Spread each wheel separately, so that paired rows keep equal times.
    spread_times_s = [times.spread_timestamps(time_s[wheel_rows]) for wheel_rows in rows]
    for wheel_rows, wheel_time_s in zip(rows, spread_times_s, strict=True):
        time_s[wheel_rows] = wheel_time_s
    np.maximum.accumulate(time_s, out=time_s)
    diagnostics.warnings.append(
        f"{log.name}: rows share a time stamp while the wheels move, so they are spaced evenly up "
        "to the next stamp. Speeds and a gyro's turns are then only estimates"
    )


def _interpolate_wheels(log: Log, wheels: list[Floats], rows: list[NDArray[np.intp]]) -> list[Floats]:
    """Interpolate `wheels` onto every row. A zero-order hold would make a straight path zigzag."""
    if log.time_s is None or log.time_s[-1] == log.time_s[0]:
        sample_times = _compute_pair_numbers(log, rows)
    else:
        sample_times = log.time_s - log.time_s[0]
        # A reading within a quarter interval after the other wheel's counts as simultaneous.
        first_rows, second_rows = sorted(rows, key=lambda wheel_rows: wheel_rows[0])
        paired_rows = first_rows[np.searchsorted(first_rows, second_rows, "right") - 1]
        median_interval_s = np.median(np.diff(sample_times[first_rows])) if len(first_rows) > 1 else 0
        is_paired = sample_times[second_rows] - sample_times[paired_rows] < median_interval_s / 4
        sample_times[second_rows[is_paired]] = sample_times[paired_rows[is_paired]]
        sample_times = np.minimum.accumulate(sample_times[::-1])[::-1]
    return [
        np.interp(sample_times, sample_times[wheel_rows], wheel) for wheel, wheel_rows in zip(wheels, rows, strict=True)
    ]


def _compute_pair_numbers(log: Log, rows: list[NDArray[np.intp]]) -> Floats:
    """Number each left/right pair of rows. Without timestamps, the wheels must alternate."""
    reading_counts = np.zeros((2, len(log.line_numbers)))
    for side, wheel_rows in enumerate(rows):
        reading_counts[side, wheel_rows] = 1
    reading_counts = reading_counts.cumsum(1)
    for row in np.flatnonzero(abs(reading_counts[0] - reading_counts[1]) > 1)[:1]:
        raise UserError(
            f"{log.format_location(row)}: one wheel has two rows running, and with no time column there is "
            "no telling where the other was. Add one, or put both wheels on each row"
        )
    numbers: Floats = reading_counts.max(0)
    return numbers
