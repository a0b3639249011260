"""Detects count steps that are not wheel motion: counter resets and corrupt rows."""

import numpy as np
from numpy.typing import NDArray

from trundle.core.geometry import Geometry
from trundle_tools.errors import UserError
from trundle_tools.logs.log import SIDES, Floats, Log

IMPLAUSIBLE_MM_S = 10_000
MAX_NORMAL_SPEED_MM_S = 2000
_MIN_JUMP_MM = 500
_MIN_RESET_MM = 30
# Minimum ratio of a step to its neighbours: for one wheel, and for a reset of both wheels.
_OUTLIER_RATIO = 20
_PAIRED_RESET_RATIO = 5
_NEIGHBOUR_OFFSETS = np.array([-4, -3, -2, -1, 1, 2, 3, 4])
_CHUNK_STEPS = 50_000


def reject_jumps(log: Log, geometry: Geometry) -> list[str]:
    """Raise UserError at the first reset, or else the first other jump. Return any warnings."""
    if log.counts is None or log.readings is None or log.readings.initial_values is None:
        return []
    wheels = [_WheelReadings(log, side, geometry.count_mm[side]) for side in (0, 1)]
    left_resets, right_resets = (wheel.find_resets(_PAIRED_RESET_RATIO) for wheel in wheels)
    resets = [(index, wheel) for wheel in wheels for index in wheel.find_resets(_OUTLIER_RATIO)]
    resets += [
        (index, wheels[0])
        for index in left_resets
        if any(abs(index - right_index) <= 1 for right_index in right_resets)
    ]
    for index, wheel in sorted(resets, key=lambda entry: entry[1].line_numbers[entry[0]])[:1]:
        raise UserError(
            f"{wheel.describe_step(index)}: the counter was probably reset, as when the logger restarts. "
            "Split the log there"
        )
    jumps = [(index, wheel) for wheel in wheels for index in wheel.find_jumps()]
    warnings = []
    for index, wheel in sorted(jumps, key=lambda entry: entry[1].line_numbers[entry[0]]):
        description = f"{wheel.describe_step(index)}, far more than on the rows around it"
        if log.time_s is not None or not _is_straight_near_spin(log.counts[wheel.rows], index):
            raise UserError(
                f"{description}, and no wrap of a counter explains that. Delete the row if "
                "it is damaged, or split the log there"
            )
        warnings.append(f"{description}. It is taken as a straight between turns")
    return warnings[:1]


def _is_straight_near_spin(counts: Floats, index: int) -> bool:
    """Whether step `index` is a straight move near a spin, as in a table of one row per move."""
    left, right = counts[index + 1] - counts[index]
    nearby_steps = np.diff(counts[max(index - 2, 0) : index + 4], axis=0)
    return bool(abs(left - right) < abs(left + right) / 10 and (nearby_steps.prod(1) < 0).any())


