"""HC-SR04 range sensors, whose echoes come from the world's walls."""

import math
from collections import Counter
from dataclasses import dataclass, field
from unittest import mock

from trundle_tools.errors import print_warning
from trundle_tools.sim.world import World

_TRIGGER_US = 10
_BURST_US = 460  # from the end of the trigger to the start of the echo
_ECHO_US_PER_MM = 2 / 0.343
_MIN_RANGE_MM, _MAX_RANGE_MM = 20, 4000
_NO_ECHO_US = 38_000
# Thresholds that distinguish a sonar driver from code that blinks an LED and then reads a button.
_MAX_TRIGGER_US = 20_000
_MAX_READ_DELAY_US = 1000
_MIN_POLL_COUNT = 3


@dataclass
class Sonar:
    trigger_pin: int
    bearing_deg: float = 0
    connected: bool = True
    rise_us: int = 0  # time of the latest echo's rising edge
    fall_us: int = 0

    def compute_wait_us(self, high: bool, from_us: float) -> float:
        """Return the delay from `from_us` until the echo pin's level is `high`, or infinity."""
        if high == (self.connected and self.rise_us <= from_us < self.fall_us):
            return 0
        if not high:
            return self.fall_us - from_us
        return self.rise_us - from_us if self.connected and from_us < self.rise_us else math.inf


@dataclass
class _Pulse:
    pin: int
    start_us: int
    end_us: int
    read_counts: Counter[int] = field(default_factory=Counter)  # reads of each pin since `end_us`


class Sonars:
    """Monitors pins outside `robot_pins`, and attaches a sonar when a program drives one."""

    def __init__(self, robot_pins: set[int]) -> None:
        self.by_echo_pin: dict[int, Sonar] = {}
        self._robot_pins = robot_pins
        self._high_since_us: dict[int, int] = {}
        self._last_pulse: _Pulse | None = None
        self._has_warned = False

    def notify_output_change(self, pin: int, high: bool, now_us: int, world: World) -> None:
        if pin in self._robot_pins:
            return
        if high:
            self._high_since_us.setdefault(pin, now_us)
        elif pin in self._high_since_us:
            self._last_pulse = _Pulse(pin, self._high_since_us.pop(pin), now_us)
            for sonar in self.by_echo_pin.values():
                if sonar.trigger_pin == pin:
                    self._start_echo(sonar, self._last_pulse, world)

    def detect_sonar(self, pin: int, now_us: int, world: World, is_polled: bool) -> Sonar | None:
        """Return the sonar on echo `pin`. Waiting on a free pin just after a pulse attaches one."""
        pulse = self._last_pulse
        if (
            pulse
            and pin not in self.by_echo_pin
            and pin not in self._robot_pins
            and now_us - pulse.end_us <= _MAX_READ_DELAY_US
            and pulse.end_us - pulse.start_us <= _MAX_TRIGGER_US
        ):
            pulse.read_counts[pin] += 1
            if not is_polled or pulse.read_counts[pin] >= _MIN_POLL_COUNT:
                self.by_echo_pin[pin] = Sonar(pulse.pin)
                self._start_echo(self.by_echo_pin[pin], pulse, world)
        return self.by_echo_pin.get(pin)

    def _start_echo(self, sonar: Sonar, pulse: _Pulse, world: World) -> None:
        width_us = pulse.end_us - pulse.start_us
        if width_us < _TRIGGER_US:
            if not self._has_warned:
                self._has_warned = True
                print_warning(
                    f"the sonar ignored a pulse of {width_us} us on pin {pulse.pin}: "
                    f"keep its trigger high for time.sleep_us({_TRIGGER_US})"
                )
        # A trigger is ignored until the previous echo ends.
        elif sonar.connected and pulse.end_us >= sonar.fall_us:
            # The sonar's measurement uses no simulated CPU time.
            with mock.patch.object(world, "on_sensor_read", lambda: None):
                range_mm = max(world.range_mm(sonar.bearing_deg), _MIN_RANGE_MM)
            echo_us = range_mm * _ECHO_US_PER_MM if range_mm <= _MAX_RANGE_MM else _NO_ECHO_US
            sonar.rise_us = pulse.end_us + _BURST_US
            sonar.fall_us = sonar.rise_us + round(echo_us)
