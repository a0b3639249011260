"""Memory that survives a watchdog reset: an RP2's scratch register 0, or an ESP32's RTC memory."""

import os

import machine

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_CHIP_NAME = os.uname().machine.split(" with ")[-1]  # type: ignore[attr-defined,unused-ignore]
_IS_RP2 = "RP2" in _CHIP_NAME
_SCRATCH_ADDRESS = 0x4005800C if "RP2040" in _CHIP_NAME else 0x400D800C
_RESET_STATE_ADDRESS = 0x60008038 if "C3" in _CHIP_NAME or "S3" in _CHIP_NAME else 0x3FF48034
_CPU_RESET_REASONS = (11, 12, 13, 17)  # by timer group 0, software, the RTC, timer group 1
_SIGNATURE = 0x2E57  # in the upper half of the stored word
_rtc: "Any" = machine.RTC()


def read_retained() -> bytes:
    if _IS_RP2:
        return int(machine.mem32[_SCRATCH_ADDRESS] & 0xFFFFFFFF).to_bytes(4, "little")
    return bytes(_rtc.memory())


def write_retained(data: bytes) -> None:
    if _IS_RP2:
        machine.mem32[_SCRATCH_ADDRESS] = int.from_bytes(data, "little")
    else:
        _rtc.memory(data)


def store_elapsed_ms(elapsed_ms: int) -> None:
    write_retained((_SIGNATURE << 16 | elapsed_ms).to_bytes(4, "little"))


def load_elapsed_ms() -> "int | None":
    word = int.from_bytes(read_retained()[:4], "little")
    return word & 0xFFFF if word >> 16 == _SIGNATURE else None


def was_cpu_only_reset() -> bool:
    """Such a reset leaves an ESP32's PWM running."""
    return not _IS_RP2 and machine.mem32[_RESET_STATE_ADDRESS] & 0x3F in _CPU_RESET_REASONS
