"""Converts commands from millimetres to integers, queues them for the loop, and waits for them."""

import time
from array import array

from trundle.compat import TYPE_CHECKING, const
from trundle.core.critical_section import do_nothing, take_snapshot
from trundle.core.profile import TIME_UNIT_S
from trundle.core.tick import MOVING, REQUESTED_MODE, TOTAL, subtract_totals
from trundle.errors import Fault
from trundle.hal.runtime import LAST_SOFT_TICK_US, Runtime
from trundle.motion import messages
from trundle.motion.blending import blend_last_move

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from trundle.config import Config
    from trundle.hal.resource_monitor import ResourceMonitor
    from trundle.motion.until import Until
    from trundle.sensors.battery import Battery
    from trundle.sensors.gyro import Gyro

    # Each wheel's distance in mm, and the seconds that would take at cruising speed.
    Move = tuple[float, float, float]

# indexed by `REQUESTED_MODE`
_STATE_NAMES = ("idle", "holding", "settling", "moving", "velocity", "pushing", "duty")
_MAX_QUEUED = const(2048)
_LOOKAHEAD_MOVES = const(64)  # a blocking call refills the queue as it drains, to save memory
_PAUSE_SPEED = const(1024)  # subcounts per 2^20 us
MIN_CRUISE_SPEED = const(64)  # subcounts per 2^20 us
_POLL_MS = const(5)
_MAX_POLLS_WITHOUT_TICK = const(50)  # 250 ms of polls, below every watchdog timeout
_RECENT_FAULT_MS = const(1000)


