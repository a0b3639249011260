"""Times the motor outputs after a Ctrl-C and during a hang."""

import gc
import time

import micropython

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .internals import get_config, get_motor_inputs, robot, set_tick_observer
    from .retained import store_elapsed_ms
    from .spinning import start_wheels, stop_wheels

_STOP_TIMEOUT_MS = 1000
_motors = [(get_config()[side]["driver"], get_motor_inputs(index)) for index, side in enumerate(("left", "right"))]
_times_ms: "dict[str, int | None]" = {"event": None, "stop": None}


def is_powered() -> bool:
    """Whether either driver's inputs select drive, and not brake or coast."""
    for driver, (get_first, get_second, get_third) in _motors:
        if driver == "two_pwm":
            if get_first() != get_second():
                return True
        elif get_first() and (driver == "pwm_dir" or get_second() != get_third()):
            return True
    return False


def update_stop_time(_interval_us: int = 0) -> None:
    if is_powered():
        _times_ms["stop"] = None
    elif _times_ms["stop"] is None:
        _times_ms["stop"] = time.ticks_ms()


def get_stop_time_ms() -> "int | None":
    """None if the motors are still powered."""
    event_ms, stop_ms = _times_ms["event"], _times_ms["stop"]
    if event_ms is None or stop_ms is None:
        return None
    return max(0, time.ticks_diff(stop_ms, event_ms))


def start_powered(left_mm_s: float, right_mm_s: float) -> None:
    gc.collect()
    start_wheels(left_mm_s, right_mm_s)
    _times_ms["event"] = _times_ms["stop"] = None
    for _ in range(20):  # a single tick may have a duty of 0
        if is_powered():
            return
        time.sleep_ms(5)
    stop_wheels()
    raise RuntimeError("the motor outputs read as off while the wheels are commanded to turn")


def drive_until_ctrl_c(left_mm_s: float, right_mm_s: float, ready_marker: str) -> None:
    """Does not catch the KeyboardInterrupt, so that only the firmware can stop the motors."""
    start_powered(left_mm_s, right_mm_s)
    set_tick_observer(update_stop_time)
    _times_ms["event"] = time.ticks_ms()
    print(ready_marker)
    while not robot.done():
        _times_ms["event"] = time.ticks_ms()
        time.sleep_ms(1)


def finish_ctrl_c() -> "int | None":
    try:
        for _ in range(_STOP_TIMEOUT_MS // 10):
            if _times_ms["stop"] is None:
                time.sleep_ms(10)
        return get_stop_time_ms()
    finally:
        set_tick_observer(None)
        stop_wheels()


def block_scheduler(_argument: object) -> None:
    """A watchdog may reset the board in this loop, so the elapsed time is kept through a reset."""
    _times_ms["event"] = start_ms = time.ticks_ms()
    elapsed_ms = 0
    while elapsed_ms < _STOP_TIMEOUT_MS and _times_ms["stop"] is None:
        store_elapsed_ms(elapsed_ms)
        time.sleep_us(500)
        update_stop_time()
        elapsed_ms = time.ticks_diff(time.ticks_ms(), start_ms)
    robot.stop()


def measure_hang_ms(left_mm_s: float, right_mm_s: float) -> "int | None":
    try:
        start_powered(left_mm_s, right_mm_s)
        micropython.schedule(block_scheduler, None)
        time.sleep_ms(10)
        return get_stop_time_ms()
    finally:
        stop_wheels()
