"""Atomic access to the state that commands share with the tick.

MicroPython runs soft callbacks, and raises KeyboardInterrupt, only at a jump in bytecode. They
therefore never preempt native code, or code with no `if`, loop, `and` or `or`. A hard IRQ can
preempt any code, so it skips its tick while `lock_depth[0]` is non-zero. Code that holds
`tick_lock` must contain no jump, and must not allocate, since a garbage collection there would
block the control loop.
"""

from array import array

from trundle.compat import TYPE_CHECKING, micropython, ptr32

if TYPE_CHECKING:
    from collections.abc import Callable

lock_depth = array("i", (0,))  # nesting depth of critical sections


class _TickLock:
    def __enter__(self) -> None:
        lock_depth[0] += 1

    def __exit__(self, _exception_type: object, _error: object, _traceback: object) -> None:
        lock_depth[0] -= 1


tick_lock = _TickLock()


@micropython.viper
def _copy_fields(target: ptr32, start: int, source: ptr32, end: int) -> object:
    depth = ptr32(lock_depth)
    depth[0] = depth[0] + 1
    i = start
    while i < end:
        target[i] = source[i - start]
        i += 1
    depth[0] = depth[0] - 1


def store_fields(target: "array[int]", start: int, values: "array[int]") -> None:
    """Copy `values` into `target` from index `start`, atomically with respect to the tick."""
    _copy_fields(target, start, values, start + len(values))


def take_snapshot(state: "array[int]") -> "array[int]":
    """Return a copy of `state`, taken atomically with respect to the tick."""
    copy = state[:]
    _copy_fields(copy, 0, state, len(state))
    return copy


def do_nothing(_level: object = None) -> None:
    """No-op, used in place of a disabled callback or an unconnected output."""


def call_if(condition: bool, action: "Callable[[], object]") -> None:
    """`if condition: action()`, with no jump between the caller's test and `action`."""
    choices = (do_nothing, action)
    choices[condition]()
