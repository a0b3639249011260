"""Detects and unwraps the wraparound of angles, and of counters of 8 or more bits."""

import math

import numpy as np
from numpy.typing import NDArray

from trundle_tools.logs.log import SIDES, Diagnostics, Floats, Log, Rows

_MIN_ERROR_RATIO = 4  # a 16-bit wrap must predict a step this many times better than motion does
_MAX_ISOLATED_WRAP_COUNTS = 1024  # longest step accepted as a wrap with no moving neighbours
_MAX_TESTED_CROSSINGS = 100
_SHORT_LOG_STEPS = 20
_NEIGHBOUR_RADIUS = 8  # steps on each side of a crossing
_TRUNDLE_COUNTER_BITS = 30  # width of the totals in Trundle logs
_TURN_RAD = 2 * math.pi

StepIndices = NDArray[np.intp]  # step `i` goes from reading `i` to reading `i + 1`


def unwrap_readings(
    log: Log, wheels: list[Floats], rows: list[Rows], is_angle: bool, diagnostics: Diagnostics
) -> float:
    """Unwrap `wheels` in place. Return the modulus, or 0 if neither wheel wraps."""
    # A counter that wraps spans over half of its range, so only one width can fit.
    bits = max(int(max(np.ptp(wheel) for wheel in wheels)).bit_length(), 8)
    modulus = _TURN_RAD if is_angle else 2**bits
    kind = "angle" if is_angle else f"{bits}-bit counter"
    crossings = [_find_crossings(wheel, modulus) for wheel in wheels]
    crossed_sides = [side for side in (0, 1) if len(crossings[side])]
    is_unlikely = modulus not in (2**16, 2**32) and (
        not all(_is_within_range(wheel, modulus) for wheel in wheels)
        or (log.geometry and not is_angle and bits < _TRUNDLE_COUNTER_BITS)
    )
    if not crossed_sides or is_unlikely:
        return 0
    times_s = [None if log.time_s is None else log.time_s[indices] for indices in rows]
    first_location = log.format_line(
        min(log.line_numbers[rows[side]][crossings[side][0] + 1] for side in crossed_sides)
    )
    if not _is_wrap([(wheels[i], crossings[i], times_s[i]) for i in crossed_sides], modulus):
        if min(_find_shortest_wrap(wheels[i], crossings[i], modulus) for i in crossed_sides) <= modulus / 8:
            step_description = "half a turn" if is_angle else f"{modulus // 2:,} counts"
            diagnostics.notes.append(
                f"{log.name}, {first_location}: a step of over {step_description} is taken as motion. It could also be "
                f"a wrap of the {kind}, which only rows closer together would show"
            )
        return 0
    if not log.geometry and (
        (not is_angle and _has_simultaneous_reset(log, wheels, rows, crossings, modulus))
        or any(_has_biased_wraps(wheels[i], crossings[i], times_s[i], modulus) for i in crossed_sides)
    ):
        diagnostics.warnings.append(
            f"{log.name}: what is taken as a wrap of the {kind}, first at {first_location}, may be a reset "
            "or a wrap at another number. If so, the result is wrong: split the log at each one, "
            "or log running totals"
        )
    for side in crossed_sides:
        wheel, indices = wheels[side], crossings[side]
        offsets = np.zeros(len(wheel))
        offsets[indices + 1] = np.rint((wheel[indices] - wheel[indices + 1]) / modulus) * modulus
        wheel += np.cumsum(offsets, out=offsets)
    wrap_count = sum(map(len, crossings))
    side_names = " and ".join(SIDES[side] for side in crossed_sides)
    description = "angles, which wrap" if is_angle else f"counts, whose {kind} wraps"
    diagnostics.notes.append(
        f"{log.name}: unwrapped the {side_names} {description} "
        + (f"at {first_location}" if wrap_count == 1 else f"{wrap_count} times, first at {first_location}")
    )
    _report_hidden_wraps(log, wheels, rows, modulus, diagnostics)
    return modulus


def _is_within_range(wheel: Floats, modulus: float) -> bool:
    """Whether a signed or unsigned counter with `modulus` can hold every value of `wheel`."""
    low, high, half = wheel.min(), wheel.max(), modulus / 2
    if modulus == _TURN_RAD:  # drivers wrap angles at ±π, at 0 and 2π, or at ±2π
        return bool(max(-low, high) < 1.01 * modulus)
    return bool((low >= 0 and high < modulus) or (low >= -half and high < half))