class Drivetrain:
    # `motion.configure` sets these attributes.
    config: "Config"
    track_mm: float
    count_mm: "list[float]"
    subcounts_per_mm: "list[float]"
    limits: "tuple[float, float, float, float]"  # see `limits.compute_limits`

    def __init__(
        self, runtime: Runtime, gyro: "Gyro | None", battery: "Battery | None", resource_monitor: "ResourceMonitor"
    ) -> None:
        self.runtime, self.state_machine, self.loop = runtime, runtime.state_machine, runtime.loop
        self.gyro, self.battery, self.resource_monitor = gyro, battery, resource_monitor
        self._carry = array("f", (0, 0))  # each wheel's rounding remainder, in subcounts
        self.overrides: dict[str, float] = {}  # from `robot.settings`; survives a calibration
        self.on_new_limits: Callable[[], None] = do_nothing
        self.on_wait_poll: Callable[[], None] = do_nothing
        self.command_hooks: list[Callable[[], None]] = []
        self.dropped_fault: str | None = None
        self.set_pose_count = 0  # calls of `robot.set_pose`, for the live page

    def apply_overrides(self, overrides: "dict[str, float]") -> None:
        """Override the "speed", "accel" or "decel" of later moves, clamped to `limits`."""
        self.overrides.update(overrides)
        speed, self.max_speed_mm_s, accel, max_accel = self.limits
        self.speed_mm_s = min(self.overrides.get("speed", speed), self.max_speed_mm_s)
        self.accel_mm_s2 = min(self.overrides.get("accel", accel), max_accel)
        decel = self.overrides.get("decel", self.config["control"]["decel_mm_s2"])
        self.decel_mm_s2 = min(decel or self.accel_mm_s2, max_accel)
        scale = min(self.subcounts_per_mm) * TIME_UNIT_S**2 / 1024
        self.accel_subcounts = round(self.accel_mm_s2 * scale)
        self.decel_subcounts = round(self.decel_mm_s2 * scale)
        self.on_new_limits()

    def get_state(self) -> str:
        return _STATE_NAMES[self.loop.state[REQUESTED_MODE]]

    def get_counts(self) -> "tuple[int, int]":
        left, right = take_snapshot(self.loop.state)[TOTAL : TOTAL + 2]
        return subtract_totals(left), subtract_totals(right)

    def begin_command(self, wait: bool) -> None:
        """Run `command_hooks`, and handle any pending Ctrl-C or fault before a command starts.

        A pending fault is raised if `wait` is False and the fault is under `_RECENT_FAULT_MS` old:
        the caller is probably a loop that would restart the motors indefinitely. Otherwise the
        fault is printed and cleared.
        """
        self.raise_interrupt()
        self.print_warnings()
        for hook in self.command_hooks:
            hook()
        if self.loop.fault_unreported:
            fault_age_ms = time.ticks_diff(time.ticks_ms(), self.runtime.stopped_ms)
            if not wait and 0 <= fault_age_ms < _RECENT_FAULT_MS:
                self.raise_pending()
            self.loop.fault_unreported = False
            print("Trundle: a fault that nothing waited for had stopped the robot:")
            self.dropped_fault = self.describe_last_fault()
            print(self.dropped_fault)

    def begin_moves(self, wait: bool) -> None:
        """Start a command that consists of one or more calls to `run_moves`."""
        self.begin_command(wait)
        if wait or not self.loop.profile.get_queue_length():
            self.state_machine.clear_bump()

    def run_moves(
        self,
        moves: "Iterable[Move]",
        wait: bool,
        max_move_count: int = 1,
        until: "Until | None" = None,
        settle: bool = True,
    ) -> None:
        """Queue `moves` (at most `max_move_count`). With `wait`, block until they finish."""
        if not wait and self.loop.profile.get_queue_length() + max_move_count > _MAX_QUEUED:
            raise ValueError(f"the queue holds {_MAX_QUEUED} moves: robot.wait() for some")
        self.begin_command(wait)
        if not wait:
            self._queue_moves(moves, _MAX_QUEUED, None)
            self.raise_pending()
            return
        try:
            self._queue_moves(moves, _LOOKAHEAD_MOVES, until)
            self._wait_for_queue(-1 if settle else 0, until)
            if until and until.met:
                self.wait_until_idle()
        except:  # bare: matching a class is a branch, where a second Ctrl-C could be raised
            self.runtime.stop_motors()
            raise
        finally:
            self.state_machine.ending_early = False

    def _queue_moves(self, moves: "Iterable[Move]", capacity: int, until: "Until | None") -> None:
        loop, profile = self.loop, self.loop.profile
        cancel_generation = loop.cancel_generation
        for left_mm, right_mm, seconds in moves:
            left, right = self._convert_to_subcounts(0, left_mm), self._convert_to_subcounts(1, right_mm)
            length = max(abs(left), abs(right))
            if length:
                max_speed = self.max_speed_mm_s * self.subcounts_per_mm[abs(right) > abs(left)]
                cruise = length / max(seconds, length / max_speed) * TIME_UNIT_S
            elif seconds > 0.001 or (loop.is_busy() and not profile.get_queue_length()):
                # A pause: both wheel ratios are 0. Even a zero-length pause ends a drive().
                length, cruise = int(seconds * _PAUSE_SPEED / TIME_UNIT_S) + 1, _PAUSE_SPEED
            else:
                continue
            if profile.get_queue_length() >= capacity:
                self._wait_for_queue(capacity - 1, until)
            if until and until.met:
                return
            # Call this before `prepare_move`, whose branch lets a pending tick run. Otherwise a tick
            # could be delayed by 0.6 ms.
            self.state_machine.preinitialize_mode(MOVING)
            cruise = max(MIN_CRUISE_SPEED, round(cruise))
            profile.prepare_move(length, left, right, cruise, self.accel_subcounts, self.decel_subcounts)
            loop.run_unless_cancelled(cancel_generation, loop.start_move)
            # the remaining moves would start from the wrong pose
            if loop.cancel_generation != cancel_generation or loop.fault_unreported:
                return
            if profile.get_queue_length() > 1:
                blend_last_move(profile)
            if until:
                until.move_count += 1
                until.poll_condition()

    def _convert_to_subcounts(self, side: int, distance_mm: float) -> int:
        exact = distance_mm * self.subcounts_per_mm[side] + self._carry[side]
        subcounts = round(exact)
        # Scale the carry to below 0.5, so that a zero distance always rounds to 0 subcounts.
        self._carry[side] = (exact - subcounts) * 0.999
        return subcounts

    def wait_until_idle(self) -> None:
        """Block until the robot is idle and stationary."""
        try:
            self._wait_for_queue(-1, None, True)
        except:  # bare, as in `Drivetrain.run_moves`
            self.runtime.stop_motors()
            raise

    def _wait_for_queue(self, max_queued: int, until: "Until | None", wait_for_standstill: bool = False) -> None:
        """Block until the robot is idle, or at most `max_queued` moves remain in the queue."""
        runtime, loop, polls_without_tick, tick_us = self.runtime, self.loop, 0, -1
        while not loop.fault_unreported and (
            (loop.is_busy() and loop.profile.get_queue_length() > max_queued)
            or (wait_for_standstill and runtime.is_rolling())
        ):
            time.sleep_ms(_POLL_MS)
            self.on_wait_poll()
            if until:
                until.poll_condition()
            previous_tick_us, tick_us = tick_us, runtime.state[LAST_SOFT_TICK_US]
            polls_without_tick = polls_without_tick + 1 if tick_us == previous_tick_us else 0
            if polls_without_tick > _MAX_POLLS_WITHOUT_TICK:
                raise Fault(
                    "the control loop is not running: in a callback, pass wait=False; "
                    "on an ESP32, leave control.timer_id's timer alone"
                )
        self.raise_pending()

    def raise_pending(self) -> None:
        """Print pending warnings, and raise any Ctrl-C or fault that is not yet reported."""
        self.raise_interrupt()
        self.print_warnings()
        if self.loop.fault_unreported:
            self.runtime.stop_motors()
            self.loop.fault_unreported = False
            raise Fault(self.describe_last_fault())

    def print_warnings(self) -> None:
        self.resource_monitor.check_resources()
        if self.runtime.unprinted_warnings:
            messages.print_warnings(self.runtime)

    def raise_interrupt(self) -> None:
        if self.runtime.interrupted:
            self.runtime.interrupted = False
            raise KeyboardInterrupt

    def describe_last_fault(self) -> "str | None":
        return messages.describe_fault(self.runtime, self.battery) if self.loop.fault else None
