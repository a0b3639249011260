"""`robot.goto`, `face` and `run`: plans and executes steering commands."""

import math

from trundle import steering
from trundle.compat import TYPE_CHECKING
from trundle.errors import Fault
from trundle.kinematics import to_body, wrap_angle
from trundle.motion.arguments import (
    MAX_SECONDS,
    MAX_SPEED,
    MIN_SPEED,
    check_degrees,
    check_flag,
    check_number,
    check_position,
    check_rows,
    check_travel,
    resolve_speed,
)
from trundle.motion.drivetrain import Drivetrain
from trundle.motion.queue_end import prepare_start_pose

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from trundle.kinematics import Pose
    from trundle.motion.drivetrain import Move
    from trundle.motion.until import Until

    Goal = tuple[float, float, float | None]

_PLANNERS = {"turns": steering.turn_straight_turn, "arcs": steering.two_arcs}
_MAX_CORRECTIONS = 4


def run_commands(drivetrain: Drivetrain, commands: "Iterable[Sequence[float]]", wait: bool) -> None:
    moves, wait = _convert_to_moves(commands), check_flag("wait", wait)
    drivetrain.begin_moves(wait)
    drivetrain.run_moves(moves, wait, len(moves))


def _convert_to_moves(commands: "Iterable[Sequence[float]]") -> "list[Move]":
    moves = []
    for i, command in enumerate(check_rows("commands", commands, "(left, right, seconds)")):
        left = check_number(f"command {i}: left", command[0], -MAX_SPEED, MAX_SPEED, "mm/s")
        right = check_number(f"command {i}: right", command[1], -MAX_SPEED, MAX_SPEED, "mm/s")
        seconds = check_number(f"command {i}: seconds", command[2], 0, MAX_SECONDS, "s")
        check_travel(left * seconds, right * seconds)
        moves.append((left * seconds, right * seconds, seconds))
    return moves


def face_heading(
    drivetrain: Drivetrain, heading: float, speed: "float | None", wait: bool, until: "Until | None"
) -> None:
    heading = check_degrees("heading", heading) % 360
    wait, half_track_mm, wheel_mm_s = check_flag("wait", wait), drivetrain.track_mm / 2, drivetrain.speed_mm_s
    if speed is not None:
        wheel_mm_s = half_track_mm * math.radians(check_number("speed", speed, MIN_SPEED, MAX_SPEED, "degrees/s"))
    drivetrain.begin_moves(wait)
    cancel_generation = drivetrain.loop.cancel_generation
    spin_mm = half_track_mm * wrap_angle(math.radians(heading) - prepare_start_pose(drivetrain)[2])
    if drivetrain.loop.cancel_generation == cancel_generation:  # a callback may have called stop()
        drivetrain.run_moves(((-spin_mm, spin_mm, abs(spin_mm) / wheel_mm_s),), wait, 1, until)


def goto_pose(
    drivetrain: Drivetrain,
    target: "Goal",
    style: str,
    reverse: bool,
    tolerance_mm: "float | None",
    speed: "float | None",
    wait: bool,
    until: "Until | None",
) -> None:
    x, y, heading = check_position("x", target[0]), check_position("y", target[1]), target[2]
    if heading is not None:
        heading = math.radians(check_degrees("heading", heading))
    if style not in tuple(_PLANNERS):
        raise ValueError(f'style must be "turns" or "arcs", not {style!r}')
    reverse = check_flag("reverse", reverse)
    wait = check_flag("wait", wait)
    speed = resolve_speed(drivetrain.speed_mm_s, speed)
    track_mm, count_mm = drivetrain.track_mm, max(drivetrain.count_mm)
    if tolerance_mm is None:
        tolerance_mm = max(1.5, 3 * count_mm)
    check_number("tolerance", tolerance_mm, round(2 * count_mm + 0.3, 2), 10000, "mm")
    tolerance_rad = max(math.radians(0.5), 3 * count_mm / track_mm)

    drivetrain.begin_moves(wait)
    planner, cancel_generation = _PLANNERS[style], drivetrain.loop.cancel_generation
    for attempt in range(_MAX_CORRECTIONS + 2):
        pose = prepare_start_pose(drivetrain)
        ahead_mm, left_mm = to_body(pose, (x, y))
        error_mm = math.sqrt(ahead_mm * ahead_mm + left_mm * left_mm)
        at_position = error_mm <= tolerance_mm
        if attempt and at_position and _is_facing(pose, heading, tolerance_rad):
            return
        if attempt > _MAX_CORRECTIONS:
            raise Fault(f"goto could not finish: it is still {error_mm:.1f} mm from the goal")
        if attempt:  # a correction is short, so drive in the direction that needs less turning
            planner, reverse = steering.turn_straight_turn, ahead_mm < 0
            # Slow each later correction: mismatched wheels then deviate less, and a turn adds no
            # position error.
            speed = min(speed, drivetrain.speed_mm_s / attempt**2) if attempt > 1 else speed
        goal = (pose[0], pose[1], heading) if at_position else (x, y, heading)
        moves = _convert_to_moves(planner(pose, goal, track_mm, speed, reverse))
        # Settle after each move of a correction, or its tracking error would misdirect the next.
        for batch in [[move] for move in moves] if attempt else [moves]:
            if drivetrain.loop.cancel_generation == cancel_generation:  # a callback may have called stop()
                drivetrain.run_moves(batch, wait, len(batch), until)
            if not wait or (until and until.met) or drivetrain.loop.cancel_generation != cancel_generation:
                return


def _is_facing(pose: "Pose", heading: "float | None", tolerance_rad: float) -> bool:
    return heading is None or abs(wrap_angle(heading - pose[2])) <= tolerance_rad
