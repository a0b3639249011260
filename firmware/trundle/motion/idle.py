"""`robot.idle`: waiting under asyncio."""

import sys

from trundle.compat import TYPE_CHECKING
from trundle.motion.drivetrain import Drivetrain

if TYPE_CHECKING:
    from typing import Any


class _IdleWaiter:
    """Ends the moves that a task was waiting for, when that task is cancelled.

    A task sees its cancellation only when it next runs, and new moves may be queued by then. So
    each new command first calls `end_if_cancelled`, through `Drivetrain.command_hooks`.
    """

    def __init__(self, drivetrain: Drivetrain, asyncio: "Any") -> None:
        self._drivetrain, self._ended, self._cancelled_error = drivetrain, False, asyncio.CancelledError
        self._task = asyncio.current_task()
        self._initial_cancel_count = self._count_cancels()

    def _count_cancels(self) -> int:
        """CPython's tasks count cancellations. MicroPython's store the pending one in `data`."""
        if hasattr(self._task, "cancelling"):
            return int(self._task.cancelling())
        return int(self._task.data is self._cancelled_error)

    def end_if_cancelled(self) -> None:
        if self._count_cancels() > self._initial_cancel_count:
            self.end_moves()

    def end_moves(self) -> None:
        if not self._ended and self._drivetrain.loop.is_busy():
            self._drivetrain.runtime.stop_motors()
            self._drivetrain.loop.halt_then_hold()  # with `hold=True`, resume holding position
        self._ended = True


async def await_idle(drivetrain: Drivetrain) -> None:
    # already imported by the caller; other programs do not load it
    asyncio = sys.modules["asyncio"]
    loop, waiter = drivetrain.loop, _IdleWaiter(drivetrain, asyncio)
    hook = waiter.end_if_cancelled
    drivetrain.command_hooks.append(hook)
    try:
        while (loop.is_busy() or drivetrain.runtime.is_rolling()) and not loop.fault_unreported:
            await asyncio.sleep(0.01)
        drivetrain.raise_pending()
    except asyncio.CancelledError:
        waiter.end_moves()
        raise
    except:  # bare, as in `Drivetrain.run_moves`
        drivetrain.runtime.stop_motors()
        raise
    finally:
        drivetrain.command_hooks.remove(hook)
