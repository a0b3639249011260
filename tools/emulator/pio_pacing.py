"""Keeps PIO state machines running while the processor sleeps.

During sleep the emulator skips to its next alarm, and executes one instruction per state machine
for the whole skip, whereas a real PIO keeps running.
"""

from collections.abc import Iterator
from typing import Any

from emulator.pico import CLOCK_NS, Pico

_STEPS_PER_EDGE = 16
_IN_MASK, _IN_PINS = 0xE0E0, 0x4000
_CLKDIV, _THROTTLED_DIVIDER = 0, 50
_SLOW_DIVIDER = 1000  # an alarm for each step of a faster machine would cost too much
_ROUNDING_CLOCKS = 4  # each skip is rounded down to whole clocks
_SCAN_INTERVAL_NS = 1_000_000


def _get_enabled_machines(pico: Pico) -> Iterator[Any]:
    return (machine for pio in pico.rp2040.pio for machine in pio.machines if machine.enabled)


def _is_decoder_for_pins(machine: Any, pins: tuple[int, int]) -> bool:
    """A machine with no inputs has IN_BASE 0, so also require an IN PINS in its loop."""
    if machine.pin_ctrl >> 15 & 31 not in pins:
        return False
    bottom, top = machine.exec_ctrl >> 7 & 31, machine.exec_ctrl >> 12 & 31
    return any(code & _IN_MASK == _IN_PINS for code in machine.pio.instructions[bottom : top + 1])


def run_decoders(pico: Pico, pins: tuple[int, int]) -> None:
    """Step the state machines that decode `pins`, so that they sample the current levels."""
    if not pico.rp2040.core.waiting:
        return
    for machine in _get_enabled_machines(pico):
        if _is_decoder_for_pins(machine, pins):
            next_due_fp = machine.next_due_fp
            for _ in range(_STEPS_PER_EDGE):
                machine.step()
            machine.next_due_fp = next_due_fp  # otherwise it would stall for these steps on wake-up


def throttle_decoders(pico: Pico, pins: tuple[int, int]) -> None:
    """Slow the decoders to 2.5 MHz: they dominate emulation time while the processor is awake."""
    for machine in _get_enabled_machines(pico):
        if _is_decoder_for_pins(machine, pins):
            machine.write_uint32(_CLKDIV, _THROTTLED_DIVIDER << 16)


class SlowMachinePacer:
    """Limits each clock skip to one step of the slow state machines, to keep their timing."""

    def __init__(self, pico: Pico) -> None:
        self._pico = pico
        self._step_ns = _SCAN_INTERVAL_NS
        self._step_alarm = pico.clock.create_alarm(self._schedule_step)
        self._scan_alarm = pico.clock.create_alarm(self._scan_dividers)
        self._schedule_step()
        self._scan_dividers()

    def _schedule_step(self) -> None:
        self._step_alarm.schedule(self._step_ns)

    def _scan_dividers(self) -> None:
        dividers = (machine.div_fp >> 8 for machine in _get_enabled_machines(self._pico))
        slow_ns = [(divider + _ROUNDING_CLOCKS) * CLOCK_NS for divider in dividers if divider >= _SLOW_DIVIDER]
        self._step_ns = min(slow_ns, default=_SCAN_INTERVAL_NS)
        self._scan_alarm.schedule(_SCAN_INTERVAL_NS)
