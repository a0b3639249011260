"""An ESP32's console UART, on which printing blocks while the FIFO is full."""

import builtins
import io
import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from trundle_tools.sim.fakes.machine import Peripheral

_BYTE_US = 10 * 1e6 / 115_200  # 10 bits per byte, including start and stop bits
_FIFO_BYTES = 128
_real_print = print


class ConsoleUart:
    def __init__(self) -> None:
        self._simulation_thread: threading.Thread | None = None
        self._fifo_empty_us = 0.0  # time at which the last byte finishes transmitting
        self._blocked_until_us = 0

    @contextmanager
    def wrap_stdout(self) -> Iterator[None]:
        """Apply UART timing to the current `sys.stdout` within the context, which may be nested."""
        stream, previous_thread, outer_print = sys.stdout, self._simulation_thread, builtins.print
        timed_stream: Any = stream if isinstance(stream, _TimedStream) else _TimedStream(stream, self)
        sys.stdout, self._simulation_thread = timed_stream, threading.current_thread()
        vars(builtins)["print"] = _print_atomically
        try:
            yield
        finally:
            vars(builtins)["print"], self._simulation_thread = outer_print, previous_thread
            if sys.stdout is timed_stream:  # pytest restores its own stream between test phases
                sys.stdout = stream

    def transmit_bytes(self, byte_count: int) -> None:
        if threading.current_thread() is not self._simulation_thread:
            return
        chip = Peripheral.running
        now_us = chip.onboard.now_us
        # The program is blocked, so this output is from a host-side observer.
        if now_us < self._blocked_until_us:
            return
        self._fifo_empty_us = max(self._fifo_empty_us, now_us) + byte_count * _BYTE_US
        wait_us = math.ceil(self._fifo_empty_us - _FIFO_BYTES * _BYTE_US - now_us)
        if byte_count and wait_us > 0:
            self._blocked_until_us = now_us + wait_us
            chip.run_blocking_call(wait_us)


class _TimedStream:
    def __init__(self, stream: Any, uart: ConsoleUart) -> None:
        self._stream, self._uart = stream, uart

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._stream, name)
        return _TimedStream(attribute, self._uart) if name == "buffer" else attribute

    def write(self, data: Any) -> Any:
        written = self._stream.write(data)
        if isinstance(data, str):
            data = data.replace("\n", "\r\n").encode(errors="replace")
        self._uart.transmit_bytes(memoryview(data).nbytes)
        return written


def _print_atomically(*values: object, file: Any = None, flush: bool = False, **format_options: Any) -> None:
    """Print in a single write, because a board runs no callback between the values of a `print`."""
    _real_print(*values, file=(text := io.StringIO()), **format_options)
    _real_print(text.getvalue(), end="", file=file, flush=flush)
