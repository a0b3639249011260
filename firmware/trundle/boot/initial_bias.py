"""Estimates the initial gyro bias while the control loop starts."""

import time

from trundle.compat import TYPE_CHECKING, const
from trundle.hal.runtime import LAST_TICK_US, SLOW_TASK_US

if TYPE_CHECKING:
    from trundle.sensors.gyro import Gyro

_POLL_MS = const(5)
_STARTUP_MS = const(285)  # total time for the gyro's start-up and the first bias estimate


def start_estimate(gyro: "Gyro") -> None:
    """Call immediately before the tick timer starts."""
    runtime_state = gyro.runtime.state
    if gyro.chip:
        gyro.wait_until_ready()
        gyro.condition, runtime_state[LAST_TICK_US] = "on", time.ticks_us()
        gyro.run_tick(0, 0, 0)
        gyro.process_window()  # so that the first sample window starts from a valid reading
        runtime_state[SLOW_TASK_US] = 1000 * (_STARTUP_MS - gyro.start_up_ms)
    if gyro.condition == "on":
        gyro.attach_to_loop()


def wait_for_estimate(gyro: "Gyro") -> None:
    """Wait up to `_STARTUP_MS` for `gyro.bias.known`. A moving robot gets its bias at the first standstill."""
    for _ in range(_STARTUP_MS // _POLL_MS):
        if gyro.condition == "on" and not gyro.bias.known:
            time.sleep_ms(_POLL_MS)
    # No tick runs if `start` is called from a callback.
    if gyro.get_state() == "unsure" and gyro.runtime.get_tick_count():
        gyro.runtime.add_warning("not still")
