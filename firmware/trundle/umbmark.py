"""UMBmark: track width and wheel diameter ratio, from squares driven in both directions.

J. Borenstein and L. Feng, "Measurement and correction of systematic odometry errors in mobile
robots", IEEE Transactions on Robotics and Automation, 1996.
"""

import math


def correct_geometry(
    left_diameter: float,
    right_diameter: float,
    track: float,
    side: float,
    clockwise_errors: "list[tuple[float, float]]",
    anticlockwise_errors: "list[tuple[float, float]]",
) -> "tuple[float, float, float]":
    """Return (left diameter, right diameter, track width), with the mean diameter unchanged.

    Each square goes forward by `side` first, then turns. Each error is one run's true end
    position minus the odometry's, as (forward, left) of the start pose, in any one unit.
    """
    if not 0 < side < math.inf:
        raise ValueError(f"the square's side must be a positive length, not {side}")
    clockwise = _compute_mean_forward_error(clockwise_errors)
    anticlockwise = _compute_mean_forward_error(anticlockwise_errors)
    if not abs(clockwise) + abs(anticlockwise) < 2 * side:
        raise ValueError(
            "the squares ended too far from their start for UMBmark: "
            "check the units, and measure the wheels and the track again"
        )
    # A track width error shortens each corner in both directions. Unequal diameters curve each side
    # to the left, which adds to the corners in one direction and subtracts in the other.
    corner_error_rad = (clockwise + anticlockwise) / (-4 * side)
    side_turn_rad = (clockwise - anticlockwise) / (-4 * side)
    track *= math.pi / (math.pi - 2 * corner_error_rad)
    diameter_error = track * math.sin(side_turn_rad / 2) / side
    left, right = left_diameter * (1 - diameter_error), right_diameter * (1 + diameter_error)
    scale = (left_diameter + right_diameter) / (left + right)
    return left * scale, right * scale, track


def _compute_mean_forward_error(errors: "list[tuple[float, float]]") -> float:
    if not errors:
        raise ValueError("UMBmark needs at least one clockwise and one anticlockwise square")
    return sum(error[0] for error in errors) / len(errors)
