"""Statistics of the control loop and the gyro. Nothing here starts a motor."""

import gc
import time
from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from .internals import get_gyro_resolution_deg_s, read_gyro_rate, robot, set_tick_observer

_MAX_SAMPLE_COUNT = 200
_DURATION_SAMPLE_COUNT = 40


def sample_each_tick(read_sample: "Callable[[int], int]") -> "array[int]":
    """Collects `read_sample(interval_us)` in consecutive ticks, for at most 1 s."""
    samples = array("i", range(min(robot.status()["rate_hz"], _MAX_SAMPLE_COUNT)))
    index = 0

    def record_sample(interval_us: int) -> None:
        nonlocal index
        if index < len(samples):
            samples[index] = read_sample(interval_us)
        index += 1

    gc.collect()
    time.sleep_ms(50)  # the ticks that the collection delayed run back to back
    previous = set_tick_observer(record_sample)
    try:
        for _ in range(100):
            time.sleep_ms(20)
            if index >= len(samples):
                return samples
    finally:
        set_tick_observer(previous)
    raise RuntimeError(f"the control loop ran {index} ticks in 2 s")


def compute_rms(samples: "array[int]", centre: float) -> float:
    return float((sum((sample - centre) ** 2 for sample in samples) / len(samples)) ** 0.5)


def measure_ticks() -> "tuple[float, int, float, int]":
    """The mean and worst tick time, and the rms and worst jitter, in microseconds."""
    period_us = 1000000 // robot.status()["rate_hz"]
    intervals_us = sample_each_tick(int)
    total_us = 0
    for _ in range(_DURATION_SAMPLE_COUNT):  # with no observer, which would lengthen the tick
        time.sleep_ms(7)
        total_us += robot.status()["tick_us"]
    return (
        total_us / _DURATION_SAMPLE_COUNT,
        robot.status()["worst_tick_us"],
        compute_rms(intervals_us, period_us),
        max(abs(interval_us - period_us) for interval_us in intervals_us),
    )


def measure_gyro_noise_deg_s() -> float:
    """The standard deviation of the samples."""
    rates = sample_each_tick(lambda _: read_gyro_rate())
    if min(rates) >> 1 == max(rates) >> 1:  # the firmware may toggle the lowest bit
        return 0
    return compute_rms(rates, sum(rates) / len(rates)) * get_gyro_resolution_deg_s()
