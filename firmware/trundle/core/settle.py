"""Decides when a move has ended. The tolerance is first tight, then relaxed; then it times out."""

from trundle.compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from array import array

TOLERANCE = const(0)  # subcounts: the current position tolerance
_ELAPSED_US = const(1)  # scaled time since the error last made progress
_IN_TOLERANCE_US = const(2)  # time for which both wheels have been within TOLERANCE
_PROGRESS_THRESHOLD = const(3)  # subcounts: an error below this counts as progress
_FINAL_MAX_ERROR = const(4)  # subcounts: the largest error after _FINAL_WINDOW_START_US
_TIME_SCALE = const(5)  # Q8, at most 1: scales _ELAPSED_US, to give a slow loop more time
_REVERSALS = const(6)  # changes between a falling and a rising error; odd while it rises
# Settings in subcounts, computed by `motion.gains`.
TIGHT_TOLERANCE = const(7)  # applies until _RELAX_US
RELAXED_TOLERANCE = const(8)  # applies after _RELAX_US, and while HOLDING
FAULT_TOLERANCE = const(9)  # at the timeout, a larger _FINAL_MAX_ERROR gives FAILED
FIELD_COUNT = const(10)

SETTLED = const(1)
FAILED = const(2)
_MAX_REVERSALS = const(4)  # after two overshoots, crossing the target no longer counts as progress
_RELAX_US = const(250000)
_FINAL_WINDOW_START_US = const(380000)
_TIMEOUT_US = const(480000)


def check_settled(state: "array[int]", error: int, no_count_us: int, standstill_us: int, dt_us: int) -> int:
    """Return SETTLED, FAILED or 0. `error` is the larger wheel error, in subcounts.

    The robot is stationary once `no_count_us`, the time since the last count, reaches
    `standstill_us`.
    """
    dt_us, unscaled_dt_us = (dt_us * state[_TIME_SCALE]) >> 8, dt_us
    elapsed_us = state[_ELAPSED_US] + dt_us
    # The error is still converging.
    if state[RELAXED_TOLERANCE] < error < state[_PROGRESS_THRESHOLD]:
        # Require a reduction of 1/6: slower convergence could last for minutes.
        state[_PROGRESS_THRESHOLD] = error - error // 6
        state[_REVERSALS] += state[_REVERSALS] & 1
        state[_FINAL_MAX_ERROR] = elapsed_us = 0
    # The error is growing: the wheel has overshot its target.
    elif error > state[_PROGRESS_THRESHOLD] + state[_PROGRESS_THRESHOLD] // 4 + state[RELAXED_TOLERANCE]:
        state[_REVERSALS] |= 1
        state[_PROGRESS_THRESHOLD] = error - error // 6 if state[_REVERSALS] < _MAX_REVERSALS else 0
    state[_ELAPSED_US] = elapsed_us
    if elapsed_us > _RELAX_US:
        state[TOLERANCE] = state[RELAXED_TOLERANCE]
    if elapsed_us > _FINAL_WINDOW_START_US and error > state[_FINAL_MAX_ERROR]:
        state[_FINAL_MAX_ERROR] = error
    state[_IN_TOLERANCE_US] = 0 if error > state[TOLERANCE] else state[_IN_TOLERANCE_US] + unscaled_dt_us
    if state[_IN_TOLERANCE_US] >= standstill_us and no_count_us >= standstill_us:
        return SETTLED
    if elapsed_us > _TIMEOUT_US:
        return FAILED if state[_FINAL_MAX_ERROR] > state[FAULT_TOLERANCE] else SETTLED
    return 0


def reset_settling(state: "array[int]", time_scale: int) -> None:
    state[TOLERANCE], state[_TIME_SCALE] = state[TIGHT_TOLERANCE], time_scale
    state[_ELAPSED_US] = state[_IN_TOLERANCE_US] = state[_FINAL_MAX_ERROR] = state[_REVERSALS] = 0
    state[_PROGRESS_THRESHOLD] = 1 << 29
