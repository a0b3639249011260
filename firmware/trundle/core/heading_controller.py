"""Corrects heading errors that the gyro measures, by offsetting the wheels' setpoints.

This outer loop is much slower than the wheel PID loops, which would otherwise oscillate across the
gear backlash. Angles are in 2^-26 turns, as in `fusion`.
"""

from trundle.compat import const, micropython, ptr32
from trundle.core.fusion import DEGREE
from trundle.core.tick import ACTIVE_MODE, HOLDING, PUSHING, SETPOINT_OFFSET, SETTLING, SPEED_OFFSET
from trundle.core.wheel_pid import BREAKAWAY_AFTER_US, ERROR, STUCK_US

HEADING_ERROR = const(0)  # angle that remains to be corrected
_TRIM_BUDGET = const(1)  # angle that may still be corrected while SETTLING; negative once exceeded
_SLIP_WINDOWS = const(2)  # windows in which the wheels turned but the gyro did not
_REVERSED_WINDOWS = const(3)  # slip windows in which the gyro turned in the opposite direction
_LAST_READ_ERROR = const(4)  # HEADING_ERROR at the last gyro reading, clamped to ERROR_LIMIT
DISABLED = const(5)  # 1: discard heading errors. This field and those below are settings.
TURN_PER_SUBCOUNT = const(6)  # Q8 angle for one subcount on both wheels, in opposite directions
TURN_PER_COUNT = const(7)  # angle for one count on one wheel
ERROR_LIMIT = const(8)  # clamp on the error, which limits the correction rate
MAX_TRACKING_ERROR = const(9)  # subcounts: correction pauses above this right-minus-left error
FIELD_COUNT = const(10)

TIME_CONSTANT_US = const(1 << 17)
_MAX_ERROR = const(1 << 28)
_MAX_SLIP_WINDOWS = const(4)  # at this count, correction is suspended


@micropython.viper
def correct_heading(
    state: ptr32, loop_state: ptr32, left: ptr32, right: ptr32, heading_correction: int, dt_us: int, unread_us: int
) -> int:
    """Set SETPOINT_OFFSET to correct part of HEADING_ERROR.

    `left` and `right` are the wheels' PID states. Return non-zero if a correction was made while
    SETTLING.
    """
    active_mode, degree = loop_state[int(ACTIVE_MODE)], int(DEGREE)
    loop_state[int(SETPOINT_OFFSET)] = loop_state[int(SPEED_OFFSET)] = 0
    # Rotation while IDLE or HOLDING is external, and is not corrected.
    is_idle = active_mode >= 0 and active_mode <= int(HOLDING)
    error = state[HEADING_ERROR] - (0 if is_idle else heading_correction)
    sign = 1 if error > 0 else -1
    magnitude = sign * error
    # While PUSHING, the obstacle sets the heading. At standstill, keep only an error of up to half
    # a degree for the next move.
    discard_error = state[DISABLED] != 0 or state[_SLIP_WINDOWS] >= _MAX_SLIP_WINDOWS or active_mode >= int(PUSHING)
    if discard_error or (is_idle and magnitude > degree >> 1):
        magnitude = 0
    # Update only on a gyro reading: a fast correction between readings would go unmeasured, and be
    # repeated.
    if not unread_us:
        state[_LAST_READ_ERROR] = sign * (magnitude if magnitude < state[ERROR_LIMIT] else state[ERROR_LIMIT])
    turn = sign * state[_LAST_READ_ERROR] if magnitude != 0 and sign * state[_LAST_READ_ERROR] > 0 else 0
    if active_mode > int(SETTLING):
        state[_TRIM_BUDGET] = 3 * (magnitude + degree)  # allows for tyre slip and backlash
    # A suspension ends with its move, and that move gets no trim.
    elif state[_SLIP_WINDOWS] >= _MAX_SLIP_WINDOWS:
        state[_SLIP_WINDOWS] = 0
        state[_TRIM_BUDGET] = -1
    elif active_mode < int(SETTLING) or magnitude <= degree // 6 or state[_TRIM_BUDGET] <= 0:
        turn = 0
    else:
        turn += degree >> 1  # a minimum rate, so that the error reaches zero in finite time
    # Offsetting a stuck wheel's setpoint would mask a dead encoder.
    stuck_us = int(BREAKAWAY_AFTER_US)
    if turn != 0 and left[int(STUCK_US)] <= stuck_us and right[int(STUCK_US)] <= stuck_us:
        # A lower speed would only toggle the dead-band compensation.
        if magnitude > degree and turn > degree:
            loop_state[int(SPEED_OFFSET)] = sign * ((((turn - degree) << 8) // state[TURN_PER_SUBCOUNT]) << 3)
        if sign * (right[int(ERROR)] - left[int(ERROR)]) <= state[MAX_TRACKING_ERROR]:
            if dt_us < TIME_CONSTANT_US:
                turn = ((turn >> 7) * (dt_us >> 2)) >> 8  # the product is at most 2^14.9 x 2^15
            subcounts = ((turn << 8) + state[TURN_PER_SUBCOUNT] - 1) // state[TURN_PER_SUBCOUNT]
            turn = (subcounts * state[TURN_PER_SUBCOUNT] + 128) >> 8
            loop_state[int(SETPOINT_OFFSET)] = sign * subcounts
            state[_TRIM_BUDGET] = state[_TRIM_BUDGET] - turn
            magnitude = magnitude - turn
    state[HEADING_ERROR] = sign * (magnitude if magnitude < _MAX_ERROR else _MAX_ERROR)
    return loop_state[int(SETPOINT_OFFSET)] if active_mode == int(SETTLING) else 0


def check_traction(state: ptr32, active_mode: int, left: int, right: int, turn: int) -> "str | None":
    """Compare one window's counts (`left`, `right`) with the gyro's angle `turn`.

    Return "reversed" or "no grip" if the robot does not follow its wheels, otherwise None.
    """
    # Unequal wheel diameters can explain 1/8 of the travel.
    differential_counts = abs(right - left) - abs(right + left) // 8
    if differential_counts < 2 or state[DISABLED] or not HOLDING < active_mode < PUSHING:
        # Decrement _SLIP_WINDOWS, unless correction is suspended.
        state[_SLIP_WINDOWS] -= 0 < state[_SLIP_WINDOWS] < _MAX_SLIP_WINDOWS
    else:
        turn_ratio_tenths = (turn if right > left else -turn) // differential_counts // (state[TURN_PER_COUNT] // 10)
        # A large wheel rotation with no gyro rotation means a lifted robot, and counts twice.
        lifted = turn_ratio_tenths > -2 and differential_counts > 10 * DEGREE // state[TURN_PER_COUNT]
        state[_SLIP_WINDOWS] = min(state[_SLIP_WINDOWS] + 1 + lifted, _MAX_SLIP_WINDOWS) * (turn_ratio_tenths < 2)
        state[_REVERSED_WINDOWS] = min(state[_REVERSED_WINDOWS] + 1, state[_SLIP_WINDOWS]) * (
            -20 <= turn_ratio_tenths < -5
        )
    if state[_REVERSED_WINDOWS] >= _MAX_SLIP_WINDOWS - 1:
        return "reversed"
    return "no grip" if state[_SLIP_WINDOWS] >= _MAX_SLIP_WINDOWS or state[_TRIM_BUDGET] < 0 else None
