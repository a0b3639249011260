"""`robot.status`: a snapshot of the robot's state, in user-facing units."""

from trundle.compat import TYPE_CHECKING
from trundle.core.bias import DEGREE_S
from trundle.core.load import LOAD
from trundle.core.profile import SPEED, TIME_UNIT_S
from trundle.core.tick import DUTY
from trundle.core.wheel_pid import FULL_DUTY, get_measured_speed
from trundle.hal.runtime import LOST_TICKS, TICK_US, WORST_TICK_US
from trundle.motion.drivetrain import Drivetrain
from trundle.motion.messages import describe_warnings

if TYPE_CHECKING:
    from typing import Any


def get_speeds_mm_s(drivetrain: Drivetrain) -> "tuple[float, float]":
    left, right = drivetrain.state_machine.wheels
    return _convert_to_mm_s(drivetrain, get_measured_speed(left), get_measured_speed(right))


def get_setpoints_mm_s(drivetrain: Drivetrain) -> "tuple[float, float]":
    profile_state = drivetrain.loop.profile.state
    return _convert_to_mm_s(drivetrain, profile_state[SPEED], profile_state[SPEED + 1])


def _convert_to_mm_s(drivetrain: Drivetrain, left: int, right: int) -> "tuple[float, float]":
    left_per_mm, right_per_mm = drivetrain.subcounts_per_mm
    return left / left_per_mm / TIME_UNIT_S, right / right_per_mm / TIME_UNIT_S


def get_status(drivetrain: Drivetrain, version: str) -> "dict[str, Any]":
    runtime, loop = drivetrain.runtime, drivetrain.loop
    closed_loop = drivetrain.get_state() not in ("idle", "duty")
    gyro, battery = drivetrain.gyro, drivetrain.battery
    drivetrain.resource_monitor.check_resources()
    return {
        "version": version,
        "board": drivetrain.config["name"],
        "state": drivetrain.get_state(),
        "queued": loop.profile.get_queue_length(),
        "speeds_mm_s": tuple(map(round, get_speeds_mm_s(drivetrain))),
        "setpoints_mm_s": tuple(map(round, get_setpoints_mm_s(drivetrain))),
        "duties": tuple(round(duty / FULL_DUTY, 3) for duty in loop.state[DUTY : DUTY + 2]),
        "loads": tuple(round(load[LOAD] * closed_loop / FULL_DUTY, 3) for load in drivetrain.state_machine.loads),
        "softened": drivetrain.state_machine.gains.gain_level,
        "counts": drivetrain.get_counts(),
        "encoders": runtime.counters.name,
        "encoder_errors": runtime.counters.get_error_counts(),
        "bridged_gaps": runtime.counters.bridged_gaps or 0,
        "fallbacks": tuple(runtime.fallbacks + describe_warnings(runtime)),
        "gyro": gyro.get_state() if gyro else None,
        "gyro_drift_deg_s": round(gyro.bias.deviation / DEGREE_S, 3) if gyro else None,
        "battery_v": battery.get_volts() if battery else None,
        "rate_hz": drivetrain.config["control"]["rate_hz"],
        "ticks": runtime.get_tick_count(),
        "tick_us": runtime.state[TICK_US],
        "worst_tick_us": runtime.state[WORST_TICK_US],
        "overruns": runtime.state[LOST_TICKS],
        "last_fault": drivetrain.describe_last_fault(),
        "watchdog_reset": runtime.watchdog_reset,
        "calibrated": drivetrain.config.get("calibrated", ()),
    }
