"""A simulated chip: clock, pins, scheduler queue and watchdog, with one port's behaviour."""

import math
from array import array
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from trundle_tools.sim.onboard import Bus, Onboard
from trundle_tools.sim.world import get_quadrature_levels

_QUEUE_SLOTS = 8
_MAX_STEP_US = 5000
# Step length while soft handlers timestamp the edges, which are evenly spaced within a step.
_EDGE_STEP_US = 1000
# CPU time of soft callbacks. These set the edge rate at which scheduled handlers fall behind.
_PIN_LATENCY_US = 80
_PIN_CALLBACK_US = 40
_TIMER_CALLBACK_US = 300
_DEFAULT_CLOCK_HZ = {"rp2040": 125_000_000, "rp2350a": 150_000_000, "rp2350b": 150_000_000}

Callback = Callable[[Any], object]


class WatchdogReset(BaseException):
    """Raised to unwind the running program when the watchdog resets the chip."""


@dataclass(eq=False)
class Alarm:
    due_us: int
    period_us: int | None
    callback: Callable[[], object]
    timer_id: int = -1
    hard: bool = False  # runs as a hard IRQ, so it is masked while interrupts are off


@dataclass
class Watchdog:
    resets_outputs: bool
    running: bool = False
    timeout_us: int = 0
    fed_us: int = 0


@dataclass
class PioBlock:
    gpio_base: int = 0
    programs: list[Any] = field(default_factory=list)
    state_machines: dict[int, Any] = field(default_factory=dict)  # by index, created on first use
    running: set[int] = field(default_factory=set)
    has_wireless_driver: bool = False  # the Wi-Fi driver uses state machine 0 and six instructions


