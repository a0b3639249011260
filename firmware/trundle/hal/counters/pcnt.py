"""Encoder counting with the ESP32's pulse counters (PCNT), without interrupts.

`machine.Encoder` extends the 16-bit count in an interrupt handler that calls code in flash, so it
can panic during a file write. Here the tick extends the count instead.
"""

from esp32 import PCNT  # type: ignore[attr-defined,import-not-found,unused-ignore]
from machine import Pin

from trundle.compat import const, ptr32
from trundle.core.counting import COUNT_MASK

_FILTER_CYCLES = const(80)  # 1 us
_LIMIT = const(32000)  # the hardware count resets to 0 at +_LIMIT and -_LIMIT
_SAFE_COUNTS = const(12000)  # the largest change between two readings that is trusted


def _open_unit(unit_id: int, pin_a: Pin, pin_b: Pin) -> PCNT:
    """Each channel counts one pin's edges. The other pin's level selects the direction."""
    unit = PCNT(unit_id, min=-_LIMIT, max=_LIMIT)
    # From MicroPython 1.30, `min` or `max` in the same call resets `filter`.
    unit.init(filter=_FILTER_CYCLES)
    up, down, reverse = PCNT.INCREMENT, PCNT.DECREMENT, PCNT.REVERSE
    unit.init(channel=0, pin=pin_a, rising=up, falling=down, mode_pin=pin_b, mode_high=reverse)
    unit.init(channel=1, pin=pin_b, rising=up, falling=down, mode_pin=pin_a, mode_low=reverse)
    unit.start()
    return unit


class PcntCounters:
    name = "pcnt"
    bridged_gaps: "int | None" = None

    def __init__(self, pins: "list[Pin]", period_us: int) -> None:
        self._units = [_open_unit(side, pins[2 * side], pins[2 * side + 1]) for side in (0, 1)]
        self._period_us = period_us
        self._last_readings, self._counts = [unit.value() for unit in self._units], [0, 0]
        self._counts_per_tick, self._error_counts = [0, 0], [0, 0]

    def read_counts(self, counts: ptr32, late_us: int) -> int:
        tick_count, fault_code = 1 + late_us // self._period_us, 0
        for side in (0, 1):
            reading = self._units[side].value()
            change = (reading - self._last_readings[side] + _LIMIT // 2) % _LIMIT - _LIMIT // 2
            # The counter may have wrapped.
            if late_us and self._counts_per_tick[side] * tick_count > _SAFE_COUNTS:
                self._error_counts[side] += 1
                fault_code = side + 1
            self._last_readings[side], self._counts_per_tick[side] = reading, abs(change) // tick_count
            counts[side] = self._counts[side] = (self._counts[side] + change) & COUNT_MASK
        return fault_code

    def get_error_counts(self) -> "tuple[int, int]":
        return self._error_counts[0], self._error_counts[1]
