"""The RP2's watchdog, armed only while the motors are powered.

The backup tick also feeds it, so only a hang with interrupts disabled causes a reset.
"""

import uctypes
from machine import WDT

from trundle.compat import const, micropython, ptr32
from trundle.hal.reset_rp2 import ARMED, DISARMED, STATE_WORD, WATCHDOG, create_watchdog

_TIMEOUT_MS = const(200)
_CONTROL = const(0)
_registers = uctypes.bytearray_at(WATCHDOG, 32)


class Rp2Watchdog:
    def __init__(self) -> None:
        self.feed = create_watchdog(_TIMEOUT_MS).feed

    @micropython.viper
    def arm_timer(self) -> object:
        registers = ptr32(_registers)
        # The program may have created a WDT with a different timeout.
        if registers[int(STATE_WORD)] | 3 != int(DISARMED):
            WDT(timeout=_TIMEOUT_MS)
        registers[int(STATE_WORD)] = int(ARMED)
        enable = 1  # in a variable, since the constant 1 << 30 would be a heap object
        # No feed is needed first: idle ticks also feed the watchdog.
        registers[_CONTROL] = enable << 30

    @micropython.viper
    def disarm_timer(self) -> object:
        registers = ptr32(_registers)
        registers[_CONTROL] = 0  # MicroPython has no API to disable the watchdog
        if registers[int(STATE_WORD)] == int(ARMED):
            registers[int(STATE_WORD)] = int(DISARMED)
