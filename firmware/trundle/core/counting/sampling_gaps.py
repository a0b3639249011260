"""Keeps one wheel's count exact across sampling gaps, in which its pins are not read.

The quadrature phase gives the count modulo 4, so a gap can lose only whole cycles. Their number is
estimated immediately from the speed before the gap. Two frames later the speed after the gap is
also known: if exactly one count fits both speeds, the estimate is confirmed or corrected. Otherwise
the result is MISSED.

A frame is one tick interval, or as many as make 4 ms. Speeds are in counts per 2^20 us.
"""

from trundle.compat import const, micropython, ptr32
from trundle.core.counting import COUNT_MASK, TIME_MASK

_COUNT = const(0)  # counts, modulo 2^24
_COUNT_CORRECTION = const(1)  # counts added by `_validate_gap`; excluded from speed estimates
_PHASE = const(2)  # last quadrature phase, 0 to 3
_LAST_SAMPLE_US = const(3)  # timestamp of the last sample
_LAST_EDGE_US = const(4)  # timestamp of the last count; edge-to-edge timing suits low speeds
_SKIPPED_COUNTS = const(5)  # counts lost in this frame's gaps, estimated from _SPEED

# Fields of the current frame. Add _PREVIOUS or _OLDEST for the two frames before it.
_START_US = const(6)  # _LAST_EDGE_US at the start of the frame
_START_COUNT = const(7)  # _COUNT at the start of the frame
_SPEED = const(8)  # mean speed over the two preceding frames
IDLE_CALLS = const(9)  # edge handler calls that found no phase change, as queued calls do
_GAP_DETECTED = const(10)  # 1: handlers were delayed. If 0, missing edges mean a stopping wheel.
_GAP_US = const(11)  # longest interval between two samples
_GAP_STEP = const(12)  # count change across that interval
_GAP_SKIPPED = const(13)  # counts estimated to be lost in that interval
_SECOND_GAP_US = const(14)  # longest other interval that could hide edges
_ESTIMATED_COUNTS = const(15)  # magnitude of the _SKIPPED_COUNTS that were added to _COUNT
_BACKLOG = const(16)  # like IDLE_CALLS, but calls within 1 ms of a frame's end count for that frame
_END_US = const(17)  # timestamp of the frame's last sample
_PREVIOUS = const(12)  # also the number of fields per frame
_OLDEST = const(2 * _PREVIOUS)
FIELD_COUNT = const(42)

# Values of `cause` in `sample_phase`.
TICK = const(0)
LATE_TICK = const(1)
EDGE = const(2)

# Results of `end_frame`.
_OK = const(0)
BRIDGED = const(1)  # a gap occurred, and the count is exact
MISSED = const(2)  # edges may have been lost

_ONE_COUNT = const(65536)  # Q16 counts, the unit of speed * (dt_us >> 4)
_HALF_COUNT = const(32768)
_QUARTER_COUNT = const(16384)
_MAX_DT_US = const(131071)
FRAME_US = const(3900)  # minimum frame length
_STANDSTILL_US = const(20000)
_MIN_GAP_US = const(1000)  # a shorter gap is the tick's own run time, and is not reported
_MAX_GAP_US = const(12000)
_MAX_NOISE_GAP_US = const(5500)
_LOW_SPEED = const(1000)
_MAX_SPEED = const(10000)  # above this speed the edge handlers use all CPU time
# Q16 counts. With the minimum half count of `margin`, this allows one count for quantization at the
# gap's ends and a quarter for uneven edge spacing.
_COUNT_TOLERANCE = const(49152)


def initialize_state(state: ptr32) -> None:
    """Call after the first `sample_phase`, which only records the phase and the time."""
    state[_COUNT] = state[_GAP_US] = state[_GAP_STEP] = 0
    state[_START_US] = state[_PREVIOUS + _START_US] = state[_LAST_EDGE_US] = state[_LAST_SAMPLE_US]


@micropython.viper
def get_count(state: ptr32) -> int:
    return (state[_COUNT] + state[_COUNT_CORRECTION]) & int(COUNT_MASK)


