"""Gyro and wheel heading fusion: corrects the odometry by the rotation that the wheels missed.

The wheels determine the heading until the gyro differs from them by more than its bias error can
explain. A trusted gyro then becomes the primary source, and is never corrected towards the wheels:
on a recorded run, that made the error eight times larger.

Angles are in 2^-26 turns. Rates are in 2^-26 turns per 2^15 us, about 1/6,000 deg/s.
"""

from trundle.compat import TYPE_CHECKING, const, micropython, ptr32
from trundle.core.bias import MIN_TURN_RATE, TRUSTED_DEVIATION, Bias
from trundle.core.odometry import HEADING_CORRECTION, MAX_COUNTS, TURN_LEFT, TURN_RIGHT
from trundle.core.tick import TOTAL_MASK

if TYPE_CHECKING:
    from array import array

GYRO_IS_PRIMARY = const(0)  # 1: the gyro determines the heading; 0: the wheels do
RATE = const(1)  # last gyro reading
BIAS = const(2)  # rate subtracted from each reading
HEADING_RESIDUAL = const(3)  # gyro angle minus wheel angle, not yet applied to the pose
_RESIDUAL_TOLERANCE = const(4)  # residual that noise and bias error can explain
REPEATS_US = const(5)  # time for which the reading has been bit-identical
WINDOW_US = const(6)  # elapsed time in the current window; a window lasts about 250 ms
WINDOW_TURN = const(7)  # gyro angle in the current window
_MIN_RATE = const(8)  # lowest reading in the window
_MAX_RATE = const(9)  # highest reading, or NO_READING after a count or a missed reading
UNREAD_US = const(10)  # time since the last reading, while the bus has been busy
_UNREAD_TURN = const(11)  # wheel angle during UNREAD_US
TOTAL = const(12)  # total gyro angle, modulo 2^29, for logs
MISSES = const(13)  # intervals in which only the wheels were used, modulo 2^16
FIELD_COUNT = const(14)

