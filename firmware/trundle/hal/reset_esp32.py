"""ESP32 state that persists through a reset.

`machine.reset()` and a panic restart only the CPU, so PWM continues. The GPIO matrix shows which
pins have a PWM signal, so no pin record is needed.
"""

import machine

from trundle import _chips as chips
from trundle.hal.port import CHIP_NAME, MACHINE_NAME

# Address and length of the GPIO matrix's output table, and the range of PWM signal numbers.
if "C3" in CHIP_NAME:
    _OUTPUT_TABLE, _PIN_COUNT, _PWM_SIGNALS = 0x60004554, 22, range(45, 51)
elif "S3" in CHIP_NAME:
    _OUTPUT_TABLE, _PIN_COUNT, _PWM_SIGNALS = 0x60004554, 49, range(73, 81)
else:
    _OUTPUT_TABLE, _PIN_COUNT, _PWM_SIGNALS = 0x3FF44530, 34, range(71, 87)
_SIGNAL_MASK = 0xFF if "C3" in CHIP_NAME else 0x1FF
# Other ESP32 variants have different register addresses.
_IS_SUPPORTED = any(chips.matches_machine(chip, MACHINE_NAME) for chip in chips.NAMES)


def find_driven_pins() -> "list[int]":
    pins = range(_PIN_COUNT if _IS_SUPPORTED else 0)
    return [pin for pin in pins if machine.mem32[_OUTPUT_TABLE + 4 * pin] & _SIGNAL_MASK in _PWM_SIGNALS]


def stop_watchdog() -> None:
    """Needed only after a soft reset: every other reset stops the watchdogs."""
    if _IS_SUPPORTED and machine.reset_cause() == machine.SOFT_RESET:  # type: ignore[attr-defined,unused-ignore]
        from trundle.hal.watchdog_esp32 import Esp32Watchdog

        Esp32Watchdog()  # starts disarmed


def was_reset_by_watchdog() -> bool:
    return machine.reset_cause() == machine.WDT_RESET
