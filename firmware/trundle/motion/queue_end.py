"""Predicts the pose at the end of the move queue, which is where a new route starts."""

import math

from trundle.compat import TYPE_CHECKING
from trundle.core.fusion import DEGREE
from trundle.core.heading_controller import HEADING_ERROR
from trundle.core.profile import LENGTH, PROGRESS, RATIO, SPEED
from trundle.core.ramp import DECEL
from trundle.core.wheel_pid import ERROR
from trundle.kinematics import exact_step
from trundle.motion.drivetrain import Drivetrain

if TYPE_CHECKING:
    from trundle.kinematics import Pose


def prepare_start_pose(drivetrain: Drivetrain) -> "Pose":
    """Return the pose at which a route queued now will begin, with the heading in radians."""
    if drivetrain.get_state() == "velocity":
        drivetrain.run_moves(((0, 0, 0),), False)  # decelerate now, to fix the stop position
    elif drivetrain.state_machine.should_brake_first():  # the stop position is unpredictable
        drivetrain.wait_until_idle()
    if drivetrain.get_state() == "idle":
        drivetrain.loop.reset_error_on_start = True
    return predict_end_pose(drivetrain)


def predict_end_pose(drivetrain: Drivetrain) -> "Pose":
    """Return the odometry pose plus pending heading correction, deceleration and queued moves."""
    loop, profile = drivetrain.loop, drivetrain.loop.profile
    state_machine, ticks = drivetrain.state_machine, -1
    wheels, gyro = state_machine.wheels, drivetrain.gyro
    while ticks != drivetrain.runtime.get_tick_count():  # retry if a tick ran between these reads
        ticks = drivetrain.runtime.get_tick_count()
        odometry, setpoints, queued = loop.odometry.state[:], profile.state[:], profile.get_queue_length()
        left, right = (0, 0) if state_machine.should_reset_error() else (wheels[0][ERROR], wheels[1][ERROR])
        state_name = drivetrain.get_state()
        heading_error = gyro.steering[HEADING_ERROR] if gyro and loop.is_busy() else 0
    x, y, heading = loop.odometry.get_pose(odometry)
    pose = (x, y, math.radians(heading + heading_error / DEGREE))
    if state_name in ("idle", "duty"):
        return pose
    pose = _advance_pose(drivetrain, pose, left, right)
    if state_name == "velocity":
        left, right = setpoints[SPEED], setpoints[SPEED + 1]
        half_stop_time = max(abs(left), abs(right)) / (2048 * loop.ramp.state[DECEL])
        pose = _advance_pose(drivetrain, pose, left * half_stop_time, right * half_stop_time)
    progress = setpoints[PROGRESS]
    for depth in range(queued - 1, -1, -1):
        ring, move = profile.ring, profile.get_move_offset(depth)
        length, progress = (ring[move + LENGTH] - progress) / (1 << 24), 0
        pose = _advance_pose(drivetrain, pose, length * ring[move + RATIO], length * ring[move + RATIO + 1])
    return pose


def _advance_pose(drivetrain: Drivetrain, pose: "Pose", left_subcounts: float, right_subcounts: float) -> "Pose":
    left_per_mm, right_per_mm = drivetrain.subcounts_per_mm
    track_mm = drivetrain.track_mm
    return exact_step(pose, left_subcounts / left_per_mm, right_subcounts / right_per_mm, track_mm)
