"""Plans from one pose to another, as lists of (v_left, v_right, seconds).

Radians and any one unit of length. The goal is (x, y, heading), with None for any heading. In each
command the faster wheel runs at `speed`. The robot travels forwards, or backwards if `reverse`.
"""

from math import atan2, cos, pi, sin, sqrt

from trundle._finite import check_numbers, check_positive
from trundle.compat import TYPE_CHECKING
from trundle.kinematics import inverse, wrap_angle

if TYPE_CHECKING:
    from collections.abc import Callable

    from trundle.kinematics import Pose

    Goal = tuple[float, float, float | None]
    Commands = list[tuple[float, float, float]]
    # (length, turn) of each arc. A line turns by 0, and a spin has length 0.
    Arcs = list[tuple[float, float]]
    # Takes the distance to the goal, and the start and goal headings relative to the line to the
    # goal.
    Planner = Callable[[float, float, float | None], Arcs]

# Smaller differences are single-precision rounding error, and produce no command.
_MIN_DISTANCE_TRACKS = 1e-4
_MIN_TURN_RAD = 1e-5
# Maximum path lengths of two_arcs, without and with a spin, as multiples of the straight line.
_MAX_SMOOTH_DETOUR = 2
_MAX_DETOUR = 3


def turn_straight_turn(start: "Pose", goal: "Goal", track: float, speed: float, reverse: bool = False) -> "Commands":
    """Return the shortest path: face `goal`, drive to it, and turn to its heading."""
    return _plan_commands(_plan_line, start, goal, track, speed, reverse)


def two_arcs(start: "Pose", goal: "Goal", track: float, speed: float, reverse: bool = False) -> "Commands":
    """Return the fewest commands: one or two arcs, of which one may be a turn in place.

    The path is at most three times the straight line. When both poses face away from the
    direction of travel only huge circles join them, and the plan is turn_straight_turn's.
    """
    return _plan_commands(_plan_arcs, start, goal, track, speed, reverse)


def _plan_commands(
    planner: "Planner", start: "Pose", goal: "Goal", track: float, speed: float, reverse: bool
) -> "Commands":
    x, y, heading = goal
    check_numbers("start", start, 3)
    check_numbers("goal", (x, y, heading or 0), 3)
    check_positive("track", track)
    check_positive("speed", speed)
    sign = -1 if reverse else 1
    dx, dy = sign * (x - start[0]), sign * (y - start[1])
    distance = sqrt(dx * dx + dy * dy)
    if distance > _MIN_DISTANCE_TRACKS * track:
        bearing = atan2(dy, dx)
        goal_angle = None if heading is None else wrap_angle(heading - bearing)
        arcs = planner(distance, wrap_angle(start[2] - bearing), goal_angle)
    else:
        arcs = [] if heading is None else _make_spin(heading - start[2])
    commands = []
    for length, turn in arcs:
        left, right = inverse(sign * length, turn, track)
        travel = max(abs(left), abs(right))
        commands.append((left / travel * speed, right / travel * speed, travel / speed))
    return commands


def _plan_line(distance: float, start_angle: float, goal_angle: "float | None") -> "Arcs":
    return _make_spin(-start_angle) + [(distance, 0.0)] + _make_spin(goal_angle or 0)


def _plan_arcs(distance: float, start_angle: float, goal_angle: "float | None") -> "Arcs":
    # An arc leaves its chord and meets it again at equal and opposite angles.
    if goal_angle is None or not _make_spin(start_angle + goal_angle):
        smooth_arcs = _make_arc(distance, -start_angle)
    else:
        # Two arcs on equal chords, each at `chord_angle` to the straight line.
        chord_angle = (start_angle - goal_angle) / 4
        chord = distance / (2 * max(cos(chord_angle), 1e-3))
        smooth_arcs = _make_arc(chord, chord_angle - start_angle) + _make_arc(chord, chord_angle + goal_angle)
    if _sum_lengths(smooth_arcs) <= _MAX_SMOOTH_DETOUR * distance:
        return smooth_arcs
    if goal_angle is not None:
        if abs(start_angle) < abs(goal_angle):
            with_spin = _make_arc(distance, -start_angle) + _make_spin(start_angle + goal_angle)
        else:
            with_spin = _make_spin(-start_angle - goal_angle) + _make_arc(distance, goal_angle)
        if _sum_lengths(with_spin) <= _MAX_DETOUR * distance:
            return with_spin
    return _plan_line(distance, start_angle, goal_angle)


def _make_spin(angle: float) -> "Arcs":
    angle = wrap_angle(angle)
    return [(0.0, angle)] if abs(angle) > _MIN_TURN_RAD else []


def _make_arc(chord: float, half_turn: float) -> "Arcs":
    if abs(half_turn) >= pi:
        return [(float("inf"), 0.0)]
    return [(chord * (half_turn / sin(half_turn)) if half_turn else chord, 2 * half_turn)]


def _sum_lengths(arcs: "Arcs") -> float:
    return sum(length for length, _ in arcs)
