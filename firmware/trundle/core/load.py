"""Estimates one wheel's load: the duty in excess of the motor model's feedforward.

A sudden load increase that slows the wheel is a bump. Repeated load reversals are oscillation.
Loads and duties are in 1/65535 of full power.
"""

from trundle.compat import const, micropython, ptr32
from trundle.core.wheel_pid import ACCEL_DUTY, ACCEL_SCALE, EXTRA_DUTY, FILTERED_SPEED, SPEED_SETPOINT

LOAD = const(0)  # low-pass filtered EXTRA_DUTY; positive opposes forward motion
_BASELINE_LOAD = const(1)  # Q4 duty: LOAD, low-pass filtered over 0.26 s
_BASELINE_SPEED = const(2)  # Q4 subcounts per FILTER_TAU_US: FILTERED_SPEED, low-pass filtered over 65 ms
MODEL_ERROR = const(3)  # Q4 duty: bound on the model's error after an acceleration or a late tick
_HALF_CYCLE_START = const(4)  # EXTRA_DUTY at the start of the current oscillation half-cycle
_HALF_CYCLE_PEAK = const(5)  # extreme of EXTRA_DUTY in the half-cycle so far
_HALF_CYCLE_US = const(6)  # duration of the half-cycle so far
_SETPOINT_SLOWED = const(7)  # 1: ACCEL_SCALE was negative during the half-cycle
OSCILLATION_SCORE_US = const(8)  # each half-cycle adds to this, and elapsed time is subtracted
BUMPED = const(9)  # 1: a bump was detected; latched until a command clears it
BLOCKED = const(10)  # 1: the load indicated an obstacle at the last update
_PEAK_SPEED_RISE = const(11)  # decaying peak of FILTERED_SPEED - _BASELINE_SPEED; negative while slowing
PEAK_LOAD = const(12)  # highest load since BLOCKED was set, to be rechecked after the acceleration
# Thresholds, computed by `motion.gains`.
BUMP_DUTY = const(13)  # load increase that counts as a bump
SLOW_OSCILLATION_DUTY = const(14)  # minimum amplitude of a half-cycle longer than 80 ms
FAST_OSCILLATION_DUTY = const(15)  # minimum amplitude of a shorter half-cycle
FIELD_COUNT = const(16)

_JAMMED_DUTY = const(33000)
_SPEED_RESIDUE = const(64)  # truncation residue of the speed filter at standstill
_SMALL_MODEL_ERROR = const(1000 << 4)
_MAX_MODEL_ERROR = const(1 << 20)
_SLOW_HALF_CYCLE_US = const(80000)
_HALF_CYCLE_SCORE_US = const(1500000)  # a fast half-cycle may be noise, so it scores a quarter
_OSCILLATING_SCORE_US = const(5 * _HALF_CYCLE_SCORE_US)
_STABLE_SCORE_US = const(-30000000)


