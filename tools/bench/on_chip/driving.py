"""Experiments on a started robot."""

import gc
import time
from array import array

from trundle.hal.runtime import LAST_TICK_US, LOST_TICKS, WORST_TICK_US

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from trundle.robot import Robot


def count_lost_ticks(robot: "Robot", after_tick_us: int) -> int:
    """Count the ticks lost in a short arc that is commanded `after_tick_us` after a tick starts."""
    state = robot._drivetrain.runtime.state
    gc.collect()
    time.sleep_ms(10)
    before, deadline_us = state[LOST_TICKS], time.ticks_add(state[LAST_TICK_US], 2000 + after_tick_us)
    while time.ticks_diff(deadline_us, time.ticks_us()) > 0:
        pass
    robot.arc(100, 10, wait=False)
    robot.wait()
    return state[LOST_TICKS] - before


def measure_allocated_bytes(robot: "Robot") -> int:
    """Measure allocation in 1,000 ticks at 1 kHz that start, blend, settle, brake and record."""
    robot.record(1, 100)
    gc.collect()
    robot.arc(100, 10, wait=False)
    robot.straight(20, wait=False)
    before = gc.mem_alloc()
    time.sleep_ms(1000)
    return gc.mem_alloc() - before


def collect_while_cruising(robot: "Robot", speed_mm_s: float) -> None:
    live_objects = [[i] for i in range(2000)]
    robot.straight(speed_mm_s * 0.3, speed=speed_mm_s, wait=False)
    time.sleep_ms(200)
    gc.collect()
    live_objects.clear()
    robot.wait()


def measure_tick_timing(robot: "Robot", churn: bool) -> "tuple[int, list[int]]":
    """Return the longest tick duration in an arc, and the intervals between its ticks."""
    runtime = robot._drivetrain.runtime
    intervals_us, sample_count = array("i", range(200)), [0]

    def record_interval(dt_us: int) -> None:
        if sample_count[0] < len(intervals_us):
            intervals_us[sample_count[0]] = dt_us
            sample_count[0] += 1

    live_objects: list[object] = [None] * 500
    gc.collect()
    time.sleep_ms(10)
    runtime.state[WORST_TICK_US] = iteration = 0
    robot.arc(100, 30, wait=False)
    runtime.loop.observer = record_interval
    while sample_count[0] < len(intervals_us):
        if churn:
            iteration += 1
            live_objects[iteration % len(live_objects)] = [iteration / 3, str(iteration)]
        else:
            time.sleep_ms(20)
    runtime.loop.observer = None
    robot.wait()
    return runtime.state[WORST_TICK_US], list(intervals_us)


def measure_first_tick_us(robot: "Robot", command: "Callable[[], object]") -> int:
    """Time the tick that starts `command` from standstill. The timer must be off."""
    state, handle_timer = robot._drivetrain.runtime.state, robot._drivetrain.runtime.handle_timer
    robot.stop()
    for _ in range(16):
        time.sleep_ms(25)
        handle_timer(None)
    command()
    state[LAST_TICK_US] = time.ticks_us()  # exclude the time spent typing
    time.sleep_ms(5)
    start_us = time.ticks_us()
    handle_timer(None)
    return time.ticks_diff(time.ticks_us(), start_us)


def measure_repeated_call(call: "Callable[[int, int], object]") -> "tuple[float, int]":
    """Return the µs and bytes per `call`, with varying integers. The timer must be off."""
    call(50, 50)
    gc.collect()
    before, start_us = gc.mem_alloc(), time.ticks_us()
    for i in range(100):
        call(100 - i, i)
    elapsed_us, allocated = time.ticks_diff(time.ticks_us(), start_us), gc.mem_alloc() - before
    return elapsed_us / 100, -(-allocated // 100)
