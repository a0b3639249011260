"""The program's stdin while the heartbeat monitor reads the console: keys without heartbeats."""

import builtins
import io
import sys
import time

from trundle.compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_CAPACITY = const(512)
_POLL_MS = const(10)
_IOCTL_POLL = const(3)
_READABLE = const(1)
_ESCAPE = const(27)
_RETURN = const(13)
_NEW_LINE = const(10)
_BACKSPACE_KEYS = const((8, 127))
_UTF8_LEAD_BYTES = const((0xC0, 0xE0, 0xF0))


class KeyBuffer(io.IOBase):
    """Replaces `sys.stdin.buffer`. The tick writes to this ring buffer, and the program reads it."""

    def __init__(self, raise_interrupt: "Callable[[], None]") -> None:
        self._raise_interrupt = raise_interrupt
        self._ring = bytearray(_CAPACITY)
        self._head = self._tail = 0
        self.has_reader = False

    def put_key(self, key: int) -> None:
        next_head = (self._head + 1) % _CAPACITY
        if next_head != self._tail:
            self._ring[self._head] = key
            self._head = next_head

    def clear_keys(self) -> None:
        self._tail = self._head

    def has_key(self) -> bool:
        return self._tail != self._head

    def wait_for_key(self) -> int:
        """Blocks until a key is available, and returns it."""
        try:
            self.has_reader = True
            while not self.has_key():
                self._raise_interrupt()
                time.sleep_ms(_POLL_MS)
        finally:
            self.has_reader = False
        key = self._ring[self._tail]
        self._tail = (self._tail + 1) % _CAPACITY
        return key

    def ioctl(self, request: int, flags: int) -> int:
        return flags & _READABLE if request == _IOCTL_POLL and self.has_key() else 0

    def readinto(self, buffer: bytearray, size: int = _CAPACITY) -> int:
        size = min(size, len(buffer))
        for i in range(size):
            buffer[i] = self.wait_for_key()
        return size

    def read(self, size: int) -> bytes:
        return bytes(self.wait_for_key() for _ in range(size))

    def readline(self) -> bytes:  # type: ignore[override,unused-ignore]
        line = b""
        while not line.endswith(b"\n"):
            line += self.read(1)
        return line


class Keyboard(io.IOBase):
    """Replaces `sys.stdin` and `input`, between `replace_stdin` and `restore_stdin`."""

    def __init__(self, keys: KeyBuffer) -> None:
        self.buffer, self.ioctl, self.readinto = keys, keys.ioctl, keys.readinto
        self._originals: tuple[Any, Any] = (builtins.input, sys.stdin)
        self._sys_proxy = _SysProxy()

    def replace_stdin(self) -> None:
        builtins.input = self.input
        self._set_stdin(self, self._sys_proxy)

    def restore_stdin(self) -> None:
        builtins.input = self._originals[0]
        self._set_stdin(self._originals[1], sys)

    def _set_stdin(self, stdin: "Any", module: "Any") -> None:
        try:
            sys.stdin = stdin
        # MicroPython's `sys` is in ROM, but `import` checks `sys.modules` first.
        except AttributeError:
            self._sys_proxy.stdin = stdin
            sys.modules["sys"] = module

    def read(self, size: int) -> str:
        """Read `size` characters, each of up to four UTF-8 bytes."""
        data = b""
        for _ in range(size):
            first_byte = self.buffer.read(1)
            data += first_byte + self.buffer.read(sum(first_byte[0] >= lead_byte for lead_byte in _UTF8_LEAD_BYTES))
        return data.replace(b"\r", b"\n").decode()

    def readline(self) -> str:  # type: ignore[override,unused-ignore]
        line = ""
        while not line.endswith("\n"):
            line += self.read(1)
        return line

    def input(self, prompt: object = "") -> str:
        """Accepts only ASCII, like MicroPython's `input`. The only editing key is backspace."""
        print(prompt, end="")
        line, wait_for_key = "", self.buffer.wait_for_key
        while (key := wait_for_key()) not in (_RETURN, _NEW_LINE):
            if key == _ESCAPE and wait_for_key() in (ord("["), ord("O")):
                while wait_for_key() < ord("@"):  # skip an escape sequence, such as an arrow key
                    pass
            elif key in _BACKSPACE_KEYS:
                print("\b \b" if line else "", end="")
                line = line[:-1]
            elif ord(" ") <= key <= ord("~"):
                print(chr(key), end="")
                line += chr(key)
        print()
        return line


class _SysProxy:
    stdin: "Any"

    def __getattr__(self, name: str) -> object:
        return getattr(sys, name)