@micropython.viper
def update_load_estimate(state: ptr32, wheel: ptr32, dt_us: int) -> int:
    """Update the load, bump and oscillation fields. Return 1 if the gain level should change.

    OSCILLATION_SCORE_US is then positive after oscillation, or negative after 30 s without any.
    """
    extra_duty, speed = wheel[int(EXTRA_DUTY)], wheel[int(SPEED_SETPOINT)]
    alpha_q11 = dt_us >> 4 if dt_us < 32768 else 2048
    # Low-pass filter EXTRA_DUTY, with a time constant of 33 ms.
    load = state[LOAD] = state[LOAD] + (((extra_duty - state[LOAD]) * alpha_q11) >> 11)
    accel_duty_q4 = wheel[int(ACCEL_DUTY)] << 4
    accel_magnitude = accel_duty_q4 if accel_duty_q4 > 0 else 0 - accel_duty_q4
    # MODEL_ERROR decays with a time constant of 0.26 s.
    decayed_error = state[MODEL_ERROR] - (((state[MODEL_ERROR] >> 4) * alpha_q11) >> 10)
    model_error = state[MODEL_ERROR] = accel_magnitude if accel_magnitude > decayed_error else decayed_error

    direction = 1 if (speed if speed else extra_duty) > 0 else -1
    load_rise, speed_rise = load - (state[_BASELINE_LOAD] >> 4), wheel[int(FILTERED_SPEED)] - state[_BASELINE_SPEED]
    # The load of starting from standstill is not a load increase.
    if direction * state[_BASELINE_SPEED] < _SPEED_RESIDUE:
        state[_BASELINE_LOAD], state[PEAK_LOAD], load_rise = load << 4, 0, 0
    # The baseline ignores the drop in load during deceleration.
    elif direction * load_rise > 0 or model_error < _SMALL_MODEL_ERROR:
        # Low-pass filter LOAD, with a time constant of 0.26 s.
        state[_BASELINE_LOAD] = state[_BASELINE_LOAD] + ((load_rise * alpha_q11) >> 10)
    # Low-pass filter the wheel's speed, with a time constant of 65 ms.
    state[_BASELINE_SPEED] = state[_BASELINE_SPEED] + (((speed_rise >> 6) * alpha_q11) >> 6)
    speed_rise, load, peak_speed_rise = direction * speed_rise, direction * load, state[_PEAK_SPEED_RISE]
    peak_speed_rise = state[_PEAK_SPEED_RISE] = (
        speed_rise
        if speed_rise > peak_speed_rise
        else peak_speed_rise - (((peak_speed_rise - speed_rise) >> 6) * alpha_q11 >> 8)
    )
    slowdown_threshold = peak_speed_rise - (3 * (peak_speed_rise if peak_speed_rise > 0 else 0 - peak_speed_rise) >> 3)
    jammed = load > _JAMMED_DUTY + (model_error >> 5)
    tolerance = state[BUMP_DUTY] + (model_error >> 4) + (accel_duty_q4 >> 5 if accel_duty_q4 > 0 else 0)
    state[BLOCKED] = 1 if jammed or (speed != 0 and direction * load_rise > tolerance) else 0
    if load > state[PEAK_LOAD] and state[BLOCKED] | state[PEAK_LOAD] != 0:
        state[PEAK_LOAD] = load
    if state[BLOCKED] and speed_rise < slowdown_threshold + (_SPEED_RESIDUE if jammed else 0):
        state[BUMPED] = 1
    # A load due to inertia ends with the acceleration; an obstacle's load persists.
    elif state[PEAK_LOAD] and model_error < _SMALL_MODEL_ERROR:
        state[BLOCKED] = 1 if speed != 0 and load > state[PEAK_LOAD] - (state[PEAK_LOAD] >> 3) else 0
        state[BUMPED], state[PEAK_LOAD] = state[BUMPED] | state[BLOCKED], 0

    score_us, slow = state[OSCILLATION_SCORE_US] - dt_us, state[_HALF_CYCLE_US] > _SLOW_HALF_CYCLE_US
    state[_SETPOINT_SLOWED] = 1 if wheel[int(ACCEL_SCALE)] < 0 else state[_SETPOINT_SLOWED]
    state[_HALF_CYCLE_US] = state[_HALF_CYCLE_US] + (0 if slow else dt_us)
    direction = 1 if state[_HALF_CYCLE_PEAK] > state[_HALF_CYCLE_START] else -1
    reversal, tolerance = direction * (state[_HALF_CYCLE_PEAK] - extra_duty), model_error >> 3
    if reversal < 0:
        state[_HALF_CYCLE_PEAK] = extra_duty
    elif reversal > state[FAST_OSCILLATION_DUTY] + tolerance:
        # A commanded speed change also causes a slow half-cycle. Count a slow one only at steady
        # speed, or if the wheel's own tracking error changed the setpoint.
        large = (
            direction * (state[_HALF_CYCLE_PEAK] - state[_HALF_CYCLE_START]) > state[SLOW_OSCILLATION_DUTY] + tolerance
        )
        if not slow or (large and (model_error < _SMALL_MODEL_ERROR or state[_SETPOINT_SLOWED] != 0)):
            score_us = score_us if score_us > 0 else 0
            score_us += _HALF_CYCLE_SCORE_US if slow else _HALF_CYCLE_SCORE_US // 4
        state[_HALF_CYCLE_START], state[_HALF_CYCLE_PEAK] = state[_HALF_CYCLE_PEAK], extra_duty
        state[_HALF_CYCLE_US] = state[_SETPOINT_SLOWED] = 0
    state[OSCILLATION_SCORE_US] = score_us
    return 1 if score_us > _OSCILLATING_SCORE_US or score_us < _STABLE_SCORE_US else 0


@micropython.viper
def reset_load_estimate(state: ptr32, rolling: int) -> object:
    """Reset the estimate at the start of a motion. A negative oscillation score is retained."""
    state[LOAD] = state[_BASELINE_LOAD] = state[_BASELINE_SPEED] = state[_PEAK_SPEED_RISE] = state[PEAK_LOAD] = 0
    state[_HALF_CYCLE_START] = state[_HALF_CYCLE_PEAK] = state[_SETPOINT_SLOWED] = 0
    # The transient when closed-loop control starts must not count as a bump.
    state[MODEL_ERROR] = _MAX_MODEL_ERROR if rolling else state[BUMP_DUTY] << 4
    state[OSCILLATION_SCORE_US] = state[OSCILLATION_SCORE_US] if state[OSCILLATION_SCORE_US] < 0 else 0
