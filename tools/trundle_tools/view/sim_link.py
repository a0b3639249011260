"""A `Link` to a simulated board.

The board runs in a subprocess, because a simulation replaces `time` and `asyncio`, and a program
may never end. It communicates through pipes, which other processes cannot open.
"""

import contextlib
import json
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from trundle_tools.device.link import CTRL_D, Link, LinkError
from trundle_tools.device.signals import treat_signals_as_interrupt
from trundle_tools.sim.floor import Segment

_EXITED_MESSAGE = "the simulator ended"
_MAX_QUEUED_CHUNKS = 4  # a bounded queue blocks a program that floods its output, as on a board
_MAX_BYTES_PER_S = 400_000  # an output rate at which the page still responds to Stop


class SimLink(Link):
    def __init__(self, setup: dict[str, Any]) -> None:
        self.port = "the simulator"
        encoded = json.dumps(setup).encode()  # a map's walls would not fit on a command line
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "trundle_tools.view.sim_board", str(len(encoded))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,  # do not receive the terminal's Ctrl-C
        )
        self._chunks: queue.Queue[bytes] = queue.Queue(_MAX_QUEUED_CHUNKS)
        self._unread = b""
        threading.Thread(target=self._read_stdout, daemon=True).start()
        self.send_bytes(encoded)

    def _read_stdout(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            while chunk := pipe.read(4096):
                self._chunks.put(chunk)
                time.sleep(len(chunk) / _MAX_BYTES_PER_S)
        self._chunks.put(b"")

    def send_bytes(self, data: bytes) -> None:
        assert self._process.stdin
        try:
            while data:
                data = data[self._process.stdin.write(data) :]
        except OSError:
            raise LinkError(_EXITED_MESSAGE) from None

    def start_code(self, code: str) -> None:
        self.send_bytes(b"\x01" + code.encode() + CTRL_D)

    def _read_until_ctrl_d(self) -> tuple[bytes, bool]:
        if not self._unread and not self._chunks.empty():
            self._unread = self._chunks.get()
            if not self._unread:
                raise LinkError(_EXITED_MESSAGE)
        data, terminator, self._unread = self._unread.partition(CTRL_D)
        return data, bool(terminator)

    def soft_reset(self) -> None:
        """Do nothing: the process has just started, so its interpreter is already new."""

    def close(self) -> None:
        assert self._process.stdin
        self._process.stdin.close()
        try:
            self._process.wait(3)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


@contextlib.contextmanager
def connect_simulator(
    config: dict[str, Any], physics: bool, import_directory: Path, walls: Sequence[Segment] = ()
) -> Iterator[Link]:
    """Yield a link to a new simulator, whose programs can import from `import_directory`."""
    setup = {"config": config, "physics": physics, "import_directory": str(import_directory.resolve()), "walls": walls}
    with treat_signals_as_interrupt(), contextlib.closing(SimLink(setup)) as link:
        yield link
