"""Kinematics of small arms, in radians and any one unit of length.

Every arm has the same methods: forward, inverse, solutions, tip_velocity and joint_rates.
`limits` holds (lowest, highest), or None, for each motor. Only inverse and solutions apply it.
"""

from math import atan2, cos, pi, sin, sqrt

from trundle._finite import check_numbers, check_positive
from trundle.compat import TYPE_CHECKING
from trundle.kinematics import to_body, to_world, wrap_angle

if TYPE_CHECKING:
    from collections.abc import Sequence

    Vector = Sequence[float]
    Limits = Sequence[Vector | None] | None

# Rounding tolerance as a fraction of the arm's length: about 30 single-precision ULPs.
_TOLERANCE = 4e-6
# At a straight or folded joint, the angle error is of the order of sqrt(_TOLERANCE).
_TOLERANCE_RAD = 0.01


class OutOfReach(ValueError):
    """The arm cannot reach the requested position."""


class TwoLink:
    """A planar arm with its shoulder at the origin. Angles are (shoulder, elbow).

    The shoulder is measured from the x axis and the elbow from the upper arm, both anticlockwise.
    """

    def __init__(self, upper_arm: float, forearm: float, limits: "Limits" = None) -> None:
        check_positive("upper_arm", upper_arm)
        check_positive("forearm", forearm)
        self._upper_arm, self._forearm = upper_arm, forearm
        self._limits = _validate_limits(limits, 2)
        self._min_reach, self._max_reach = abs(upper_arm - forearm), upper_arm + forearm

    def forward(self, angles: "Vector") -> "Vector":
        """Return the tip's (x, y)."""
        check_numbers("angles", angles, 2)
        shoulder, elbow = angles
        x, y = self._locate_elbow(shoulder)
        return to_world((x, y, shoulder + elbow), (self._forearm, 0))

    def solutions(self, point: "Vector", elbow: "int | None" = None) -> "list[Vector]":
        """Return all joint angles that reach `point`. `elbow` (1 or -1) selects the bend's sign."""
        check_numbers("point", point, 2)
        x, y = point
        distance, min_reach, max_reach = _compute_norm(x, y), self._min_reach, self._max_reach
        # Unlike acos, this half-angle form has no argument that rounding can put out of range.
        bend = 2 * atan2(_compute_leg(max_reach, distance), _compute_leg(distance, min_reach))
        solutions: "list[Vector]" = []
        for sign in _get_elbow_signs(elbow):
            angles = self._solve_angles(x, y, sign * bend)
            tip_x, tip_y = self.forward(angles)
            is_same_bend = abs(wrap_angle(angles[1] - sign * bend)) < _TOLERANCE_RAD
            if (
                is_same_bend
                and _compute_norm(tip_x - x, tip_y - y) <= _TOLERANCE * max_reach
                and angles not in solutions
            ):
                solutions.append(angles)
        return solutions

    def inverse(self, point: "Vector", elbow: "int | None" = None) -> "Vector":
        """Return the first of solutions(), or raise OutOfReach."""
        solutions = self.solutions(point, elbow)
        if not solutions:
            raise _make_reach_error(point, self._explain_range(_compute_norm(*point), "the shoulder"))
        return solutions[0]

    def tip_velocity(self, angles: "Vector", rates: "Vector") -> "Vector":
        """Return the tip's velocity at `angles` for the joint `rates`."""
        check_numbers("rates", rates, 2)
        x, y = self.forward(angles)
        elbow_x, elbow_y = self._locate_elbow(angles[0])
        return -y * rates[0] - (y - elbow_y) * rates[1], x * rates[0] + (x - elbow_x) * rates[1]

    def joint_rates(self, angles: "Vector", velocity: "Vector") -> "Vector":
        """Return the joint rates at `angles` that produce the tip `velocity`."""
        check_numbers("angles", angles, 2)
        check_numbers("velocity", velocity, 2)
        shoulder, elbow = angles
        sine = _check_divisor(sin(elbow), "an elbow is straight or folded")
        along, across = to_body((0, 0, shoulder + elbow), (velocity[0], velocity[1]))
        shoulder_rate = along / (self._upper_arm * sine)
        forearm_rate = (across - self._upper_arm * cos(elbow) * shoulder_rate) / self._forearm
        return shoulder_rate, forearm_rate - shoulder_rate

    def _locate_elbow(self, shoulder: float) -> "tuple[float, float]":
        return self._upper_arm * cos(shoulder), self._upper_arm * sin(shoulder)

    def _solve_angles(self, x: float, y: float, bend: float) -> "Vector":
        """Return angles within the limits. If one joint is clamped, the other compensates."""
        bend = _clamp_angle(bend, self._limits[1])
        ideal_shoulder = atan2(y, x) - atan2(self._forearm * sin(bend), self._upper_arm + self._forearm * cos(bend))
        shoulder = _clamp_angle(ideal_shoulder, self._limits[0])
        if shoulder in self._limits[0]:
            ahead, left = to_body((0, 0, shoulder), (x, y))
            bend = _clamp_angle(atan2(left, ahead - self._upper_arm), self._limits[1])
        return shoulder, bend

    def _explain_range(self, distance: float, joint: str) -> "str | None":
        """Return an error reason if `distance` from `joint` is out of the links' range."""
        if self._min_reach - _TOLERANCE * self._max_reach <= distance <= self._max_reach * (1 + _TOLERANCE):
            return None
        return "it is %g from %s, and the links span %g to %g" % (distance, joint, self._min_reach, self._max_reach)


