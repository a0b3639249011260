"""Detects wheel motion on the encoder pins, while the firmware is not running."""

import sys
import time

from machine import Pin

_STANDSTILL_MS = 200
_COAST_TIMEOUT_MS = 1500


def wait_for_standstill(pin_numbers: "list[int]") -> bool:
    """False if a wheel still turns after `_COAST_TIMEOUT_MS`."""
    # On an RP2, passing a mode would also disable the pull-up.
    pins = [Pin(number) if sys.platform == "rp2" else Pin(number, Pin.IN) for number in pin_numbers]
    previous_levels: list[int] = []
    start_ms = edge_ms = time.ticks_ms()
    while time.ticks_diff(edge_ms, start_ms) < _COAST_TIMEOUT_MS:
        levels = [pin() for pin in pins]
        if levels != previous_levels:
            previous_levels, edge_ms = levels, time.ticks_ms()
        elif time.ticks_diff(time.ticks_ms(), edge_ms) >= _STANDSTILL_MS:
            return True
        time.sleep_ms(1)
    return False
