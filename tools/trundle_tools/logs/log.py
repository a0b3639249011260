"""A recorded run in memory."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from trundle.core.geometry import Geometry
from trundle_tools.errors import UserError

Floats = NDArray[np.float64]
Rows = NDArray[np.intp] | slice
LONG_LOG_ROWS = 100_000  # above this row count, commands show a progress bar
SIDES = ("left", "right")
WHEEL_FIELDS = ("counts", "travel_mm", "wheel_rad")


@dataclass
class Diagnostics:
    """Warnings and notes for the user, collected while a file is read."""

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Readings:
    """Properties of the raw wheel columns, before their conversion to totals from row 0."""

    rows: list[Rows]  # for each wheel, the rows that are not blank
    initial_values: list[float] | None  # each wheel's first reading; None for per-row deltas
    modulus: float  # the value at which the counters wrapped, or 0 if neither did


@dataclass(frozen=True)
class Log:
    """One row per sample. Pairs are (left, right), poses are (x mm, y mm, heading in radians).

    A column that the file lacks is None, except `truth`, which is NaN in rows without ground truth.
    """

    name: str
    line_numbers: NDArray[np.intc]  # each row's line number in the file
    truth: Floats
    time_s: Floats | None = None
    counts: Floats | None = None  # running totals, zero on the first row
    odometry: Floats | None = None
    setpoints_mm_s: Floats | None = None
    duty: Floats | None = None
    geometry: Geometry | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # assumptions made in reading the file
    # `travel_mm` or `wheel_rad` may replace `counts`: see `convert_to_counts`.
    travel_mm: Floats | None = None
    wheel_rad: Floats | None = None
    readings: Readings | None = None
    gyro_deg_s: Floats | None = None  # uncalibrated; NaN in rows without a rate
    # Key=value pairs of the trundle-log line.
    metadata: dict[str, float] = field(default_factory=dict)
    comments: tuple[str, ...] = ()  # the lines above the table that start with #
    record_name: str = "line"  # what `line_numbers` counts: "line", or "message" in a bag

    def convert_to_counts(self, geometry: Geometry) -> "Log":
        """Return the log with `travel_mm` or `wheel_rad` converted to fractional `counts`."""
        if self.travel_mm is not None:
            totals, per_count = self.travel_mm, np.array(geometry.count_mm)
        elif self.wheel_rad is not None:
            totals, per_count = self.wheel_rad, np.full(2, 2 * np.pi / geometry.counts_per_turn)
        else:
            return self
        readings = self.readings
        if readings and readings.initial_values:
            initial_values, modulus = list(readings.initial_values / per_count), readings.modulus / per_count[0]
            readings = replace(readings, initial_values=initial_values, modulus=modulus)
        counts = totals / per_count
        return replace(self, counts=counts, readings=readings, travel_mm=None, wheel_rad=None)

    def format_location(self, row: int) -> str:
        return f"{self.name}, {self.format_line(self.line_numbers[row])}"

    def format_line(self, line_number: int) -> str:
        return f"{self.record_name} {line_number}"

    def require_counts(self) -> Floats:
        if self.counts is None:
            raise UserError(f"{self.name} has no encoder counts: it needs columns left and right")
        return self.counts

    def compute_count_steps(self) -> Floats:
        """Return each row's counts since the previous row; zero on the first row."""
        return np.diff(self.require_counts(), axis=0, prepend=0)

    def find_truth_rows(self) -> NDArray[np.intp]:
        """Return the indices of the rows that have a true position."""
        return np.flatnonzero(np.isfinite(self.truth[:, 0]))

    def require_truth(self) -> None:
        if not self.find_truth_rows().any():
            raise UserError(
                f"{self.name} has no ground truth after its first row (x_mm and y_mm are the "
                "robot's own belief). Add the columns true_x_mm, true_y_mm and true_heading_deg, "
                "and fill them in on the last row at least"
            )

    def get_true_start_pose(self) -> Floats:
        """Return the initial true pose. Missing components come from `odometry`, or are zero."""
        first_row, rows = 0, self.find_truth_rows()
        # Dense truth that starts late comes from a tracker with its own coordinate frame.
        if len(rows) > max(2, len(self.truth) / 2) and rows[0]:
            first_row = rows[0]
            if self.counts is not None and np.abs(self.counts[first_row]).max() > 1:
                raise UserError(
                    f"{self.format_location(first_row)}: the ground truth begins after the robot has moved. "
                    "Delete the rows before this one"
                )
        default_pose = 0.0 if self.odometry is None else self.odometry[0]
        return np.where(np.isfinite(self.truth[first_row]), self.truth[first_row], default_pose)


def wrap_angle(angle_rad: Floats) -> Floats:
    return (angle_rad + np.pi) % (2 * np.pi) - np.pi
