"""Handles late ticks. Speed setpoints are never taken from the measured wheel speeds here.

Two statistics describe recent late ticks. LATE_INTERVAL_US, a decaying maximum, reduces the gains
immediately. `mean_interval_us`, weighted by time rather than by tick, decides whether the robot is
still controllable.
"""

from trundle.compat import TYPE_CHECKING, const
from trundle.core import faults, load
from trundle.core.gain_schedule import GainSchedule
from trundle.core.loop import Loop
from trundle.core.profile import SPEED, STEP, advance_profile
from trundle.core.tick import (
    ACTIVE_MODE,
    BLOCKED_TIMEOUT_US,
    DUTY,
    HOLDING,
    IDLE,
    LATE_INTERVAL_US,
    LATE_THRESHOLD_US,
    MAX_DT_US,
    MOVING,
    NO_COUNT_US,
    OPEN_LOOP,
    PAUSED,
    PUSHING,
    REQUESTED_MODE,
    SCHEDULER_BLOCKED,
    SETTLING,
    VELOCITY,
)
from trundle.core.wheel_pid import ERROR, NO_ACCEL, update_tracking_error

if TYPE_CHECKING:
    from trundle.core.gain_schedule import Pair

_MAX_SLICES = const(64)
_FILTER_TAU_US = const(1 << 19)  # time constant of `mean_interval_us` and `LATE_INTERVAL_US`
_STARVED_US = const(75000)  # above this mean interval, the robot can cruise but not stop accurately


class TickOverrunHandler:
    def __init__(self, loop: Loop, wheels: "Pair", loads: "Pair", gains: GainSchedule) -> None:
        self._loop, self._wheels, self._loads, self._gains = loop, wheels, loads, gains
        self.mean_interval_us = 0

    def replay_missed_ticks(self, dt_us: int, left: int, right: int) -> int:
        """Split `dt_us` into slices, replay all but the last, and return the slice count.

        Called on a late tick, and while LATE_INTERVAL_US or SCHEDULER_BLOCKED is non-zero.
        Setpoints advance with time and may decelerate, but do not accelerate, because the duty was
        not updated.
        """
        loop, state, profile_state = self._loop, self._loop.state, self._loop.profile.state
        frozen_us = min(dt_us, BLOCKED_TIMEOUT_US)
        if not state[SCHEDULER_BLOCKED]:
            self._record_interval(frozen_us, frozen_us)
        elif self._pause_motion():
            self._record_interval(frozen_us, BLOCKED_TIMEOUT_US)
        slice_count = min(dt_us // MAX_DT_US + 1, _MAX_SLICES)
        dt_us = min(dt_us // slice_count, MAX_DT_US)
        left, right = left - left // slice_count, right - right // slice_count
        for remaining in range(slice_count - 1, 0, -1):
            if state[ACTIVE_MODE] == MOVING:
                advance_profile(profile_state, loop.profile.ring, dt_us, NO_ACCEL)
            elif VELOCITY <= state[ACTIVE_MODE] <= PUSHING:
                loop.ramp.advance_ramp(profile_state, dt_us, NO_ACCEL)
            left_slice, right_slice = left // remaining, right // remaining
            update_tracking_error(self._wheels[0], left_slice, profile_state[STEP], profile_state[SPEED], dt_us)
            update_tracking_error(
                self._wheels[1], right_slice, profile_state[STEP + 1], profile_state[SPEED + 1], dt_us
            )
            profile_state[STEP] = profile_state[STEP + 1] = 0
            left -= left_slice
            right -= right_slice
        return slice_count

    def _record_interval(self, frozen_us: int, lost_us: int) -> None:
        """Update both statistics and the gains.

        `frozen_us` is how long the duty was not updated. `lost_us` also includes any braking time.
        """
        loop, state = self._loop, self._loop.state
        alpha_q12 = (lost_us << 12) // (lost_us + _FILTER_TAU_US)
        if lost_us <= state[LATE_THRESHOLD_US] or state[REQUESTED_MODE] == IDLE:
            frozen_us = lost_us = 0
        else:
            # The duty that recovers from a late tick must not count as a bump.
            for load_state in self._loads:
                load_state[load.MODEL_ERROR] = max(load_state[load.MODEL_ERROR], load_state[load.BUMP_DUTY] << 4)
        # The tick keeps calling `replay_missed_ticks` while LATE_INTERVAL_US is non-zero.
        # The product is at most 2^17.5 (LATE_INTERVAL_US) x 2^10 (`alpha_q12`).
        state[LATE_INTERVAL_US] = max(
            frozen_us, state[LATE_INTERVAL_US] - ((state[LATE_INTERVAL_US] * alpha_q12) >> 12)
        )
        self.mean_interval_us += ((lost_us - self.mean_interval_us) * alpha_q12) >> 12
        if state[LATE_INTERVAL_US] <= state[LATE_THRESHOLD_US] and self.mean_interval_us <= state[LATE_THRESHOLD_US]:
            state[LATE_INTERVAL_US] = self.mean_interval_us = 0
        elif self.mean_interval_us > _STARVED_US and loop.is_busy():
            self._latch_starved_fault(lost_us)
        self._gains.adapt_to_interval(state[LATE_INTERVAL_US])

    def _latch_starved_fault(self, lost_us: int) -> None:
        self._loop.latch_fault(faults.STARVED, 0)
        self._loop.fault_interval_us, self.mean_interval_us = max(lost_us, self._loop.fault_interval_us), 0

    def _pause_motion(self) -> bool:
        """Brake while the scheduler is blocked. Return False if IDLE or already PAUSED."""
        state = self._loop.state
        state[DUTY] = state[DUTY + 1] = 0
        # The caller of `set_duties` relies on uninterrupted duties, so this is a fault.
        if state[REQUESTED_MODE] == OPEN_LOOP:
            self._latch_starved_fault(BLOCKED_TIMEOUT_US)
        if state[ACTIVE_MODE] == PAUSED or state[REQUESTED_MODE] == IDLE:
            return False
        # SETTLING can resume only if it was already active.
        if state[REQUESTED_MODE] == SETTLING and state[ACTIVE_MODE] != SETTLING:
            state[REQUESTED_MODE] = MOVING
        state[ACTIVE_MODE], state[NO_COUNT_US] = PAUSED, 0
        self._loop.profile.zero_speeds()
        return True

    def should_stay_paused(self, dt_us: int, braking_us: int) -> bool:
        """Return True while the scheduler is blocked, or a move must wait for the robot to stop.

        Travel during braking counts towards the move, which resumes from standstill. In HOLDING,
        the robot returns to its held position.
        """
        loop, state = self._loop, self._loop.state
        loop.reset_error_on_start |= not HOLDING <= state[REQUESTED_MODE] <= MOVING
        if loop.reset_error_on_start:
            return bool(state[SCHEDULER_BLOCKED])
        loop.profile.sync_to_wheels(-self._wheels[0][ERROR], -self._wheels[1][ERROR])
        loop.brake_wait_us = min(loop.brake_wait_us + dt_us, braking_us)
        return bool(state[SCHEDULER_BLOCKED]) or (loop.brake_wait_us < braking_us and not loop.is_stationary())
