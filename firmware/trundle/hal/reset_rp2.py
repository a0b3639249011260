"""RP2 state that persists through a reset: the motor pins, and the watchdog's state.

MicroPython gives users every scratch register except number 4, so scratch 4 holds the watchdog's
state. The boot ROM ignores it unless it holds the ROM's magic number, and `machine.reset()` clears
it.

The pin mask is stored in interpolator registers, which MicroPython never uses. Like the outputs,
they persist only through a soft reset.
"""

from machine import WDT, mem32

from trundle.compat import const
from trundle.hal.port import CHIP_NAME, PIN_CONTROL

_IS_RP2040 = "RP2040" in CHIP_NAME
WATCHDOG = 0x40058000 if _IS_RP2040 else 0x400D8000
STATE_WORD = const(7)  # word offset of scratch 4, which creating a `WDT` overwrites
_REASON_ADDRESS, _STATE_ADDRESS = WATCHDOG + 0x08, WATCHDOG + 4 * STATE_WORD
_TIMED_OUT = const(1)
ARMED = const(0x7A0001)
_EXPIRED = const(0x7A0002)
DISARMED = const(0x7A0003)

# GPIO 0 to 23, 24 to 47, and their checksum.
_RECORD_ADDRESSES = (0xD00000C8, 0xD00000CC, 0xD00000D0)
_MASK = const(0xFFFFFF)
_PRIME = const(16777213)
_FORMAT = const(0x7A0001)

_PIN_COUNT = 30 if _IS_RP2040 else 48
_FUNCTION_PWM = const(4)


def _compute_checksum(mask: int) -> int:
    return (mask * 251 + _FORMAT) % _PRIME


def save_motor_pins(pins: "set[int]") -> None:
    mask = sum(1 << pin for pin in pins)
    for address, word in zip(_RECORD_ADDRESSES, (mask & _MASK, mask >> 24, _compute_checksum(mask))):
        mem32[address] = word


def _load_motor_pins() -> "list[int]":
    low, high, checksum = (mem32[address] & _MASK for address in _RECORD_ADDRESSES)
    mask = low | high << 24
    is_valid = checksum == _compute_checksum(mask)
    return [pin for pin in range(_PIN_COUNT) if is_valid and mask >> pin & 1]


def find_driven_pins() -> "list[int]":
    """The saved motor pins. With no valid record, as after an upgrade, every pin set to PWM."""
    return _load_motor_pins() or [
        pin for pin in range(_PIN_COUNT) if mem32[PIN_CONTROL + 8 * pin] & 31 == _FUNCTION_PWM
    ]


def stop_watchdog() -> None:
    """Stops the watchdog only if Trundle armed it."""
    if mem32[_STATE_ADDRESS] == ARMED:
        mem32[WATCHDOG] = 0
        has_expired = mem32[_REASON_ADDRESS] & _TIMED_OUT and not _load_motor_pins()
        mem32[_STATE_ADDRESS] = _EXPIRED if has_expired else DISARMED


def create_watchdog(timeout_ms: int) -> WDT:
    """Returns a configured, disabled `WDT`. The `_EXPIRED` state persists until the next move."""
    state = _EXPIRED if was_reset_by_watchdog() else DISARMED
    watchdog = WDT(timeout=timeout_ms)
    mem32[WATCHDOG], mem32[_STATE_ADDRESS] = 0, state
    return watchdog


def was_reset_by_watchdog() -> bool:
    """`reset_cause()` is unusable here, because `machine.reset()` also uses the watchdog."""
    return bool(mem32[_STATE_ADDRESS] == _EXPIRED)
