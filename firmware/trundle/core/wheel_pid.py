"""One wheel's position controller: feedforward from a motor model, plus PID on the error.

Lengths are in subcounts and speeds in subcounts per 2^20 us, as in `profile`. Duty runs from -65535
to 65535.
"""

from trundle.compat import const, micropython, ptr32
from trundle.core.profile import MAX_STEP

ERROR = const(0)  # subcounts: setpoint minus position; kept between moves, so errors do not add up
SPEED_SETPOINT = const(1)  # subcounts per 2^20 us
ACCEL_SCALE = const(2)  # multiplier for the setpoint's acceleration: 1, 0 or -2
EXTRA_DUTY = const(3)  # duty in excess of the motor model's feedforward
ACCEL_DUTY = const(4)  # the part of the feedforward duty that is due to acceleration
# First-order filters. A high-pass field is the filter's input minus its low-pass output, which
# approximates the input's derivative times the time constant (tau).
ERROR_HIGHPASS = const(5)  # Q4 subcounts; input: position error, tau: DERIVATIVE_TAU_US
_SPEED_HIGHPASS = const(6)  # subcounts per 2^20 us; input: SPEED_SETPOINT, tau: FILTER_TAU_US
_TRAVEL_HIGHPASS = const(7)  # Q4 subcounts; input: measured position, tau: FILTER_TAU_US
FILTERED_SPEED = const(8)  # Q4 subcounts per FILTER_TAU_US: _TRAVEL_HIGHPASS, smoothed over 33 ms
_QUANTIZATION_ERROR = const(9)  # subcounts: estimated position within the current count
_INTEGRAL = const(10)  # Q12 duty: the integral term
STUCK_US = const(11)  # scaled time without progress, which sets the breakaway duty
_IN_TOLERANCE_US = const(12)  # time within the tolerance at a speed setpoint of 0
_HAS_STATIC_LOAD = const(13)  # 1: the wheel slipped back as _INTEGRAL decayed, so stop the decay
# Set by commands.
MAX_DUTY = const(14)  # duty limit, after supply compensation
PUSHING = const(15)  # 1: a stall is expected, so clamp ERROR and do not reduce ACCEL_SCALE
HOLD_ENABLED = const(16)  # 1: keep _INTEGRAL at a speed setpoint of 0, to hold on a slope
SUPPLY_GAIN = const(17)  # Q12, below 2: duty multiplier that compensates for battery voltage
# Settings, computed by `motion.gains`.
FILTER_TAU_US = const(18)  # time constant of the speed and acceleration filters
DERIVATIVE_TAU_US = const(19)  # time constant of the derivative term's filter
SUBCOUNTS_PER_COUNT = const(20)  # length of one encoder count; a power of two
DEAD_BAND_DUTY = const(21)  # duty below which the motor does not turn
TOP_SPEED = const(22)  # speed at full duty if there were no dead band
SPEED_GAIN = const(23)  # Q12 duty per speed unit: the feedforward gain
TAU_RATIO = const(24)  # Q2, at most 20: the motor's time constant / FILTER_TAU_US
ERROR_LIMIT = const(25)  # subcounts: clamp on the proportional term's input
KP_Q8 = const(26)  # duty per subcount of ERROR
DERIVATIVE_LIMIT = const(27)  # subcounts: clamp on the derivative term's input
KD_Q8 = const(28)  # duty per subcount of ERROR_HIGHPASS
INTEGRAL_RATE = const(29)  # Q4 per second, at most 20: integral gain / proportional gain
BREAKAWAY_RATE = const(30)  # Q8, at most 1: rate at which STUCK_US grows with time
STUCK_DECAY_US = const(31)  # subtracted from STUCK_US per subcount of progress; at most 400
STANDSTILL_BREAKAWAY_RATE = const(32)  # Q8: BREAKAWAY_RATE at a speed setpoint of 0
FIELD_COUNT = const(33)
# The fields that `GainSchedule` sets. KP_Q8 must be first: it is used to compare gain levels.
FEEDBACK_FIELDS: "tuple[int, ...]" = (KP_Q8, ERROR_LIMIT, DERIVATIVE_TAU_US, DERIVATIVE_LIMIT, KD_Q8, INTEGRAL_RATE)
FEEDBACK_FIELDS += (STANDSTILL_BREAKAWAY_RATE, STUCK_DECAY_US)

# Values of ACCEL_SCALE.
_FULL_ACCEL = const(1)
NO_ACCEL = const(0)
_DECELERATE = const(-2)

FULL_DUTY = const(65535)
_NEAR_SATURATION_DUTY = const(60000)
_MAX_STANDSTILL_INTEGRAL = const(39000 << 12)  # Q12 duty: a stalled motor overheats above 60%
_MAX_ERROR = const(1 << 24)
_INTEGRAL_DECAY_AFTER_US = const(150000)
_NEGLIGIBLE_DUTY = const(300)
BREAKAWAY_AFTER_US = const(30000)


