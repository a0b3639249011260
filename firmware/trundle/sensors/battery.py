"""Reads the battery voltage at 4 Hz, and scales the motors' duty to compensate for it."""

from trundle.compat import TYPE_CHECKING, const
from trundle.core.wheel_pid import SUPPLY_GAIN
from trundle.hal.runtime import Runtime

if TYPE_CHECKING:
    from collections.abc import Callable

    from trundle.config import Config

_UNKNOWN = const(-1)
_MAX_MISSES = const(8)


class Battery:
    def __init__(self, runtime: Runtime, read: "Callable[[], int]", gain_q12: int, reading_limit: int) -> None:
        """Millivolts = (`read()` >> 3) x `gain_q12`. Readings from `reading_limit` up are invalid."""
        self._runtime, self._read, self._gain_q12, self._reading_limit = (runtime, read, gain_q12, reading_limit)
        self._miss_count = 0
        self.mv = self.fault_mv = _UNKNOWN  # millivolts: latest, and at the last fault
        self.tuned_mv = 0  # millivolts when tuned; 0 disables compensation
        runtime.add_slow_task(self.poll_voltage)
        runtime.on_fault = self._record_fault_voltage

    def apply_config(self, wiring: "Config") -> None:
        self.tuned_mv = 0 if wiring["regulated"] else round(1000 * (wiring["tuned_v"] or 0))
        self.poll_voltage()

    def _record_fault_voltage(self) -> None:
        if not self._runtime.is_in_hard_irq():  # the program may be using the ADC, or the bus
            self.poll_voltage()
        self.fault_mv = self.mv

    def poll_voltage(self) -> None:
        try:
            reading = self._read()
        except OSError:
            reading = self._reading_limit
        if reading < self._reading_limit:
            mv, self._miss_count = ((reading >> 3) * self._gain_q12) >> 12, 0
            # Low-pass filter the motors' ripple, but apply a change of 1/16 or more immediately.
            self.mv += (mv - self.mv + 2) >> 2 if abs(mv - self.mv) < mv >> 4 else mv - self.mv
        # for example, while a line sensor's emitter uses the pin
        elif self._miss_count < _MAX_MISSES:
            self._miss_count += 1
        else:
            self.mv = _UNKNOWN
        mv, tuned_mv, gain = self.mv, self.tuned_mv, 4096
        # compensate only from 55% to 170% of `tuned_mv`
        if 11 * tuned_mv < 20 * mv < 34 * tuned_mv:
            gain = (tuned_mv << 12) // mv
        left, right = self._runtime.state_machine.wheels
        left[SUPPLY_GAIN] = right[SUPPLY_GAIN] = gain

    def get_volts(self) -> "float | None":
        return None if self.mv == _UNKNOWN else self.mv / 1000
