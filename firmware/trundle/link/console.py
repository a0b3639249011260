"""Detects a Ctrl-C raised outside Trundle's code, by monitoring the console output.

There are two indications: a KeyboardInterrupt traceback, and at an empty prompt, a newline written
by the REPL itself. The newline for Enter comes from the line editor, at a greater stack depth.
"""

import io

from micropython import stack_use

from trundle.compat import const
from trundle.core.critical_section import do_nothing
from trundle.hal.runtime import Runtime

# The friendly REPL's prompt, the raw REPL's end marker, and the banner that follows the newline of
# a Ctrl-A (which must not count as a Ctrl-C).
_PROMPTS = const((b">>> ", b"\x04", b"raw REPL; CTRL-B to exit\r\n"))


class Console(io.IOBase):
    """The stream methods have no branches, because a Ctrl-C raised inside them would be lost.

    Native code would also prevent that, but an ESP32 prints after freeing native code in a soft
    reset.
    """

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        # `call_if` would allocate, in every write.
        self._halt_actions = (do_nothing, runtime.loop.halt_motion)
        # Collect at the prompt: REPL history allocated among garbage would fragment the heap.
        self._gc_actions = (do_nothing, runtime.collect_if_idle)
        self._prompt_depth = 0

    def write(self, data: bytes) -> int:
        stack_depth, is_prompt = stack_use(), data in _PROMPTS
        is_ctrl_c = (data == b"KeyboardInterrupt") | (data == b"\r\n") & (stack_depth < self._prompt_depth)
        self._prompt_depth = stack_depth * is_prompt
        # A prompt means that the program has ended, so it clears `interrupted`.
        self._runtime.interrupted = (self._runtime.interrupted | is_ctrl_c) > is_prompt
        self._halt_actions[is_ctrl_c]()
        self._gc_actions[data == b">>> "]()
        return len(data)

    def ioctl(self, _request: int, _argument: int) -> int:
        return 0

    def readinto(self, _buffer: bytearray) -> None:
        return None
