"""x4 quadrature decoding in pin interrupts. The module implements the `Counters` protocol."""

from array import array

from trundle.compat import TYPE_CHECKING, const, micropython, ptr32
from trundle.core.counting import COUNT_MASK

if TYPE_CHECKING:
    from typing import Any

name = "irq"
bridged_gaps: "int | None" = None

# Fields of `state` for the left wheel. Add _RIGHT for the right wheel.
_COUNT = const(0)  # counts, modulo 2^24
_ERRORS = const(1)  # invalid transitions: both channels changed, so the direction is unknown
_PHASE = const(2)  # last quadrature phase, 0 to 3
_A_WORD = const(3)  # index of the input register word that holds channel A
_A_BIT = const(4)  # bit number of channel A in that word
_B_WORD = const(5)  # index of the input register word that holds channel B
_B_BIT = const(6)  # bit number of channel B in that word
_ERRORS_REPORTED = const(7)  # value of _ERRORS when the counts were last read
_RIGHT = const(8)

# Globals, since an interrupt handler reaches them faster than a bound method reaches `self`.
state = array("i", bytes(4 * 2 * _RIGHT))
_inputs: "Any" = None


def attach_pins(inputs: "Any", pins: "list[int]") -> None:
    """Decode `pins` (left A, B, right A, B). `inputs` is the GPIO input register words."""
    global _inputs
    _inputs = inputs
    for i, pin in enumerate(pins):
        field = i // 2 * _RIGHT + (_B_WORD if i % 2 else _A_WORD)
        state[field], state[field + 1] = pin >> 5, pin & 31
    handle_edge(None)  # records the initial phases
    for wheel_offset in (0, _RIGHT):
        state[wheel_offset + _COUNT] = state[wheel_offset + _ERRORS] = state[wheel_offset + _ERRORS_REPORTED] = 0


@micropython.viper
def handle_edge(_pin: object) -> object:
    """Interrupt handler for all four pins. Decodes both wheels, so it keeps up under load.

    The code is unrolled, because a call or a loop here would lower the maximum edge rate.
    """
    fields = ptr32(state)
    inputs = ptr32(_inputs)
    level_b = (inputs[fields[_B_WORD]] >> fields[_B_BIT]) & 1
    # Convert the Gray code of channels A and B to a phase from 0 to 3.
    phase = (((inputs[fields[_A_WORD]] >> fields[_A_BIT]) & 1) ^ level_b) + level_b + level_b
    phase_step = (phase - fields[_PHASE]) & 3
    if phase_step:
        fields[_PHASE] = phase
        if phase_step & 1:
            fields[_COUNT] = (fields[_COUNT] + 2 - phase_step) & int(COUNT_MASK)
        else:
            fields[_ERRORS] = (fields[_ERRORS] + 1) & int(COUNT_MASK)
    level_b = (inputs[fields[_RIGHT + _B_WORD]] >> fields[_RIGHT + _B_BIT]) & 1
    phase = (((inputs[fields[_RIGHT + _A_WORD]] >> fields[_RIGHT + _A_BIT]) & 1) ^ level_b) + level_b + level_b
    phase_step = (phase - fields[_RIGHT + _PHASE]) & 3
    if phase_step:
        fields[_RIGHT + _PHASE] = phase
        if phase_step & 1:
            fields[_RIGHT + _COUNT] = (fields[_RIGHT + _COUNT] + 2 - phase_step) & int(COUNT_MASK)
        else:
            fields[_RIGHT + _ERRORS] = (fields[_RIGHT + _ERRORS] + 1) & int(COUNT_MASK)


@micropython.viper
def read_counts(counts: ptr32, late_us: int) -> int:
    """Copy both counts to `counts`.

    Return 1 (left) or 2 (right) if that wheel has new invalid transitions, otherwise 0.
    """
    fields = ptr32(state)
    counts[0] = fields[_COUNT]
    counts[1] = fields[_RIGHT + _COUNT]
    left_errors, right_errors = fields[_ERRORS], fields[_RIGHT + _ERRORS]
    missed = (
        1 if left_errors != fields[_ERRORS_REPORTED] else 2 if right_errors != fields[_RIGHT + _ERRORS_REPORTED] else 0
    )
    fields[_ERRORS_REPORTED] = left_errors
    fields[_RIGHT + _ERRORS_REPORTED] = right_errors
    return missed


def get_error_counts() -> "tuple[int, int]":
    return state[_ERRORS], state[_RIGHT + _ERRORS]
