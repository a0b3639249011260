"""On-chip timing functions, used both for Trundle and for the compared libraries."""

import math
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


def time_periodic_us(call: "Callable[[None], object]", period_us: int, call_count: int) -> float:
    """Return the mean duration of `call`, invoked every `period_us`, including call overhead."""
    total_us, deadline_us = 0, time.ticks_us()
    for _ in range(call_count):
        deadline_us = time.ticks_add(deadline_us, period_us)
        time.sleep_us(time.ticks_diff(deadline_us, time.ticks_us()))
        start_us = time.ticks_us()
        call(None)
        total_us += time.ticks_diff(time.ticks_us(), start_us)
    return total_us / call_count


def time_loop_us(call: "Callable[..., object]", first: object, second: object) -> float:
    """Return the mean duration of `call(first, second, 3, 4)`, including loop overhead."""
    start_us = time.ticks_us()
    for _ in range(200):
        call(first, second, 3, 4)
    return time.ticks_diff(time.ticks_us(), start_us) / 200


def step_float_odometry(pose: "list[float]", lengths: "tuple[float, float]", left: int, right: int) -> None:
    """Apply a conventional floating-point midpoint odometry step, as a baseline."""
    count_mm, track_mm = lengths
    left_mm, right_mm = left * count_mm, right * count_mm
    distance_mm, turn = (left_mm + right_mm) / 2, (right_mm - left_mm) / track_mm
    heading = pose[2] + turn / 2
    pose[0] += distance_mm * math.cos(heading)
    pose[1] += distance_mm * math.sin(heading)
    pose[2] += turn


def measure_busy_us() -> int:
    """Time a fixed busy loop. Interrupt handlers lengthen it by their execution time."""
    start_us = time.ticks_us()
    for _ in range(8000):
        pass
    return time.ticks_diff(time.ticks_us(), start_us)
