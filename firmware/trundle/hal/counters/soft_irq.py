"""Encoder counting with the ESP32's pin interrupts, which run from the scheduler's queue.

A garbage collection delays the handlers for milliseconds, and `sampling_gaps` estimates the edges
in that interval. A late tick, or a handler call that finds no phase change, indicates a delay.
"""

import time
from array import array

from trundle.compat import TYPE_CHECKING, micropython, ptr32
from trundle.core.counting import TIME_MASK, sampling_gaps
from trundle.core.counting.sampling_gaps import EDGE, FRAME_US, IDLE_CALLS, LATE_TICK, TICK, end_frame, sample_phase

if TYPE_CHECKING:
    from typing import Any


class WheelDecoder:
    """Decodes the two encoder pins of one wheel."""

    def __init__(self, input_registers: "Any", pin_a: int, pin_b: int) -> None:
        self.state = array("i", bytes(4 * sampling_gaps.FIELD_COUNT))  # the fields of `sampling_gaps`
        # Register index and bit number of A, then B.
        pin_positions = array("i", (pin_a >> 5, pin_a & 31, pin_b >> 5, pin_b & 31))
        self.bound_refs = (input_registers, pin_positions, self.state, time.ticks_us, TICK, LATE_TICK, EDGE)
        self.error_count = 0
        self.sample_pins(TICK)
        sampling_gaps.initialize_state(self.state)

    @micropython.viper
    def sample_pins(self, cause) -> object:
        """`cause` is the `Pin` for an edge, or `TICK` or `LATE_TICK` for a call from the tick."""
        input_registers, pin_positions, state, ticks_us, tick, late_tick, edge = self.bound_refs
        levels = ptr32(input_registers)
        positions = ptr32(pin_positions)
        level_b = (levels[positions[2]] >> positions[3]) & 1
        # Gray code to 0..3.
        phase = (((levels[positions[0]] >> positions[1]) & 1) ^ level_b) + level_b + level_b
        sample_phase(state, phase, ticks_us(), cause if cause is tick or cause is late_tick else edge)


class SoftCounters:
    name = "irq"

    def __init__(self, left: WheelDecoder, right: WheelDecoder, period_us: int) -> None:
        self._decoders = (left, right)
        self._late_threshold_us = period_us + period_us // 8
        self._last_tick_us = self._frame_start_us = time.ticks_us()
        self._was_overdue = self._frame_had_late_tick = False
        self.bridged_gaps = 0

    @micropython.native
    def read_counts(self, counts: ptr32, late_us: int) -> int:
        left, right = self._decoders
        now_us, fault_code = time.ticks_us(), 0
        is_overdue = (now_us - self._last_tick_us) & TIME_MASK > self._late_threshold_us
        # The tick after a late tick follows in less than one period.
        is_late = is_overdue or self._was_overdue
        self._last_tick_us = now_us
        self._was_overdue = is_overdue
        self._frame_had_late_tick = self._frame_had_late_tick or is_late
        left.sample_pins(LATE_TICK if is_late else TICK)
        right.sample_pins(LATE_TICK if is_late else TICK)
        if (now_us - self._frame_start_us) & TIME_MASK >= FRAME_US:
            was_delayed = self._frame_had_late_tick or left.state[IDLE_CALLS] + right.state[IDLE_CALLS] > 0
            self._frame_start_us, self._frame_had_late_tick = now_us, False
            left_result, right_result = end_frame(left.state, was_delayed), end_frame(right.state, was_delayed)
            if right_result == sampling_gaps.MISSED:
                right.error_count, fault_code = right.error_count + 1, 2
            if left_result == sampling_gaps.MISSED:
                left.error_count, fault_code = left.error_count + 1, 1
            self.bridged_gaps += (left_result | right_result) == sampling_gaps.BRIDGED
        counts[0], counts[1] = sampling_gaps.get_count(left.state), sampling_gaps.get_count(right.state)
        return fault_code

    def get_error_counts(self) -> "tuple[int, int]":
        return self._decoders[0].error_count, self._decoders[1].error_count
