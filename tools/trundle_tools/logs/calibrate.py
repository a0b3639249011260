"""Fits both wheel diameters and the track width to logs with ground truth."""

import math
from dataclasses import dataclass, replace

import numpy as np

from trundle.core.geometry import Geometry
from trundle_tools.errors import UserError
from trundle_tools.logs.fit import (
    DIAMETER_RATIO,
    PARAMETERS_TO_LOG_LENGTHS,
    TRACK_RATIO,
    WHEEL_SIZE,
    Run,
    estimate_covariance,
    fit_runs,
    has_redundant_truth,
    refine_fit,
)
from trundle_tools.logs.log import Floats, Log

# A fit with larger relative standard errors than these is no better than manual measurement.
_MAX_LENGTH_ERROR = 0.02
_MAX_RATIO_ERROR = 0.01
_MAX_RELATIVE_ERROR = 0.1
_MAX_NEAR_LOG_RATIO = 0.1
# A wheel size or track width that is off by more than these factors is not a measurement error.
_MAX_SIZE_FACTOR = 1.3
_MAX_TRACK_FACTOR = 1.7
_MAX_RATIO = 1.25  # the limit on the diameter ratio in board files
_COUNT_FACTOR_CAUSES = {
    4: "a factor of four: the count given looks like pulses, and each pulse has four edges.",
    2: "a factor of two: the count given looks like one channel's edges, and both are counted.",
    1 / 2: "a factor of two too few: was a radius given as the diameter, or the count doubled?",
    1 / 4: "a factor of four too few: was the count given multiplied by four twice?",
}
_WIRING_ERRORS = {
    "left and right seem to be swapped, or y was measured to the right": ((0, 1), (1, 0)),
    "the left counts seem to run backwards": ((-1, 0), (0, 1)),
    "the right counts seem to run backwards": ((1, 0), (0, -1)),
    "both wheels' counts seem to run backwards": ((-1, 0), (0, -1)),
}
_SIZE_RUN_ADVICE = "a straight run of a metre or more, with its end measured"


@dataclass(frozen=True)
class Calibration:
    geometry: Geometry
    standard_errors_mm: list[float] | None = None  # left, right, track
    is_size_fixed: bool = False
    warnings: tuple[str, ...] = ()


def calibrate_geometry(logs: list[Log], initial_geometry: Geometry) -> Calibration:
    """Return the best-fitting geometry. Raise UserError if `logs` do not determine it."""
    for log in logs:
        log.require_truth()
    runs = [Run.from_log(log, initial_geometry) for log in logs]
    parameters = _search_best_fit(runs)
    covariance = estimate_covariance(runs, parameters)
    is_size_fixed = not covariance[WHEEL_SIZE, WHEEL_SIZE] < _MAX_LENGTH_ERROR**2
    _check_counts(parameters, covariance, initial_geometry)
    warnings = _collect_warnings(runs, parameters)
    if is_size_fixed:
        parameters = refine_fit(runs, parameters * (0, 1, 1), fix_size=True)
        covariance = estimate_covariance(runs, parameters, fix_size=True)
        warnings.append(
            "these runs cannot determine the mean wheel diameter, so it is kept as given, and the "
            "results are relative to it. To fit it too, and to check the counts per turn, add " + _SIZE_RUN_ADVICE
        )
    relative_errors = np.sqrt(np.diag(PARAMETERS_TO_LOG_LENGTHS @ covariance @ PARAMETERS_TO_LOG_LENGTHS.T))
    _check_determined(runs, is_size_fixed, math.sqrt(covariance[DIAMETER_RATIO, DIAMETER_RATIO]), relative_errors[2])
    lengths_mm = np.exp(PARAMETERS_TO_LOG_LENGTHS @ parameters) * (
        *initial_geometry.diameters_mm,
        initial_geometry.track_mm,
    )
    if is_size_fixed:
        lengths_mm *= sum(initial_geometry.diameters_mm) / lengths_mm[:2].sum()
    left, right, track = lengths_mm.tolist()
    geometry = Geometry(left, right, track, initial_geometry.counts_per_turn)
    return Calibration(geometry, (relative_errors * lengths_mm).tolist(), is_size_fixed, tuple(warnings))


def _collect_warnings(runs: list[Run], parameters: Floats) -> list[str]:
    warnings = [
        f"{run.name} disagrees with the other logs: check its ground truth, or leave it out"
        for run in runs
        if run.compute_relative_error(parameters) > _MAX_RELATIVE_ERROR
    ]
    if not has_redundant_truth(runs):
        warnings.append("so few measurements fit almost anything, mistakes included: add more runs")
    if min(max(run.compute_max_turn_rad(direction) for run in runs) for direction in (1, -1)) < math.pi / 4:
        warnings.append(
            "the runs turn only one way, where unequal wheels look much like a wrong track, so "
            "the fit may be worse on other paths: add runs that turn the other way"
        )
    return warnings


def _compute_median_relative_error(runs: list[Run], parameters: Floats) -> float:
    return float(np.median([run.compute_relative_error(parameters) for run in runs]))


def _is_near_fit(runs: list[Run], parameters: Floats) -> bool:
    observable_parameters = parameters[DIAMETER_RATIO:] if all(run.is_sparse_loop() for run in runs) else parameters
    return (
        bool(np.abs(observable_parameters).max() < _MAX_NEAR_LOG_RATIO)
        and _compute_median_relative_error(runs, parameters) < _MAX_RELATIVE_ERROR
    )


