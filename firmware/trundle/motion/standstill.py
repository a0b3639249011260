"""Waits for the robot to stop rolling after the motors are switched off."""

from trundle.compat import TYPE_CHECKING, const
from trundle.core.motion_state_machine import MotionStateMachine
from trundle.core.tick import TOTAL

if TYPE_CHECKING:
    from collections.abc import Callable

_STEP_MS = const(20)
_STATIONARY_STEPS = const(5)
_MIN_TIMEOUT_MS = const(1500)


def wait_for_standstill(state_machine: MotionStateMachine, sleep_ms: "Callable[[int], None]") -> None:
    """Call `sleep_ms` until the robot is stationary, and for at least 0.1 s.

    The robot may be being pushed, so this times out after 1.5 s or 2 x `braking_us`, if longer.
    """
    loop, stationary_steps = state_machine.loop, 0
    for _ in range(max(_MIN_TIMEOUT_MS, state_machine.braking_us // 500) // _STEP_MS):
        previous_counts = loop.state[TOTAL : TOTAL + 2]
        sleep_ms(_STEP_MS)
        stationary_steps = stationary_steps + 1 if loop.state[TOTAL : TOTAL + 2] == previous_counts else 0
        if stationary_steps >= _STATIONARY_STEPS and loop.is_stationary():
            return
