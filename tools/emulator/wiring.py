"""Connects the emulated chip's pins to the simulator's robot, or to a signal generator."""

from typing import Any

from emulator.pico import Pico
from emulator.pio_pacing import SlowMachinePacer, run_decoders, throttle_decoders
from emulator.sensor_wiring import wire_sensors
from trundle_tools.sim.onboard import Onboard
from trundle_tools.sim.world import World, get_quadrature_levels

_STEP_NS = 1_000_000
_PWM_PERIOD_NS = 70_000  # slightly over one period at 20 kHz


class EncoderWires:
    """Two input pins that follow a count, one edge at a time."""

    def __init__(self, pico: Pico, pin_a: int, pin_b: int) -> None:
        self._pico, self.pin_numbers = pico, (pin_a, pin_b)
        self._pins = (pico.rp2040.gpio[pin_a], pico.rp2040.gpio[pin_b])
        self._alarm = pico.clock.create_alarm(self._emit_edge)
        self.count = self._target = 0
        self._spacing_ns = 0.0
        for pin in self._pins:
            pin.set_input_value(False)

    def move_to(self, count: int, within_ns: float) -> None:
        """Space the edges evenly over `within_ns`, starting after half an interval."""
        self._target = count
        if count != self.count:
            self._spacing_ns = within_ns / abs(count - self.count)
            self._alarm.schedule(self._spacing_ns / 2)

    def _emit_edge(self) -> None:
        if self.count == self._target:
            return
        # The processor may have gone to sleep just after the previous edge.
        run_decoders(self._pico, self.pin_numbers)
        before = get_quadrature_levels(self.count)
        self.count += 1 if self._target > self.count else -1
        after = get_quadrature_levels(self.count)
        channel = int(before[0] == after[0])  # writing the other pin would raise an edge on it
        self._pins[channel].set_input_value(bool(after[channel]))
        self._alarm.schedule(self._spacing_ns)
        run_decoders(self._pico, self.pin_numbers)


class Rig:
    """The simulator's motors, encoders and sensors on the chip's pins."""

    def __init__(self, pico: Pico, config: dict[str, Any]) -> None:
        self.world = World(config)
        self.onboard = Onboard(config, self.world)
        wire_sensors(pico, config, self.onboard)
        SlowMachinePacer(pico)
        self._pico, self._is_resampling = pico, False
        self.wires = [
            EncoderWires(pico, config[side]["encoder_a"], config[side]["encoder_b"]) for side in ("left", "right")
        ]
        self._alarm = pico.clock.create_alarm(self._step_world)
        self._alarm.schedule(_STEP_NS)

    def is_powered(self) -> bool:
        return bool(self.world.left.duty or self.world.right.duty)

    def throttle_decoders(self) -> None:
        """For a program that seldom sleeps. Each tick then waits a few µs more for its counts."""
        for wires in self.wires:
            throttle_decoders(self._pico, wires.pin_numbers)

    def _step_world(self) -> None:
        was_powered = self.is_powered()
        before = [(wheel.duty, wheel.coasting) for wheel in (self.world.left, self.world.right)]
        self.world.left.read_pins(self._pico.get_pin_level)
        self.world.right.read_pins(self._pico.get_pin_level)
        # Pins change one at a time. Resample when power appears, or a transient state would last a
        # whole step.
        self._is_resampling = self.is_powered() and not was_powered and not self._is_resampling
        if self._is_resampling:
            for wheel, state in zip((self.world.left, self.world.right), before, strict=True):
                wheel.duty, wheel.coasting = state
            self._alarm.schedule(_PWM_PERIOD_NS)
            return
        self.onboard.advance_time(_STEP_NS / 1e9)
        for wires, count in zip(self.wires, self.world.get_counts(), strict=True):
            wires.move_to(count, _STEP_NS)
        self._alarm.schedule(_STEP_NS)
