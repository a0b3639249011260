"""Probes that run the wheels at a constant speed."""

import time

from machine import Pin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .internals import disable_gyro_steering, get_config, robot
    from .sampling import measure_ticks

_COMMAND_TIMEOUT_S = 4  # stops the wheels if the host disconnects
_SPIN_UP_MS = 500
_ENCODER_WINDOW_US = 400000


def start_wheels(left_mm_s: float, right_mm_s: float) -> None:
    """Returns at a steady speed."""
    disable_gyro_steering()  # off the floor, the robot does not turn with its wheels
    robot.settings(accel=max(10, 5 * max(left_mm_s, right_mm_s)), hold=False)
    robot.wheels(left_mm_s, right_mm_s, timeout=_COMMAND_TIMEOUT_S)
    time.sleep_ms(_SPIN_UP_MS)
    require_motion()


def require_motion() -> None:
    if robot.done():
        robot.wait()  # raises the Fault, if there is one
        raise RuntimeError("the wheel command ended before the measurement did")


def stop_wheels() -> None:
    robot.stop()
    robot.wait()


def measure_driving_ticks(left_mm_s: float, right_mm_s: float) -> "tuple[float, int, float, int]":
    try:
        start_wheels(left_mm_s, right_mm_s)
        result = measure_ticks()
        require_motion()
        return result
    finally:
        stop_wheels()


def count_transitions(pin_a: Pin, pin_b: Pin, max_interval_us: int) -> "list[int]":
    """Polls the pins. Index 1 and 3 count each direction's edges, and 2 those of both channels.

    Samples over `max_interval_us` apart may span several edges, so they count at index 0.
    """
    counts = [0, 0, 0, 0]
    ticks_us, ticks_diff = time.ticks_us, time.ticks_diff
    start_us = previous_us = ticks_us()
    previous_phase = -1
    while ticks_diff(previous_us, start_us) < _ENCODER_WINDOW_US:
        sample_us = ticks_us()
        level_b = pin_b()
        phase = (pin_a() ^ level_b) | level_b << 1
        if phase != previous_phase:
            is_valid = ticks_diff(ticks_us(), previous_us) <= max_interval_us
            counts[(phase - previous_phase) & 3 if is_valid and previous_phase >= 0 else 0] += 1
        previous_phase, previous_us = phase, sample_us
    return counts


def measure_encoder(side: str, speed_mm_s: float, max_interval_us: int) -> "tuple[int, int]":
    """Runs one wheel. Returns the error count, and the count of transitions on its pins."""
    wheel, index = get_config()[side], int(side == "right")
    errors_before = robot.status()["encoder_errors"][index]
    try:
        start_wheels(speed_mm_s * (1 - index), speed_mm_s * index)
        pins = Pin(wheel["encoder_a"]), Pin(wheel["encoder_b"])
        counts = count_transitions(pins[0], pins[1], max_interval_us)
        require_motion()
    finally:
        stop_wheels()
    decoder_errors = robot.status()["encoder_errors"][index] - errors_before
    return max(decoder_errors, counts[2]) + min(counts[1], counts[3]), sum(counts) - 1
