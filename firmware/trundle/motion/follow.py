"""`robot.follow`: drives through waypoints without stopping."""

import math
import time

from trundle.compat import TYPE_CHECKING
from trundle.kinematics import exact_step
from trundle.motion.arguments import (
    MAX_SECONDS,
    check_flag,
    check_number,
    check_position,
    check_rows,
    check_travel,
    resolve_speed,
)
from trundle.motion.arrival_time import ArrivalTimeController
from trundle.motion.drivetrain import Drivetrain
from trundle.motion.queue_end import predict_end_pose, prepare_start_pose
from trundle.path import round_corners

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator, Sequence

    from trundle.kinematics import Pose
    from trundle.motion.drivetrain import Move
    from trundle.motion.until import Until

_POINTS_PER_CORRECTION = 32
_MAX_SHIFT_PER_MM = 0.01


def follow_waypoints(
    drivetrain: Drivetrain,
    points: "Iterable[Sequence[float]]",
    tolerance_mm: float,
    speed: "float | None",
    wait: bool,
    until: "Until | None",
    seconds: "float | None",
) -> None:
    called_ms = time.ticks_ms()
    points = check_rows("points", points, "(x, y)")
    check_number("tolerance", tolerance_mm, 0, 10000, "mm")
    wait = check_flag("wait", wait)
    if seconds is not None:
        check_number("seconds", seconds, 0, MAX_SECONDS, "s")
        if speed is not None:
            raise ValueError("give speed= or seconds=, not both: the time decides the speed")
        if not wait:
            raise ValueError("seconds= needs wait=True, as it is the waiting call that keeps time")
    speed = resolve_speed(drivetrain.speed_mm_s if seconds is None else drivetrain.max_speed_mm_s, speed)
    cancel_generation = drivetrain.loop.cancel_generation
    x, y, _ = drivetrain.loop.odometry.get_pose()
    for i, point in enumerate(points):
        dx = check_position(f"point {i}: x", point[0]) - x
        dy = check_position(f"point {i}: y", point[1]) - y
        check_travel(math.sqrt(dx * dx + dy * dy), 0)
        x, y = point[0], point[1]
    if drivetrain.loop.cancel_generation != cancel_generation:  # a callback may have called stop()
        return
    drivetrain.begin_moves(wait)
    cancel_generation = drivetrain.loop.cancel_generation
    start, arrival_controller = prepare_start_pose(drivetrain), None
    if seconds is not None:
        plan = _Follower(drivetrain, start).generate_moves(round_corners(start, points, tolerance_mm), speed)
        arrival_controller = ArrivalTimeController(drivetrain, plan, seconds, called_ms)
        if drivetrain.loop.is_busy():  # moves queued earlier keep their own speed
            drivetrain.wait_until_idle()
            arrival_controller.check_time(arrival_controller.get_elapsed_s())
    follower = _Follower(drivetrain, start)
    segments = round_corners(start, follower.correct_drift(points) if wait else points, tolerance_mm)
    if drivetrain.loop.cancel_generation != cancel_generation:
        return
    if arrival_controller:
        arrival_controller.run_moves(follower.generate_moves(segments, speed), until)
    else:
        drivetrain.run_moves(follower.generate_moves(segments, speed), wait, 2 * len(points), until)


class _Follower:
    """Converts path segments to moves, and corrects the drift that accumulates over many moves."""

    def __init__(self, drivetrain: Drivetrain, start: "Pose") -> None:
        self._drivetrain = drivetrain
        self._planned_pose = start  # the end pose of the moves so far, with no tracking error

    def correct_drift(self, points: "Sequence[Sequence[float]]") -> "Iterator[tuple[float, float]]":
        """Yield `points` shifted against the drift, gradually enough to keep the path smooth."""
        shift_x = shift_y = drift_x = drift_y = 0.0
        for i, (x, y) in enumerate(points):
            if i % _POINTS_PER_CORRECTION == _POINTS_PER_CORRECTION - 1:
                end = predict_end_pose(self._drivetrain)
                drift_x, drift_y = end[0] - self._planned_pose[0], end[1] - self._planned_pose[1]
            if i:
                max_shift_mm = _MAX_SHIFT_PER_MM * (abs(x - points[i - 1][0]) + abs(y - points[i - 1][1]))
                shift_x += max(-max_shift_mm, min(drift_x - shift_x, max_shift_mm))
                shift_y += max(-max_shift_mm, min(drift_y - shift_y, max_shift_mm))
            yield x - shift_x, y - shift_y

    def generate_moves(self, segments: "Iterable[tuple[float, float]]", speed_mm_s: float) -> "Iterator[Move]":
        track_mm, accel_mm_s2 = self._drivetrain.track_mm, self._drivetrain.accel_mm_s2
        for length_mm, turn in segments:
            left_mm, right_mm = length_mm - turn * track_mm / 2, length_mm + turn * track_mm / 2
            seconds = max(left_mm, right_mm) / speed_mm_s  # `speed_mm_s` limits the outer wheel
            # Sideways acceleration, v^2 / r, has the same limit as forward acceleration.
            yield left_mm, right_mm, max(seconds, math.sqrt(length_mm * abs(turn) / accel_mm_s2))
            self._planned_pose = exact_step(self._planned_pose, left_mm, right_mm, track_mm)