class TurningTwoLink:
    """A TwoLink in a vertical plane that turns about the z axis.

    Angles are (shoulder, elbow, base), with the shoulder measured up from the horizontal.
    """

    def __init__(self, upper_arm: float, forearm: float, limits: "Limits" = None) -> None:
        joint_limits = _validate_limits(limits, 3)
        self._plane = TwoLink(upper_arm, forearm, joint_limits[:2])
        self._base_limits = joint_limits[2]
        self._length = upper_arm + forearm

    def forward(self, angles: "Vector") -> "Vector":
        """Return the tip's (x, y, z)."""
        check_numbers("angles", angles, 3)
        reach, z = self._plane.forward(angles[:2])
        return reach * cos(angles[2]), reach * sin(angles[2]), z

    def solutions(self, point: "Vector", elbow: "int | None" = None) -> "list[Vector]":
        """As TwoLink.solutions: first with the base facing `point`, then facing away from it."""
        check_numbers("point", point, 3)
        x, y, z = point
        tolerance = _TOLERANCE * self._length
        solutions: "list[Vector]" = []
        for facing in (1, -1):
            base = _clamp_angle(atan2(facing * y, facing * x), self._base_limits)
            reach, lateral = to_body((0, 0, base), (x, y))
            for shoulder, bend in self._plane.solutions((reach, z), elbow):
                angles = shoulder, bend, base
                if abs(lateral) <= tolerance and facing * reach >= -tolerance and angles not in solutions:
                    solutions.append(angles)
        return solutions

    def inverse(self, point: "Vector", elbow: "int | None" = None) -> "Vector":
        """Return the first of solutions(), or raise OutOfReach."""
        solutions = self.solutions(point, elbow)
        if not solutions:
            raise _make_reach_error(point, self._plane._explain_range(_compute_norm(*point), "the shoulder"))
        return solutions[0]

    def tip_velocity(self, angles: "Vector", rates: "Vector") -> "Vector":
        """Return the tip's velocity at `angles` for the joint `rates`."""
        check_numbers("angles", angles, 3)
        check_numbers("rates", rates, 3)
        reach = self._plane.forward(angles[:2])[0]
        outward, up = self._plane.tip_velocity(angles[:2], rates[:2])
        return to_world((0, 0, angles[2]), (outward, reach * rates[2])) + (up,)

    def joint_rates(self, angles: "Vector", velocity: "Vector") -> "Vector":
        """Return the joint rates at `angles` that produce the tip `velocity`."""
        check_numbers("angles", angles, 3)
        check_numbers("velocity", velocity, 3)
        reach = self._plane.forward(angles[:2])[0]
        _check_divisor(reach / self._length, "the tip is on the base's axis")
        outward, lateral = to_body((0, 0, angles[2]), (velocity[0], velocity[1]))
        shoulder, elbow = self._plane.joint_rates(angles[:2], (outward, velocity[2]))
        return shoulder, elbow, lateral / reach


