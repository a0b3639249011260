"""Runs the control loop on a timer: reads the counters, runs the tick and drives the motors."""

import gc
import time
from array import array

from trundle.compat import TYPE_CHECKING, const, micropython, ptr32
from trundle.core.counting import COUNT_MASK, TIME_MASK
from trundle.core.critical_section import call_if, do_nothing, lock_depth
from trundle.core.faults import CRASH, LINK_LOST, OVERRUN, PIO_CONFLICT
from trundle.core.motion_state_machine import MotionStateMachine
from trundle.core.tick import ACTIVE_MODE, DUTY, IDLE, REQUESTED_MODE, SCHEDULER_BLOCKED, run_control_tick
from trundle.hal.motors import apply_duties, disable_drivers

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Protocol

    from machine import Timer

    from trundle.hal.motors import Driver, Output

    class BackupTickIrq(Protocol):
        """Runs an overdue tick. Each soft tick calls `postpone_call`: (function, argument)."""

        postpone_call: tuple[Callable[[int], object], int]
        set_active: Output

        def has_conflict(self) -> bool: ...
        def release_pio(self) -> bool: ...

    class Counters(Protocol):
        """Two x4 counters, modulo 2^24, that rise when A leads B."""

        name: str

        @property
        def bridged_gaps(self) -> "int | None":
            """Sampling gaps bridged so far. None if counting continues while the program blocks."""

        def read_counts(self, counts: ptr32, late_us: int) -> int:
            """Fill `counts` (left, right).

            Returns 0; 1 or 2 if the left or right counter has just missed edges; or `PIO_CONFLICT`.
            """

        def get_error_counts(self) -> "tuple[int, int]":
            """The number of invalid transitions so far, for each wheel."""

    class Watchdog(Protocol):
        """Armed while the motors are powered, and fed by every tick."""

        @property
        def arm_timer(self) -> Callable[[], object]: ...
        @property
        def feed(self) -> Callable[[], object]: ...
        @property
        def disarm_timer(self) -> Callable[[], object]: ...


_COUNTS = const(0)  # left, right: raw counter values, modulo 2^24
_LAST_COUNTS = const(2)  # left, right: `_COUNTS` at the previous tick
_SIGNS = const(4)  # left, right: 1 or -1, so that forward motion counts up
PERIOD_US = const(6)  # nominal tick period
LAST_TICK_US = const(7)  # `ticks_us()` at the start of the last tick
POWERED = const(8)  # 1 while the motors are driven and the watchdog is armed
_BRAKE_US = const(9)  # maximum braking time remaining; at 0 the motors coast
_TICK_COUNT = const(10)  # ticks run, wrapped by `_COUNTER_MASK`
LOST_TICKS = const(11)  # periods that had no tick, wrapped by `_COUNTER_MASK`
TICK_US = const(12)  # duration of the last tick
WORST_TICK_US = const(13)  # maximum of `TICK_US`
LAST_SOFT_TICK_US = const(14)  # `ticks_us()` at the start of the last soft tick
ACTIVE_TICK = const(15)  # `_SOFT_TICK` or `HARD_TICK` while a tick runs, otherwise 0
SLOW_TASK_US = const(16)  # time until the next slow task; 0 if there are none
WAS_BLOCKED = const(17)  # 1 if the backup tick has braked since the last soft tick
_EXEMPT_TICK = const(18)  # number of the tick delayed by `collect_if_idle`: not an overrun
LEASE_US = const(19)  # time for which motion is permitted; 0 with no link, 1 once expired
_FIELD_COUNT = const(20)

_SOFT_TICK = const(1)
HARD_TICK = const(2)

_MIN_BRAKE_US = const(150000)
_MAX_BRAKE_US = const(5000000)  # the wheels may never stop, on a slope or when pushed
_MAX_LEASE_STEP_US = const(100000)  # cap per tick: the link cannot renew while ticks are blocked
_SLOW_TASK_PERIOD_US = const(250000)  # each slow task runs once in this period
_COUNTER_MASK = const(0x1FFFFFFF)


