"""Fault codes, and detection of wheel motion that is inconsistent with the wheel's duty."""

from trundle.compat import TYPE_CHECKING, const, micropython, ptr32

if TYPE_CHECKING:
    from array import array

CRASH = const(1)  # an exception in the tick
OVERRUN = const(2)  # the encoder counter missed edges
STALL = const(3)
REVERSED = const(4)
UNSETTLED = const(5)  # the position error did not converge, or exceeded _MAX_ERROR
DEAD_ENCODER = const(6)
BOTH_REVERSED = const(7)
SWAPPED = const(8)
TIMEOUT = const(9)
OSCILLATION = const(10)  # the loop oscillates at the lowest gain level
OVERPOWERED = const(11)  # a wheel fault in HOLDING mode
STARVED = const(12)  # ticks are too late to control the motors
GYRO_REVERSED = const(13)  # the gyro and the wheels turn in opposite directions
PIO_CONFLICT = const(14)  # other code reprogrammed an encoder's PIO state machine
LINK_LOST = const(15)

# Fields of one wheel's fault monitor. Duties are in 1/65535 of full power.
_STALLED_US = const(0)  # time at FULL_POWER with less than STALL_COUNTS of travel
_STALLED_COUNTS = const(1)  # travel during _STALLED_US
_REVERSE_US = const(2)  # elapsed time in the current reverse-detection window
_REVERSE_COUNTS = const(3)  # travel opposite to the duty in that window
_PREVIOUS_REVERSE_COUNTS = const(4)  # _REVERSE_COUNTS of the previous window
_DUTY_SIGN = const(5)  # 1 or -1
EVER_MOVED = const(6)  # 1: the encoder has counted at least once under closed-loop control
FULL_POWER = const(7)  # duty that counts as saturated: 90% of the duty limit
# Thresholds, computed by `motion.gains`.
STALL_US = const(8)  # _STALLED_US above this is a stall
STALL_COUNTS = const(9)  # travel that restarts stall detection
WINDOW_US = const(10)  # length of a reverse-detection window
MIN_REVERSE_COUNTS = const(11)  # minimum reverse travel per window for REVERSED
REVERSE_CHECK_DUTY = const(12)  # below FULL_POWER, reverse detection needs this duty
REVERSE_CHECK_ERROR = const(13)  # and this position error, in subcounts
FIELD_COUNT = const(14)

# Subcounts (10 to 20 cm); correcting a false count jump of more would be a runaway.
_MAX_ERROR = const(100000)


@micropython.viper
def check_wheel_faults(monitor: ptr32, error: int, counts: int, duty: int, dt_us: int) -> int:
    """Return STALL, REVERSED, UNSETTLED or 0. `counts` is the travel in the last `dt_us`."""
    sign = 1 if duty > 0 else -1
    duty *= sign
    counts *= sign
    error *= sign
    # Braking downhill also has a high duty opposite to the motion, but no position error.
    is_driven = duty >= monitor[FULL_POWER] or (
        duty >= monitor[REVERSE_CHECK_DUTY] and error >= monitor[REVERSE_CHECK_ERROR]
    )
    if sign != monitor[_DUTY_SIGN] or not is_driven:
        monitor[_DUTY_SIGN] = sign
        monitor[_REVERSE_US] = 0
        monitor[_REVERSE_COUNTS] = 0
        monitor[_PREVIOUS_REVERSE_COUNTS] = 0
    if counts:
        monitor[EVER_MOVED] = 1

    stalled_counts = monitor[_STALLED_COUNTS] + counts
    if (
        duty < monitor[FULL_POWER]
        or stalled_counts >= monitor[STALL_COUNTS]
        or 0 - stalled_counts >= monitor[STALL_COUNTS]
    ):
        monitor[_STALLED_US] = 0
        monitor[_STALLED_COUNTS] = 0
    else:
        monitor[_STALLED_COUNTS] = stalled_counts
        monitor[_STALLED_US] = monitor[_STALLED_US] + dt_us
        if monitor[_STALLED_US] > monitor[STALL_US]:
            monitor[_STALLED_US] = 0
            return STALL

    # A braking wheel also turns opposite to its duty, but slows from one window to the next.
    reverse_counts = monitor[_REVERSE_COUNTS] - counts if is_driven else 0
    elapsed_us = monitor[_REVERSE_US] + dt_us
    if elapsed_us >= monitor[WINDOW_US]:
        # Normalize to WINDOW_US: counts below 2^21, times a Q8 ratio.
        reverse_counts = (reverse_counts * ((monitor[WINDOW_US] << 8) // elapsed_us) + 128) >> 8
        previous_counts = monitor[_PREVIOUS_REVERSE_COUNTS]
        if previous_counts >= monitor[MIN_REVERSE_COUNTS] and reverse_counts >= previous_counts - (
            previous_counts >> 5
        ):
            return REVERSED
        monitor[_PREVIOUS_REVERSE_COUNTS] = reverse_counts
        reverse_counts = 0
        elapsed_us = 0
    monitor[_REVERSE_COUNTS] = reverse_counts
    monitor[_REVERSE_US] = elapsed_us
    return UNSETTLED if error > _MAX_ERROR or error < -_MAX_ERROR else 0


def diagnose_fault(fault_code: int, monitor: "array[int]", other_monitor: "array[int]") -> int:
    """Return a more specific code for one wheel's `fault_code`, using both wheels' monitors."""
    if fault_code == UNSETTLED and monitor[_PREVIOUS_REVERSE_COUNTS] < monitor[MIN_REVERSE_COUNTS]:
        return fault_code
    # A fast reversed wheel exceeds _MAX_ERROR before its second window ends.
    if fault_code == UNSETTLED:
        fault_code = REVERSED
    if other_monitor[_PREVIOUS_REVERSE_COUNTS] + other_monitor[_REVERSE_COUNTS] >= other_monitor[MIN_REVERSE_COUNTS]:
        if monitor[_DUTY_SIGN] != other_monitor[_DUTY_SIGN]:
            return SWAPPED
        if fault_code == REVERSED:
            return BOTH_REVERSED
    return DEAD_ENCODER if fault_code == STALL and not monitor[EVER_MOVED] else fault_code
