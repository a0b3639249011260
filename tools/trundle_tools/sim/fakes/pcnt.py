"""Fakes of the ESP32's pulse counters, which MicroPython has from 1.26."""

from typing import Any

from trundle_tools.sim.fakes.machine import Peripheral, Pin
from trundle_tools.sim.world import get_quadrature_levels

_ENCODER_LIMIT = 32000
_MIN_READ_INTERVAL_US = 10_000
_PRESET_THRESHOLD_EDGES = 1_000_000  # a larger change is a test presetting the count, not motion


class PCNT(Peripheral):
    """`esp32.PCNT` on an encoder's pins. The count resets to zero at either limit."""

    IGNORE, INCREMENT, DECREMENT = 0, 1, 2
    NORMAL, REVERSE, HOLD = 0, 1, 2

    def __init__(self, id: int, *, min: int = 0, max: int = 0, filter: int = 0) -> None:
        super().__init__()
        if not 0 <= id < (8 if self.chip.name == "esp32" else 4):
            raise ValueError("invalid id")
        if not (-32768 <= min <= 0 <= max <= 32767 and filter <= 1023):
            raise ValueError("out of range")
        if min != -max or not max:
            raise NotImplementedError("the simulator's counters need equal limits")
        self._limit = max
        # From 1.30, setting the limits recreates the unit, which clears the `filter` just applied.
        self.filter_cycles = filter if self.chip.version < (1, 30) else 0
        self._channels: dict[int, dict[str, Any]] = {}
        # Count change for each of a cycle's four edges; set by `start`.
        self._edge_increments: list[int] = []
        self._side = self._edges = self._value = self._last_read_us = 0

    def init(self, *, channel: int = 0, filter: int | None = None, **settings: Any) -> None:
        if set(settings) - {"pin", "rising", "falling", "mode_pin", "mode_low", "mode_high"}:
            raise TypeError("extra keyword arguments given")
        if filter is not None:
            if not 0 <= filter <= 1023:
                raise ValueError("filter")
            self.filter_cycles = filter
        if settings:
            self._channels[channel] = settings
            # As ESP-IDF does.
            self.chip.pulled_up |= {settings["pin"].gpio, settings["mode_pin"].gpio}

    def start(self) -> None:
        first_gpio = self._channels[0]["pin"].gpio
        self._side = [first_gpio in pair for pair in self.chip.encoder_pins].index(True)
        self._edge_increments = [
            sum(self._compute_increment(channel, phase) for channel in self._channels.values()) for phase in range(4)
        ]
        self._edges = self.chip.counts[self._side]

    def _compute_increment(self, channel: dict[str, Any], phase: int) -> int:
        pins = self.chip.encoder_pins[self._side]
        levels_before, levels_after = (dict(zip(pins, get_quadrature_levels(phase + i), strict=True)) for i in range(2))
        pin = channel["pin"].gpio
        if levels_before[pin] == levels_after[pin]:
            return 0
        action: int = channel.get("rising" if levels_after[pin] else "falling", PCNT.IGNORE)
        mode: int = channel.get("mode_high" if levels_after[channel["mode_pin"].gpio] else "mode_low", 0)
        return (0, 1, -1)[action] * (1, -1, 0)[mode]

    def _sum_increments(self, edges: int) -> int:
        return edges // 4 * sum(self._edge_increments) + sum(self._edge_increments[: edges % 4])

    def value(self) -> int:
        # A test may move a wheel any distance instantly, so limit the rate to one edge per µs.
        max_edges = max(_MIN_READ_INTERVAL_US, self.chip.now_us - self._last_read_us)
        previous_edges, self._last_read_us = self._edges, self.chip.now_us
        edge_delta = self.chip.counts[self._side] - previous_edges
        self._edges += (
            edge_delta if abs(edge_delta) > _PRESET_THRESHOLD_EDGES else max(-max_edges, min(edge_delta, max_edges))
        )
        if self._edge_increments and previous_edges != self._edges:
            value = self._value + self._sum_increments(self._edges) - self._sum_increments(previous_edges)
            self._value = value % self._limit if value > 0 else -(-value % self._limit)
        return self._value


class Encoder(Peripheral):
    """`machine.Encoder`. The default `phases=1` counts one edge in four."""

    def __init__(self, id: int, phase_a: Pin, phase_b: Pin, *, phases: int = 1, filter_ns: int = 0) -> None:
        super().__init__()
        self._side = self.chip.encoder_pins.index((phase_a.gpio, phase_b.gpio))
        self._phases, self._offset = phases, 0
        self._initial_count = self.chip.counts[self._side] * phases // 4
        self.chip.pulled_up |= {phase_a.gpio, phase_b.gpio}
        self.chip.flash_irq_counters.append(lambda: int(self._read_count() / _ENCODER_LIMIT))

    def _read_count(self) -> int:
        return self.chip.counts[self._side] * self._phases // 4 - self._initial_count

    def value(self, value: int | None = None) -> int:
        count = self._read_count() + self._offset
        if value is not None:
            self._offset += value - count
        return count