class FiveBar:
    """Two arms joined at the tip, with motors `spacing` apart on the x axis, about the origin.

    Angles are (left, right), each from the outward direction of the base line towards +y.
    The same angles allow two tips. Seen from the left elbow towards the right, `assembly` 1 has
    the tip on the left (the usual build, away from the base) and -1 on the right.
    """

    def __init__(
        self, spacing: float, upper_arm: float, forearm: float, limits: "Limits" = None, assembly: int = 1
    ) -> None:
        if spacing != 0:  # 0 is valid: the motors are coaxial
            check_positive("spacing", spacing)
        if assembly not in (1, -1):
            raise ValueError("assembly must be 1 or -1, not %r" % (assembly,))
        self._half_spacing, self._forearm, self._assembly = spacing / 2, forearm, assembly
        # Each side is a TwoLink whose x axis points outwards, so the left one is mirrored.
        self._left, self._right = [TwoLink(upper_arm, forearm, (motor, None)) for motor in _validate_limits(limits, 2)]

    def forward(self, angles: "Vector") -> "Vector":
        """Return the tip's (x, y), or raise OutOfReach unless the forearms meet at one point."""
        x, y, heading, half_distance = self._compute_elbow_line(angles)
        if not _TOLERANCE < half_distance / self._forearm <= 1 + _TOLERANCE:
            raise OutOfReach(
                "at angles %r the elbows are %g apart, so forearms of %g do not meet at one point"
                % (angles, 2 * half_distance, self._forearm)
            )
        return to_world((x, y, heading), (0, self._assembly * _compute_leg(self._forearm, half_distance)))

    def solutions(self, point: "Vector", elbows: "Sequence[int] | None" = None) -> "list[Vector]":
        """Return all angles that reach `point`. `elbows` is (left, right): 1 is out, -1 is in."""
        check_numbers("point", point, 2)
        if elbows is not None:
            check_numbers("elbows", elbows, 2)
        left_elbow, right_elbow = elbows or (None, None)
        x, y = point
        left_solutions = self._left.solutions((-x - self._half_spacing, y), left_elbow)
        right_solutions = self._right.solutions((x - self._half_spacing, y), right_elbow)
        solutions: "list[Vector]" = []
        for angles in [(left[0], right[0]) for left in left_solutions for right in right_solutions]:
            middle_x, middle_y, heading, half_distance = self._compute_elbow_line(angles)
            height = self._assembly * to_body((middle_x, middle_y, heading), (x, y))[1]
            if half_distance > _TOLERANCE * self._forearm and height >= -_TOLERANCE * self._forearm:
                solutions.append(angles)
        return solutions

    def inverse(self, point: "Vector", elbows: "Sequence[int] | None" = None) -> "Vector":
        """Return the first of solutions(), which lists elbows out first, or raise OutOfReach."""
        solutions = self.solutions(point, elbows)
        if not solutions:
            x, y = point
            raise _make_reach_error(
                point,
                self._left._explain_range(_compute_norm(x + self._half_spacing, y), "the left motor")
                or self._right._explain_range(_compute_norm(x - self._half_spacing, y), "the right motor")
                or "the joint limits, the choice of elbows or the assembly rule it out",
            )
        return solutions[0]

    def tip_velocity(self, angles: "Vector", rates: "Vector") -> "Vector":
        """Return the tip's velocity at `angles` for the motor `rates`."""
        check_numbers("rates", rates, 2)
        left, right = self._compute_side_angles(angles)
        # A forearm is rigid, so the tip and the elbow have the same velocity along the forearm.
        left_axial_speed = self._left._upper_arm * sin(left[1]) * rates[0]
        right_axial_speed = self._right._upper_arm * sin(right[1]) * rates[1]
        left_heading, right_heading = pi - sum(left), sum(right)
        sine = sin(right_heading - left_heading)
        # The tip's height is a square root, so its rounding error is large near this singularity.
        _check_divisor(sine * sine / 4, "the forearms are in line")
        return (
            (left_axial_speed * sin(right_heading) - right_axial_speed * sin(left_heading)) / sine,
            (right_axial_speed * cos(left_heading) - left_axial_speed * cos(right_heading)) / sine,
        )

    def joint_rates(self, angles: "Vector", velocity: "Vector") -> "Vector":
        """Return the motor rates at `angles` that produce the tip `velocity`."""
        check_numbers("velocity", velocity, 2)
        left, right = self._compute_side_angles(angles)
        return (
            self._left.joint_rates(left, (-velocity[0], velocity[1]))[0],
            self._right.joint_rates(right, velocity)[0],
        )

    def _compute_elbow_line(self, angles: "Vector") -> "tuple[float, float, float, float]":
        """Return the midpoint x and y, direction and half length of the left-to-right elbow line."""
        check_numbers("angles", angles, 2)
        left_out, left_y = self._left._locate_elbow(angles[0])
        right_out, right_y = self._right._locate_elbow(angles[1])
        dx, dy = 2 * self._half_spacing + left_out + right_out, right_y - left_y
        return ((right_out - left_out) / 2, (left_y + right_y) / 2, atan2(dy, dx), _compute_norm(dx, dy) / 2)

    def _compute_side_angles(self, angles: "Vector") -> "list[Vector]":
        """Return each side's (shoulder, elbow) angles."""
        x, y = self.forward(angles)
        sides: "list[Vector]" = []
        for outward, shoulder in zip((-x, x), angles):
            ahead, left = to_body((self._half_spacing, 0, shoulder), (outward, y))
            sides.append((shoulder, atan2(left, ahead - self._left._upper_arm)))
        return sides