@micropython.viper
def run_tick(runtime) -> object:
    """Not a method, because a method lookup takes longer than most stages of the tick."""
    (
        state,
        state_machine,
        loop,
        ticks_us,
        feed,
        postpone,
        postpone_argument,
        read_counts,
        tick,
        apply_duties,
        motors,
    ) = runtime.bound_refs
    fields = ptr32(state)
    is_soft = fields[ACTIVE_TICK] != HARD_TICK
    if is_soft:
        fields[ACTIVE_TICK] = _SOFT_TICK
        postpone(postpone_argument)
    now_us = int(ticks_us())
    soft_interval_us = (now_us - fields[LAST_SOFT_TICK_US]) & int(TIME_MASK)
    # Skip a queued callback: the previous tick covered this interval.
    if is_soft and soft_interval_us < fields[PERIOD_US] >> 3:
        fields[ACTIVE_TICK] = 0
        return None
    dt_us = (now_us - fields[LAST_TICK_US]) & int(TIME_MASK)
    fields[_TICK_COUNT] = (fields[_TICK_COUNT] + 1) & _COUNTER_MASK
    feed()
    late_us = 0
    if dt_us > fields[PERIOD_US] + (fields[PERIOD_US] >> 1):
        late_us = int(runtime.record_overrun(dt_us))
    fault_code = int(read_counts(state, late_us))
    # Signed count differences, allowing for counter wraparound.
    mask = int(COUNT_MASK)
    half_range = (mask + 1) >> 1
    left_delta = ((fields[_COUNTS] - fields[_LAST_COUNTS] + half_range) & mask) - half_range
    right_delta = ((fields[_COUNTS + 1] - fields[_LAST_COUNTS + 1] + half_range) & mask) - half_range
    fields[_LAST_COUNTS] = fields[_COUNTS]
    fields[_LAST_COUNTS + 1] = fields[_COUNTS + 1]
    fields[LAST_TICK_US] = now_us

    if fields[LEASE_US]:
        remaining_us = fields[LEASE_US] - (dt_us if dt_us < _MAX_LEASE_STEP_US else _MAX_LEASE_STEP_US) * int(is_soft)
        fields[LEASE_US] = remaining_us if remaining_us > 1 else 1
        # Check the lease before `tick`, so that no new command reaches the motors.
        if remaining_us <= 1 and loop.is_busy():
            loop.latch_fault(LINK_LOST, 0)
    needs_power = int(tick(state_machine, dt_us, left_delta * fields[_SIGNS], right_delta * fields[_SIGNS + 1]))
    if fault_code != 0 and fields[POWERED] != 0:
        loop.latch_fault(PIO_CONFLICT if fault_code == int(PIO_CONFLICT) else OVERRUN, (fault_code - 1) & 1)
        needs_power = 0
    if needs_power:
        if not fields[POWERED]:
            runtime.enable_motors()
        apply_duties(motors)
    elif fields[POWERED] | fields[_BRAKE_US]:
        runtime.update_brake(dt_us)
    if is_soft:  # work that may allocate or use an I2C bus
        fields[LAST_SOFT_TICK_US] = now_us
        if fields[WAS_BLOCKED]:
            runtime.clear_blocked_flags()
        observer = loop.observer
        if observer:
            observer(soft_interval_us)
        if fields[SLOW_TASK_US] > soft_interval_us:
            fields[SLOW_TASK_US] = fields[SLOW_TASK_US] - soft_interval_us
        elif fields[SLOW_TASK_US]:
            feed()  # the watchdog timeout allows for one I2C timeout, but not two
            # `late_us` is subtracted below, so that the schedule does not drift.
            late_us = (soft_interval_us - fields[SLOW_TASK_US]) % fields[PERIOD_US]
            fields[SLOW_TASK_US] = int(runtime.run_slow_task()) - late_us
    fields[TICK_US] = (int(ticks_us()) - now_us) & int(TIME_MASK)
    if fields[TICK_US] > fields[WORST_TICK_US]:
        fields[WORST_TICK_US] = fields[TICK_US]
    fields[ACTIVE_TICK] = 0