NO_READING = const(1 << 29)  # `rate` value: use only the wheels for this interval
READING_DEFERRED = const(NO_READING + 1)  # `rate` value: the next reading also covers this interval
_LATE_US = const(12000)
MAX_INTERVAL_US = const(500000)  # longest interval over which two readings are interpolated
DEGREE = const(186414)  # 1 degree
EXACT_DEGREE_S = (1 << 26) / 360 * 0.032768
_BASE_TOLERANCE = const(DEGREE * 2 // 5)  # covers one or two counts, and the gyro's noise
_STANDSTILL_TOLERANCE = const(DEGREE // 10)
_FROZEN_US = const(150000)
_WINDOW_TURN_DIVISOR = const(33)  # a Q8 rate divided by this is the angle in one window


@micropython.viper
def fuse_sample(state: ptr32, pose: ptr32, rate: int, left: int, right: int, dt_us: int, max_us: int) -> int:
    """Integrate the gyro reading `rate`. Write the heading correction to `pose`, and return it.

    `left` and `right` are count changes. If the interval exceeds `max_us`, the correction is 0.
    """
    state[WINDOW_US] = state[WINDOW_US] + dt_us
    max_counts, left_gain_index, right_gain_index = pose[int(MAX_COUNTS)], int(TURN_LEFT), int(TURN_RIGHT)
    dt_us += state[UNREAD_US]
    wheel_turn = state[_UNREAD_TURN] if state[UNREAD_US] else 0
    state[UNREAD_US] = 0
    range_check = (
        (max_counts - left) | (max_counts + left) | (max_counts - right) | (max_counts + right) | (max_us - dt_us)
    )
    if range_check < 0 or rate == NO_READING:
        state[_MAX_RATE], state[MISSES] = NO_READING, (state[MISSES] + 1) & 0xFFFF
        state[RATE] = rate if rate < NO_READING else state[RATE]
        return 0
    if left | right:
        state[_MAX_RATE] = NO_READING
        wheel_turn += (right * pose[right_gain_index + 1] - left * pose[left_gain_index + 1] + 0x2000) >> 14
        wheel_turn += right * pose[right_gain_index] - left * pose[left_gain_index]
    if rate == READING_DEFERRED:
        state[UNREAD_US], state[_UNREAD_TURN] = dt_us, wheel_turn
        return 0
    state[_MIN_RATE] = rate if rate < state[_MIN_RATE] else state[_MIN_RATE]
    state[_MAX_RATE] = rate if rate > state[_MAX_RATE] else state[_MAX_RATE]
    # Across a late tick, use the mean of the readings at both ends of the interval.
    net_rate = ((rate + state[RATE]) >> 1 if dt_us > _LATE_US else rate) - state[BIAS]
    # `net_rate` is under 2^24 and `dt_us` under 2^19, so each product is under 2^30.
    turn = ((net_rate >> 13) * dt_us + (((net_rate & 8191) * (dt_us >> 2)) >> 11) + 2) >> 2
    state[TOTAL] = (state[TOTAL] + turn) & int(TOTAL_MASK)
    state[WINDOW_TURN] = state[WINDOW_TURN] + turn
    residual = state[HEADING_RESIDUAL] = state[HEADING_RESIDUAL] + turn - wheel_turn

    # A repeated reading may come from a frozen chip, so apply it only after the reading changes.
    if rate == state[RATE]:
        state[REPEATS_US] = state[REPEATS_US] + (dt_us if dt_us < 5000 else 5000)
        return 0
    state[RATE], state[REPEATS_US] = rate, 0
    tolerance = 0 if left | right else _STANDSTILL_TOLERANCE
    if not state[GYRO_IS_PRIMARY]:  # allow for the gyro's low-pass filter delay of a few ms
        delay_error = (turn >> 1 if dt_us < 32768 else net_rate >> 1) + (net_rate >> 3)
        tolerance = state[_RESIDUAL_TOLERANCE] + (delay_error if delay_error > 0 else 0 - delay_error)
    if residual <= tolerance and 0 - residual <= tolerance:
        return 0
    state[GYRO_IS_PRIMARY], state[HEADING_RESIDUAL], pose[int(HEADING_CORRECTION)] = 1, 0, residual
    return residual


def process_window(state: "array[int]", bias: Bias, driven: bool) -> bool:
    """End the window, and update `bias` after a standstill. Return False if the gyro is frozen."""
    state[REPEATS_US] = min(state[REPEATS_US], _FROZEN_US)
    frozen = state[REPEATS_US] == _FROZEN_US and abs(state[HEADING_RESIDUAL]) > 2 * DEGREE
    turn = state[WINDOW_TURN]
    duration_16us = state[WINDOW_US] >> 4 or 1
    peak_to_peak = state[_MAX_RATE] - state[_MIN_RATE]
    stationary = not driven and peak_to_peak < 1 << 20 and abs(turn) < 1 << 23 and duration_16us >= 2048
    # Compute the mean rate as quotient and remainder terms, so that neither exceeds 2^30.
    mean = stationary and state[BIAS] + (turn // duration_16us << 11) + (turn % duration_16us << 11) // duration_16us
    # With no counts, the robot may have been turned by hand.
    moved_by_hand = peak_to_peak < 1 << 28 and bias.known
    bias.moved_by_hand_windows, previous_bias = min(bias.moved_by_hand_windows + 1, 64) * moved_by_hand, bias.rate
    was_untrusted = bias.deviation >= TRUSTED_DEVIATION
    if not stationary or abs(mean) > bias.max_rate >> 8:
        bias.age_estimate(1)
    # No rotation: discard the window's angle, so that the heading does not drift.
    elif bias.update_estimate(mean << 8, peak_to_peak << 8):
        state[HEADING_RESIDUAL], turn = state[HEADING_RESIDUAL] - turn, 0
    # Remove the error accumulated with the previous bias.
    if abs(bias.rate - previous_bias) > (0 if was_untrusted else MIN_TURN_RATE):
        state[HEADING_RESIDUAL] -= (
            (bias.rate - previous_bias) // _WINDOW_TURN_DIVISOR * max(0, bias.moved_by_hand_windows - 1)
        )
        # Toggle the LSB of RATE so that `fuse_sample` does not skip the next sample as a repeat,
        # and applies HEADING_RESIDUAL.
        state[RATE] ^= 1
    trusted, drift = bias.deviation < TRUSTED_DEVIATION, bias.deviation // _WINDOW_TURN_DIVISOR
    bias.drift = min(bias.drift + (drift + 255 >> 8 if turn and bias.known else 0), 1 << 29)
    state[GYRO_IS_PRIMARY] = (moved_by_hand and abs(turn) > _STANDSTILL_TOLERANCE) or state[GYRO_IS_PRIMARY] & trusted
    uncertainty = 3 * drift if trusted else max(3 * drift, bias.max_error // _WINDOW_TURN_DIVISOR)
    explained_residual = (
        max(-uncertainty, min(state[HEADING_RESIDUAL], uncertainty)) if turn and not state[GYRO_IS_PRIMARY] else 0
    )
    state[HEADING_RESIDUAL] = state[HEADING_RESIDUAL] - explained_residual if bias.known and not frozen else 0
    state[_RESIDUAL_TOLERANCE] = _BASE_TOLERANCE + uncertainty if bias.known else NO_READING
    state[BIAS], state[WINDOW_US], state[WINDOW_TURN] = bias.rate + 128 >> 8, 0, 0
    state[_MIN_RATE] = state[_MAX_RATE] = state[RATE]
    return not frozen