class Chip:
    def __init__(self, config: dict[str, Any], onboard: Onboard, print_exception: Callable[[], None]) -> None:
        """`print_exception` prints the exception that a soft callback raised, like MicroPython."""
        self.name: str = config["chip"]
        self.is_rp2 = self.name.startswith("rp2")
        self.onboard = onboard
        self.world = world = onboard.world
        # By I2C id: (bus, frequency in Hz, timeout in µs).
        self.i2c_settings: dict[int, tuple[Bus, int, int]] = {}
        self.callback_i2c_us = 0  # I2C time used by the running callback
        self.now_us = 0
        self.clock_hz = _DEFAULT_CLOCK_HZ.get(self.name, 160_000_000)
        self.version = (0, 0)  # MicroPython version: (major, minor)
        self.outputs: dict[int, float] = {}  # level of each non-PWM output pin
        self.pwm_channels: dict[int, int] = {}  # PWM channel of each pin in PWM mode
        self.pwm_duties: dict[int, float] = {}
        self.inputs = array("I", [0, 0])
        self.pin_handlers: dict[int, tuple[Callback, object, bool]] = {}
        # (handler, argument, is_hard) for non-encoder pins, keyed by (pin, level after the edge).
        self.button_handlers: dict[tuple[int, bool], tuple[Callback, object, bool]] = {}
        onboard.buttons.on_change = self._handle_button_change
        self.alarms: list[Alarm] = []
        # An ESP32's watchdog resets only the CPU.
        self.watchdog = Watchdog(resets_outputs=self.is_rp2)
        self.rtc_watchdog = Watchdog(resets_outputs=True)
        self.scratch = [0] * 8  # RP2 watchdog scratch registers, cleared only by a power cycle
        self.registers: dict[int, int] = defaultdict(int)  # other registers, by address
        self.pio = [PioBlock() for _ in range(2 if self.name == "rp2040" else 3)]
        self.pulled_up: set[int] = set()
        self.pwm_hz: dict[int, int] = {}
        # Each returns how often a flash-resident IRQ has fired. Firing during a flash write panics.
        self.flash_irq_counters: list[Callable[[], int]] = []
        self.reset_cause = "PWRON_RESET"
        # True defers soft callbacks, as during garbage collection or another callback.
        self.scheduler_blocked = False
        self.interrupts_off = False  # True masks hard IRQs too, as during a flash write
        self.in_interrupt = False  # True inside a hard IRQ handler
        self.i2c_targets = {0: 0x55, 1: 0x55}  # each RP2 controller's last address
        self.i2c_busy: set[int] = set()  # ids of the controllers with a transfer in progress
        self.stdin = bytearray()  # unread bytes received through `os.dupterm_notify`
        # A Ctrl-C received through dupterm, raised when the program next runs.
        self.ctrl_c_pending = False
        self.on_step: Callable[[], None] | None = None
        self.encoder_pins = [(config[side]["encoder_a"], config[side]["encoder_b"]) for side in ("left", "right")]
        self.counts = list(world.get_counts())
        self._print_exception = print_exception
        self._queue: deque[tuple[Callback, object, float]] = deque()
        self._busy_until_us = 0.0
        for side, count in enumerate(self.counts):
            self._set_encoder_count(side, count)

    def get_output_level(self, pin: int) -> float:
        """Return the fraction of time for which `pin` is driven high."""
        if pin in self.pwm_channels:
            return self.pwm_duties[self.pwm_channels[pin]]
        return self.outputs.get(pin, 0.0)

    def read_input(self, pin: int) -> int:
        """Return the input level of `pin`. A floating pin reads low."""
        if any(pin in pair for pair in self.encoder_pins):
            return self.inputs[pin >> 5] >> (pin & 31) & 1
        return int(pin in self.pulled_up and not self.onboard.buttons.is_pressed(pin))

    def _handle_button_change(self, pin: int, pressed: bool) -> None:
        if pin in self.pulled_up and (entry := self.button_handlers.get((pin, not pressed))):
            handler, argument, is_hard = entry
            if is_hard:
                self.run_hard_irq(handler, argument)
            else:
                self.schedule_callback(handler, argument)

    def update_motor_inputs(self) -> None:
        self.world.left.read_pins(self.get_output_level)
        self.world.right.read_pins(self.get_output_level)

    def schedule_callback(self, callback: Callback, argument: object, due_us: float = 0) -> bool:
        """Queue a soft callback. Return False, and drop the event, if the queue is full."""
        if len(self._queue) == _QUEUE_SLOTS:
            return False
        self._queue.append((callback, argument, due_us))
        return True

    def advance_time(self, duration_us: int) -> None:
        end_us = self.now_us + duration_us
        self._run_queue(math.inf)
        step_us = _EDGE_STEP_US if self.pin_handlers and not self.is_rp2 else _MAX_STEP_US
        while self.now_us < end_us:
            next_us = min(end_us, self.now_us + step_us)
            for alarm in self.alarms:
                if alarm.due_us < next_us and not self._is_masked(alarm):
                    next_us = alarm.due_us
            expired_watchdog = None
            for watchdog in (self.watchdog, self.rtc_watchdog):
                if watchdog.running and watchdog.fed_us + watchdog.timeout_us <= next_us:
                    expired_watchdog, next_us = watchdog, watchdog.fed_us + watchdog.timeout_us
            if next_us > self.now_us:
                self._step_world(next_us)
            if expired_watchdog:
                self.begin_reset(expired_watchdog.resets_outputs)
                raise WatchdogReset
            self._fire_alarms()
            if self.on_step:
                self.on_step()
            if self.ctrl_c_pending and not self.scheduler_blocked:
                self.ctrl_c_pending = False
                raise KeyboardInterrupt

    @contextmanager
    def block_scheduler(self, interrupts_off: bool = False) -> Iterator[None]:
        """Defer soft callbacks within the context, and hard IRQs too if `interrupts_off`."""
        previous_flags = self.scheduler_blocked, self.interrupts_off
        self.scheduler_blocked, self.interrupts_off = True, self.interrupts_off or interrupts_off
        try:
            yield
        finally:
            self.scheduler_blocked, self.interrupts_off = previous_flags

    def run_blocking_call(self, duration_us: int, interrupts_off: bool = False) -> None:
        """Simulate a C call of `duration_us`. Pending soft callbacks run only when it returns."""
        with self.block_scheduler(interrupts_off):
            self.advance_time(duration_us)
        self.advance_time(0)

    def begin_reset(self, resets_outputs: bool) -> None:
        """Start a non-soft reset: stop watchdogs and callbacks, and optionally the outputs."""
        self.watchdog.running = self.rtc_watchdog.running = False
        self._drop_callbacks()
        if resets_outputs:
            self.outputs.clear()
            self.pwm_channels.clear()
            self.update_motor_inputs()

    def _drop_callbacks(self) -> None:
        self.alarms.clear()
        self.pin_handlers.clear()
        self.button_handlers.clear()
        self._queue.clear()

    def _is_masked(self, alarm: Alarm) -> bool:
        return alarm.hard and (self.interrupts_off or self.in_interrupt)

    def run_hard_irq(self, handler: Callback, argument: object) -> None:
        """Run `handler` as a hard IRQ, during which no other callback runs."""
        was_blocked, self.scheduler_blocked, self.in_interrupt = self.scheduler_blocked, True, True
        try:
            handler(argument)
        finally:
            self.scheduler_blocked, self.in_interrupt = was_blocked, False

    def _fire_alarms(self) -> None:
        for alarm in [alarm for alarm in self.alarms if alarm.due_us <= self.now_us]:
            if self._is_masked(alarm) or alarm.due_us > self.now_us or alarm not in self.alarms:
                continue  # masked, or rescheduled or cancelled by an earlier callback
            if alarm.period_us is None:
                self.alarms.remove(alarm)
            else:
                alarm.due_us += alarm.period_us
            alarm.callback()
            if self._queue and not self.scheduler_blocked:
                self.callback_i2c_us = 0
                self._run_queue(math.inf)
                self._busy_until_us = self.now_us + _TIMER_CALLBACK_US + self.callback_i2c_us

    def _run_queue(self, until_us: float) -> None:
        entry_us = self.now_us
        # Callbacks longer than their period never empty the queue, so bound the time spent here.
        while self._queue and not self.scheduler_blocked and self.now_us - entry_us <= _MAX_STEP_US:
            callback, argument, due_us = self._queue[0]
            start_us = max(due_us, self._busy_until_us)
            if start_us > until_us:
                return
            self._queue.popleft()
            # The callback starts between two edges of a step.
            if self.now_us < start_us and until_us != math.inf:
                self.now_us = math.ceil(start_us)
            self._busy_until_us = min(start_us, self.now_us) + _PIN_CALLBACK_US
            self.scheduler_blocked = True
            try:
                callback(argument)
            except (Exception, KeyboardInterrupt):
                self._print_exception()
            finally:
                self.scheduler_blocked = False

    def _step_world(self, end_us: int) -> None:
        start_us, self.now_us = self.now_us, end_us
        self.onboard.advance_time((end_us - start_us) / 1e6)
        self.onboard.buttons.advance_time(end_us - start_us)
        counts = self.world.get_counts()
        if not self.pin_handlers:
            for side, count in enumerate(counts):
                if count != self.counts[side]:
                    self._set_encoder_count(side, count)
            return
        edges = []
        for side, count in enumerate(counts):
            count_delta = count - self.counts[side]
            spacing_us = (end_us - start_us) / (abs(count_delta) or 1)
            direction = 1 if count_delta > 0 else -1
            edges += [(start_us + (i + 0.5) * spacing_us, side, direction) for i in range(abs(count_delta))]
        self.now_us = start_us  # rewind, because the edge handlers read the clock
        for time_us, side, direction in sorted(edges):
            self._apply_encoder_edge(time_us, side, direction)
        self._run_queue(end_us)
        self.now_us = max(self.now_us, end_us)

    def _apply_encoder_edge(self, time_us: float, side: int, direction: int) -> None:
        if self._queue:
            self._run_queue(time_us)
        previous_count = self.counts[side]
        self.counts[side] = previous_count + direction
        # Channel A toggles between an even count and the next higher count.
        pin = self.encoder_pins[side][(previous_count - (direction < 0)) & 1]
        self.inputs[pin >> 5] ^= 1 << (pin & 31)
        if pin in self.pin_handlers:
            handler, argument, is_hard = self.pin_handlers[pin]
            if is_hard:
                handler(argument)
            else:
                self.schedule_callback(handler, argument, time_us + _PIN_LATENCY_US)

    def _set_encoder_count(self, side: int, count: int) -> None:
        self.counts[side] = count
        for pin, high in zip(self.encoder_pins[side], get_quadrature_levels(count), strict=True):
            self.inputs[pin >> 5] = self.inputs[pin >> 5] & ~(1 << (pin & 31)) | high << (pin & 31)

    def soft_reset(self) -> None:
        """Stop timers and IRQs. GPIO outputs and the watchdog persist, as PWM may on an RP2."""
        self._drop_callbacks()
        self.flash_irq_counters.clear()
        self.pio = [PioBlock(block.gpio_base, has_wireless_driver=block.has_wireless_driver) for block in self.pio]
        stopped_slices = 4 if self.name == "rp2040" else 6
        for channel, duty in self.pwm_duties.items():
            if not self.is_rp2:
                self.pwm_duties[channel] = 0.0
            # A stopped slice freezes its level: assume the worst case, high.
            elif channel // 2 < stopped_slices:
                self.pwm_duties[channel] = float(duty > 0)
        if not self.is_rp2:
            self.reset_cause = "SOFT_RESET"
        self.update_motor_inputs()
