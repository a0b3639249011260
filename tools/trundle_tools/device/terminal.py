"""Terminal input and output while connected to a board."""

import codecs
import contextlib
import sys
from collections.abc import Callable, Iterator

from mpremote.console import Console

from trundle_tools.device.signals import treat_signals_as_interrupt


def is_interactive() -> bool:
    return sys.stdin.isatty() and sys.stdout.isatty()


@contextlib.contextmanager
def open_raw_keyboard() -> Iterator[Callable[[], bytes]]:
    """Enter raw mode, and yield a non-blocking function that returns pending keys, including
    Ctrl-C.

    Until the terminal is restored, a newline must be written as CR LF.
    """
    console = Console()

    def read_keys() -> bytes:
        keys = b""
        try:
            while key := console.readchar():
                keys += key
        except OSError:
            key = b""
        if key is not None:  # the terminal was closed
            raise KeyboardInterrupt
        return keys

    with treat_signals_as_interrupt():
        try:
            console.enter()
            yield read_keys
        finally:
            # Suppress termios.error if the terminal was closed.
            with contextlib.suppress(Exception):
                console.exit()


class Screen:
    """Prints a board's output incrementally, even if a UTF-8 character is split across reads."""

    def __init__(self) -> None:
        self._decoder = codecs.getincrementaldecoder("utf-8")(errors="replace")
        self._keep_carriage_returns = sys.stdout.isatty()

    def write_bytes(self, data: bytes) -> None:
        text = self._decoder.decode(data if self._keep_carriage_returns else data.replace(b"\r", b""))
        encoding = sys.stdout.encoding
        print(text.encode(encoding, "replace").decode(encoding), end="", flush=True)
