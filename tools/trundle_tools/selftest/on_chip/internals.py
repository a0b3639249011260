"""Every use that the probes make of the firmware's private names."""

import trundle
from trundle.core.fusion import EXACT_DEGREE_S, RATE

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

robot = trundle.start()
_drivetrain: "Any" = robot._drivetrain


def get_config() -> "dict[str, Any]":
    return dict(_drivetrain.config)


def set_tick_observer(observer: "Callable[[int], None] | None") -> "Any":
    """`observer(interval_us)` runs in each tick, after the motor update. Returns the previous."""
    previous, _drivetrain.loop.observer = _drivetrain.loop.observer, observer
    return previous


def get_motor_inputs(side_index: int) -> "list[Callable[[], int]]":
    """Three getters, for the motor's PWM duty registers and then its direction pins."""
    return list(_drivetrain.runtime.drivers[side_index][2:])


def disable_gyro_steering() -> None:
    """Until the next reset. Each tick still reads the gyro."""
    if _drivetrain.gyro:
        _drivetrain.gyro.disable_steering(True)


def read_gyro_rate() -> int:
    """The latest sample, in units of `get_gyro_resolution_deg_s()`."""
    return int(_drivetrain.gyro.fusion[RATE])


def get_gyro_resolution_deg_s() -> float:
    return 1 / EXACT_DEGREE_S


def get_gyro_name() -> str:
    return str(_drivetrain.gyro.chip)
