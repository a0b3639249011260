"""Mode transitions: the tick's infrequent work of starting, ending and aborting a motion.

Also owns each wheel's PID, fault monitor and load state.
"""

from trundle.compat import TYPE_CHECKING, const, micropython
from trundle.core import faults, load, settle, tick, wheel_pid
from trundle.core.covariance_sums import accumulate_travel
from trundle.core.critical_section import tick_lock
from trundle.core.gain_schedule import GainSchedule
from trundle.core.loop import Loop, allocate_state
from trundle.core.odometry import SINES, step_odometry
from trundle.core.profile import SPEED, advance_profile
from trundle.core.tick import (
    ACTIVE_MODE,
    DUTY,
    HOLDING,
    IDLE,
    OPEN_LOOP,
    PAUSED,
    PUSHING,
    REQUESTED_MODE,
    SETTLING,
    TIMEOUT_S,
    TIMEOUT_US,
    TOLERANCE,
    TOTAL,
    VELOCITY,
    subtract_totals,
)
from trundle.core.tick_overrun import TickOverrunHandler
from trundle.core.wheel_pid import ERROR, get_measured_speed, reset_pid, update_tracking_error

if TYPE_CHECKING:
    from array import array
    from collections.abc import Callable

_SECOND_US = const(1000000)
_UNCONTROLLED_MODES = (PAUSED, IDLE, OPEN_LOOP)


def _is_opposing_setpoint(wheel: "array[int]") -> bool:
    speed, setpoint = get_measured_speed(wheel), wheel[wheel_pid.SPEED_SETPOINT]
    return speed < 0 < setpoint or setpoint < 0 < speed


