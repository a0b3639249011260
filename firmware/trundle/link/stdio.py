"""Non-blocking access to the console's bytes."""

import select
import sys

from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Any


class Stdio:
    """The console as a UART-like stream, with no echo and no newline translation."""

    def __init__(self, poll: "Any") -> None:
        """`poll` is a new `select.poll()`, passed in as the simulator fakes it only for Wi-Fi."""
        self._poll = poll
        self._poll.register(sys.stdin, select.POLLIN)

    def any(self) -> int:
        """1 if a byte is waiting, else 0: stdin does not report a count."""
        for _ in self._poll.ipoll(0):
            return 1
        return 0

    def readinto(self, buffer: bytearray) -> "int | None":
        return sys.stdin.buffer.readinto(buffer)  # type: ignore[union-attr,no-any-return,unused-ignore]

    def read(self, size: int) -> bytes:
        return sys.stdin.buffer.read(size)

    def write(self, data: bytes) -> None:
        sys.stdout.buffer.write(data)
