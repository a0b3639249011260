"""Lets the same source run under viper, as bytecode and on CPython.

MicroPython's compiler matches `micropython.viper`, `const` and `ptr32` by name and never calls
what is defined here. On other runtimes these identity functions have no effect.

An integer constant is defined once, with `const`. Viper code in another module reads it as
`int(NAME)`, which is a run-time lookup in source form; `trundle flash` inlines the value.

In viper code write `0 - a`: through MicroPython 1.28, `-a` also negates `a` itself. Never use one
of the first three locals as an index: on the RP2040, 1.26 and 1.27 leave it multiplied by four.

MicroPython optimises `a, b = x, y` but not `a, b = (x, y)`, which allocates a tuple and loses
viper's types. The formatter adds those parentheses to a long line, so split such a line instead.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, TypeVar

    T = TypeVar("T")
    ptr32 = Any
else:

    def ptr32(buffer: "T") -> "T":
        return buffer


def const(value: "T") -> "T":
    return value


class micropython:
    viper = native = staticmethod(const)