class MotionStateMachine:
    # Settings, computed by `motion.gains`.
    settling_time_scale: int  # Q8, at most 1: scales the settling timer
    # Extra settling tolerance, in subcounts per ms of mean late-tick interval.
    extra_tolerance_per_ms: int
    rolling_speed: int  # subcounts per 2^20 us; above this speed, brake before starting a motion
    braking_us: int  # maximum wait for that braking
    track_counts: int  # track width, in encoder counts

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self.wheels = (allocate_state(wheel_pid.FIELD_COUNT), allocate_state(wheel_pid.FIELD_COUNT))
        self.monitors = (allocate_state(faults.FIELD_COUNT), allocate_state(faults.FIELD_COUNT))
        self.loads = (allocate_state(load.FIELD_COUNT), allocate_state(load.FIELD_COUNT))
        self.settling = allocate_state(settle.FIELD_COUNT)
        self.gains = GainSchedule(self.wheels)
        self.overrun_handler = TickOverrunHandler(loop, self.wheels, self.loads, self.gains)
        self._bumped = False  # the latched result of `has_bumped`
        # True: the move is stopping early, so STALL and UNSETTLED are not faults.
        self.ending_early = False
        # The last push's duty limit (of 65535) and initial TOTAL counts, and whether that limit is applied.
        self._push_duty, self._push_totals, self._duty_capped = 0, (0, 0), False
        self.set_odometry_hook(None)

    def set_odometry_hook(self, hook: "Callable[[int, int, int], object] | None") -> None:
        """Replace the odometry step with `hook(dt_us, left, right)`. None restores the default."""
        # References for the tick. In viper, unpacking a tuple costs as much as one name lookup.
        loop, check_refs = self.loop, tuple(zip(self.wheels, self.monitors, self.loads))
        odometry_refs = (loop.odometry.state, loop.covariance_sums.state, hook, step_odometry, SINES, accumulate_travel)
        stages = (
            advance_profile,
            update_tracking_error,
            wheel_pid.compute_duty,
            faults.check_wheel_faults,
            load.update_load_estimate,
        )
        state_refs = (loop.profile, loop.profile.state) + self.wheels + (check_refs,)
        self.bound_refs = (loop.state, odometry_refs, stages + state_refs)

    def has_bumped(self) -> bool:
        """Return whether a bump has been detected since `clear_bump`.

        A reversed or dead encoder also raises the load. That is left to the fault checks.
        """
        if not self._bumped and self.loads[0][load.BUMPED] | self.loads[1][load.BUMPED]:
            left, right = self.monitors
            self._bumped = left[faults.EVER_MOVED] == right[faults.EVER_MOVED] and not (
                _is_opposing_setpoint(self.wheels[0]) or _is_opposing_setpoint(self.wheels[1])
            )
        return self._bumped

    def is_blocked(self) -> bool:
        """Return whether the obstacle that caused the bump still blocks a wheel."""
        return self.has_bumped() and self.loads[0][load.BLOCKED] | self.loads[1][load.BLOCKED] != 0

    def clear_bump(self) -> None:
        left, right = self.loads
        left[load.BUMPED] = right[load.BUMPED] = left[load.PEAK_LOAD] = right[load.PEAK_LOAD] = 0
        self._bumped = False

    def should_brake_first(self) -> bool:
        """Return whether the robot rolls so fast that a new move would wait for it to brake."""
        max_speed = max(abs(get_measured_speed(wheel)) for wheel in self.wheels)
        return self.loop.state[ACTIVE_MODE] in _UNCONTROLLED_MODES and max_speed > self.rolling_speed

    def set_hold(self, enabled: bool) -> None:
        """Enable or disable position hold. Has no branch, so no tick can preempt it."""
        state = self.loop.state
        with tick_lock:
            self.loop.standstill_mode = HOLDING * enabled
            self.wheels[0][wheel_pid.HOLD_ENABLED] = self.wheels[1][wheel_pid.HOLD_ENABLED] = enabled
            self.loop.reset_error_on_start |= (state[REQUESTED_MODE] == HOLDING) > enabled
            is_idle = state[REQUESTED_MODE] <= HOLDING
            state[REQUESTED_MODE] += is_idle * (self.loop.standstill_mode - state[REQUESTED_MODE])

    def prepare_push(self, duty: int) -> None:
        state = self.loop.state
        self._push_duty, self._push_totals = duty, (state[TOTAL], state[TOTAL + 1])
        self.clear_bump()

    @micropython.native
    def preinitialize_mode(self, mode: int) -> None:
        """If the robot is idle and stationary, run the first tick's setup for `mode` now.

        This method, `_start_closed_loop` and `should_reset_error` are native code, which soft
        callbacks cannot preempt.
        """
        state = self.loop.state
        with tick_lock:
            idle = state[REQUESTED_MODE] == state[ACTIVE_MODE] == IDLE and not self._duty_capped
            if idle and state[tick.NO_COUNT_US] >= self.loop.standstill_us and self._start_closed_loop(mode, 0):
                state[TOLERANCE], state[tick.PREINITIALIZED_MODE] = self.settling[settle.TIGHT_TOLERANCE], mode

    def change_mode(self, dt_us: int) -> None:
        state = self.loop.state
        mode = state[REQUESTED_MODE]
        if (
            state[ACTIVE_MODE] == PAUSED
            and mode != IDLE
            and self.overrun_handler.should_stay_paused(dt_us, self.braking_us)
        ):
            return
        if mode == IDLE:
            state[DUTY] = state[DUTY + 1] = 0
        elif (
            mode != OPEN_LOOP and state[ACTIVE_MODE] in _UNCONTROLLED_MODES and not self._start_closed_loop(mode, dt_us)
        ):
            return
        # Do not reset after PAUSED, or repeated pauses could prevent the settling timeout.
        if mode == SETTLING and state[ACTIVE_MODE] != PAUSED:
            gain_level = max(self.gains.gain_level, self.gains.late_tick_level // 2)
            settle.reset_settling(self.settling, max(4, self.settling_time_scale >> gain_level))
        if self._duty_capped or mode == PUSHING:
            self._cap_duty(mode == PUSHING)
        state[TOLERANCE] = self.settling[settle.RELAXED_TOLERANCE if mode == HOLDING else settle.TIGHT_TOLERANCE]
        state[ACTIVE_MODE] = mode

    @micropython.native
    def _start_closed_loop(self, mode: int, dt_us: int) -> bool:
        """Start closed-loop control. Return False if the wheels must brake first."""
        loop, (left, right) = self.loop, self.wheels
        state, profile_state, excess_speed = loop.state, loop.profile.state, 0
        if state[tick.NO_COUNT_US] < loop.standstill_us:
            left_speed, right_speed = get_measured_speed(left), get_measured_speed(right)
            if mode >= VELOCITY:
                loop.ramp.initialize_speeds(profile_state, left_speed, right_speed, state[ACTIVE_MODE] <= IDLE)
            excess_speed = max(abs(left_speed - profile_state[SPEED]), abs(right_speed - profile_state[SPEED + 1]))
            too_fast = excess_speed > (0 if mode == HOLDING else self.rolling_speed)
            if too_fast and loop.brake_wait_us < self.braking_us:
                loop.brake_wait_us += dt_us
                state[DUTY] = state[DUTY + 1] = profile_state[SPEED] = profile_state[SPEED + 1] = 0
                state[ACTIVE_MODE], loop.reset_error_on_start = IDLE, True
                return False
        if self.should_reset_error():
            left[ERROR] = right[ERROR] = 0
        loop.reset_error_on_start, loop.brake_wait_us = False, 0
        reset_pid(left, profile_state[SPEED])
        reset_pid(right, profile_state[SPEED + 1])
        rolling = excess_speed > left[wheel_pid.TOP_SPEED] >> 5
        load.reset_load_estimate(self.loads[0], rolling)
        load.reset_load_estimate(self.loads[1], rolling)
        return True

    @micropython.native
    def should_reset_error(self) -> bool:
        """Return whether the next start of closed-loop control zeroes the position errors."""
        return self.loop.reset_error_on_start and self.loop.state[ACTIVE_MODE] in _UNCONTROLLED_MODES

    def _cap_duty(self, pushing: bool) -> None:
        self._duty_capped, duty = pushing, self._push_duty if pushing else wheel_pid.FULL_DUTY
        for side in (0, 1):
            wheel = self.wheels[side]
            wheel[wheel_pid.PUSHING], wheel[wheel_pid.MAX_DUTY] = pushing, duty
            self.monitors[side][faults.FULL_POWER] = duty * 9 // 10

    def update_settling(self, dt_us: int) -> None:
        state, left_error, right_error = self.loop.state, abs(self.wheels[0][ERROR]), abs(self.wheels[1][ERROR])
        # A breakaway duty that persists through a late tick moves the wheel further, so widen the
        # tolerance.
        extra_tolerance = (self.overrun_handler.mean_interval_us >> 10) * self.extra_tolerance_per_ms
        result = settle.check_settled(
            self.settling,
            max(left_error, right_error) - extra_tolerance,
            state[tick.NO_COUNT_US],
            self.loop.standstill_us,
            dt_us,
        )
        state[TOLERANCE] = self.settling[settle.TOLERANCE] + extra_tolerance
        if result == settle.SETTLED:
            state[REQUESTED_MODE] = self.loop.standstill_mode
            self.change_mode(0)
        elif result == settle.FAILED:
            self._abort_move(faults.UNSETTLED, int(right_error > left_error))

    def handle_wheel_fault(self, fault_code: int, side: int) -> None:
        mode = self.loop.state[ACTIVE_MODE]
        if mode != PUSHING or fault_code != faults.STALL or self._is_encoder_dead(side):
            fault = faults.diagnose_fault(fault_code, self.monitors[side], self.monitors[1 - side])
            self._abort_move(faults.OVERPOWERED if mode == HOLDING else fault, side)

    def _is_encoder_dead(self, side: int) -> bool:
        """Return whether a stall while PUSHING indicates a dead encoder on wheel `side`.

        That is so if the wheel has never counted, or has not counted during this push while the
        other wheel travelled more than `track_counts`.
        """
        own_counts = subtract_totals(self.loop.state[TOTAL + side], self._push_totals[side])
        other_counts = subtract_totals(self.loop.state[TOTAL + 1 - side], self._push_totals[1 - side])
        never_moved = not self.monitors[side][faults.EVER_MOVED]
        return never_moved or (not own_counts and abs(other_counts) > self.track_counts)

    def _abort_move(self, fault: int, side: int) -> None:
        if self.ending_early and (fault == faults.STALL or fault == faults.UNSETTLED):
            self.loop.halt_then_hold()
        else:
            self.loop.latch_fault(fault, side)

    def adjust_gain_level(self, side: int) -> None:
        """Reduce the gains after oscillation, or raise them after a long stable period.

        Oscillation at the lowest gains latches a fault.
        """
        oscillating = self.loads[side][load.OSCILLATION_SCORE_US] > 0
        self.loads[0][load.OSCILLATION_SCORE_US] = self.loads[1][load.OSCILLATION_SCORE_US] = 0
        gains = self.gains
        if oscillating and gains.gain_level == len(gains.oscillation_gains) - 1:
            self.loop.latch_fault(faults.OSCILLATION, side)
        elif oscillating or gains.gain_level:
            gains.set_gain_level(gains.gain_level + (1 if oscillating else -1))

    def handle_timeout(self) -> None:
        """Handle the expiry of TIMEOUT_US: reload it from TIMEOUT_S, or end the command."""
        loop, state = self.loop, self.loop.state
        if loop.profile.get_queue_length():  # a move is waiting for the wheels to stop
            loop.ramp.zero_targets()
        # A zero-speed command does not time out.
        if state[REQUESTED_MODE] == VELOCITY and loop.ramp.has_zero_targets():
            state[TIMEOUT_US] = _SECOND_US
        while state[TIMEOUT_US] <= 0 and state[TIMEOUT_S]:
            state[TIMEOUT_S] -= 1
            state[TIMEOUT_US] += _SECOND_US
        if state[TIMEOUT_US] <= 0:
            # Record the timeout without raising: it is the normal end of an open-ended command.
            if state[REQUESTED_MODE] != PUSHING:
                loop.fault = faults.TIMEOUT
            # Cancel the increment in `halt_motion`: a VELOCITY timeout must not abort a move that
            # is being queued.
            loop.cancel_generation -= state[REQUESTED_MODE] == VELOCITY
            loop.halt_then_hold()
