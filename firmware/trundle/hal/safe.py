"""Turns the motors off after a reset. boot.py calls `make_safe`, so imports are minimal.

Some resets stop the control loop but leave PWM running or stuck high, and the watchdog counting.
Each port finds those pins even if robot.json is missing or was not the active configuration.
"""

import machine

from trundle._wiring import MOTOR_PINS, SIDES
from trundle.compat import TYPE_CHECKING
from trundle.hal.port import IS_RP2, MACHINE_NAME

if TYPE_CHECKING:
    from trundle.config import Config


def get_motor_pins(config: "Config") -> "set[int]":
    pins = {config[side].get(key) for side in SIDES for key in MOTOR_PINS}
    return (pins | {config.get("motors", {}).get("standby_pin")}) - {None}


def make_safe() -> None:
    if IS_RP2:
        from trundle.hal.reset_rp2 import find_driven_pins, stop_watchdog
    else:
        from trundle.hal.reset_esp32 import find_driven_pins, stop_watchdog

    _set_pins_low(find_driven_pins())
    stop_watchdog()
    from trundle.hal.loading import ScopedImports

    with ScopedImports():
        _set_pins_low(_read_configured_pins())


def _set_pins_low(pins: "list[int]") -> None:
    for pin in pins:
        machine.Pin(pin, machine.Pin.OUT, value=0)


def _read_configured_pins() -> "list[int]":
    """The motor pins in robot.json, which must not float. `start` reports an invalid file."""
    from trundle import _chips as chips
    from trundle.hal import storage

    try:
        config = storage.read_json(storage.CONFIG_FILE)
        chip = config["chip"]
        pins = [pin for pin in get_motor_pins(config) if isinstance(pin, int)]
        usable_pins = [pin for pin in pins if not chips.find_pin_problem(chip, pin, True)]
        return usable_pins if chips.matches_machine(chip, MACHINE_NAME) else []
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return []