@micropython.viper
def update_tracking_error(state: ptr32, counts: int, step: int, speed: int, dt_us: int) -> int:
    """Update ERROR and the filters, and return ACCEL_SCALE.

    In `dt_us` the wheel moved `counts`, and its setpoint moved `step` subcounts at `speed`.
    """
    # Clamp `counts` to MAX_STEP subcounts per tick, which is faster than any real wheel.
    limit = int(MAX_STEP) // state[SUBCOUNTS_PER_COUNT]
    travel = (limit if counts > limit else 0 - limit if counts < 0 - limit else counts) * state[SUBCOUNTS_PER_COUNT]
    error = state[ERROR] + step - travel
    if (error ^ state[ERROR]) < 0:  # the error changed sign, so restart the breakaway ramp
        state[STUCK_US] = 0
    # An idle robot can be moved any distance, so ERROR needs a clamp.
    limit = state[ERROR_LIMIT] if state[PUSHING] else _MAX_ERROR
    state[ERROR] = limit if error > limit else 0 - limit if error < 0 - limit else error
    # Reduce STUCK_US by distance, not per count, or one count of a high-resolution encoder would
    # cancel the breakaway duty.
    # The product is at most 2^17 (`travel`) x 2^9 (STUCK_DECAY_US).
    stuck_us = state[STUCK_US] - (travel if error > 0 else 0 - travel) * state[STUCK_DECAY_US]
    if stuck_us < state[STUCK_US]:
        state[STUCK_US] = stuck_us if stuck_us > 0 else 0

    # The position within a count is unknown. Assume the value nearest to the setpoint's motion,
    # which removes the quantization sawtooth from the derivative term.
    limit = state[SUBCOUNTS_PER_COUNT] >> 1
    quantization_error = state[_QUANTIZATION_ERROR] + step - travel
    state[_QUANTIZATION_ERROR] = (
        limit if quantization_error > limit else 0 - limit if quantization_error < 0 - limit else quantization_error
    )
    error_change = quantization_error - state[_QUANTIZATION_ERROR]

    # `alpha` is Q11. At any reachable speed, each shifted `highpass` value stays below 2^18.
    alpha = (dt_us << 11) // (state[DERIVATIVE_TAU_US] + dt_us)
    highpass = state[ERROR_HIGHPASS] + (error_change << 4)
    # Split `highpass` at bit 11, so that ERROR_HIGHPASS decays without a truncation residue.
    state[ERROR_HIGHPASS] = highpass - (highpass >> 11) * alpha - (((highpass & 2047) * alpha) >> 11)
    alpha = (dt_us << 11) // (state[FILTER_TAU_US] + dt_us)
    highpass = state[_SPEED_HIGHPASS] + speed - state[SPEED_SETPOINT]
    state[_SPEED_HIGHPASS] = highpass - (((highpass >> 6) * alpha) >> 5)
    state[SPEED_SETPOINT] = speed
    highpass = state[_TRAVEL_HIGHPASS] + (travel << 4)
    highpass -= ((highpass >> 6) * alpha) >> 5
    state[_TRAVEL_HIGHPASS] = highpass
    state[FILTERED_SPEED] = state[FILTERED_SPEED] + ((((highpass - state[FILTERED_SPEED]) >> 6) * (dt_us >> 4)) >> 5)
    return state[ACCEL_SCALE]