@micropython.viper
def sample_phase(state: ptr32, phase: int, now_us: int, cause: int) -> object:
    """Count the change of `phase`. If `cause` is TICK (on time), no edges were skipped."""
    dt_us = (now_us - state[_LAST_SAMPLE_US]) & int(TIME_MASK)
    if dt_us > _MAX_DT_US:
        dt_us = _MAX_DT_US
    step = ((phase - state[_PHASE] + 1) & 3) - 1
    if step == 2 and state[_SPEED] < 0:
        step = -2
    state[_PHASE] = phase
    state[_LAST_SAMPLE_US] = now_us
    state[_COUNT] = (state[_COUNT] + step) & int(COUNT_MASK)
    expected = state[_SPEED] * (dt_us >> 4)  # 2^15 x 2^13
    skipped = 0
    if cause and (expected > 3 * _HALF_COUNT or expected < -3 * _HALF_COUNT):
        # Subtract half a count, because most gaps begin just after an edge.
        expected += _HALF_COUNT if expected < 0 else 0 - _HALF_COUNT
        skipped = ((expected - ((step - 2) << 16)) >> 18) << 2  # the nearest number of cycles
        state[_SKIPPED_COUNTS] = state[_SKIPPED_COUNTS] + skipped
        shorter_us = dt_us if dt_us < state[_GAP_US] else state[_GAP_US]
        if shorter_us > state[_SECOND_GAP_US]:
            state[_SECOND_GAP_US] = shorter_us
    if dt_us > state[_GAP_US]:
        state[_GAP_US] = dt_us
        state[_GAP_STEP] = step
        state[_GAP_SKIPPED] = skipped
    if step | skipped:
        state[_LAST_EDGE_US] = now_us
    if step == 0 and cause == EDGE:
        state[IDLE_CALLS] = state[IDLE_CALLS] + 1
        backlog_field = _BACKLOG
        if (now_us - state[_PREVIOUS + _END_US]) & int(TIME_MASK) < _MIN_GAP_US:
            backlog_field += _PREVIOUS
        state[backlog_field] = state[backlog_field] + 1


@micropython.viper
def end_frame(state_array, gap_detected: int) -> int:
    """Call directly after `sample_phase`.

    Return BRIDGED or MISSED, for this frame or an earlier one, or 0.
    """
    state = ptr32(state_array)
    state[_END_US] = state[_LAST_SAMPLE_US]
    if gap_detected:
        state[_GAP_DETECTED] = 1
        state[_COUNT] = (state[_COUNT] + state[_SKIPPED_COUNTS]) & int(COUNT_MASK)
        state[_GAP_STEP] = state[_GAP_STEP] + state[_GAP_SKIPPED]
        state[_ESTIMATED_COUNTS] = state[_SKIPPED_COUNTS] if state[_SKIPPED_COUNTS] > 0 else 0 - state[_SKIPPED_COUNTS]
    counts = ((state[_COUNT] - state[_PREVIOUS + _START_COUNT] + 0x800000) & int(COUNT_MASK)) - 0x800000
    window_us = (state[_LAST_EDGE_US] - state[_PREVIOUS + _START_US]) & int(TIME_MASK)
    if window_us < FRAME_US:
        window_us = FRAME_US
    speed = (counts << 14) // (window_us >> 6)  # counts are below 2^14
    result = MISSED
    if speed <= _MAX_SPEED and speed >= 0 - _MAX_SPEED:
        result = int(_validate_gap(state_array, speed, counts))
    else:
        speed = 0
    # Limit the age of the last edge, or the speed after a standstill would be estimated as 0.
    if (state[_LAST_SAMPLE_US] - state[_LAST_EDGE_US]) & int(TIME_MASK) > _STANDSTILL_US:
        state[_LAST_EDGE_US] = (state[_LAST_SAMPLE_US] - _STANDSTILL_US) & int(TIME_MASK)

    i = _OLDEST + _PREVIOUS + _START_US - 1
    while i >= _START_US:
        state[i] = state[i - _PREVIOUS] if i >= _PREVIOUS + _START_US else 0
        i -= 1
    state[_SKIPPED_COUNTS] = 0
    state[_START_US] = state[_LAST_EDGE_US]
    state[_START_COUNT] = state[_COUNT]
    state[_SPEED] = speed
    return result


