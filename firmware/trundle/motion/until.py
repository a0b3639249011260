"""`until=`: ends a move early, along its path, once a condition holds."""

from trundle.compat import TYPE_CHECKING
from trundle.core.tick import REQUESTED_MODE, VELOCITY

if TYPE_CHECKING:
    from collections.abc import Callable

    from trundle.core.motion_state_machine import MotionStateMachine


class Until:
    """The `until=` condition of one `robot` call, which may consist of many moves."""

    def __init__(self, state_machine: "MotionStateMachine", condition: "Callable[[], object]", wait: bool) -> None:
        if not callable(condition):
            raise TypeError(
                f"until must be a function, not {condition!r}: write until=robot.bumped with no "
                "brackets, or until=lambda: ..."
            )
        if not wait:
            raise ValueError("until= needs wait=True, as it is the waiting call that polls it")
        self._state_machine, self._condition = state_machine, condition
        self.move_count = 0  # moves queued by this call; the condition never ends earlier moves
        self.met = self._started = False

    def poll_condition(self) -> None:
        state_machine, loop = self._state_machine, self._state_machine.loop
        if (
            not self._started
            and loop.state[REQUESTED_MODE] != VELOCITY
            and loop.profile.get_queue_length() <= self.move_count
        ):
            self._started = True
            state_machine.clear_bump()  # an earlier command may have hit a wall
        if self._started and not self.met and self._condition():
            self.met = state_machine.ending_early = True
            loop.profile.request_early_stop()
        if self.met and state_machine.is_blocked() and loop.is_busy():
            loop.halt_then_hold()  # halt: decelerating against an obstacle would spin the tyres