@micropython.viper
def compute_duty(state: ptr32, tolerance: int, dt_us: int) -> int:
    """Return this tick's duty. At a speed setpoint of 0, errors within `tolerance` are ignored."""
    speed = state[SPEED_SETPOINT]
    error = state[ERROR]
    abs_error = error if error > 0 else 0 - error
    state[ACCEL_SCALE] = _FULL_ACCEL
    state[ACCEL_DUTY] = 0
    if speed == 0 and not state[HOLD_ENABLED]:
        state[_INTEGRAL] = 0
    if speed == 0 and abs_error <= tolerance:
        # Output only the integral term (what a slope requires) or 0, so the wheel cannot oscillate.
        state[STUCK_US] = 0
        if state[_IN_TOLERANCE_US] < _INTEGRAL_DECAY_AFTER_US:
            state[_IN_TOLERANCE_US] = state[_IN_TOLERANCE_US] + dt_us
        # Test for a static load by decaying the integral over 0.26 s.
        elif not state[_HAS_STATIC_LOAD]:
            state[_INTEGRAL] = state[_INTEGRAL] - (state[_INTEGRAL] >> 18) * dt_us
        duty = state[_INTEGRAL] >> 12
        limit = (state[DEAD_BAND_DUTY] >> 1) + _NEGLIGIBLE_DUTY
        if duty <= limit and 0 - duty <= limit:
            duty = 0
        state[EXTRA_DUTY] = duty
        return duty
    # Compute for the forward direction, and restore the sign at the end.
    sign = 1 if (speed if speed else error) > 0 else -1
    error *= sign
    if speed:
        state[_HAS_STATIC_LOAD] = 0
    elif state[_IN_TOLERANCE_US] >= _INTEGRAL_DECAY_AFTER_US:
        state[_HAS_STATIC_LOAD] = 1 if sign * (state[_INTEGRAL] >> 12) > _NEGLIGIBLE_DUTY else 0
    state[_IN_TOLERANCE_US] = 0

    # Each input is clamped so that its term is at most full duty: products are within 2^16 x 2^12.
    error_limit = state[ERROR_LIMIT]
    proportional = (
        (error_limit if error > error_limit else 0 - error_limit if error < 0 - error_limit else error) * state[KP_Q8]
    ) >> 8
    error_rate = (sign * state[ERROR_HIGHPASS]) >> 4
    limit = state[DERIVATIVE_LIMIT]
    derivative = (
        (limit if error_rate > limit else 0 - limit if error_rate < 0 - limit else error_rate) * state[KD_Q8]
    ) >> 8
    if speed:
        # v + tau * a. The product is at most 2^22.1 (_SPEED_HIGHPASS / 2) x 80 (TAU_RATIO).
        feedforward_speed = sign * (speed + (((state[_SPEED_HIGHPASS] >> 1) * state[TAU_RATIO]) >> 1))
        limit = state[TOP_SPEED]
        feedforward_speed = (
            limit if feedforward_speed > limit else 0 - limit if feedforward_speed < 0 - limit else feedforward_speed
        )
        feedforward = (feedforward_speed * state[SPEED_GAIN]) >> 12
        steady_speed = sign * speed if sign * speed < limit else limit
        state[ACCEL_DUTY] = feedforward - ((steady_speed * state[SPEED_GAIN]) >> 12)
        # Add the dead band, except when braking hard: friction alone would then brake too little.
        if 2 * feedforward + state[DEAD_BAND_DUTY] > 0:
            feedforward += state[DEAD_BAND_DUTY]
    else:
        # Use half the dead band, since friction may be less than modelled.
        feedforward = state[DEAD_BAND_DUTY] >> 1
    integral = sign * state[_INTEGRAL]
    duty = feedforward + proportional + (integral >> 12)

    duty_limit = (state[MAX_DUTY] << 12) // state[SUPPLY_GAIN]
    if not state[PUSHING] and speed != 0:
        if error > error_limit or duty > duty_limit:
            state[ACCEL_SCALE] = _DECELERATE
        elif duty > duty_limit - (FULL_DUTY - _NEAR_SATURATION_DUTY):
            state[ACCEL_SCALE] = NO_ACCEL
    # Anti-windup: do not integrate into saturation, or while a large error is already decreasing.
    if (duty < duty_limit if error > 0 else duty > 0 - duty_limit) and (
        abs_error <= error_limit or (error_rate ^ error) >= 0
    ):
        integral += ((proportional * dt_us) >> 12) * state[INTEGRAL_RATE]
        if speed != 0 or integral < _MAX_STANDSTILL_INTEGRAL:
            state[_INTEGRAL] = sign * integral
    duty += derivative
    duty = duty_limit if duty > duty_limit else 0 - duty_limit if duty < 0 - duty_limit else duty
    state[EXTRA_DUTY] = sign * (duty - feedforward)

    # A wheel that lags and does not count gets a quadratically rising breakaway duty. It starts
    # small, to overcome stiction, and saturates within 1/3 s, so a stall is detected at any speed.
    if speed == 0 or error > (3 * state[SUBCOUNTS_PER_COUNT]) >> 1:
        stuck_us = state[STUCK_US]
        if stuck_us < 1000000:
            state[STUCK_US] = stuck_us + (
                (dt_us * (state[BREAKAWAY_RATE] if speed else state[STANDSTILL_BREAKAWAY_RATE])) >> 8
            )
        if stuck_us > BREAKAWAY_AFTER_US:
            stuck_us = (stuck_us - BREAKAWAY_AFTER_US) >> 10
            duty += stuck_us * stuck_us  # `stuck_us` is now at most 2^10
            if duty > duty_limit:  # a saturated breakaway duty counts as load
                duty = duty_limit
                state[EXTRA_DUTY] = sign * (duty - feedforward)
    else:
        state[STUCK_US] = 0
    return sign * ((duty * state[SUPPLY_GAIN]) >> 12)


@micropython.viper
def reset_pid(state: ptr32, speed: int) -> object:
    """Reset the integral, the error and setpoint filters and STUCK_US. ERROR is retained."""
    state[ERROR_HIGHPASS] = 0
    state[_SPEED_HIGHPASS] = 0
    state[_INTEGRAL] = 0
    state[STUCK_US] = 0
    state[ACCEL_SCALE] = _FULL_ACCEL
    state[SPEED_SETPOINT] = speed


@micropython.viper
def get_measured_speed(state: ptr32) -> int:
    """Return subcounts per 2^20 us, rounded to remove the filters' residue at standstill."""
    tau_64us = state[FILTER_TAU_US] >> 6
    return ((state[FILTERED_SPEED] + (tau_64us >> 1)) // tau_64us) << 10
