"""Fits the wheel diameters and track width to the measured end points of runs.

A track width error changes every corner's angle, and very different track widths can give the same
end point. So the whole range is scanned, each local minimum is refined by Gauss-Newton, and every
fit within `_MAX_DEVIATIONS` is returned.
"""

import math

from trundle.compat import TYPE_CHECKING
from trundle.measure.runs import compute_arc, compute_lengths, compute_norm

if TYPE_CHECKING:
    from collections.abc import Sequence

    from trundle.measure.runs import Lengths, Run

    Fit = tuple[float, Lengths]  # the float is the largest residual, in standard deviations

_MAX_DEVIATIONS = 4
_SCAN_STEP_RAD = 0.1  # scan step in the actual angle of a nominal 90 degree corner
# A local minimum is refined only if its squared residuals per run sum to less than this.
_MAX_SQUARED_RESIDUAL = 1000
_MAX_ITERATIONS = 8
_DELTA = 0.001  # finite-difference step, well above single-precision rounding


def fit_geometry(
    runs: "Sequence[Run]", driven_track_mm: float, min_track_mm: float, max_track_mm: float
) -> "list[Fit]":
    """Return each set of lengths that fits `runs`, best first. `runs[0]` is a straight line.

    Track widths from `min_track_mm` to `max_track_mm` are scanned. `driven_track_mm` is the track
    width with which the corners were commanded.
    """
    length_mm, turn_rad = compute_arc(runs[0].mean)
    # A corner's angle is `corner_travel_mm` divided by the track width.
    corner_travel_mm = math.pi / 2 * driven_track_mm
    step_count = int((corner_travel_mm / min_track_mm - corner_travel_mm / max_track_mm) / _SCAN_STEP_RAD) + 2
    # The parameters are the line's length and turn, and the track width, which are nearly
    # independent.
    guesses = [
        [length_mm, turn_rad, corner_travel_mm / (corner_travel_mm / max_track_mm + step * _SCAN_STEP_RAD)]
        for step in range(step_count)
    ]
    costs = [compute_norm(_compute_residuals(runs, guess)) for guess in guesses]
    fits: list[Fit] = []
    for i, guess in enumerate(guesses):
        is_local_minimum = costs[i] == min(costs[max(0, i - 1) : i + 2])
        if is_local_minimum and costs[i] ** 2 < _MAX_SQUARED_RESIDUAL * len(runs):
            lengths = _convert_guess(runs, _refine_guess(runs, guess))
            max_residual = max(abs(residual) for run in runs for residual in run.compute_residuals(lengths, run.ends))
            is_new = all(abs(lengths[2] / other[2] - 1) > 0.02 for _, other in fits)
            if max_residual <= _MAX_DEVIATIONS and is_new:
                fits.append((max_residual, lengths))
    return sorted(fits)


def _convert_guess(runs: "Sequence[Run]", guess: "Sequence[float]") -> "Lengths":
    return compute_lengths(runs[0].legs[0], guess[0], guess[1], guess[2])


def _compute_residuals(runs: "Sequence[Run]", guess: "Sequence[float]") -> "list[float]":
    lengths = _convert_guess(runs, guess)
    return [
        residual * math.sqrt(len(run.ends)) for run in runs for residual in run.compute_residuals(lengths, [run.mean])
    ]


def _refine_guess(runs: "Sequence[Run]", guess: "list[float]") -> "list[float]":
    residuals = _compute_residuals(runs, guess)
    deltas = (_DELTA * guess[0], _DELTA, _DELTA * guess[2])
    for _ in range(_MAX_ITERATIONS):
        jacobian = []
        for i in range(3):
            perturbed = list(guess)
            perturbed[i] += deltas[i]
            jacobian.append([old - new for old, new in zip(residuals, _compute_residuals(runs, perturbed))])
        # Limit the update to 50 finite-difference steps (5%), to stay near this local minimum.
        coefficients = _solve_least_squares(jacobian, residuals)
        step_scale = 50 / max(50, compute_norm(coefficients))
        candidate = [
            old + step_scale * coefficient * delta for old, coefficient, delta in zip(guess, coefficients, deltas)
        ]
        new_residuals = _compute_residuals(runs, candidate)
        if not compute_norm(new_residuals) < compute_norm(residuals):
            break
        guess, residuals = candidate, new_residuals
        if compute_norm(coefficients) < 0.01:
            break
    return guess


def _solve_least_squares(columns: "list[list[float]]", target: "list[float]") -> "list[float]":
    """Return the coefficients of `columns` that best approximate `target`, by Gram-Schmidt."""
    if not columns:
        return []
    first = columns[0]
    norm_squared = compute_norm(first) ** 2 or 1
    projections = [sum(a * b for a, b in zip(first, other)) / norm_squared for other in columns[1:] + [target]]
    remainders = [
        [b - projection * a for a, b in zip(first, other)]
        for projection, other in zip(projections, columns[1:] + [target])
    ]
    coefficients = _solve_least_squares(remainders[:-1], remainders[-1])
    return [projections[-1] - sum(a * b for a, b in zip(coefficients, projections))] + coefficients