def _validate_limits(limits: "Limits", joint_count: int) -> "list[Vector]":
    if limits is None:
        limits = [None] * joint_count
    if len(limits) != joint_count or any(isinstance(pair, (int, float)) for pair in limits):
        raise ValueError("limits must hold (lowest, highest) or None for each of %d joints" % joint_count)
    pairs: "list[Vector]" = [(-pi, pi) if pair is None else tuple(pair) for pair in limits]
    for pair in pairs:
        check_numbers("a joint's limits", pair, 2)
        if not -2.01 * pi < pair[0] <= pair[1] < 2.01 * pi:
            raise ValueError("limits are (lowest, highest) in radians, within 2 pi: %r" % (pair,))
    return pairs


def _clamp_angle(angle: float, limits: "Vector") -> float:
    """Return the angle within `limits` whose direction is nearest to `angle`."""
    lowest, highest = limits
    middle = (lowest + highest) / 2
    return min(max(middle + wrap_angle(angle - middle), lowest), highest)


def _get_elbow_signs(elbow: "int | None") -> "Sequence[int]":
    if elbow not in (None, 1, -1):
        raise ValueError("an elbow must be 1 or -1, not %r" % (elbow,))
    return (1, -1) if elbow is None else (elbow,)


def _make_reach_error(point: "Vector", reason: "str | None") -> OutOfReach:
    reason = reason or "the joint limits or the choice of elbow rule it out"
    return OutOfReach("%r is out of reach: %s" % (point, reason))


def _check_divisor(value: float, singularity: str) -> float:
    if abs(value) < _TOLERANCE:
        raise ValueError("velocities cannot be worked out while " + singularity)
    return value


def _compute_norm(*components: float) -> float:
    return sqrt(sum(component * component for component in components))


def _compute_leg(hypotenuse: float, side: float) -> float:
    """Return the other leg of a right triangle, or 0 if `side` exceeds `hypotenuse`."""
    return sqrt(max(0, (hypotenuse - side) * (hypotenuse + side)))
