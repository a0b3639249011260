"""Open-ended commands: wheel speeds or duties that stay in effect until their timeout.

A line follower calls these in its inner loop, so int arguments take a path with no allocation. That
path's functions stay small: a frame of over 11 machine words is heap-allocated, in 100 µs.
"""

import math

from trundle.compat import const, micropython
from trundle.core.critical_section import lock_depth
from trundle.core.profile import TIME_UNIT_S
from trundle.core.ramp import ACCEL, DECEL, MAX_SPEED
from trundle.core.tick import MOVING, PUSHING, REQUESTED_MODE, VELOCITY
from trundle.motion import arguments
from trundle.motion.arguments import MAX_SECONDS, check_number
from trundle.motion.drivetrain import Drivetrain

_MAX_INT_MM_S = const(5000)  # is multiplied by a Q6 scale below 2^16.5, and must not overflow
_MAX_SUBCOUNT_RATE = const(1 << 23)


class Velocity:
    def __init__(self, drivetrain: Drivetrain) -> None:
        self._drivetrain, self._runtime = drivetrain, drivetrain.runtime
        self._loop, self._ramp = drivetrain.loop, drivetrain.loop.ramp
        drivetrain.on_new_limits = self._apply_limits
        self._set_timeout(1)
        self._apply_limits()

    def _apply_limits(self) -> None:
        """Apply the drivetrain's limits. Stores no float, which could fragment the heap."""
        drivetrain = self._drivetrain
        speed_scales = [per_mm * TIME_UNIT_S for per_mm in drivetrain.subcounts_per_mm]
        spin_mm = math.radians(drivetrain.track_mm / 2)  # wheel travel per degree of turn
        self._left_q6, self._right_q6, self._left_spin_q6, self._right_spin_q6 = (
            round(64 * scale * mm) for mm in (1, spin_mm) for scale in speed_scales
        )
        self._max_int_deg_s = int(_MAX_INT_MM_S / 2 / spin_mm)
        self._subcounts_per_count = round(drivetrain.subcounts_per_mm[0] * drivetrain.count_mm[0])
        self._ramp.state[ACCEL] = drivetrain.accel_subcounts
        self._ramp.state[DECEL] = drivetrain.decel_subcounts
        self._ramp.state[MAX_SPEED] = round(drivetrain.max_speed_mm_s * min(speed_scales))

    def set_velocity(self, speed: float, turn_rate: float, timeout: float) -> None:
        if (
            type(speed) is type(turn_rate) is int
            and -_MAX_INT_MM_S <= speed <= _MAX_INT_MM_S
            and abs(turn_rate) <= self._max_int_deg_s
        ):
            self._send_command(
                (speed * self._left_q6 - turn_rate * self._left_spin_q6) >> 6,
                (speed * self._right_q6 + turn_rate * self._right_spin_q6) >> 6,
                timeout,
            )
        else:
            self._set_float_velocity(speed, turn_rate, timeout)

    def _set_float_velocity(self, speed: float, turn_rate: float, timeout: float) -> None:
        speed = arguments.check_velocity("speed", speed, "mm/s")
        turn_rate = arguments.check_velocity("turn_rate", turn_rate, "degrees/s")
        spin_mm_s = math.radians(turn_rate) * self._drivetrain.track_mm / 2
        left, right = self.convert_speeds(speed - spin_mm_s, speed + spin_mm_s)
        self._send_command(left, right, timeout)

    def set_wheel_speeds(self, left: float, right: float, timeout: float) -> None:
        if (
            type(left) is type(right) is int
            and -_MAX_INT_MM_S <= left <= _MAX_INT_MM_S
            and -_MAX_INT_MM_S <= right <= _MAX_INT_MM_S
        ):
            self._send_command((left * self._left_q6) >> 6, (right * self._right_q6) >> 6, timeout)
        else:
            self._set_float_wheel_speeds(left, right, timeout)

    def _set_float_wheel_speeds(self, left: float, right: float, timeout: float) -> None:
        left, right = self.convert_speeds(
            arguments.check_velocity("left", left, "mm/s"), arguments.check_velocity("right", right, "mm/s")
        )
        self._send_command(left, right, timeout)

    def convert_speeds(self, left_mm_s: float, right_mm_s: float) -> "tuple[int, int]":
        """Convert mm/s to loop units, scaling both speeds equally to within `_MAX_INT_MM_S`."""
        scale = TIME_UNIT_S * _MAX_INT_MM_S / max(abs(left_mm_s), abs(right_mm_s), _MAX_INT_MM_S)
        left, right = self._drivetrain.subcounts_per_mm
        return round(left_mm_s * scale * left), round(right_mm_s * scale * right)

    def _set_timeout(self, timeout: float) -> None:
        check_number("timeout", timeout, 0.001, MAX_SECONDS, "s")
        self._timeout_s, self._timeout_us = int(timeout), round(timeout % 1 * 1000000)
        self._timeout: float | None = timeout

    @micropython.native
    def _send_command(self, left: int, right: int, timeout: float) -> None:
        if timeout is not self._timeout:
            self._set_timeout(timeout)
        drivetrain, runtime = self._drivetrain, self._runtime
        if runtime.interrupted or runtime.unprinted_warnings or drivetrain.command_hooks:
            drivetrain.begin_command(False)
        while not self._try_set_speeds(left, right, self._timeout_s, self._timeout_us):
            drivetrain.begin_command(False)

    @micropython.native
    def _try_set_speeds(self, left: int, right: int, timeout_s: int, timeout_us: int) -> bool:
        """Command the wheel speeds. Returns False, with no effect, if a fault is pending."""
        loop = self._loop
        lock_depth[0] += 1  # `with tick_lock` would make `robot.drive` 10% slower
        if loop.fault_unreported:
            lock_depth[0] -= 1
            return False
        loop.cancel_generation += 1  # cancels any sequence of moves that is being queued
        mode = loop.state[REQUESTED_MODE]
        if mode != VELOCITY and (left or right):
            self._drivetrain.state_machine.clear_bump()
            self._drivetrain.state_machine.preinitialize_mode(VELOCITY)
        # Ignore zero speeds when idle, or a host that repeats them would keep the motors powered.
        if left or right or mode > MOVING or loop.profile.get_queue_length():
            self._ramp.set_targets(VELOCITY, left, right, timeout_s, timeout_us)
        lock_depth[0] -= 1
        return True

    def start_push(self, left: int, right: int, seconds: float, cancel_generation: int) -> None:
        """Enter PUSHING mode, unless a stop has occurred since `cancel_generation` was read."""
        self._set_timeout(max(seconds, 0.001))
        self._timeout = None  # a float that stayed referenced could fragment the heap

        def start_ramp() -> None:
            self._ramp.set_targets(PUSHING, left, right, self._timeout_s, self._timeout_us)

        self._loop.run_unless_cancelled(cancel_generation, start_ramp)

    def set_count_rates(self, left: int, right: int, timeout_s: int) -> None:
        """Set wheel speeds in counts per second, for a host that handles faults itself."""
        while max(abs(left), abs(right)) > _MAX_SUBCOUNT_RATE // self._subcounts_per_count:
            left, right = left // 2, right // 2
        left, right = left * self._subcounts_per_count, right * self._subcounts_per_count
        self._try_set_speeds(_convert_to_loop_speed(left), _convert_to_loop_speed(right), timeout_s, 0)

    def set_duties_u16(self, left: int, right: int, timeout_s: int) -> None:
        """Set open-loop duties, each from -65535 to 65535."""
        self._loop.set_duties(left, right, 1000000 * timeout_s)


def _convert_to_loop_speed(per_second: int) -> int:
    """Multiply `per_second` by TIME_UNIT_S, which is 1 + 199/4096, in integer arithmetic."""
    return per_second + (((per_second >> 3) * 199) >> 9)
