"""Serves the emulated Pico's USB serial port on a loopback socket, for clients like mpremote."""

import select
import socket
import time
from collections.abc import Callable

from emulator.pico import Pico

_SLICE_S = 0.001


class Bridge:
    """One client at a time. The chip runs only inside `serve_until`, so there are no threads."""

    def __init__(self, pico: Pico) -> None:
        self._pico = pico
        self._server = socket.create_server(("127.0.0.1", 0))
        self._client: socket.socket | None = None
        self.url = f"socket://127.0.0.1:{self._server.getsockname()[1]}"

    def serve_until(self, is_done: Callable[[], object], timeout_s: float = 900) -> None:
        """Run the chip until `is_done()` is true. `timeout_s` is in real time."""
        end_s = time.monotonic() + timeout_s
        while not is_done():
            if time.monotonic() > end_s:
                raise TimeoutError(f"still waiting after {timeout_s} s")
            started_s = time.monotonic()
            self._pico.run_for(_SLICE_S)
            # A sleeping chip skips ahead. Limit it to real time, or its timeouts would expire
            # before the client responds.
            self._exchange_data(max(0, started_s + _SLICE_S - time.monotonic()))

    def _exchange_data(self, wait_s: float) -> None:
        ready = select.select([self._client or self._server], [], [], wait_s)[0]
        if self._client is None:
            if ready:
                self._client = self._server.accept()[0]
                self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return
        try:
            if ready:
                data = self._client.recv(4096)
                if not data:
                    raise ConnectionResetError
                self._pico.send_bytes(data)
            self._client.sendall(self._pico.output)
            self._pico.output.clear()
        except ConnectionError:
            self._client.close()
            self._client = None

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._server.close()
