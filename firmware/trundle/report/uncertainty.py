"""Estimates the odometry pose's uncertainty, modelling each wheel's error as a random walk.

`wheel_noise_mm` is the standard deviation of one wheel's error after it has rolled a metre. The
model is linearised, so it holds while the heading's deviation is under about 15 degrees. With a
gyro, the heading error comes from the gyro's bias and scale errors instead.
"""

import math

from trundle.compat import TYPE_CHECKING
from trundle.core.covariance_sums import PIVOT_Q5, STRIDE_Q16, SUMS, CovarianceSums
from trundle.core.critical_section import take_snapshot
from trundle.core.fusion import HEADING_RESIDUAL, WINDOW_TURN
from trundle.core.odometry import COS_Q21, SIN_Q21, X_FRACTION_Q21, X_MM, Y_FRACTION_Q21, Y_MM

if TYPE_CHECKING:
    from array import array
    from collections.abc import Sequence

    from trundle.core.covariance_sums import PriorCovariance
    from trundle.motion.drivetrain import Drivetrain

    Matrix = list[list[float]]

_CALIBRATED_SCALE_DEVIATION = 0.001  # of the gyro's scale, after `robot.calibrate`


def _read_sum_q16(state: "array[int]", offset: int) -> int:
    """Combine the four limbs at `offset`, highest first, which allocates the least."""
    upper = (state[offset + 3] << 24) + state[offset + 2]
    return ((((upper << 12) + state[offset + 1]) << 12) + state[offset]) * STRIDE_Q16


def compute_covariance(covariance_sums: CovarianceSums, wheel_noise_mm: float) -> "Matrix":
    """The 3 x 3 covariance of (x, y, heading), in millimetres and degrees."""
    return _compute_wheel_covariance(
        take_snapshot(covariance_sums.state), take_snapshot(covariance_sums.odometry.state), wheel_noise_mm
    )


def _compute_wheel_covariance(state: "array[int]", pose: "array[int]", wheel_noise_mm: float) -> "Matrix":
    w, wx, wy, wxx, wxy, wyy = [_read_sum_q16(state, offset) for offset in range(SUMS, len(state), 4)]
    # Translate the moments to the robot in Q8 integers: far from the origin, floats would suffer
    # catastrophic cancellation.
    x = (pose[X_MM] << 8) + (pose[X_FRACTION_Q21] >> 13)
    y = (pose[Y_MM] << 8) + (pose[Y_FRACTION_Q21] >> 13)
    wx, wy = wx << 8, wy << 8
    wxx = ((wxx << 16) - 2 * x * wx + x * x * w) >> 16
    wxy = ((wxy << 16) - x * wy - y * wx + x * y * w) >> 16
    wyy = ((wyy << 16) - 2 * y * wy + y * y * w) >> 16
    wx, wy = (wx - x * w) >> 8, (wy - y * w) >> 8
    # A turn of one radian about q, seen from the robot, moves the robot by (qy, -qx).
    sums: Matrix = [[wyy, -wxy, wy], [-wxy, wxx, -wx], [wy, -wx, w]]

    travel = w
    for side in (0, 1):
        # Add the travel that is not yet in the sums. If `pending_travel` is negative, `scale`
        # reduces all the sums instead.
        pending_travel = state[side] - STRIDE_Q16 // 2
        travel += pending_travel
        pivot_offset_mm = state[PIVOT_Q5 + side] / (1 << 26)
        jacobian = (pivot_offset_mm * pose[COS_Q21], pivot_offset_mm * pose[SIN_Q21], 1)
        for i in range(3 if pending_travel > 0 else 0):
            weight = pending_travel * jacobian[i]
            for j in range(3):
                sums[i][j] += weight * jacobian[j]
    track_mm = state[PIVOT_Q5 + 1] / 16
    scale = (wheel_noise_mm / track_mm) ** 2 / (1000 << 16) * (travel / max(sums[2][2], 1))
    # A heading error also shortens the forward travel. That term is second order, but dominates the
    # forward error on a long straight. The factor 1/4 is exact there, and too low elsewhere.
    second_order_scale = scale * sums[2][2] / 4
    xx, xy, yy = sums[0][0], sums[0][1], sums[1][1]
    sums[0][0], sums[1][1] = xx + second_order_scale * yy, yy + second_order_scale * xx
    sums[0][1] = sums[1][0] = xy - second_order_scale * xy
    units = (1, 1, math.degrees(1))
    for i in range(3):  # in place, to avoid allocating a second matrix
        row_scale = scale * units[i]
        for j in range(3):
            sums[i][j] *= row_scale * units[j]
    return sums


