"""One control tick: odometry, setpoints, PID, duties and fault checks.

This is the hot path. Infrequent transitions are in `motion_state_machine`, and commands are in
`loop`.
"""

from trundle.compat import const, micropython, ptr32
from trundle.core.profile import SPEED, STEP
from trundle.core.wheel_pid import ERROR

# Fields of `Loop.state`.
REQUESTED_MODE = const(0)  # mode that commands request
ACTIVE_MODE = const(1)  # mode that the tick is running
DUTY = const(2)  # left, right: -65535 to 65535
TOTAL = const(4)  # left, right: total counts, modulo 2^29
NO_COUNT_US = const(6)  # time since either encoder counted; saturates at _MAX_NO_COUNT_US
TOLERANCE = const(7)  # subcounts: position error accepted when the speed setpoint is 0
TIMEOUT_US = const(8)  # time until the command times out, in addition to TIMEOUT_S
TIMEOUT_S = const(9)  # whole seconds, moved into TIMEOUT_US one at a time
_ACCEL_SCALE = const(10)  # the lower of the two wheels' ACCEL_SCALE
_CHECKED_SIDE = const(11)  # wheel whose faults and load were checked last: 0 left, 1 right
_UNCHECKED_COUNTS = const(12)  # the other wheel's count change in that tick
_UNCHECKED_US = const(13)  # that tick's interval
PREINITIALIZED_MODE = const(14)  # mode that `preinitialize_mode` has set up, or 0
SETPOINT_OFFSET = const(15)  # subcounts per tick of heading correction: + right, - left
SPEED_OFFSET = const(16)  # the matching speed offset, in subcounts per 2^20 us
LATE_THRESHOLD_US = const(17)  # a tick with a longer interval is late
LATE_INTERVAL_US = const(18)  # decaying maximum of recent late tick intervals, or 0
SCHEDULER_BLOCKED = const(19)  # 1: no soft tick for BLOCKED_TIMEOUT_US, so the motors must brake
FIELD_COUNT = const(20)

# Modes. Those above HOLDING are busy, and those from VELOCITY up have a timeout.
PAUSED = const(-1)  # braking while SCHEDULER_BLOCKED; occurs only in ACTIVE_MODE
IDLE = const(0)
HOLDING = const(1)
SETTLING = const(2)
MOVING = const(3)
VELOCITY = const(4)
PUSHING = const(5)
OPEN_LOOP = const(6)

MAX_DT_US = const(32767)  # longest interval that the fixed-point products allow
BLOCKED_TIMEOUT_US = const(175000)  # with no soft tick for this long, the scheduler is blocked
_MAX_NO_COUNT_US = const(1 << 23)
TOTAL_MASK = const(0x1FFFFFFF)