def _exclude_name(names: "tuple[str, ...]", excluded_name: str) -> "tuple[str, ...]":
    return tuple(name for name in names if name != excluded_name)


class _NoWatchdog:
    arm_timer = feed = disarm_timer = do_nothing


class Runtime:
    """Add no attribute after `start_timer`: a hard IRQ during a dict resize would find it empty."""

    def __init__(
        self,
        state_machine: MotionStateMachine,
        drivers: "tuple[Driver, Driver]",
        standby: "Output",
        counters: "Counters",
        timer: "Timer",
    ) -> None:
        self.state = array("i", bytes(4 * _FIELD_COUNT))
        self.state_machine, self.loop = state_machine, state_machine.loop
        self.drivers, self.standby = drivers, standby
        self.counters, self.timer = counters, timer
        self.watchdog: Watchdog = _NoWatchdog()
        self.backup_tick: BackupTickIrq | None = None
        self._slow_tasks: list[Callable[[], None]] = []
        self._next_task_index = 0
        self.on_fault: Callable[[], None] = do_nothing  # called right after a fault stops the motors
        self._callback: Callable[[object], None] = self.handle_timer
        self.rate_hz = 0
        self.warnings: tuple[str, ...] = ()  # keys of the warning texts in `motion.messages`
        self.unprinted_warnings: tuple[str, ...] = ()
        self.interrupted = False  # a Ctrl-C is pending, and has not yet been raised in the program
        self.watchdog_reset = False
        self.fallbacks: list[str] = []  # a message for each degraded safeguard
        self.stopped_ms = 0  # `ticks_ms()` when braking last began
        self.error: BaseException | None = None

    def start_timer(self, rate_hz: int, left_sign: int, right_sign: int) -> None:
        """`left_sign` and `right_sign` (1 or -1) make each count increase in forward motion."""
        state = self.state
        self.brake_command = self.drivers + (array("i", (0, 0)),)
        self.bind_tick_refs()
        self.counters.read_counts(state, 0)
        state[_LAST_COUNTS:POWERED] = array(
            "i", (state[_COUNTS], state[_COUNTS + 1], left_sign, right_sign, 1000000 // rate_hz, time.ticks_us())
        )
        state[LAST_SOFT_TICK_US] = state[LAST_TICK_US]
        self.rate_hz = rate_hz
        self.set_callback(self._callback)

    def bind_tick_refs(self) -> None:
        postpone_call = self.backup_tick.postpone_call if self.backup_tick else (int, 0)
        motors = self.drivers + (memoryview(self.loop.state)[DUTY : DUTY + 2],)
        stages = (
            (time.ticks_us, self.watchdog.feed)
            + postpone_call
            + (self.counters.read_counts, run_control_tick, apply_duties)
        )
        self.bound_refs = (self.state, self.state_machine, self.loop) + stages + (motors,)

    def set_callback(self, callback: "Callable[[object], None]") -> None:
        """Set the timer's callback: `handle_timer`, or a wrapper that calls it."""
        self._callback = callback
        self.timer.init(freq=self.rate_hz, callback=callback)

    def add_slow_task(self, task: "Callable[[], None]") -> None:
        """`task` runs four times a second. At most one slow task runs in each tick."""
        self._slow_tasks.append(task)
        self.state[SLOW_TASK_US] = _SLOW_TASK_PERIOD_US

    def run_slow_task(self) -> int:
        """Returns the time until the next slow task, in microseconds."""
        self._slow_tasks[self._next_task_index]()
        self._next_task_index = (self._next_task_index + 1) % len(self._slow_tasks)
        return _SLOW_TASK_PERIOD_US // len(self._slow_tasks)

    def add_warning(self, name: str) -> None:
        """Record the warning `name`. A later command prints it once."""
        if name not in self.warnings:
            self.warnings += (name,)
            self.unprinted_warnings += (name,)

    def set_warning(self, name: str, is_active: bool) -> None:
        """Add or remove the warning `name`, for a condition that can clear."""
        if is_active:
            self.add_warning(name)
        elif name in self.warnings:
            self.warnings = _exclude_name(self.warnings, name)
            self.unprinted_warnings = _exclude_name(self.unprinted_warnings, name)

    def is_in_hard_irq(self) -> bool:
        """Whether the backup tick is running. It must not allocate, or use a busy I2C bus."""
        return self.state[ACTIVE_TICK] == HARD_TICK

    def disable_motors(self) -> None:
        disable_drivers(self.drivers, self.standby)

    def clear_blocked_flags(self) -> None:
        self.state[WAS_BLOCKED] = self.loop.state[SCHEDULER_BLOCKED] = 0

    def get_tick_count(self) -> int:
        return self.state[_TICK_COUNT]

    @micropython.native
    def handle_timer(self, _timer: object) -> None:
        """Catches every exception: MicroPython would only print it, with the motors running."""
        try:
            run_tick(self)
        except BaseException as error:
            self.handle_error(error)

    def handle_error(self, error: BaseException) -> None:
        self.stop_motors()
        self.state[ACTIVE_TICK] = 0
        if isinstance(error, KeyboardInterrupt):
            self.interrupted = True
        else:
            self.error, self.loop.observer = error, None
            self.loop.latch_fault(CRASH, 0)

    def record_overrun(self, dt_us: int) -> int:
        state = self.state
        late_us = min(dt_us - state[PERIOD_US], 1 << 24)
        if state[_TICK_COUNT] != state[_EXEMPT_TICK]:
            lost_tick_count = (late_us + state[PERIOD_US] // 2) // state[PERIOD_US]
            state[LOST_TICKS] = (state[LOST_TICKS] + lost_tick_count) & _COUNTER_MASK
        return late_us

    def collect_if_idle(self) -> None:
        """Collect garbage if the mode is IDLE and the robot is stationary. Has no branch."""
        is_idle = (self.loop.state[REQUESTED_MODE] == IDLE) & self.loop.is_stationary()
        self.state[_EXEMPT_TICK] = (self.state[_TICK_COUNT] + 1) * is_idle
        call_if(is_idle, gc.collect)

    def enable_motors(self) -> None:
        self.state[POWERED] = 1
        # A soft tick is never in a critical section, but an exception may have left the count set.
        lock_depth[0] = 0
        self.watchdog.arm_timer()
        if self.backup_tick:
            self.backup_tick.set_active(1)
        self.standby(1)

    def update_brake(self, dt_us: int) -> None:
        state = self.state
        if state[POWERED]:
            apply_duties(self.brake_command)
            self.watchdog.disarm_timer()
            if self.backup_tick:
                self.backup_tick.set_active(0)
            state[POWERED], state[_BRAKE_US], self.stopped_ms = 0, _MAX_BRAKE_US, time.ticks_ms()
            if self.loop.fault_unreported:
                self.on_fault()
        elif state[_BRAKE_US]:
            remaining_us = state[_BRAKE_US] - dt_us
            if remaining_us <= 0 or (remaining_us <= _MAX_BRAKE_US - _MIN_BRAKE_US and self.loop.is_stationary()):
                self.disable_motors()
                remaining_us = 0
            state[_BRAKE_US] = remaining_us

    def is_rolling(self) -> bool:
        """Whether the robot is braking and is not yet stationary."""
        state, loop = self.state, self.loop
        is_braking = loop.state[ACTIVE_MODE] <= IDLE if state[POWERED] else state[_BRAKE_US] > 0
        return is_braking and not loop.is_stationary()

    def stop_to_standstill(self) -> None:
        """Stop and wait for standstill. IRQ counting would miss edges during an import."""
        self.stop_motors()
        for _ in range(_MAX_BRAKE_US // 10000):  # bounded, because no tick runs inside a callback
            if self.is_rolling():
                time.sleep_ms(10)

    def stop_motors(self) -> None:
        """If a Ctrl-C interrupts this method after its first line, the next tick brakes."""
        self.loop.halt_motion()
        self.update_brake(0)