def _check_wiring(runs: list[Run]) -> None:
    runs = [run for run in runs if not run.is_sparse_loop()]
    if (
        not runs
        or _compute_median_relative_error(
            runs, fit_runs(runs, np.zeros(3)).clip(-_MAX_NEAR_LOG_RATIO, _MAX_NEAR_LOG_RATIO)
        )
        < _MAX_RELATIVE_ERROR
    ):
        return  # no evidence of a wiring error
    for description, correction in _WIRING_ERRORS.items():
        corrected_runs = [replace(run, travel_mm=run.travel_mm @ np.array(correction)) for run in runs]
        if _is_near_fit(corrected_runs, refine_fit(corrected_runs, np.zeros(3), max_iterations=2)):
            raise UserError(f"the counts do not match the ground truth: {description}")


def _search_best_fit(runs: list[Run]) -> Floats:
    """Fit from the initial geometry, and if that is poor, retry with other counts per turn."""
    best = fit_runs(runs, np.zeros(3))
    if _is_near_fit(runs, best):
        return best
    # The first 50 track widths of each run are enough to distinguish the initial guesses.
    truncated_runs = [run.truncate_to_distance(50 * run.track_mm) for run in runs]
    for factor in (*_COUNT_FACTOR_CAUSES, _estimate_count_factor(runs)):
        initial_guess = np.log([1 / factor, 1, factor])
        candidate = fit_runs(truncated_runs, initial_guess)
        if _compute_median_relative_error(truncated_runs, candidate) > _MAX_RELATIVE_ERROR:
            continue
        candidate = fit_runs(runs, candidate)
        # A loop's end pose cannot distinguish one lap from three, so prefer a common error (a
        # factor of 2 or 4) that fits closely.
        is_common_error = factor in (2, 4) and abs(candidate - initial_guess)[TRACK_RATIO] < min(
            _MAX_NEAR_LOG_RATIO, abs(best[TRACK_RATIO]) / 4
        )
        if _compute_median_relative_error(runs, candidate) < _compute_median_relative_error(runs, best) * (
            2 if is_common_error else 1 / 2
        ):
            best = candidate
    _check_wiring(truncated_runs)
    if _compute_median_relative_error(runs, best) > _MAX_RELATIVE_ERROR:
        raise UserError(
            "no wheels and track make the counts match the ground truth. Check the columns, "
            "--deltas and the units, that y and positive headings are to the left, and that a run "
            "with no heading on its first row starts along x"
        )
    return best


def _estimate_count_factor(runs: list[Run]) -> float:
    """Return the distance from the encoder counts divided by the length of the true path."""
    counted_mm = sum(np.abs(run.travel_mm.mean(axis=1)).sum() for run in runs)
    paths = [np.vstack([run.start, run.truth])[:, :2] for run in runs]
    true_mm = sum(np.hypot(*np.diff(path, axis=0).T).sum() for path in paths)
    return float(np.clip((counted_mm + 1) / (true_mm + 1), 1e-6, 1e6))


def _check_counts(parameters: Floats, covariance: Floats, initial_geometry: Geometry) -> None:
    """Raise UserError if the counts per turn are wrong, instead of fitting a wrong diameter."""
    standard_errors = np.sqrt(np.diag(covariance))
    if abs(parameters[DIAMETER_RATIO]) > math.log(_MAX_RATIO) + 3 * standard_errors[DIAMETER_RATIO]:
        raise UserError(
            f"the right wheel goes {math.exp(parameters[DIAMETER_RATIO]):.2f} times as far on a count as the "
            "left: check that both encoders count every edge, and that the gears are the same"
        )
    if abs(parameters[WHEEL_SIZE]) > math.log(_MAX_SIZE_FACTOR) + 3 * standard_errors[WHEEL_SIZE]:
        factor = math.exp(-parameters[WHEEL_SIZE])
    elif standard_errors[WHEEL_SIZE] > _MAX_LENGTH_ERROR and (
        abs(parameters[TRACK_RATIO]) > math.log(_MAX_TRACK_FACTOR) + 3 * standard_errors[TRACK_RATIO]
    ):
        factor = math.exp(parameters[TRACK_RATIO])
    else:
        return
    finding = f"the logs show {factor:.3g} times the counts that this geometry expects"
    for common_factor, cause in _COUNT_FACTOR_CAUSES.items():
        if abs(factor / common_factor - 1) < 0.12:
            raise UserError(
                f"{finding}, {cause}\nIf the diameter is right, a wheel turn is "
                f"{initial_geometry.counts_per_turn * common_factor:g} counts, "
                f"not {initial_geometry.counts_per_turn:g}: mend "
                "counts_per_motor_turn in the board file, or --counts-per-turn, and calibrate again"
            )
    raise UserError(
        f"{finding}, too far out to be the wheels' size. Check the counts per turn "
        f"({initial_geometry.counts_per_turn:g}, gears included), --deltas and the units of the ground truth"
    )


def _check_determined(runs: list[Run], is_size_fixed: bool, ratio_error: float, track_error: float) -> None:
    advice_by_parameter = {}
    if not track_error < _MAX_LENGTH_ERROR:
        advice_by_parameter["the track"] = "squares both ways round"
    if not ratio_error < _MAX_RATIO_ERROR:
        advice_by_parameter["the ratio of the wheel diameters"] = "squares both ways round"
    if not advice_by_parameter:
        return
    if is_size_fixed:
        advice_by_parameter["the mean wheel diameter"] = _SIZE_RUN_ADVICE
    hint = ""
    if not any(np.isfinite(run.truth[:, 2]).any() for run in runs):
        hint = (
            " The ground truth has no headings, and positions alone say nothing of a turn that "
            "is not followed by travel, such as a spin on the spot."
        )
    raise UserError(
        f"these runs cannot determine {' or '.join(advice_by_parameter)}: other values fit them about as "
        f"well.{hint} Also drive {', and '.join(dict.fromkeys(advice_by_parameter.values()))}"
    )
