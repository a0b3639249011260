"""Applies the geometry and motor parameters to a drivetrain, at startup and after a measurement."""

import math

from trundle.compat import TYPE_CHECKING
from trundle.core import heading_controller
from trundle.core.fusion import DEGREE
from trundle.core.geometry import build_geometry
from trundle.core.wheel_pid import ERROR_LIMIT, SUBCOUNTS_PER_COUNT
from trundle.motion import gains
from trundle.motion.drivetrain import Drivetrain
from trundle.motion.limits import compute_limits

if TYPE_CHECKING:
    from array import array

    from trundle.config import Config

_MAX_STEERING_FRACTION = 0.35  # of the turn rate at top speed
_MAX_STEERING_DEG_S = 150


def configure_drivetrain(drivetrain: Drivetrain, config: "Config") -> None:
    """Apply `config` to `drivetrain`. Call only while the robot is idle."""
    geometry, loop = build_geometry(config), drivetrain.loop
    drivetrain.config, drivetrain.limits = config, compute_limits(config)
    drivetrain.track_mm, drivetrain.count_mm = geometry.track_mm, geometry.count_mm
    loop.reset_error_on_start = True
    loop.odometry.set_geometry(geometry)
    loop.covariance_sums.set_geometry(geometry)
    drivetrain.subcounts_per_mm = gains.configure_gains(drivetrain.state_machine, config, geometry.count_mm)
    drivetrain.apply_overrides({})
    if drivetrain.gyro:
        drivetrain.gyro.set_scale(config["gyro"]["scale"])
        _configure_steering(drivetrain.gyro.steering, drivetrain)
        drivetrain.gyro.reset_heading_error()
    if drivetrain.battery:
        drivetrain.battery.apply_config(config["battery"])


def _configure_steering(steering_state: "array[int]", drivetrain: Drivetrain) -> None:
    """Set the heading controller's scales and limits. Call after `gains.configure_gains`."""
    wheel, (left_per_mm, right_per_mm) = drivetrain.state_machine.wheels[0], drivetrain.subcounts_per_mm
    degrees_per_mm = math.degrees(1 / drivetrain.track_mm)  # per mm of one wheel's travel
    turn_per_subcount = DEGREE * degrees_per_mm * (1 / left_per_mm + 1 / right_per_mm)
    top_deg_s = 2 * degrees_per_mm * drivetrain.config["left"]["top_speed_mm_s"]
    max_deg_s = min(_MAX_STEERING_FRACTION * top_deg_s, _MAX_STEERING_DEG_S)
    steering_state[heading_controller.TURN_PER_SUBCOUNT] = round(256 * turn_per_subcount)
    steering_state[heading_controller.TURN_PER_COUNT] = round(
        max(10, turn_per_subcount * wheel[SUBCOUNTS_PER_COUNT] / 2)
    )
    steering_state[heading_controller.ERROR_LIMIT] = round(
        heading_controller.TIME_CONSTANT_US / 1e6 * max_deg_s * DEGREE
    )
    steering_state[heading_controller.MAX_TRACKING_ERROR] = max(wheel[ERROR_LIMIT], 4 * wheel[SUBCOUNTS_PER_COUNT])
