"""UMBmark calibration from logs of squares, using the firmware's formulas."""

import math

import numpy as np

from trundle.core.geometry import Geometry
from trundle.umbmark import correct_geometry
from trundle_tools.errors import UserError
from trundle_tools.logs.calibrate import Calibration
from trundle_tools.logs.log import Log
from trundle_tools.logs.replay import replay_log

_TOLERANCE_FRACTION = 0.2  # of the side length


def calibrate_umbmark(logs: list[Log], initial_geometry: Geometry, side_mm: float | None = None) -> Calibration:
    """Correct the track width and diameter ratio. `side_mm` defaults to the mean counted side."""
    squares = [_measure_square(log, initial_geometry) for log in logs]
    sides_mm = [side for side, _, _ in squares]
    side_mm = float(np.mean(sides_mm)) if side_mm is None else side_mm
    for log, driven_mm in zip(logs, sides_mm, strict=True):
        if not abs(driven_mm - side_mm) < driven_mm * _TOLERANCE_FRACTION / 2:
            raise UserError(
                f"UMBmark needs squares of one size, but {log.name} has a side of "
                f"{driven_mm:.0f} mm, not {side_mm:.0f} mm"
            )
    clockwise = [(error.real, error.imag) for _, turns_left, error in squares if not turns_left]
    anticlockwise = [(error.real, error.imag) for _, turns_left, error in squares if turns_left]
    try:
        lengths = correct_geometry(
            *initial_geometry.diameters_mm, initial_geometry.track_mm, side_mm, clockwise, anticlockwise
        )
    except ValueError as error:
        raise UserError(str(error)) from None
    warnings: tuple[str, ...] = ()
    if max(abs(error) for _, _, error in squares) > side_mm / 10:
        warnings = (
            "the squares miss by over a tenth of their side, and UMBmark holds only for small "
            "errors. Leave out --method for a fit that takes any",
        )
    return Calibration(Geometry(*lengths, initial_geometry.counts_per_turn), is_size_fixed=True, warnings=warnings)


def _measure_square(log: Log, initial_geometry: Geometry) -> tuple[float, bool, complex]:
    """Return (side in mm, whether it turns left, final truth minus odometry in the start frame)."""
    log.require_truth()
    start, last_row = log.get_true_start_pose(), log.find_truth_rows()[-1]
    poses = replay_log(log, initial_geometry, np.zeros(3))[: last_row + 1]
    path = poses[:, 0] + 1j * poses[:, 1]
    side_mm = float((log.compute_count_steps()[: last_row + 1] * initial_geometry.count_mm).sum() / 8)
    turns_left = bool(path.imag.mean() > 0)
    lateral_direction = 1j if turns_left else -1j
    corner_distances = [np.abs(path - side_mm * corner) for corner in (1, 1 + lateral_direction, lateral_direction)]
    deviations_mm = [abs(path[-1]), *(distances.min() for distances in corner_distances)]
    if (
        not max(deviations_mm) < _TOLERANCE_FRACTION * side_mm
        or corner_distances[0].argmin() > corner_distances[2].argmin()
    ):
        raise UserError(
            f"by its counts, {log.name} is not one square that starts by going forward, as UMBmark "
            "needs. Leave out --method: the default takes any path, and checks the counts per turn"
        )
    true_end = complex(*(log.truth[last_row, :2] - start[:2]))
    true_end *= complex(math.cos(start[2]), -math.sin(start[2]))
    return side_mm, turns_left, true_end - complex(path[-1])
