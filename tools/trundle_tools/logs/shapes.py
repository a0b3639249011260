"""Heuristics that detect wheel columns that were read as running totals but are not."""

import numpy as np

from trundle.core.geometry import Geometry
from trundle_tools.logs.jumps import MAX_NORMAL_SPEED_MM_S
from trundle_tools.logs.log import SIDES, Floats, Log

_MAX_ROW_MM = 500
_UNTIMED_ROW_MM = 100.0
_MAX_RAMP_ROWS = 3
_MAX_REVERSAL_FRACTION = 0.15
_MAX_SAMPLE_ROWS = 100_000  # a sufficient sample; avoids copying a long log whole
_DELTAS_HINT = "If the counts are per row, add --deltas"


def collect_warnings(log: Log, geometry: Geometry) -> list[str]:
    if log.counts is None or log.geometry:  # Trundle logs always hold totals
        return []
    counts = log.counts[:_MAX_SAMPLE_ROWS]
    deltas_warning = _detect_oscillation(log, counts) or _detect_bounded_travel(log, counts, geometry)
    return [warning for warning in (deltas_warning, _detect_sawtooth(log, counts)) if warning]


def _detect_oscillation(log: Log, counts: Floats) -> str | None:
    """Return a warning if the wheels often reverse, as per-row deltas read as totals appear to."""
    if len(counts) <= 21:
        return None
    steps = np.diff(counts, axis=0)
    reversal_fraction = (steps[1:] * steps[:-1] < 0).mean()
    if reversal_fraction <= _MAX_REVERSAL_FRACTION:
        return None
    advice = _DELTAS_HINT
    if log.readings and log.readings.initial_values is None:
        advice = "Check that these columns are the wheels' counts"
    return f"{log.name}: the wheels change direction on {reversal_fraction:.0%} of the rows. {advice}"


def _detect_bounded_travel(log: Log, counts: Floats, geometry: Geometry) -> str | None:
    """Return a warning if the readings stay within one row's travel and reverse or plateau."""
    all_counts, row_count = log.require_counts(), len(log.line_numbers)
    if not log.readings or log.readings.initial_values is None or log.readings.modulus or row_count < 4:
        return None
    # Without timestamps, assume up to 1 s per row.
    max_row_mm, typical_row_mm = float(MAX_NORMAL_SPEED_MM_S), _UNTIMED_ROW_MM
    if log.time_s is not None and log.time_s[-1] > log.time_s[0]:
        max_row_mm = MAX_NORMAL_SPEED_MM_S * np.ptp(log.time_s) / (row_count - 1)
        typical_row_mm = min(max_row_mm, _MAX_ROW_MM)
    extremes = np.array([all_counts.min(0), all_counts.max(0)])
    max_readings = np.abs(extremes + log.readings.initial_values).max(0)
    max_reading_mm = (max_readings * geometry.count_mm).max()
    if not 0 < max_reading_mm <= max_row_mm:
        return None
    steps = np.abs(np.diff(counts, axis=0))
    has_plateau = _has_plateau(np.abs(counts + log.readings.initial_values))
    if max_reading_mm <= typical_row_mm:
        is_per_row = has_plateau or (steps.sum(0) > 1.5 * np.abs(counts[-1])).any()
    else:  # real totals can be this large, but take over `_MAX_RAMP_ROWS` rows to get there
        is_per_row = has_plateau and (not extremes.any() or max_readings.max() <= _MAX_RAMP_ROWS * steps.max())
    if not is_per_row:
        return None
    furthest_mm = np.abs(extremes * geometry.count_mm).max()
    return f"{log.name}: no wheel gets over {furthest_mm:.0f} mm from its start. {_DELTAS_HINT}"


def _has_plateau(readings: Floats) -> bool:
    """Whether `readings` are mostly constant, or jitter near their peak like a steady speed."""
    steps, is_nonzero = np.diff(readings, axis=0), readings.max(1) > 0
    is_unchanged = is_nonzero[1:] & ~steps.any(1)
    is_near_peak = is_nonzero & (readings >= 0.9 * readings.max(0)).all(1)
    peak_steps = steps[is_near_peak[1:] & is_near_peak[:-1]]
    has_jitter = (peak_steps < 0).any() and 3 * len(peak_steps) >= is_nonzero.sum()
    return bool(has_jitter or 2 * is_unchanged.sum() >= is_nonzero.sum() > 0)


def _detect_sawtooth(log: Log, counts: Floats) -> str | None:
    """Return a warning if a step opposes both neighbours and spans over half the value range."""
    if not log.readings or log.readings.initial_values is None:
        return None
    for side, wheel in zip(SIDES, counts.T, strict=True):
        moving_indices = np.flatnonzero(np.diff(wheel))
        steps = wheel[moving_indices + 1] - wheel[moving_indices]
        if len(steps) < 3:
            continue
        is_steady = np.abs(np.diff(steps)) < np.abs(steps[1:]) / 2
        if is_steady.mean() < 0.25:  # irregular steps may be a table of one row per move
            continue
        previous_steps, next_steps = np.r_[steps[1], steps[:-1]], np.r_[steps[1:], steps[-2]]
        is_reversed = (steps * previous_steps < 0) & (steps * next_steps < 0)
        is_long = np.abs(steps) > np.maximum(np.ptp(wheel) / 2, 2.5 * np.abs([previous_steps, next_steps]).max(0))
        for index in moving_indices[is_reversed & is_long][:1]:
            return (
                f"{log.format_location(index + 1)}: the {side} wheel leaps back, which is taken as motion. If "
                "its counter wrapped or was reset there, the result is wrong: log running totals"
            )
    return None
