"""Detects other code changing the clock, the `dupterm` slot or the backup tick's PIO."""

import os

import machine

from trundle.compat import TYPE_CHECKING, const
from trundle.core.faults import PIO_CONFLICT
from trundle.hal.port import IS_RP2
from trundle.hal.runtime import Runtime

if TYPE_CHECKING:
    from typing import Any

_ESP32_BUS_HZ = const(80000000)  # the peripheral clock does not exceed this at any CPU frequency
dupterm: "Any" = os.dupterm  # type: ignore[attr-defined,unused-ignore]


def _get_clock_hz() -> int:
    cpu_hz: Any = machine.freq()
    return int(cpu_hz if IS_RP2 else min(cpu_hz, _ESP32_BUS_HZ))


class ResourceMonitor:
    def __init__(self, runtime: Runtime, console: object, stream: object) -> None:
        """`stream` is expected in the `dupterm` slot: `console` or its `SharedConsole`."""
        self._runtime, self._console, self._expected_stream = runtime, console, stream
        self._initial_clock_hz = _get_clock_hz()

    def check_resources(self) -> None:
        runtime, backup_tick, stream = self._runtime, self._runtime.backup_tick, dupterm(None)
        dupterm(stream)
        runtime.set_warning("console", stream is not self._expected_stream and stream is not self._console)
        runtime.set_warning("clock", _get_clock_hz() != self._initial_clock_hz)
        if backup_tick and backup_tick.has_conflict():
            runtime.add_warning("backup tick")
            if backup_tick.release_pio():
                runtime.bind_tick_refs()
                if runtime.loop.is_busy():
                    runtime.loop.latch_fault(PIO_CONFLICT, 0)

    def claim_empty_slot(self) -> None:
        """Not called periodically: WebREPL rejects connections while the slot is in use."""
        dupterm(dupterm(self._console) or self._console)
