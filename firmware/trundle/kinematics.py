"""Differential-drive maths, in radians and any one unit of length.

x is forward, y is left and positive angles turn left. A pose is (x, y, heading), and `track` is
the distance between the wheels. Left comes before right.
"""

from math import cos, pi, sin

from trundle._finite import check_positive
from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    Point = tuple[float, float]
    Pose = tuple[float, float, float]


def wrap_angle(angle: float) -> float:
    """Return `angle` wrapped to (-pi, pi]."""
    if -pi < angle <= pi:
        return angle  # the modulo below would round a tiny negative angle to 0
    angle %= 2 * pi
    return angle - 2 * pi if angle > pi else angle


def wheel_speed(motor_rpm: float, gear_ratio: float, wheel_radius: float) -> float:
    """Return the ground speed, per second. `gear_ratio` is motor turns per wheel turn."""
    check_positive("gear_ratio", gear_ratio)
    check_positive("wheel_radius", wheel_radius)
    return motor_rpm * (pi / 30) / gear_ratio * wheel_radius


def forward(v_left: float, v_right: float, track: float) -> "tuple[float, float]":
    """Return the body's (speed, turn_rate), from the wheels' ground speeds."""
    check_positive("track", track)
    return (v_left + v_right) / 2, (v_right - v_left) / track


def inverse(speed: float, turn_rate: float, track: float) -> "tuple[float, float]":
    """Return the ground speeds (v_left, v_right). Divide by the wheel radius for rad/s."""
    check_positive("track", track)
    speed_offset = turn_rate * track / 2
    return speed - speed_offset, speed + speed_offset


def world_velocity(heading: float, v_left: float, v_right: float, track: float) -> "Pose":
    """Return the time derivatives of (x, y, heading)."""
    speed, turn_rate = forward(v_left, v_right, track)
    return speed * cos(heading), speed * sin(heading), turn_rate


def icc(pose: "Pose", v_left: float, v_right: float, track: float) -> "Point | None":
    """Return the instantaneous centre of curvature in the world frame, or None if not turning."""
    speed, turn_rate = forward(v_left, v_right, track)
    return to_world(pose, (0, speed / turn_rate)) if turn_rate else None


def exact_step(pose: "Pose", left_distance: float, right_distance: float, track: float) -> "Pose":
    """Return `pose` after the wheels roll these distances at constant speeds, heading wrapped."""
    distance, turn = forward(left_distance, right_distance, track)
    half_turn = turn / 2
    # Rotating about the ICC subtracts two huge numbers as the curvature approaches 0. The chord has
    # the same end point, and the Taylor series gives its length without dividing by zero.
    chord_ratio = sin(half_turn) / half_turn if abs(half_turn) > 0.01 else 1 - half_turn**2 / 6 + half_turn**4 / 120
    return _advance_pose(pose, distance * chord_ratio, turn)


def midpoint_step(pose: "Pose", left_distance: float, right_distance: float, track: float) -> "Pose":
    """Approximate `exact_step` by a straight line at the mean heading, for short steps."""
    distance, turn = forward(left_distance, right_distance, track)
    return _advance_pose(pose, distance, turn)


def _advance_pose(pose: "Pose", distance: float, turn: float) -> "Pose":
    x, y, heading = pose
    mean_heading = heading + turn / 2
    return (x + distance * cos(mean_heading), y + distance * sin(mean_heading), wrap_angle(heading + turn))


def to_world(pose: "Pose", point: "Point") -> "Point":
    """Convert `point` from the body frame of `pose`, (forward, left), to the world frame."""
    x, y, heading = pose
    ahead, left = point
    cosine, sine = cos(heading), sin(heading)
    return x + ahead * cosine - left * sine, y + ahead * sine + left * cosine


def to_body(pose: "Pose", point: "Point") -> "Point":
    """Convert `point` from the world frame to the body frame of `pose`, (forward, left)."""
    x, y, heading = pose
    dx, dy = point[0] - x, point[1] - y
    cosine, sine = cos(heading), sin(heading)
    return dx * cosine + dy * sine, dy * cosine - dx * sine


def wheel_positions(pose: "Pose", track: float) -> "tuple[Point, Point]":
    """Return the (left, right) wheels' contact points in the world frame."""
    check_positive("track", track)
    return to_world(pose, (0, track / 2)), to_world(pose, (0, -track / 2))
