"""Predicts the end points of `robot.calibrate` routes from the geometry. No hardware access."""

import math

from trundle.compat import TYPE_CHECKING
from trundle.kinematics import exact_step

if TYPE_CHECKING:
    from collections.abc import Sequence

    Lengths = tuple[float, float, float]  # left diameter, right diameter, track
    Leg = tuple[float, float]  # (left, right) wheel revolutions, at constant speeds
    Point = tuple[float, float]  # (forward, left) of the start pose, in mm

_TAPE_SIGMA_MM = 2  # standard deviation of a tape measure reading
_ANGLE_SIGMA_RAD = 0.008  # standard deviation of the initial heading and of each corner
_DISTANCE_SIGMA = 0.003  # relative standard deviation of the distance rolled


class Run:
    """One route, and the measured end point of each repetition."""

    def __init__(self, legs: "Sequence[Leg]", ends: "Sequence[Point]", side_mm: float, count_rad: float) -> None:
        """`count_rad` is the heading change caused by one count of one wheel."""
        self.legs, self.ends = legs, ends
        self.mean = [sum(end[axis] for end in ends) / len(ends) for axis in (0, 1)]
        angle_rad = compute_norm((_ANGLE_SIGMA_RAD, 0.4 * count_rad))
        if len(legs) == 1:  # a straight line: heading error does not affect its length
            route_sigmas_mm = (_DISTANCE_SIGMA * side_mm + 0.1 * count_rad * side_mm, angle_rad * side_mm)
        else:
            lever_mm = compute_norm((2 * side_mm, 1.5 * compute_norm(self.mean)))
            route_sigmas_mm = (angle_rad * lever_mm, angle_rad * lever_mm)
        self.deviations_mm = [compute_norm((_TAPE_SIGMA_MM, sigma_mm)) for sigma_mm in route_sigmas_mm]

    def compute_residuals(self, lengths: "Lengths", ends: "Sequence[Sequence[float]]") -> "list[float]":
        """Return measured minus predicted position, per end and axis, in standard deviations."""
        expected = predict_end(self.legs, lengths)
        return [(end[i] - expected[i]) / self.deviations_mm[i] for end in ends for i in (0, 1)]


def predict_end(legs: "Sequence[Leg]", lengths: "Lengths") -> "Point":
    pose = (0.0, 0.0, 0.0)
    left_mm, right_mm = math.pi * lengths[0], math.pi * lengths[1]
    for left, right in legs:
        pose = exact_step(pose, left * left_mm, right * right_mm, lengths[2])
    return pose[0], pose[1]


def compute_arc(end: "Sequence[float]") -> "tuple[float, float]":
    """Return (length, turn) of the arc from the origin to `end`.

    Unequal wheel diameters turn a commanded straight line into such an arc.
    """
    half_turn = math.atan2(end[1], end[0])
    arc_to_chord_ratio = half_turn / math.sin(half_turn) if 0 < abs(half_turn) < 3 else 1
    return compute_norm(end) * arc_to_chord_ratio, 2 * half_turn


def compute_lengths(leg: "Leg", length_mm: float, turn_rad: float, track_mm: float) -> "Lengths":
    """Return the lengths with which `leg` drives an arc of `length_mm` and `turn_rad`."""
    spin_mm = turn_rad * track_mm / 2
    left_mm, right_mm = length_mm - spin_mm, length_mm + spin_mm
    return left_mm / (math.pi * leg[0]), right_mm / (math.pi * leg[1]), track_mm


def compute_norm(values: "Sequence[float]") -> float:
    return math.sqrt(sum(value * value for value in values))
