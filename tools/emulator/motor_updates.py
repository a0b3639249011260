"""Records when the firmware writes each motor's duty, by intercepting register writes."""

from itertools import pairwise
from typing import Any

from rp2040py.peripherals.pwm import CHN_CC

from emulator.pico import Pico


class MotorUpdates:
    """`times_s` has, for each side, the chip time of every write to its PWM compare registers."""

    def __init__(self, pico: Pico, config: dict[str, Any]) -> None:
        self._pico = pico
        self.times_s: dict[str, list[float]] = {"left": [], "right": []}
        for side, times_s in self.times_s.items():
            motor = config[side]
            inputs = ("in1", "in2") if motor["driver"] == "two_pwm" else ("pwm",)
            for slice_index in {motor[name] // 2 % 8 for name in inputs}:
                self._intercept_writes(pico.rp2040.pwm.channels[slice_index], times_s)

    def _intercept_writes(self, channel: Any, times_s: list[float]) -> None:
        write = channel.write_register

        def record_write(offset: int, value: int) -> None:
            if offset == CHN_CC:
                times_s.append(self._pico.time_s)
            write(offset, value)

        channel.write_register = record_write

    def get_max_interval_s(self, since_s: float) -> float:
        """Return the longest interval with no update of either motor, from `since_s` until now."""
        return max(
            after_s - before_s
            for times_s in self.times_s.values()
            for before_s, after_s in pairwise(
                [since_s, *(time_s for time_s in times_s if time_s > since_s), self._pico.time_s]
            )
        )
