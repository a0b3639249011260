"""`robot.settings`."""

from trundle.compat import TYPE_CHECKING
from trundle.core.tick import HOLDING
from trundle.motion.arguments import MAX_SPEED, MIN_SPEED, check_flag, check_number
from trundle.motion.drivetrain import Drivetrain

if TYPE_CHECKING:
    from typing import Any


def update_settings(
    drivetrain: Drivetrain, speed: object, accel: object, hold: object, gyro: object, decel: object
) -> "dict[str, Any]":
    """Apply the arguments that are not None, after validating all. Returns every setting."""
    overrides = {}
    if speed is not None:
        overrides["speed"] = check_number("speed", speed, MIN_SPEED, MAX_SPEED, "mm/s")
    if accel is not None:
        overrides["accel"] = check_number("accel", accel, 10, 100000, "mm/s/s")
    if decel is not None:
        overrides["decel"] = check_number("decel", decel, 10, 100000, "mm/s/s")
    sensor = drivetrain.gyro
    if gyro is not None and check_flag("gyro", gyro) and not sensor:
        raise ValueError("gyro=True needs a [gyro] section in the board file")
    if hold is not None:
        if check_flag("hold", hold):
            drivetrain.begin_command(True)  # holding may power the motors, like any command
        drivetrain.state_machine.set_hold(bool(hold))
    if gyro is not None and sensor:
        sensor.set_enabled(bool(gyro))
        drivetrain.print_warnings()
    drivetrain.apply_overrides(overrides)
    has_decel = "decel" in drivetrain.overrides or drivetrain.config["control"]["decel_mm_s2"]
    return {
        "speed": drivetrain.speed_mm_s,
        "accel": drivetrain.accel_mm_s2,
        "hold": drivetrain.loop.standstill_mode == HOLDING,
        "gyro": bool(sensor and sensor.condition == "on"),
        "decel": drivetrain.decel_mm_s2 if has_decel else None,
    }