@micropython.viper
def _validate_gap(state: ptr32, speed_after: int, counts_after: int) -> int:
    """Check the oldest frame's longest gap against the speeds before and after it.

    Correct the count if necessary. Return _OK, BRIDGED or MISSED.
    """
    speed_before = state[_OLDEST + _SPEED]
    gap_us = state[_OLDEST + _GAP_US]
    step = state[_OLDEST + _GAP_STEP]
    backlog = state[_OLDEST + _BACKLOG]
    speed_change = speed_after - speed_before if speed_after > speed_before else speed_before - speed_after
    midpoint = (speed_before + speed_after) * (gap_us >> 5)
    margin = speed_change * (gap_us >> 5)  # distance from `midpoint` to either speed's estimate
    is_slow = midpoint + margin < 3 * _HALF_COUNT and midpoint - margin > -3 * _HALF_COUNT
    if is_slow and step * step < 4 and backlog < 2:
        return _OK
    midpoint += _QUARTER_COUNT if midpoint < 0 else 0 - _QUARTER_COUNT
    # Each speed is accurate to one count per window, so `margin` has a lower bound.
    margin = (margin if margin > _HALF_COUNT else _HALF_COUNT) + _COUNT_TOLERANCE + 3 * gap_us
    min_step = (midpoint - margin + _ONE_COUNT - 1) >> 16
    max_step = (midpoint + margin) >> 16
    if not (state[_OLDEST + _GAP_DETECTED] | state[_PREVIOUS + _GAP_DETECTED]):
        return _OK if step >= min_step and step <= max_step else MISSED

    # `best_step` is the count change nearest to `midpoint` that matches the phase.
    best_step = step + (((midpoint - ((step - 2) << 16)) >> 18) << 2)
    if gap_us > _MAX_GAP_US or best_step - 4 >= min_step or best_step + 4 <= max_step:
        return MISSED
    # After a short gap on a stationary wheel, handler calls are taken to be electrical noise.
    is_noise = (speed_before | speed_after) == 0 and gap_us < _MAX_NOISE_GAP_US
    too_few_edges = backlog > 1 and best_step * best_step < (9 if backlog > 2 else 4)
    if too_few_edges and not is_noise and speed_before * speed_before < _LOW_SPEED * _LOW_SPEED:
        return MISSED  # more handlers ran than `best_step` has edges
    estimated_counts = state[_ESTIMATED_COUNTS] + state[_PREVIOUS + _ESTIMATED_COUNTS]
    if 3 * estimated_counts > 2 * (counts_after if counts_after > 0 else 0 - counts_after) + 4:
        return MISSED  # `speed_after` is itself based mostly on estimated counts
    just_slowed = state[_OLDEST + _ESTIMATED_COUNTS] == 0 and speed_after * speed_after < speed_before * speed_before
    if speed_change * (state[_OLDEST + _SECOND_GAP_US] >> 4) > _ONE_COUNT and not just_slowed:
        return MISSED
    # A correction requires a steady speed, and no long gap in the two later frames.
    if best_step != step:
        later_gap_us = state[_GAP_US] if state[_GAP_US] > state[_PREVIOUS + _GAP_US] else state[_PREVIOUS + _GAP_US]
        unsampled_q16 = speed_before * (later_gap_us >> 4)
        steady = best_step * speed_after > 0 and speed_change * (gap_us >> 4) <= 2 * _ONE_COUNT
        if not steady or unsampled_q16 > 3 * _ONE_COUNT or unsampled_q16 < -3 * _ONE_COUNT:
            return MISSED
        state[_COUNT_CORRECTION] = (state[_COUNT_CORRECTION] + best_step - step) & int(COUNT_MASK)
    return BRIDGED if gap_us > _MIN_GAP_US and best_step * best_step >= 4 else _OK
