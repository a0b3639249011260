"""Heap management: module unloading, the GC threshold and out-of-memory handling.

Modules that a moving robot may need are imported by `boot` and stay loaded. All other modules are
imported inside `ScopedImports`, with the motors off.
"""

import gc
import sys

from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    # (function, argument) pairs that release the hardware if startup fails. Closures would keep
    # their modules in memory.
    UndoStack = list[tuple[Callable[[Any], object], object]]

_ADVICE = (
    "out of memory, so the motors are off. Reset the board, and call trundle.start() before other "
    "imports. Keep less: a shorter robot.record(), and del for large lists. If Trundle was "
    "installed by mip or as source, run `trundle flash`, which uses less memory"
)


class ScopedImports:
    """Unloads the `trundle` modules imported inside the `with` block, even after an exception.

    The garbage collector then frees each module, unless its code is still referenced.
    """

    def __enter__(self) -> None:
        self._modules_before = set(sys.modules)

    def __exit__(self, _error_type: object, _error: object, _traceback: object) -> None:
        # Find one module at a time: there may be no free memory for a list.
        while name := self._find_new_module():
            unload_module(name)
        gc.collect()

    def _find_new_module(self) -> str:
        for name in sys.modules:
            if name not in self._modules_before and name.startswith("trundle."):
                return name
        return ""


def unload_module(name: str) -> None:
    package, _, module = name.rpartition(".")
    sys.modules.pop(name, None)
    if hasattr(sys.modules.get(package), module):
        delattr(sys.modules[package], module)


class GcThreshold:
    """Lowers `gc.threshold` inside the `with` block, to reduce heap fragmentation."""

    def __init__(self, threshold_bytes: int = 4096) -> None:
        self._threshold_bytes = threshold_bytes

    def __enter__(self) -> None:
        self._previous_threshold = gc.threshold()  # type: ignore[call-arg,unused-ignore]
        gc.collect()
        gc.threshold(self._threshold_bytes)

    def __exit__(self, _error_type: object, _error: object, _traceback: object) -> None:
        gc.threshold(self._previous_threshold)


class MemoryGuard:
    """On MemoryError in the `with` block, calls `stop_motors` and raises MemoryError with advice."""

    def __init__(self, stop_motors: "Callable[[], object]") -> None:
        self._stop_motors = stop_motors

    def __enter__(self) -> None:
        pass

    def __exit__(self, error_type: object, _error: object, _traceback: object) -> None:
        if error_type is MemoryError:
            self._stop_motors()
            raise MemoryError(_ADVICE)
