"""Encoder counting with two state machines of one PIO block, on any pins.

Each state machine counts channel A's edges in X, with the direction from channel B, and
continuously pushes X with B's level as the lowest bit. X and B give the full x4 count, without a
jump table or adjacent pins.
"""

from trundle.compat import TYPE_CHECKING, const, micropython, ptr32
from trundle.core.counting import COUNT_MASK
from trundle.core.faults import PIO_CONFLICT

if TYPE_CHECKING:
    from array import array

_FIFO_STATUS = const(0x04 // 4)
_RX_EMPTY = const(1 << 8)  # RXEMPTY bit of state machine 0 in FSTAT
_RX_FIFOS = const(0x20 // 4)
_MAX_POLLS = const(1000)  # a running decoder pushes a word within a few polls


class PioCounters:
    name = "pio"
    bridged_gaps: "int | None" = None

    def __init__(self, registers: object, layout: "array[int]") -> None:
        """`layout` has 3 items per wheel: state machine index, EXECCTRL word offset and value."""
        self._bound_refs = (registers, layout)

    @micropython.viper
    def read_counts(self, counts: ptr32, late_us: int) -> int:
        """Avoids `StateMachine.get`, which never returns if other code stops the decoder."""
        registers, layout = self._bound_refs
        block_registers = ptr32(registers)
        layout_fields = ptr32(layout)
        side = 0
        while side < 2:
            offset = 3 * side
            if block_registers[layout_fields[offset + 1]] != layout_fields[offset + 2]:
                return int(PIO_CONFLICT)
            fifo, empty_mask, poll_count = _RX_FIFOS + layout_fields[offset], _RX_EMPTY << layout_fields[offset], 0
            # Discard the 4 stale FIFO entries.
            word = block_registers[fifo] | block_registers[fifo] | block_registers[fifo] | block_registers[fifo]
            while block_registers[_FIFO_STATUS] & empty_mask:
                poll_count += 1
                if poll_count > _MAX_POLLS:
                    return int(PIO_CONFLICT)
            word = block_registers[fifo]
            # Count = 2 * X, minus 1 until B's edge has followed A's. X is odd while A is high.
            counts[side] = ((word & 0x1FFFFFE) - ((word ^ (word >> 1)) & 1)) & int(COUNT_MASK)
            side += 1
        return 0

    def get_error_counts(self) -> "tuple[int, int]":
        return 0, 0
