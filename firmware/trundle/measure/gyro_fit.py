"""Fits the gyro's scale to the squares of `robot.calibrate`. No hardware access."""

import math

from trundle.compat import TYPE_CHECKING
from trundle.kinematics import exact_step

if TYPE_CHECKING:
    from collections.abc import Sequence

    from trundle.measure.runs import Lengths, Point

    # (legs, measured end point). A leg is (left revolutions, right revolutions, gyro angle in rad).
    GyroRun = tuple[Sequence[tuple[float, float, float]], Point]

_MAX_SCALE_ERROR = 0.1


def fit_scale(gyro_runs: "Sequence[GyroRun]", lengths: "Lengths") -> "float | None":
    """Return the gyro scale factor that best fits the measured end points, or None if far from 1.

    Each corner's angle comes from the gyro, so wheel slip in a corner does not bias the fit.
    """
    wheel_squares = cross_products = 0.0
    for legs, _ in gyro_runs:
        turn = math.pi * sum(right * lengths[1] - left * lengths[0] for left, right, _ in legs) / lengths[2]
        wheel_squares += turn * turn
        cross_products += turn * sum(leg[2] for leg in legs)
    if not abs(wheel_squares - cross_products) < _MAX_SCALE_ERROR * cross_products:
        return None
    factor = wheel_squares / cross_products
    for _ in range(3):  # Gauss-Newton
        residuals = _compute_residuals(gyro_runs, lengths, factor)
        perturbed = _compute_residuals(gyro_runs, lengths, factor + 0.001)
        jacobian = [after - before for before, after in zip(residuals, perturbed)]
        factor -= 0.001 * sum(a * b for a, b in zip(jacobian, residuals)) / sum(a * a for a in jacobian)
    return factor if abs(factor - 1) < _MAX_SCALE_ERROR else None


def _compute_residuals(gyro_runs: "Sequence[GyroRun]", lengths: "Lengths", factor: float) -> "list[float]":
    residuals = []
    for legs, end in gyro_runs:
        pose = (0.0, 0.0, 0.0)
        for left, right, turn_rad in legs:
            ahead_mm = math.pi * (left * lengths[0] + right * lengths[1]) / 2
            spin_mm = factor * turn_rad * lengths[2] / 2
            pose = exact_step(pose, ahead_mm - spin_mm, ahead_mm + spin_mm, lengths[2])
        residuals += [pose[0] - end[0], pose[1] - end[1]]
    return residuals
