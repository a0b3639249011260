"""Least-squares fit of dead-reckoned paths to their ground truth.

The three parameters are logarithms, each zero for the initial geometry: WHEEL_SIZE, DIAMETER_RATIO
(right over left) and TRACK_RATIO (track width over wheel size). Heading depends only on the two
ratios, and WHEEL_SIZE only scales the path, so what a run leaves unobservable is usually a single
parameter.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from rich.progress import track
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares

from trundle.config import SCHEMA
from trundle.core.geometry import Geometry
from trundle_tools.logs.log import LONG_LOG_ROWS, Floats, Log, wrap_angle
from trundle_tools.outputs import create_console

WHEEL_SIZE, DIAMETER_RATIO, TRACK_RATIO = range(3)
# Maps the parameters to the log scale factors of the left diameter, right diameter and track.
PARAMETERS_TO_LOG_LENGTHS = np.array([[1, -0.5, 0], [1, 0.5, 0], [1, 0, 1]])
_TRUTH_ERROR_MM = 1  # lower bound on the error of any ground truth
_OUTLIER_MEDIANS = 3
_PRIOR_DEVIATION = 0.5  # too weak to bias a fit, but bounds an unobservable parameter
_BOUNDS = (-20, 20)
_MAX_TRUTH_ROWS = 5000
_MIN_DENSE_ROWS = 20
_NOISE_TRIALS = 64


@dataclass(frozen=True)
class Run:
    """The data of one log that the fit uses."""

    name: str
    travel_mm: Floats  # [row, wheel] increments, using the initial geometry
    track_mm: float
    start: Floats
    rows: NDArray[np.intp]  # indices of the rows that have ground truth
    truth: Floats

    @classmethod
    def from_log(cls, log: Log, geometry: Geometry) -> "Run":
        travel_mm = log.compute_count_steps() * geometry.count_mm
        rows = log.find_truth_rows()
        rows = rows[rows > 0]
        # Adjacent rows are redundant, so decimate to `_MAX_TRUTH_ROWS`, keeping the last row.
        rows = rows[:: -(len(rows) // _MAX_TRUTH_ROWS + 1)][::-1]
        travel_mm = travel_mm[: rows.max(initial=0) + 1]
        return cls(log.name, travel_mm, geometry.track_mm, log.get_true_start_pose(), rows, log.truth[rows])

    def compute_distance_mm(self) -> float:
        return float(np.abs(self.travel_mm).sum() / 2)

    def compute_max_turn_rad(self, direction: int) -> float:
        """Return the largest heading change over any interval, to the left (1) or right (-1)."""
        headings = direction * np.cumsum(np.diff(self.travel_mm)) / self.track_mm
        return float((headings - np.minimum.accumulate(headings)).max())

    def truncate_to_distance(self, distance_mm: float) -> "Run":
        """Return the run up to `distance_mm` of travel, keeping at least one ground-truth row."""
        end = np.searchsorted(np.cumsum(np.abs(self.travel_mm).mean(axis=1)), distance_mm)
        rows = self.rows[: max(1, int(np.searchsorted(self.rows, end)))]
        travel_mm = self.travel_mm[: rows[-1] + 1]
        return replace(self, travel_mm=travel_mm, rows=rows, truth=self.truth[: len(rows)])

    def compute_errors_mm(self, parameters: Floats) -> Floats:
        """Return odometry minus truth as (x, y, heading error in radians times `track_mm`)."""
        scales = np.exp(PARAMETERS_TO_LOG_LENGTHS @ parameters)
        left, right = self.travel_mm[:, 0] * scales[0], self.travel_mm[:, 1] * scales[1]
        # The firmware's midpoint model in floats, which the optimiser can differentiate.
        turns = (right - left) / (self.track_mm * scales[2])
        headings = self.start[2] + np.cumsum(turns)
        displacements = np.cumsum((left + right) / 2 * np.exp(1j * (headings - turns / 2)))[self.rows]
        position_errors = np.c_[displacements.real, displacements.imag] - (self.truth[:, :2] - self.start[:2])
        heading_errors = np.nan_to_num(wrap_angle(headings[self.rows] - self.truth[:, 2]))
        errors: Floats = np.c_[position_errors, heading_errors * self.track_mm]
        return errors

    def compute_max_displacement_mm(self) -> float:
        return float(np.hypot(*(self.truth[:, :2] - self.start[:2]).T).max())

    def is_sparse_loop(self) -> bool:
        """Whether the truth is only a few rows near the start, as a spin in place would give."""
        return len(self.rows) < _MIN_DENSE_ROWS and self.compute_max_displacement_mm() < self.compute_distance_mm() / 8

    def compute_relative_error(self, parameters: Floats) -> float:
        """Return the median error as a fraction of the maximum displacement plus `track_mm`."""
        displacement_mm = self.compute_max_displacement_mm()
        if len(self.rows) < _MIN_DENSE_ROWS:  # too few rows to show the path: assume a square
            displacement_mm = max(displacement_mm, self.compute_distance_mm() * math.exp(parameters[WHEEL_SIZE]) / 4)
        median_error_mm = np.median(np.linalg.norm(self.compute_errors_mm(parameters), axis=1))
        return float(median_error_mm / (displacement_mm + self.track_mm))


def _stack_errors(runs: list[Run], parameters: Floats) -> Floats:
    return np.vstack([run.compute_errors_mm(parameters) for run in runs])


def _compute_weights(runs: list[Run], errors: Floats) -> tuple[Floats, float]:
    """Return each row's Huber weight, and the median error.

    Each run has the same total weight, because drift correlates the errors of its rows.
    """
    row_fractions = np.concatenate([np.full(len(run.rows), 1 / len(run.rows)) for run in runs])
    magnitudes = np.linalg.norm(errors, axis=1)
    order = np.argsort(magnitudes)
    median = magnitudes[order[np.searchsorted(np.cumsum(row_fractions[order]), len(runs) / 2)]]
    median = max(median, _TRUTH_ERROR_MM)
    limit = _OUTLIER_MEDIANS * median
    return np.sqrt(row_fractions * limit / np.maximum(magnitudes, limit))[:, None], median


def refine_fit(runs: list[Run], initial_guess: Floats, *, fix_size: bool = False, max_iterations: int = 12) -> Floats:
    """Return the robust fit nearest to `initial_guess`, by iteratively reweighted least squares."""
    is_free = np.array([not fix_size, True, True])

    def compute_residuals(parameters: Floats, weights: Floats, median: float) -> Floats:
        errors = _stack_errors(runs, np.where(is_free, parameters, initial_guess)) * weights
        return np.append(errors / median, (parameters - initial_guess) / _PRIOR_DEVIATION)

    parameters = initial_guess
    for _ in range(max_iterations):
        previous, weighting = parameters, _compute_weights(runs, _stack_errors(runs, parameters))
        solution = least_squares(compute_residuals, previous, bounds=_BOUNDS, max_nfev=12, args=weighting)
        parameters = np.where(is_free, solution.x, initial_guess)
        if np.abs(parameters - previous).max() < 1e-6:
            break
    return parameters


def fit_runs(runs: list[Run], initial_guess: Floats) -> Floats:
    """Fit increasingly long prefixes of `runs`, so that no heading error reaches a full turn."""
    longest_mm = max(run.compute_distance_mm() for run in runs)
    first_horizon_mm = 10 * runs[0].track_mm
    horizons = first_horizon_mm * 4.0 ** np.arange(math.log(max(longest_mm / first_horizon_mm, 1), 4))
    is_long = sum(len(run.travel_mm) for run in runs) > LONG_LOG_ROWS
    for horizon_mm in track(
        [*horizons, None], "Fitting", console=create_console(), transient=True, disable=not is_long
    ):
        if horizon_mm is None:
            initial_guess = refine_fit(runs, initial_guess)
        elif any(len(run.rows) > 1 for run in runs):
            truncated_runs = [run.truncate_to_distance(horizon_mm) for run in runs if len(run.rows) > 1]
            initial_guess = refine_fit(truncated_runs, initial_guess, max_iterations=1)
    return initial_guess


def estimate_covariance(runs: list[Run], parameters: Floats, *, fix_size: bool = False) -> Floats:
    """Return the covariance of `parameters`.

    Drift correlates a run's errors, so the formula for independent errors would underestimate it.
    Instead, add seeded random walks to the wheel travel, scale them to leave the same residual as
    the logs, and measure their effect on the fit.
    """
    errors = _stack_errors(runs, parameters)
    weights, _ = _compute_weights(runs, errors)

    def compute_error_change(perturbed_runs: list[Run], perturbation: Floats) -> Floats:
        return ((_stack_errors(perturbed_runs, parameters + perturbation) - errors) * weights).ravel()

    perturbations = np.diag([not fix_size, 1, 1]) * 1e-7
    jacobian = np.array([compute_error_change(runs, perturbation) for perturbation in perturbations]).T / 1e-7
    inverse = np.linalg.inv(jacobian.T @ jacobian + np.eye(3) * 1e-3)
    generator = np.random.default_rng(0)
    noise_mm = 1e-3  # small enough for the effects to be linear
    is_long = sum(len(run.travel_mm) for run in runs) > LONG_LOG_ROWS
    parameter_shifts, residual_sums = [], []
    for _ in track(
        range(_NOISE_TRIALS), "Standard errors", console=create_console(), transient=True, disable=not is_long
    ):
        effect = (
            compute_error_change([_add_wheel_slip(run, generator, noise_mm) for run in runs], np.zeros(3)) / noise_mm
        )
        parameter_shifts.append(inverse @ (jacobian.T @ effect))
        residual_sums.append(np.sum((effect - jacobian @ parameter_shifts[-1]) ** 2))

    # With too few measurements to estimate the noise, use the default `wheel_noise_mm`.
    variance = SCHEMA["geometry"]["wheel_noise_mm"][0] ** 2
    if has_redundant_truth(runs):
        drift = np.vstack([_remove_clock_offset(run, run.compute_errors_mm(parameters)) for run in runs])
        variance = np.sum((drift * weights) ** 2) / (np.mean(residual_sums) + 1e-9)
    matrix: Floats = variance * np.cov(np.array(parameter_shifts).T) + _TRUTH_ERROR_MM**2 * inverse
    if fix_size:
        matrix[WHEEL_SIZE, WHEEL_SIZE] = 0
    return matrix


def has_redundant_truth(runs: list[Run]) -> bool:
    """Whether `runs` have at least two ground-truth measurements per parameter."""
    return bool(sum(np.isfinite(run.truth).sum() for run in runs) >= 6)


def _remove_clock_offset(run: Run, errors: Floats) -> Floats:
    """Return `errors` without the part caused by a clock offset between truth and encoders.

    That part is proportional to speed and, unlike drift, does not accumulate.
    """
    if len(errors) < _MIN_DENSE_ROWS:
        return errors
    steps = np.diff(run.truth, axis=0)
    steps[:, 2] = np.nan_to_num(wrap_angle(steps[:, 2])) * run.track_mm
    steps = uniform_filter1d(np.vstack([steps, steps[-1]]), 5, axis=0)
    residuals: Floats = errors - steps * np.sum(errors * steps) / (np.sum(steps**2) + 1e-9)
    return residuals


def _add_wheel_slip(run: Run, generator: np.random.Generator, noise_mm: float) -> Run:
    slips_mm = generator.normal(0, noise_mm * np.sqrt(np.abs(run.travel_mm) / 1000))
    return replace(run, travel_mm=run.travel_mm + slips_mm)
