"""Acceleration-limited setpoints for velocity commands, in the units and outputs of `profile`."""

from array import array

from trundle.compat import const, micropython, ptr32
from trundle.core.profile import SPEED, STEP, Profile
from trundle.core.tick import REQUESTED_MODE, TIMEOUT_S, TIMEOUT_US

_TARGET = const(0)  # left, right: target speed, in subcounts per 2^20 µs
_CARRY = const(2)  # left, right: Q9 subcounts not yet included in STEP
ACCEL = const(4)  # acceleration limit, in 1024 subcounts per (2^20 µs)^2
DECEL = const(5)  # deceleration limit, in the unit of ACCEL
MAX_SPEED = const(6)  # wheel speed limit, in subcounts per 2^20 µs
_FIELD_COUNT = const(7)


class Ramp:
    def __init__(self, loop_state: "array[int]", profile: Profile) -> None:
        self.state = array("i", bytes(4 * _FIELD_COUNT))
        self._bound_refs = (self.state, loop_state, profile.drop_moves)

    @micropython.viper
    def set_targets(self, mode: int, left: int, right: int, timeout_s: int, timeout_us: int) -> object:
        """Set the target speeds and request `mode` (VELOCITY or PUSHING). Discards queued moves.

        The caller holds `tick_lock`.
        """
        state_array, loop_state_array, drop_moves = self._bound_refs
        drop_moves()
        state, loop_state = ptr32(state_array), ptr32(loop_state_array)
        state[_TARGET], state[_TARGET + 1] = left, right
        loop_state[int(REQUESTED_MODE)] = mode
        loop_state[int(TIMEOUT_S)] = timeout_s
        loop_state[int(TIMEOUT_US)] = timeout_us

    def zero_targets(self) -> None:
        self.state[_TARGET] = self.state[_TARGET + 1] = 0

    def has_zero_targets(self) -> bool:
        return not self.state[_TARGET] | self.state[_TARGET + 1]

    @micropython.viper
    def initialize_speeds(self, profile_state: ptr32, left: int, right: int, braked: int) -> object:
        """Initialize the speed setpoints from the measured speeds `left` and `right`.

        If `braked`, the wheels are still rolling after a stop. Start from the largest fraction of
        the targets that both wheels still reach, so that the ramp does not resume the stopped
        motion.
        """
        state = ptr32(self.state)
        if braked:
            left_unit, right_unit = state[_TARGET] >> 6, state[_TARGET + 1] >> 6
            fraction_q6 = 64
            if left_unit != 0 and left // left_unit < fraction_q6:
                fraction_q6 = left // left_unit
            if right_unit != 0 and right // right_unit < fraction_q6:
                fraction_q6 = right // right_unit
            if fraction_q6 < 0:
                fraction_q6 = 0
            left, right = left_unit * fraction_q6, right_unit * fraction_q6
        max_speed = state[MAX_SPEED]
        speed_field = int(SPEED)
        profile_state[speed_field] = max_speed if left > max_speed else 0 - max_speed if left < 0 - max_speed else left
        profile_state[speed_field + 1] = (
            max_speed if right > max_speed else 0 - max_speed if right < 0 - max_speed else right
        )

    @micropython.viper
    def advance_ramp(self, profile_state: ptr32, dt_us: int, accel_scale: int) -> int:
        """Ramp both speeds so that they reach their targets together.

        Return 0 once both speeds and both targets are zero.
        """
        state, get_max_magnitude, speed_field = ptr32(self.state), _get_max_magnitude, int(SPEED)
        max_change = (state[ACCEL] * dt_us) >> 10
        speed_limit = state[MAX_SPEED]
        if accel_scale <= 0:
            speed_limit = (
                int(get_max_magnitude(profile_state[speed_field], profile_state[speed_field + 1]))
                + accel_scale * max_change
            )
            # Keep driving a jammed wheel, so that its stall is detected.
            if speed_limit < state[ACCEL] << 3:
                speed_limit = state[ACCEL] << 3
            if accel_scale:
                max_change *= 0 - accel_scale
        left, right = state[_TARGET], state[_TARGET + 1]
        max_target = int(get_max_magnitude(left, right))
        if max_target > speed_limit:  # scale both targets equally, to preserve the curvature
            while max_target >> 17:
                max_target, left, right = max_target >> 1, left >> 1, right >> 1
            # A Q12 ratio times a speed divided by 32 (2^17.1).
            left = (((left << 12) // max_target) * (speed_limit >> 5)) >> 7
            right = (((right << 12) // max_target) * (speed_limit >> 5)) >> 7

        left -= profile_state[speed_field]
        right -= profile_state[speed_field + 1]
        # Both wheels use the lower of their two limits.
        if state[DECEL] != state[ACCEL] and accel_scale >= 0:
            limit = int(_select_accel_limit(self.state, profile_state[speed_field], left))
            other_limit = int(_select_accel_limit(self.state, profile_state[speed_field + 1], right))
            max_change = ((limit if limit < other_limit else other_limit) * dt_us) >> 10
        max_difference = int(get_max_magnitude(left, right))
        if max_difference > max_change:
            # A Q9 fraction of `max_difference`, times `max_change` (below 2^20).
            max_difference = (max_difference >> 9) + 1
            left = ((left // max_difference) * max_change + 256) >> 9
            right = ((right // max_difference) * max_change + 256) >> 9
        profile_state[speed_field] = profile_state[speed_field] + left
        profile_state[speed_field + 1] = profile_state[speed_field + 1] + right
        side = 0
        while side < 2:
            # `speed` is split into two halves of 2^11.1, each multiplied by `dt_us` (2^15).
            speed = profile_state[speed_field + side]
            step_q9 = (speed >> 11) * dt_us + (((speed & 2047) * dt_us) >> 11) + state[_CARRY + side]
            state[_CARRY + side] = step_q9 & 511
            profile_state[int(STEP) + side] = step_q9 >> 9
            side += 1
        return profile_state[speed_field] | profile_state[speed_field + 1] | state[_TARGET] | state[_TARGET + 1]


@micropython.viper
def _select_accel_limit(state: ptr32, speed: int, speed_difference: int) -> int:
    """Return DECEL if the wheel must slow, ACCEL if it must speed up, otherwise the higher."""
    if speed_difference == 0:
        return state[DECEL] if state[DECEL] > state[ACCEL] else state[ACCEL]
    return state[DECEL] if speed != 0 and (speed ^ speed_difference) < 0 else state[ACCEL]


@micropython.viper
def _get_max_magnitude(first: int, second: int) -> int:
    """Return max(abs(first), abs(second))."""
    if first < 0:
        first = 0 - first
    if second < 0:
        second = 0 - second
    return first if first > second else second
