"""Push buttons, each between a pin and ground."""

import math
from collections.abc import Callable

from trundle import _chips as chips


class Buttons:
    """Buttons on any pin outside `reserved_pins`. A press persists across a reset."""

    def __init__(self, chip_name: str, reserved_pins: dict[int, str]) -> None:
        self._chip_name, self._reserved_pins = chip_name, reserved_pins
        self._remaining_us: dict[int, int] = {}  # time until release, by pin
        self.on_change: Callable[[int, bool], None] = lambda _pin, _pressed: None

    def is_pressed(self, pin: int) -> bool:
        return pin in self._remaining_us

    def press_button(self, pin: int, seconds: float) -> None:
        if type(pin) is not int or chips.find_pin_problem(self._chip_name, pin, False):
            raise ValueError(f"pin must be the number of a GPIO of the {self._chip_name}: {pin!r}")
        if pin in self._reserved_pins:
            raise ValueError(f"pin {pin} has no button: it is the robot's {self._reserved_pins[pin]}")
        if not isinstance(seconds, int | float) or not 0 < seconds < math.inf:
            raise ValueError(f"seconds must be a number above zero, not {seconds!r}")
        was_pressed = self.is_pressed(pin)
        self._remaining_us[pin] = round(seconds * 1e6)
        if not was_pressed:
            self.on_change(pin, True)

    def advance_time(self, duration_us: int) -> None:
        for pin in list(self._remaining_us):
            self._remaining_us[pin] -= duration_us
            if self._remaining_us[pin] <= 0:
                del self._remaining_us[pin]
                self.on_change(pin, False)
