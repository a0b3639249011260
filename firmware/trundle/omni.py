"""Kinematics of omni and mecanum bases, in radians and any one unit of length.

A body velocity is (forward, left, turn_rate). Wheel rates are in rad/s, in the wheels' order.
"""

from math import cos, sin

from trundle._finite import check_numbers, check_positive
from trundle.compat import TYPE_CHECKING
from trundle.kinematics import to_world, wrap_angle

if TYPE_CHECKING:
    from collections.abc import Sequence

    from trundle.kinematics import Pose

    Vector = Sequence[float]

# Minimum squared sensitivity ratio: a motion that turns the wheels 1000 times less than the other
# motions is below their noise.
_MIN_SQUARED_RATIO = 1e-6


class Base:
    """Any wheel layout. Each row is one wheel's rate per unit of (forward, left, turn_rate)."""

    def __init__(self, rows: "Sequence[Vector]") -> None:
        if len(rows) < 3:
            raise ValueError("a base needs at least 3 wheels, not %d" % len(rows))
        for row in rows:
            check_numbers("each row", row, 3)
        self.rows = tuple(tuple(row) for row in rows)
        ahead, left, turn = zip(*rows)
        # Rotation has a different unit from translation, so its column is compared with its own
        # norm.
        translation_squared = _compute_dot(ahead, ahead) + _compute_dot(left, left)
        self._pseudo_inverse = (
            _compute_inverse_row(ahead, left, turn, translation_squared),
            _compute_inverse_row(left, ahead, turn, translation_squared),
            _compute_inverse_row(turn, ahead, left, _compute_dot(turn, turn)),
        )

    def inverse(self, velocity: "Vector") -> "Vector":
        """Return the wheel rates that produce the body `velocity`."""
        check_numbers("velocity", velocity, 3)
        return tuple(_compute_dot(row, velocity) for row in self.rows)

    def forward(self, wheel_rates: "Vector") -> "Vector":
        """Return the least-squares body velocity for `wheel_rates`."""
        check_numbers("the wheels' values", wheel_rates, len(self.rows))
        return tuple(_compute_dot(row, wheel_rates) for row in self._pseudo_inverse)

    def midpoint_step(self, pose: "Pose", wheel_angles: "Vector") -> "Pose":
        """Return `pose` after the wheels turn by the small `wheel_angles`, heading wrapped."""
        ahead, left, turn = self.forward(wheel_angles)
        x, y = to_world((pose[0], pose[1], pose[2] + turn / 2), (ahead, left))
        return x, y, wrap_angle(pose[2] + turn)


def omni_base(wheels: "Sequence[Vector]") -> Base:
    """Return a Base for omni `wheels`, each (bearing, distance, radius), with radial axles.

    A positive rate pushes the base anticlockwise.
    """
    rows = []
    for wheel in wheels:
        check_numbers("each wheel's (bearing, distance, radius)", wheel, 3)
        bearing, distance, radius = wheel
        check_positive("distance", distance)
        check_positive("radius", radius)
        rows.append((-sin(bearing) / radius, cos(bearing) / radius, distance / radius))
    return Base(rows)


def mecanum_base(wheelbase: float, track: float, radius: float) -> Base:
    """Return a Base for mecanum wheels whose top rollers form an X from above.

    The order is front left, front right, rear left, rear right. `wheelbase` and `track` are full
    distances between wheels. A positive rate pushes the base forwards.
    """
    check_positive("wheelbase", wheelbase)
    check_positive("track", track)
    check_positive("radius", radius)
    roll, turn = 1 / radius, (wheelbase + track) / 2 / radius
    return Base([(roll, -roll, -turn), (roll, roll, turn), (roll, roll, -turn), (roll, -roll, turn)])


def limit_rates(wheel_rates: "Vector", top_rate: float) -> "Vector":
    """Scale `wheel_rates` by one factor so that none exceeds `top_rate`, preserving the path."""
    check_numbers("wheel_rates", wheel_rates, len(wheel_rates))
    check_positive("top_rate", top_rate)
    max_rate = max(abs(rate) for rate in wheel_rates)
    if max_rate <= top_rate:
        return tuple(wheel_rates)
    return tuple(rate / max_rate * top_rate for rate in wheel_rates)


def _compute_inverse_row(column: "Vector", second: "Vector", third: "Vector", reference_squared: float) -> "Vector":
    """Return the pseudo-inverse row for `column`, from its part orthogonal to the other two."""
    third = _remove_projection(third, second)
    for _ in range(2):  # the second Gram-Schmidt pass removes the first's rounding error
        column = _remove_projection(_remove_projection(column, second), third)
    norm_squared = _compute_dot(column, column)
    if norm_squared <= _MIN_SQUARED_RATIO * reference_squared:
        raise ValueError(
            "these wheels cannot determine the motion: the base could slide or turn without "
            "turning any of them. Spread their bearings (in radians) around the base"
        )
    return [value / norm_squared for value in column]


def _remove_projection(vector: "Vector", direction: "Vector") -> "Vector":
    coefficient = _compute_dot(vector, direction) / (_compute_dot(direction, direction) or 1)
    return [value - coefficient * component for value, component in zip(vector, direction)]


def _compute_dot(first: "Vector", second: "Vector") -> float:
    return sum(a * b for a, b in zip(first, second))
