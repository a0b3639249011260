"""An HC-SR04 on two of the emulated chip's pins."""

from collections.abc import Callable

from emulator.pico import Pico

SOUND_MM_S = 343_000
_BURST_NS = 460_000
_NO_ECHO_NS = 38_000_000
_MAX_RANGE_MM = 4000


class Sonar:
    """`get_range_mm` is called once per ping. None, or over 4 m, means no echo."""

    def __init__(self, pico: Pico, trigger: int, echo: int, get_range_mm: Callable[[], float | None]) -> None:
        self.ping_count = 0
        self._get_range_mm = get_range_mm
        self._trigger, self._echo = pico.rp2040.gpio[trigger], pico.rp2040.gpio[echo]
        self._trigger_high = self._busy = False
        self._rise_alarm = pico.clock.create_alarm(self._start_echo)
        self._fall_alarm = pico.clock.create_alarm(self._end_echo)
        self._echo.set_input_value(False)
        self._trigger.add_listener(self._on_trigger)

    def _on_trigger(self, *_states: object) -> None:
        was_high = self._trigger_high
        self._trigger_high = bool(self._trigger.output_enable and self._trigger.output_value)
        if was_high and not self._trigger_high and not self._busy:
            self._busy = True
            self.ping_count += 1
            self._rise_alarm.schedule(_BURST_NS)

    def _start_echo(self) -> None:
        self._echo.set_input_value(True)
        range_mm = self._get_range_mm()
        if range_mm is None or range_mm > _MAX_RANGE_MM:
            self._fall_alarm.schedule(_NO_ECHO_NS)
        else:
            self._fall_alarm.schedule(2 * range_mm / SOUND_MM_S * 1e9)

    def _end_echo(self) -> None:
        self._echo.set_input_value(False)
        self._busy = False