def _find_crossings(wheel: Floats, modulus: float) -> StepIndices:
    """Return the indices of the steps larger than half of `modulus`: the candidate wraps."""
    half = modulus / 2
    if np.ptp(wheel) <= half or not _is_within_range(wheel, modulus):
        return np.zeros(0, np.intp)
    steps = np.diff(wheel)
    return np.flatnonzero(np.abs(steps, out=steps) > half)


def _wrap_steps(steps: Floats, modulus: float) -> Floats:
    return steps - np.rint(steps / modulus) * modulus


def _find_shortest_wrap(wheel: Floats, crossings: StepIndices, modulus: float) -> float:
    return float(np.abs(_wrap_steps(wheel[crossings + 1] - wheel[crossings], modulus)).min())


def _is_wrap(crossed_wheels: list[tuple[Floats, StepIndices, Floats | None]], modulus: float) -> bool:
    """Whether the crossings are wraps. Rare widths need more evidence, as any log fits a width."""
    if modulus == 2**32:
        return True
    if modulus == 2**16:  # 2^15 counts is a few metres, which a sparse log can cover in one row
        return any(_is_16_bit_wrap(*wheel) for wheel in crossed_wheels)
    results = [result for wheel in crossed_wheels for result in _classify_crossings(*wheel, modulus)]
    return 2 * sum(results) > len(results)


def _predict_step(
    wheel: Floats, time_s: Floats | None, index: int, neighbours: StepIndices
) -> tuple[list[float], float]:
    """Predict step `index` from the mean speed over the steps whose indices are `neighbours`.

    Returns the predictions (per row, then per second if time advances), and those steps' range.
    """
    steps = wheel[neighbours + 1] - wheel[neighbours]
    predictions = [steps.mean()]
    if time_s is not None and (mean_s := (time_s[neighbours + 1] - time_s[neighbours]).mean()) > 0:
        predictions.append(predictions[0] * (time_s[index + 1] - time_s[index]) / mean_s)
    return predictions, np.ptp(steps)


def _find_neighbours(wheel: Floats, index: int, radius: int, modulus: float) -> StepIndices:
    """Return the indices of the steps within `radius` of step `index` that are not crossings."""
    start = max(index - radius, 0)
    return start + np.flatnonzero(np.abs(np.diff(wheel[start : index + radius + 2])) <= modulus / 2)


def _is_16_bit_wrap(wheel: Floats, crossings: StepIndices, time_s: Floats | None) -> bool:
    """Whether any of `crossings` matches its neighbours much better as a wrap than as motion."""
    for index in crossings[:_MAX_TESTED_CROSSINGS]:
        neighbours, step = _find_neighbours(wheel, index, 2, 2**16), wheel[index + 1] - wheel[index]
        unwrapped = step - np.sign(step) * 2**16
        if np.array_equal(wheel[neighbours + 1], wheel[neighbours]):
            if abs(unwrapped) <= _MAX_ISOLATED_WRAP_COUNTS:
                return True
            continue
        expected = _predict_step(wheel, time_s, index, neighbours)[0][-1]
        if _MIN_ERROR_RATIO * abs(unwrapped - expected) < abs(step - expected):
            return True
    return False


def _classify_crossings(wheel: Floats, crossings: StepIndices, time_s: Floats | None, modulus: float) -> list[bool]:
    """Return, for each crossing, whether its unwrapped size matches the adjacent nonzero steps."""
    steps = np.diff(wheel[: crossings[:_MAX_TESTED_CROSSINGS][-1] + 1000])
    moving_indices = np.flatnonzero((steps != 0) & (np.abs(steps) <= modulus / 2))
    if 1 < len(steps) < _SHORT_LOG_STEPS:  # a table of a few long moves can fit by chance
        range_fractions = _wrap_steps(steps, modulus) / modulus
        if np.abs(np.diff(range_fractions)).mean() > 0.1 or np.abs(range_fractions).mean() > 0.4:
            return [False]
    results = []
    for index in crossings[:_MAX_TESTED_CROSSINGS]:
        position, unwrapped = np.searchsorted(moving_indices, index), _wrap_steps(steps[index], modulus)
        neighbours = moving_indices[max(position - 2, 0) : position + 2]
        if not len(neighbours):
            results.append(bool(modulus > 2**16 and abs(unwrapped) <= _MAX_ISOLATED_WRAP_COUNTS))
            continue
        predictions, step_range = _predict_step(wheel, time_s, index, neighbours)
        tolerance = abs(predictions[0]) / 4 + step_range + min(modulus / 100, 256)
        error = min(abs(unwrapped - prediction) for prediction in predictions)
        results.append(bool(step_range < modulus / 4 and error <= min(tolerance, modulus / 5)))
    return results