def compute_deviations(covariance_sums: CovarianceSums, wheel_noise_mm: float) -> "tuple[float, float, float]":
    """The standard deviations of x and y in millimetres, and of the heading in degrees."""
    return _extract_deviations(compute_covariance(covariance_sums, wheel_noise_mm))


def _compute_gyro_variance(drivetrain: "Drivetrain") -> "float | None":
    """Return the gyro's heading variance (deg^2); None unless it is verified and uninterrupted."""
    gyro = drivetrain.gyro
    if not (gyro and gyro.continuous_since_reset and gyro.verified):
        return None
    fusion_state = gyro.fusion
    peak_turn = max(gyro.peak_turn, abs(gyro.net_turn + (fusion_state[WINDOW_TURN] >> 8)))
    scale = gyro.tolerance / 2 if drivetrain.config["gyro"]["scale"] == 1 else _CALIBRATED_SCALE_DEVIATION
    variance = gyro.bias.drift**2 + (scale * peak_turn) ** 2 + (fusion_state[HEADING_RESIDUAL] >> 8) ** 2
    return variance * (360 / (1 << 18)) ** 2


def get_pose_covariance(drivetrain: "Drivetrain") -> "Matrix":
    covariance_sums = drivetrain.loop.covariance_sums
    return _compute_total_covariance(
        drivetrain,
        take_snapshot(covariance_sums.state),
        take_snapshot(covariance_sums.odometry.state),
        covariance_sums.prior_covariance,
    )


def _compute_total_covariance(
    drivetrain: "Drivetrain", state: "array[int]", pose: "array[int]", prior_covariance: "PriorCovariance | None"
) -> "Matrix":
    noise_mm, variance = drivetrain.config["geometry"]["wheel_noise_mm"], _compute_gyro_variance(drivetrain)
    if variance is None:
        matrix = _compute_wheel_covariance(state, pose, noise_mm)
    else:
        # Assume that the gyro's error grew uniformly along the path, and so rotates the robot about
        # the path's centroid. The wheels still cause a distance error, which is added to both axes.
        if prior_covariance:  # the prior already includes the gyro's variance up to that `set_pose`
            variance = max(0, variance - prior_covariance[3])
        x, y, heading = _compute_wheel_covariance(state, pose, 1)[2]
        jacobian = (x / (heading or 1), y / (heading or 1), 1)
        matrix = [[variance * a * b for b in jacobian] for a in jacobian]
        travel_m = heading * math.radians(drivetrain.track_mm) ** 2  # of both wheels
        for axis in (0, 1):
            matrix[axis][axis] += noise_mm**2 * travel_m / 4
    if prior_covariance:  # the prior heading error rotates the robot about the prior (x, y)
        prior_matrix, x, y, _ = prior_covariance
        jacobian = (math.radians(y - pose[Y_MM]), math.radians(pose[X_MM] - x), 0)
        for i in range(3):
            for j in range(3):
                matrix[i][j] += prior_matrix[i][j] + jacobian[i] * (
                    prior_matrix[2][j] + jacobian[j] * prior_matrix[2][2]
                )
                matrix[i][j] += jacobian[j] * prior_matrix[i][2]
    return matrix


def set_pose(drivetrain: "Drivetrain", new_pose: "Sequence[float | None]") -> None:
    """Set each value of `new_pose` (x, y, heading) with zero variance. None changes neither."""
    covariance_sums, odometry = drivetrain.loop.covariance_sums, drivetrain.loop.odometry
    state = take_snapshot(covariance_sums.state)
    pose = take_snapshot(odometry.state)
    prior_covariance = covariance_sums.prior_covariance
    odometry.set_pose(*new_pose)  # first: the robot may move several mm during the code below
    covariance_sums.reset_sums()
    if None in new_pose:
        x, y = odometry.state[X_MM], odometry.state[Y_MM]
        matrix = _compute_total_covariance(drivetrain, state, pose, prior_covariance)
        for axis in range(3):
            if new_pose[axis] is not None:
                for other in range(3):
                    matrix[axis][other] = matrix[other][axis] = 0
        gyro_variance = _compute_gyro_variance(drivetrain) if new_pose[2] is None else None
        covariance_sums.prior_covariance = matrix, x, y, gyro_variance or 0
    if drivetrain.gyro and new_pose[2] is not None:
        drivetrain.gyro.reset_uncertainty()


def get_pose_deviations(drivetrain: "Drivetrain") -> "tuple[float, float, float]":
    return _extract_deviations(get_pose_covariance(drivetrain))


def _extract_deviations(matrix: "Matrix") -> "tuple[float, float, float]":
    # rounding can make a variance slightly negative
    x, y, heading = (math.sqrt(max(0, matrix[axis][axis])) for axis in range(3))
    return x, y, heading
