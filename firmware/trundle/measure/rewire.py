"""Changes motor and encoder signs and sides at run time, so that a `check` fix needs no reset."""

from trundle._wiring import MOTOR_PINS, SIDES
from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Any

    from trundle.config import Config
    from trundle.hal.runtime import Runtime


class _SwappedCounters:
    """Wraps `counters` with left and right swapped. The next start opens them in the right order."""

    def __init__(self, counters: "Any") -> None:
        self.counters, self.name, self._read = counters, counters.name, counters.read_counts

    def read_counts(self, counts: "Any", late_us: int) -> int:
        missed: int = self._read(counts, late_us)
        counts[0], counts[1] = counts[1], counts[0]
        return missed and 3 - missed

    def get_error_counts(self) -> "tuple[int, int]":
        right, left = self.counters.get_error_counts()
        return left, right

    def __getattr__(self, name: str) -> "Any":
        return getattr(self.counters, name)


def apply_wiring(runtime: "Runtime", old_wiring: "Config", new_wiring: "Config") -> None:
    """Switch a stationary robot from `old_wiring` to `new_wiring`.

    Both are keyed by "side.key", and use the same set of pins.
    """
    drivers: list[Any] = list(runtime.drivers)
    if any(old_wiring["left." + key] != new_wiring["left." + key] for key in MOTOR_PINS):
        drivers.reverse()
    left, right = (
        (driver[0], -1 if new_wiring[side + ".invert_motor"] else 1) + driver[2:]
        for side, driver in zip(SIDES, drivers)
    )
    counters: Any = runtime.counters
    if old_wiring["left.encoder_a"] != new_wiring["left.encoder_a"]:
        counters = counters.counters if isinstance(counters, _SwappedCounters) else _SwappedCounters(counters)
    signs = [-1 if new_wiring[side + ".invert_encoder"] else 1 for side in SIDES]
    runtime.stop_motors()
    try:
        runtime.timer.deinit()  # no tick may run on a partial update
        runtime.drivers, runtime.counters = (left, right), counters
    finally:
        runtime.start_timer(runtime.rate_hz, signs[0], signs[1])
