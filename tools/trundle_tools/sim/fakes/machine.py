"""Fakes of MicroPython's `machine` classes, which reject the same arguments as the real ones."""

from collections.abc import Callable
from typing import Any, ClassVar

from trundle import _chips as chips
from trundle_tools.sim.chip import Alarm, Callback, Chip

_SDK_WATCHDOG_MAGIC = 0x6AB73121
_ECHO_POLL_US = 10  # nonzero, so that a loop that polls a sonar's echo pin terminates
_BUTTON_POLL_US = 200  # longer than `_ECHO_POLL_US`, because a button loop may poll for seconds


def require_int(number: object) -> int:
    if not isinstance(number, int):
        raise TypeError(f"can't convert {type(number).__name__} to int")
    return number


def convert_to_bytes(buffer: Any) -> bytes:
    """Return `buffer` as bytes. MicroPython also accepts a str as a buffer."""
    return buffer.encode() if isinstance(buffer, str) else bytes(memoryview(buffer))


class Peripheral:
    """Bound to the `Chip` that was running at construction, so it is inert after a hard reset."""

    running: ClassVar[Chip]

    def __init__(self) -> None:
        self.chip = Peripheral.running


class Pin(Peripheral):
    IN, OUT, PULL_UP, PULL_DOWN, IRQ_FALLING, IRQ_RISING = 0, 1, 1, 2, 4, 8

    def __init__(self, id: int | str, mode: int | None = None, pull: int | None = -1, *, value: Any = None) -> None:
        super().__init__()
        gpio = 25 if id == "LED" and self.chip.is_rp2 else id
        if not isinstance(gpio, int) or chips.find_pin_problem(self.chip.name, gpio, False):
            raise ValueError("invalid pin")
        self.gpio = gpio
        self.init(mode, pull, value=value)

    def init(self, mode: int | None = None, pull: int | None = -1, *, value: Any = None) -> None:
        if mode == Pin.OUT and chips.find_pin_problem(self.chip.name, self.gpio, True):
            raise ValueError("pin can only be input")
        if pull == Pin.PULL_UP:
            self.chip.pulled_up.add(self.gpio)
        # An ESP32 keeps the previous pull setting.
        elif pull != -1 or (self.chip.is_rp2 and mode is not None):
            self.chip.pulled_up.discard(self.gpio)
        if mode is not None:
            self.chip.pwm_channels.pop(self.gpio, None)
            level = self.chip.outputs.pop(self.gpio, 0.0)
            if mode == Pin.OUT:
                self.chip.outputs[self.gpio] = level if value is None else float(bool(value))
            self._notify_change()

    def _notify_change(self) -> None:
        self.chip.update_motor_inputs()
        self.chip.onboard.notify_output_change(self.gpio, bool(self.chip.outputs.get(self.gpio)))

    def __eq__(self, other: object) -> bool:
        """Compare by GPIO number, because MicroPython has one object for each pin."""
        return isinstance(other, Pin) and other.gpio == self.gpio

    def __hash__(self) -> int:
        return self.gpio

    def value(self, level: object = None) -> int | None:
        outputs = self.chip.outputs
        if level is None:
            if self.gpio in outputs:
                return int(outputs[self.gpio])
            onboard = self.chip.onboard
            if sonar := onboard.detect_sonar(self.gpio, is_polled=True):
                self.chip.advance_time(_ECHO_POLL_US)
                return int(sonar.compute_wait_us(True, onboard.now_us) == 0)
            if not self.chip.scheduler_blocked:
                self.chip.advance_time(_BUTTON_POLL_US)
            return self.chip.read_input(self.gpio)
        if outputs.get(self.gpio, bool(level)) != bool(level):
            outputs[self.gpio] = float(bool(level))
            self._notify_change()
        return None

    __call__ = value

    def on(self) -> None:
        self.value(1)

    def off(self) -> None:
        self.value(0)

    def __getattr__(self, name: str) -> Callable[[], None]:
        if name in ("high", "low") and self.chip.is_rp2:  # an ESP32's Pin lacks these methods
            return self.on if name == "high" else self.off
        raise AttributeError(f"'Pin' object has no attribute '{name}'")

    def toggle(self) -> None:
        self.value(not self.value())

    def irq(self, handler: Callback | None = None, trigger: int = 12, **options: bool) -> None:
        if set(options) - ({"hard"} if self.chip.is_rp2 else set()):
            raise TypeError("extra keyword arguments given")
        if self.chip.is_rp2 and self.gpio >= 30:
            raise RuntimeError("an interrupt on GP30 or above overruns a table in MicroPython")
        if not any(self.gpio in pair for pair in self.chip.encoder_pins):
            for level, edge in ((False, Pin.IRQ_FALLING), (True, Pin.IRQ_RISING)):
                self.chip.button_handlers.pop((self.gpio, level), None)
                if handler and trigger & edge:
                    entry = (handler, self, options.get("hard", False))
                    self.chip.button_handlers[self.gpio, level] = entry
        elif handler and trigger != Pin.IRQ_RISING | Pin.IRQ_FALLING:
            raise NotImplementedError("the simulator interrupts on both edges of an encoder")
        elif handler:
            self.chip.pin_handlers[self.gpio] = (handler, self, options.get("hard", False))
        else:
            self.chip.pin_handlers.pop(self.gpio, None)