class _WheelReadings:
    """One wheel's non-blank readings. Step `i` goes from reading `i` to reading `i + 1`."""

    def __init__(self, log: Log, side: int, count_mm: float) -> None:
        assert log.counts is not None and log.readings and log.readings.initial_values
        self.rows = rows = log.readings.rows[side]
        self.log, self.side, self.count_mm = log, side, count_mm
        self.totals, self.line_numbers = log.counts[rows, side], log.line_numbers[rows]
        self.time_s = None if log.time_s is None else log.time_s[rows]
        self.initial_value, self.modulus = log.readings.initial_values[side], log.readings.modulus
        self.outlier_indices, self.outlier_ratios, self.baseline_sizes = self._find_outliers()

    def _get_step_sizes(self, indices: NDArray[np.intp]) -> Floats:
        return np.abs(self.totals[indices + 1] - self.totals[indices])

    def _find_outliers(self) -> tuple[NDArray[np.intp], Floats, Floats]:
        """Return each outlier step's index, ratio to its largest neighbour, and baseline size.

        Zero steps are not neighbours, because a counter may be logged more often than it is read.
        """
        moving_indices = np.flatnonzero(self.totals[1:] != self.totals[:-1])
        chunks = [(moving_indices[:0], np.zeros(0), np.zeros(0))]
        for start in range(0, len(moving_indices) if len(moving_indices) > 1 else 0, _CHUNK_STEPS):
            sizes = self._get_step_sizes(moving_indices[start : start + _CHUNK_STEPS])
            candidates = start + np.flatnonzero(sizes * self.count_mm > _MIN_RESET_MM)
            neighbours = candidates[:, None] + _NEIGHBOUR_OFFSETS
            is_in_range = (neighbours >= 0) & (neighbours < len(moving_indices))
            neighbour_sizes = np.sort(
                self._get_step_sizes(moving_indices[neighbours.clip(0, len(moving_indices) - 1)]) * is_in_range
            )
            # A corrupt row makes two long steps, so the baseline is the second-largest neighbour.
            baseline_sizes = np.where(is_in_range.sum(1) > 2, neighbour_sizes[:, -2], neighbour_sizes[:, -1])
            sizes = sizes[candidates - start]
            is_outlier = sizes > _PAIRED_RESET_RATIO * baseline_sizes
            chunks.append(
                (
                    moving_indices[candidates][is_outlier],
                    (sizes / neighbour_sizes[:, -1])[is_outlier],
                    baseline_sizes[is_outlier],
                )
            )
        self.moving_step_count = len(moving_indices)
        indices, ratios, baseline_sizes = map(np.concatenate, zip(*chunks, strict=True))
        return indices, ratios, baseline_sizes

    def find_resets(self, min_ratio: float) -> list[int]:
        """Return the indices of the outliers over `min_ratio` that end near a reading of zero."""
        next_readings = self.totals[self.outlier_indices + 1] + self.initial_value
        if self.modulus:
            next_readings = (next_readings + self.modulus / 2) % self.modulus - self.modulus / 2
        is_near_zero = abs(next_readings) <= 2 * self.baseline_sizes
        return [int(index) for index in self.outlier_indices[is_near_zero & (self.outlier_ratios > min_ratio)][:100]]

    def find_jumps(self) -> list[int]:
        is_large = self._get_step_sizes(self.outlier_indices) > _OUTLIER_RATIO * self.baseline_sizes
        steps = (
            zip(self.outlier_indices[is_large], self.baseline_sizes[is_large], strict=True)
            if self.moving_step_count > 2
            else ()
        )
        return [int(index) for index, baseline_size in steps if not self._is_explained(index, baseline_size)]

    def _is_explained(self, index: int, baseline_size: float) -> bool:
        """Whether step `index` is short or slow, spans a time gap, or follows a stalled counter."""
        size = abs(self.totals[index + 1] - self.totals[index])
        stall_start = index
        while stall_start and self.totals[stall_start - 1] == self.totals[index] and index - stall_start < 1000:
            stall_start -= 1
        size_mm, row_count = size * self.count_mm, index + 1.0 - stall_start
        if self.time_s is not None and self.time_s[-1] > self.time_s[0]:
            # Rows timestamped on arrival come in bursts, so the typical interval is a lower bound.
            nearby_intervals_s = np.diff(self.time_s[max(index - 20, 0) : index + 20])
            typical_interval_s = max(np.median(nearby_intervals_s), nearby_intervals_s.mean() / 10, 1e-3)
            elapsed_s = max(self.time_s[index + 1] - self.time_s[stall_start], typical_interval_s)
            if size_mm < MAX_NORMAL_SPEED_MM_S * elapsed_s:
                return True
            mean_interval_s = (self.time_s[-1] - self.time_s[0]) / (len(self.time_s) - 1)
            if size_mm > IMPLAUSIBLE_MM_S * max(elapsed_s, mean_interval_s):
                return False
            row_count = elapsed_s / typical_interval_s
        return bool(size_mm < _MIN_JUMP_MM or size <= _OUTLIER_RATIO * baseline_size * row_count)

    def describe_step(self, index: int) -> str:
        step = self.totals[index + 1] - self.totals[index]
        return (
            f"{self.log.name}, {self.log.format_line(self.line_numbers[index + 1])}: the {SIDES[self.side]} wheel "
            f"jumps by {step:,.0f} counts ({step * self.count_mm:,.0f} mm)"
        )
