"""Maps each motor driver type's input levels to its H-bridge output."""

from collections.abc import Callable
from typing import Any


def compute_bridge_output(wheel_config: dict[str, Any], get_level: Callable[[int], float]) -> tuple[float, bool]:
    """Return the mean drive (-1 to 1) and whether the motor is coasting."""
    if wheel_config["driver"] == "pwm_dir":  # this driver brakes between pulses and never coasts
        return get_level(wheel_config["pwm"]) * (1 - 2 * get_level(wheel_config["dir"])), False
    in1, in2 = get_level(wheel_config["in1"]), get_level(wheel_config["in2"])
    if wheel_config["driver"] == "two_pwm":
        return in1 - in2, not (in1 or in2)
    # The L298N coasts with its enable low, and the TB6612FNG with both inputs low.
    enable = get_level(wheel_config["pwm"])
    return enable * (in1 - in2), not (enable and (in1 or in2))