def get_gpio(pin: Pin | int) -> int:
    return (pin if isinstance(pin, Pin) else Pin(pin)).gpio


class PWM(Peripheral):
    def __init__(self, pin: Pin, *, freq: int = 5000, duty_u16: int = 0) -> None:
        super().__init__()
        self._channel = pin.gpio
        if self.chip.is_rp2:  # pins on the same channel have the same duty
            pwm_slice, slice_channel = chips.get_pwm_channel(pin.gpio)
            self._channel = 2 * pwm_slice + slice_channel
        self.freq(freq)
        self.chip.pwm_channels[pin.gpio] = self._channel
        self.chip.pwm_duties[self._channel] = -1
        self.duty_u16(duty_u16)

    def freq(self, hz: int | None = None) -> int | None:
        # Both channels of an RP2 slice use one counter.
        counter_index = self._channel // 2 if self.chip.is_rp2 else self._channel
        if hz is None:
            return self.chip.pwm_hz[counter_index]
        if not isinstance(hz, int) or hz < 8:
            raise ValueError("freq too small")
        self.chip.pwm_hz[counter_index] = hz
        return None

    def duty_u16(self, duty: int) -> None:
        if type(duty) is not int or not 0 <= duty <= 65535:
            raise ValueError(f"duty_u16 must be a whole number from 0 to 65535, not {duty!r}")
        if self.chip.pwm_duties[self._channel] != duty / 65535:
            self.chip.pwm_duties[self._channel] = duty / 65535
            self.chip.update_motor_inputs()


class Timer(Peripheral):
    ONE_SHOT, PERIODIC = 0, 1

    def __init__(self, id: int = -1, **settings: Any) -> None:
        super().__init__()
        valid_ids = (-1,) if self.chip.is_rp2 else range(2 if self.chip.name == "esp32c3" else 4)
        if id not in valid_ids:
            raise ValueError("Timer doesn't exist")
        self._id = id
        self._alarm: Alarm | None = None
        if settings:
            self.init(**settings)

    def init(self, *, callback: Callback, mode: int = 1, period: int = 0, freq: float | None = None) -> None:
        self.deinit()
        chip, period_us = self.chip, max(1, int(1e6 / freq) if freq else 1000 * period)
        self._alarm = Alarm(
            chip.now_us + period_us,
            period_us if mode == Timer.PERIODIC else None,
            lambda: chip.schedule_callback(callback, self),
            self._id,
        )
        chip.alarms.append(self._alarm)

    def deinit(self) -> None:
        """Cancel this timer. Instances with the same non-negative id share one hardware timer."""
        self.chip.alarms[:] = [
            alarm
            for alarm in self.chip.alarms
            if alarm is not self._alarm and (self._id < 0 or alarm.timer_id != self._id)
        ]


class WDT(Peripheral):
    def __init__(self, id: int = 0, timeout: int = 5000) -> None:
        super().__init__()
        if timeout <= 0 or (self.chip.is_rp2 and timeout > 8388):
            raise ValueError("timeout out of range")
        watchdog = self.chip.watchdog
        watchdog.timeout_us, watchdog.running = 1000 * timeout, True
        if self.chip.is_rp2:
            self.chip.scratch[4] = _SDK_WATCHDOG_MAGIC
        self.feed()

    def feed(self) -> None:
        self.chip.watchdog.fed_us = self.chip.now_us
