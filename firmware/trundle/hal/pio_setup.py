"""Starts Trundle's three state machines, in PIO blocks that have free capacity."""

from array import array

import rp2
import uctypes
from machine import Pin, mem32

from trundle.compat import TYPE_CHECKING, const
from trundle.hal.backup_tick import CLOCK_HZ, BackupTickIrq
from trundle.hal.pio_programs import countdown, decoder
from trundle.hal.port import CHIP_NAME, MACHINE_NAME

if TYPE_CHECKING:
    from typing import Any

    from trundle.config import Config
    from trundle.hal.loading import UndoStack
    from trundle.hal.runtime import Counters, Runtime

_DECODER_HZ = const(25000000)  # one decoder loop takes at most 12 cycles (0.5 us)
_PIO0 = 0x50200000
_PIO_STRIDE = const(0x100000)
_EXECCTRL_OFFSET = const(0xCC)
_MACHINE_STRIDE = const(24)
# Before MicroPython 1.26 a program has no ninth field, and loading it into the RP2350's PIO2
# corrupts it.
_BLOCK_COUNT = 2 if "RP2040" in CHIP_NAME or len(decoder) < 9 else 3  # type: ignore[arg-type,unused-ignore]


def _find_idle_machines(block: int, count: int) -> "list[int]":
    """Searches downwards, as other code allocates from 0. Creating a `StateMachine` claims it."""
    idle_ids: list[int] = []
    for machine_id in range(4 * block + 3, 4 * block - (block > 0), -1):
        try:
            if len(idle_ids) < count and not _get_state_machine(machine_id).active():
                idle_ids.append(machine_id)
        except ValueError:  # reserved by the wireless driver
            pass
    return idle_ids


def _get_state_machine(machine_id: int) -> "Any":
    state_machine_class: Any = rp2.StateMachine
    return state_machine_class(machine_id)


def _get_block_address(machine_id: int) -> int:
    """The base address of the PIO block that contains `machine_id`."""
    return _PIO0 + _PIO_STRIDE * (machine_id // 4)


def _get_execctrl_offset(machine_id: int) -> int:
    """The offset of the EXECCTRL register of `machine_id`, which holds its program's address."""
    return _EXECCTRL_OFFSET + _MACHINE_STRIDE * (machine_id % 4)


class PioAllocator:
    def __init__(self, config: "Config", undo_stack: "UndoStack") -> None:
        """Try PIO0 last, as tutorials and XRPLib use it; but first on Pololu, which needs PIO1."""
        is_pololu = "Pololu" in MACHINE_NAME or config["name"].startswith("pololu")
        self._block_order, self._undo_stack = sorted(range(_BLOCK_COUNT), reverse=not is_pololu), undo_stack

    def _claim_machines(self, program: "Any", count: int, gpio_base: "int | None") -> "list[int]":
        """Load `program` into one block. Returns `count` idle state machine IDs there, or []."""
        for block in self._block_order:
            pio: Any = rp2.PIO(block)
            try:
                needs_gpio_base = gpio_base is not None and hasattr(pio, "gpio_base")
                # The GPIO base persists through a soft reset.
                if needs_gpio_base and pio.gpio_base() != Pin(gpio_base):
                    pio.gpio_base(Pin(gpio_base))
                pio.add_program(program)
                self._undo_stack.append((pio.remove_program, program))
            except OSError:  # the block is full, or its programs need the current GPIO base
                continue
            machine_ids = _find_idle_machines(block, count)
            if len(machine_ids) == count:
                self._undo_stack += [(_get_state_machine(machine_id).active, 0) for machine_id in machine_ids]
                return machine_ids
            self._undo_stack.pop()
            pio.remove_program(program)
        return []

    def open_counters(self, pins: "list[Pin]", gpio_base: int) -> "Counters | None":
        machine_ids = self._claim_machines(decoder, 2, gpio_base)
        if not machine_ids:
            return None
        from trundle.hal.counters.pio import PioCounters

        layout, block_address = array("i"), _get_block_address(machine_ids[0])
        for side, machine_id in enumerate(machine_ids):
            state_machine, execctrl_offset = _get_state_machine(machine_id), _get_execctrl_offset(machine_id)
            state_machine.init(decoder, freq=_DECODER_HZ, jmp_pin=pins[2 * side], in_base=pins[2 * side + 1])
            state_machine.exec(0xE020)  # set(x, 0)
            state_machine.active(1)
            layout.extend(array("i", (machine_id % 4, execctrl_offset // 4, mem32[block_address + execctrl_offset])))
        return PioCounters(uctypes.bytearray_at(block_address, 4), layout)

    def open_backup_tick(self, runtime: "Runtime", period_us: int) -> "BackupTickIrq | None":
        for machine_id in self._claim_machines(countdown, 1, None):
            state_machine = _get_state_machine(machine_id)
            state_machine.init(countdown, freq=CLOCK_HZ)
            try:
                return BackupTickIrq(
                    runtime, state_machine, period_us, _get_block_address(machine_id) + _get_execctrl_offset(machine_id)
                )
            except ValueError:  # C code has claimed this block's IRQ
                pass
        return None
