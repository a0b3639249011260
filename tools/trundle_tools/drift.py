"""End-pose distribution of a move sequence, by Monte Carlo and by the firmware's covariance."""

import math
from dataclasses import dataclass

import numpy as np
from rich.progress import track

from trundle.core.covariance_sums import CovarianceSums, accumulate_travel
from trundle.core.geometry import Geometry
from trundle.core.odometry import Odometry
from trundle.report.uncertainty import compute_covariance
from trundle_tools.errors import UserError
from trundle_tools.logs.log import Floats
from trundle_tools.moves import Move
from trundle_tools.outputs import create_console

MAX_TRIALS = 2_000_000
MAX_TRIAL_STEPS = 1_000_000_000
MAX_STEPS = 1_000_000
MAX_TRAVEL_MM = 2_000_000
_BATCH_STEPS = 100_000  # trials x steps per batch; sized to fit the CPU cache
_COUNT_MM = 1 / 256  # resolution of the virtual encoder in `_predict_covariance`
_PREDICTION_STEP_MM = 4


@dataclass(frozen=True)
class Noise:
    """The wheel noise model, as a standard deviation.

    `wheel_mm` is the deviation of a wheel's travel after 1 m. If set, `speed_mm_s` is used instead:
    the deviation of a speed error that is resampled every `step_s`.
    """

    wheel_mm: float = 0
    speed_mm_s: float | None = None
    step_s: float = 0.1

    def compute_variance_mm2(self, move: Move) -> Floats:
        """Return the variance that `move` adds to the (left, right) wheel travel."""
        if self.speed_mm_s is None:
            return self.wheel_mm**2 * np.abs([move.left_mm, move.right_mm]) / 1000
        return np.full(2, self.speed_mm_s**2 * self.step_s * move.duration_s)


@dataclass(frozen=True)
class DriftResult:
    """Poses are (x mm, y mm, heading in degrees), and headings are not wrapped."""

    path: Floats  # noise-free pose at each step
    end_poses: Floats  # final pose of each trial
    predicted_covariance: Floats  # 3 x 3; the matrix that `robot.uncertainty()` uses


def simulate_drift(moves: list[Move], track_mm: float, noise: Noise, trial_count: int, seed: int = 0) -> DriftResult:
    if not 2 <= trial_count <= MAX_TRIALS:
        raise UserError(f"the number of trials must be from 2 to {MAX_TRIALS:,}")
    if not sum(move.max_travel_mm for move in moves) <= MAX_TRAVEL_MM:
        raise UserError(f"the moves are over the limit of {MAX_TRAVEL_MM / 1e6:g} km")
    total_steps = sum(move.duration_s for move in moves) / noise.step_s
    if not (total_steps <= MAX_STEPS and total_steps * trial_count <= MAX_TRIAL_STEPS):
        raise UserError(
            f"{trial_count:,} trials of {total_steps:,.0f} steps are over the limit of {MAX_STEPS:,} steps, "
            f"or {MAX_TRIAL_STEPS:,} in all: use fewer trials or a longer --step"
        )
    move_travel_mm = np.array([(move.left_mm, move.right_mm) for move in moves])
    move_variances_mm2 = np.array([noise.compute_variance_mm2(move) for move in moves])
    step_counts = [max(1, math.ceil(move.duration_s / noise.step_s - 1e-9)) for move in moves]
    travel_mm = _split_into_steps(move_travel_mm, step_counts)
    deviations_mm = np.sqrt(_split_into_steps(move_variances_mm2, step_counts))

    generator = np.random.default_rng(seed)
    batch_size = max(1, _BATCH_STEPS // len(travel_mm))
    batch_starts = range(0, trial_count, batch_size)
    end_poses = np.empty((trial_count, 3))
    for batch_start in track(
        batch_starts, "Trials", console=create_console(), transient=True, disable=len(batch_starts) <= 100
    ):
        unit_noise = generator.standard_normal((min(batch_size, trial_count - batch_start), *travel_mm.shape))
        end_poses[batch_start : batch_start + batch_size] = _integrate_poses(
            travel_mm + unit_noise * deviations_mm, track_mm
        )[:, -1]

    step_counts = [math.floor(move.max_travel_mm / _PREDICTION_STEP_MM) + 1 for move in moves]
    travel_mm = _split_into_steps(move_travel_mm, step_counts)
    variances_mm2 = _split_into_steps(move_variances_mm2, step_counts)
    path = np.vstack([np.zeros(3), _integrate_poses(travel_mm, track_mm)])
    return DriftResult(path, end_poses, _predict_covariance(travel_mm, variances_mm2, track_mm))


def _split_into_steps(pairs: Floats, step_counts: list[int]) -> Floats:
    return np.repeat(pairs / np.array(step_counts)[:, None], step_counts, axis=0)


def _integrate_poses(travel_mm: Floats, track_mm: float) -> Floats:
    """Return the pose after each step, along exact arcs. `travel_mm` is [..., step, wheel]."""
    left, right = travel_mm[..., 0], travel_mm[..., 1]
    turns_rad = (right - left) / track_mm
    headings = np.cumsum(turns_rad, axis=-1)
    chords, bearings = (left + right) / 2 * np.sinc(turns_rad / (2 * np.pi)), headings - turns_rad / 2
    x, y = (np.cumsum(chords * trig_function(bearings), axis=-1) for trig_function in (np.cos, np.sin))
    return np.stack([x, y, np.degrees(headings)], axis=-1)


def _predict_covariance(travel_mm: Floats, variances_mm2: Floats, track_mm: float) -> Floats:
    """Return the end-pose covariance that the firmware computes.

    The firmware takes a wheel's variance as proportional to its travel, so `accumulate_travel` receives
    the travel equivalent to `variances_mm2`. With `Noise.wheel_mm`, that equals `travel_mm`.
    """
    noise_mm = math.sqrt(1000 * variances_mm2.sum() / max(np.abs(travel_mm).sum(), 1))
    if not noise_mm:
        return np.zeros((3, 3))
    geometry = Geometry(100, 100, track_mm, 100 * math.pi / _COUNT_MM)
    odometry = Odometry(geometry)
    covariance_sums = CovarianceSums(odometry, geometry)
    totals_mm = np.cumsum(np.c_[travel_mm, variances_mm2 * 1000 / noise_mm**2], axis=0)
    steps = np.diff(np.round(totals_mm / _COUNT_MM).astype(int), axis=0, prepend=0)
    for step in track(
        steps, "Predicting", console=create_console(), transient=True, disable=len(steps) <= _BATCH_STEPS
    ):
        left, right, noisy_left, noisy_right = step.tolist()
        odometry.apply_counts(left, right)
        accumulate_travel(covariance_sums.state, odometry.state, noisy_left, noisy_right)
    return np.array(compute_covariance(covariance_sums, noise_mm))