def _has_simultaneous_reset(
    log: Log, wheels: list[Floats], rows: list[Rows], crossings: list[StepIndices], modulus: float
) -> bool:
    """Whether both counters cross to 0 in one row, as in a reset. Dither of 1 count is ignored."""
    left, right = (
        log.line_numbers[wheel_rows][indices + 1][
            (wheel[indices + 1] == 0) & (np.abs(_wrap_steps(wheel[indices], modulus)) > 1)
        ]
        for wheel, wheel_rows, indices in zip(wheels, rows, crossings, strict=True)
    )
    return bool(np.isin(left, right).any())


def _has_biased_wraps(wheel: Floats, crossings: StepIndices, time_s: Floats | None, modulus: float) -> bool:
    """Whether the unwrapped steps are all too long, or all too short, beyond the step variation."""
    errors, step_ranges = [], []
    for index in crossings[:_MAX_TESTED_CROSSINGS]:
        if not 0 < index < len(wheel) - 2:  # the wheel may start or stop within this step
            continue
        neighbours = _find_neighbours(wheel, index, _NEIGHBOUR_RADIUS, modulus)
        if len(neighbours) < 2:
            continue
        predictions, step_range = _predict_step(wheel, time_s, index, neighbours)
        unwrapped = _wrap_steps(wheel[index + 1] - wheel[index], modulus)
        errors.append(min(((unwrapped - prediction) * np.sign(unwrapped) for prediction in predictions), key=abs))
        step_ranges.append(step_range)
    if not errors or min(errors) * max(errors) <= 0:
        return False
    rounding_error = modulus / 100 if modulus == _TURN_RAD else 1
    return bool(abs(np.median(errors)) > np.median(step_ranges) / math.sqrt(len(errors)) + rounding_error)


def _report_hidden_wraps(
    log: Log, wheels: list[Floats], rows: list[Rows], modulus: float, diagnostics: Diagnostics
) -> None:
    for wheel, wheel_rows in zip(wheels, rows, strict=True):
        if log.time_s is not None and (gap_row := _find_ambiguous_gap(wheel, log.time_s[wheel_rows], modulus)):
            diagnostics.notes.append(
                f"{log.name}, {log.format_line(log.line_numbers[wheel_rows][gap_row])}: the gap before this row is "
                "long enough to hide a wrap. Unless the robot slowed, the counts from here on are wrong"
            )
            return
        # Above half of `modulus` per row, aliasing looks like an instant reversal at full speed.
        for index in np.flatnonzero(np.abs(np.diff(wheel, 2)) > 0.6 * modulus)[:1]:
            diagnostics.warnings.append(
                f"{log.name}, {log.format_line(log.line_numbers[wheel_rows][index + 2])}: the wheel seems to go over "
                "half way round its counter in one row, so the counts from here on are wrong. "
                "Log more often"
            )
            return


def _find_ambiguous_gap(wheel: Floats, time_s: Floats, modulus: float) -> int:
    """Return the row after a time gap in which the prior speed covers half of `modulus`, or 0."""
    intervals_s = np.diff(time_s)
    median_interval_s = np.median(intervals_s[:10_000]) if len(intervals_s) else 0
    for index in np.flatnonzero(intervals_s[1:] > 1.5 * median_interval_s) + 1:
        speed = abs(wheel[index] - wheel[index - 1]) / max(intervals_s[index - 1], median_interval_s, 1e-3)
        step = wheel[index + 1] - wheel[index]
        has_continued = step * (wheel[index] - wheel[index - 1]) > 0 and abs(step) > speed * intervals_s[index] / 2
        if speed * intervals_s[index] > modulus / 2 and not has_continued:
            return int(index) + 1
    return 0
