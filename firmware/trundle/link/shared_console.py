"""Shares `os.dupterm`'s single slot between `Console` and the stream that was there before."""

import io

from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Any

    from trundle.link.console import Console


class SharedConsole(io.IOBase):
    def __init__(self, console: "Console", other_stream: "Any") -> None:
        self._console, self._other_stream = console, other_stream

    def write(self, data: bytes) -> "Any":
        self._console.write(data)
        return self._other_stream.write(data)

    def readinto(self, buffer: bytearray) -> "Any":
        return self._other_stream.readinto(buffer)

    def ioctl(self, request: int, argument: int) -> "Any":
        return self._other_stream.ioctl(request, argument)