@micropython.viper
def run_control_tick(state_machine, dt_us: int, left: int, right: int) -> int:
    """Run one tick, given the count changes `left` and `right` over the measured `dt_us`.

    Return non-zero if the motors need power.
    """
    state_array, odometry_refs, control_refs = state_machine.bound_refs
    pose, covariance_sums, odometry_hook, step_odometry, sines, accumulate_travel = odometry_refs
    (
        advance_profile,
        update_tracking_error,
        compute_duty,
        check_wheel_faults,
        update_load_estimate,
        profile,
        setpoints,
        left_wheel,
        right_wheel,
        check_refs,
    ) = control_refs
    state = ptr32(state_array)
    if odometry_hook:  # odometry
        odometry_hook(dt_us, left, right)
    if left | right:
        if not odometry_hook and step_odometry(pose, sines, left, right):
            state_machine.loop.odometry.apply_counts(left, right)
        accumulate_travel(covariance_sums, pose, left, right)
        state[TOTAL] = (state[TOTAL] + left) & TOTAL_MASK
        state[TOTAL + 1] = (state[TOTAL + 1] + right) & TOTAL_MASK
        state[NO_COUNT_US] = state[PREINITIALIZED_MODE] = 0
        # Counts in IDLE are external motion: zero the position errors at the next start.
        if state[ACTIVE_MODE] == IDLE:
            state_machine.loop.reset_error_on_start = True
    elif state[NO_COUNT_US] < _MAX_NO_COUNT_US:
        state[NO_COUNT_US] = state[NO_COUNT_US] + dt_us

    slice_count = 1
    if dt_us > state[LATE_THRESHOLD_US] or state[LATE_INTERVAL_US] | state[SCHEDULER_BLOCKED]:
        slice_count = int(state_machine.overrun_handler.replay_missed_ticks(dt_us, left, right))

    if state[REQUESTED_MODE] >= VELOCITY:  # command timeout
        state[TIMEOUT_US] = state[TIMEOUT_US] - dt_us
        if state[TIMEOUT_US] <= 0:
            state_machine.handle_timeout()
    if slice_count > 1:  # process the last slice of a late tick as a normal tick
        dt_us, left, right = dt_us // slice_count, left // slice_count, right // slice_count
        if dt_us > MAX_DT_US:
            dt_us = MAX_DT_US
    if state[REQUESTED_MODE] != state[ACTIVE_MODE]:
        previous_mode = state[ACTIVE_MODE]
        if state[REQUESTED_MODE] == state[PREINITIALIZED_MODE] and state[ACTIVE_MODE] == IDLE:
            state[ACTIVE_MODE] = state[REQUESTED_MODE]
        else:
            state_machine.change_mode(dt_us)
        state[PREINITIALIZED_MODE] = 0
        if previous_mode <= IDLE and state[ACTIVE_MODE] > IDLE and dt_us > state[LATE_THRESHOLD_US]:
            # A new motion starts now, not at the start of the late interval.
            dt_us = state[LATE_THRESHOLD_US]

    if state[ACTIVE_MODE] == MOVING:  # setpoints
        if not advance_profile(setpoints, profile.ring, dt_us, state[_ACCEL_SCALE]):
            state[REQUESTED_MODE] = SETTLING
    elif state[ACTIVE_MODE] == VELOCITY or state[ACTIVE_MODE] == PUSHING:
        ramp_active = state_machine.loop.ramp.advance_ramp(setpoints, dt_us, state[_ACCEL_SCALE])
        if not ramp_active:
            # MOVING runs any moves queued meanwhile, and otherwise proceeds to SETTLING.
            state[REQUESTED_MODE] = MOVING
    profile_state, step_field, speed_field = ptr32(setpoints), int(STEP), int(SPEED)
    setpoint_offset, speed_offset = state[SETPOINT_OFFSET], state[SPEED_OFFSET]
    left_scale = int(
        update_tracking_error(
            left_wheel,
            left,
            profile_state[step_field] - setpoint_offset,
            profile_state[speed_field] - speed_offset,
            dt_us,
        )
    )
    right_scale = int(
        update_tracking_error(
            right_wheel,
            right,
            profile_state[step_field + 1] + setpoint_offset,
            profile_state[speed_field + 1] + speed_offset,
            dt_us,
        )
    )
    state[_ACCEL_SCALE] = left_scale if left_scale < right_scale else right_scale
    profile_state[step_field] = profile_state[step_field + 1] = 0  # the steps have been consumed

    if state[ACTIVE_MODE] > IDLE and state[ACTIVE_MODE] != OPEN_LOOP:  # duties and fault checks
        state[DUTY] = int(compute_duty(left_wheel, state[TOLERANCE], dt_us))
        state[DUTY + 1] = int(compute_duty(right_wheel, state[TOLERANCE], dt_us))
        # Check one wheel per tick, alternately, so each check covers two ticks.
        side = state[_CHECKED_SIDE] = 1 - state[_CHECKED_SIDE]
        counts = (right if side else left) + state[_UNCHECKED_COUNTS]
        check_us = dt_us + state[_UNCHECKED_US]
        state[_UNCHECKED_COUNTS], state[_UNCHECKED_US] = left if side else right, dt_us
        wheel, monitor, load_state = check_refs[side]
        fault_code = int(check_wheel_faults(monitor, ptr32(wheel)[int(ERROR)], counts, state[DUTY + side], check_us))
        if fault_code:
            state_machine.handle_wheel_fault(fault_code, side)
        elif update_load_estimate(load_state, wheel, check_us):
            state_machine.adjust_gain_level(side)
        elif state[ACTIVE_MODE] == SETTLING:
            state_machine.update_settling(dt_us)
    return state[DUTY] | state[DUTY + 1] if state[REQUESTED_MODE] == HOLDING else state[REQUESTED_MODE]


def subtract_totals(current: int, previous: int = 0) -> int:
    """Return the signed difference `current - previous` of two totals that wrap at 2^29."""
    return ((current - previous + 0x10000000) & TOTAL_MASK) - 0x10000000
