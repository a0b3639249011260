"""`wifi://HOST[:PORT]` as a serial port. pyserial finds this module, and its class, by name."""

import hmac
import select
import socket
import threading
import time
from urllib.parse import urlsplit

from trundle.link.wifi_protocol import PORT, PROOF_BYTES
from trundle_tools.errors import UserError
from trundle_tools.wifi.channel import GREETING_BYTES, KEEPALIVE_INTERVAL_S, Channel, answer_greeting
from trundle_tools.wifi.keys import load_key

RECEIVE_TIMEOUT_S = 10.0  # the board sends a frame at least twice a second
CONNECT_TIMEOUT_S = 12.0  # a board takes up to 10 s to free connections left by other clients
_RETRY_INTERVAL_S = 0.3
# A close within this time of the last frame means a takeover, not a power or network loss.
RESPONSIVE_S = 2.0
_RESTART_MESSAGE = (
    b"\r\nThe board has restarted, and what it printed first is lost: `import main` shows an error"
    b" in main.py. Press Enter for a prompt.\r\n"
)


class ConnectionReplaced(OSError):
    """The board closed a working connection, because another client replaced it."""


def _parse_address(url: str) -> tuple[str, int]:
    try:
        url_parts = urlsplit(url)
        if url_parts.hostname and url_parts.hostname.encode("idna") and not url_parts.path.strip("/"):
            return url_parts.hostname, url_parts.port or PORT
    except ValueError:
        pass
    raise UserError(f"{url} is not an address: give wifi://HOST, as `trundle wifi` printed it")


def _read_exact_bytes(connection: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (chunk := connection.recv(size - len(data))):
            raise ConnectionResetError("the board hung up: it is busy, or has another key")
        data += chunk
    return data


def _open_authenticated(url: str) -> socket.socket:
    connection = socket.create_connection(_parse_address(url), CONNECT_TIMEOUT_S / 3)
    try:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        reply, expected_proof = answer_greeting(_read_exact_bytes(connection, GREETING_BYTES), load_key)
        connection.sendall(reply)
        if not hmac.compare_digest(_read_exact_bytes(connection, PROOF_BYTES), expected_proof):
            raise UserError(f"what answers at {url} does not hold your board's key")
    except BaseException:
        connection.close()
        raise
    return connection


def _connect_with_retries(url: str) -> socket.socket:
    deadline_s = time.monotonic() + CONNECT_TIMEOUT_S
    while True:
        try:
            return _open_authenticated(url)
        except OSError as error:
            if time.monotonic() > deadline_s or isinstance(error, socket.gaierror):
                raise UserError(
                    f"cannot reach the board at {url} ({error.strerror or error}). Is it switched "
                    "on, and on this computer's network? `trundle wifi NETWORK` sets it up afresh, "
                    "with a new key, and gives its address"
                ) from None
        threading.Event().wait(_RETRY_INTERVAL_S)


class Serial:
    """The subset of pyserial's `Serial` that mpremote uses. A thread sends the keepalives."""

    def __init__(self, _port: None, **_settings: object) -> None:
        self.port, self.timeout = "", RECEIVE_TIMEOUT_S
        self._condition = threading.Condition()  # guards all the attributes below
        self._connection: socket.socket | None = None
        self._output, self._channel = bytearray(), Channel()
        self._failure: OSError | None = OSError("it is not open")
        self._reset_deadline_s = self._last_receive_s = 0.0

    def isOpen(self) -> bool:
        return self._failure is None

    def open(self) -> None:
        self._connection, self._failure = _connect_with_retries(self.port), None
        self._thread = threading.Thread(target=self._run_io_thread, daemon=True)
        self._thread.start()

    def close(self) -> None:
        with self._condition:
            self._failure = self._failure or OSError("it is closed")
        self._thread.join(1)

    def inWaiting(self) -> int:
        with self._condition:
            if self._failure and not self._output:
                raise self._failure
            return len(self._output)

    in_waiting = property(inWaiting)

    def read(self, size: int = 1) -> bytes:
        with self._condition:
            self._condition.wait_for(lambda: self._failure or len(self._output) >= size, self.timeout)
            data = bytes(self._output[: min(size, self.inWaiting())])
            del self._output[:size]
            return data

    def write(self, data: bytes) -> None:
        with self._condition:
            if self._failure:
                raise self._failure
            self._channel.queue_keys(data)
            if self._connection:  # otherwise the board is restarting, and the keys stay queued
                self._send_pending(self._connection)

    def _send_pending(self, connection: socket.socket) -> None:
        if data := self._channel.pop_outgoing():
            self._next_keepalive_s = time.monotonic() + KEEPALIVE_INTERVAL_S
            connection.sendall(data)

    def expect_reset(self) -> None:
        """A soft reset closes the connection. Reconnect if it closes within `RECEIVE_TIMEOUT_S`."""
        self._reset_deadline_s = time.monotonic() + RECEIVE_TIMEOUT_S

    def wait_for_reset(self) -> None:
        with self._condition:
            self._condition.wait_for(
                lambda: self._failure or _RESTART_MESSAGE in self._output, RECEIVE_TIMEOUT_S + 2 * CONNECT_TIMEOUT_S
            )

    def _run_io_thread(self) -> None:
        try:
            while self._connection:
                with self._connection:
                    self._exchange_data(self._connection)
                    with self._condition:
                        self._connection, self._channel = None, Channel()
                if not self._failure:
                    self._reconnect_after_reset()
        except (OSError, UserError) as error:
            with self._condition:
                self._failure = error if isinstance(error, OSError) else OSError(error)
                self._condition.notify_all()

    def _reconnect_after_reset(self) -> None:
        if time.monotonic() > self._reset_deadline_s:
            was_responsive = time.monotonic() < self._last_receive_s + RESPONSIVE_S
            raise (ConnectionReplaced if was_responsive else OSError("it has been reset, or has given up waiting"))
        connection = _connect_with_retries(self.port)
        with self._condition:
            self._connection, self._reset_deadline_s = connection, 0
            # Motion started by main.py then depends on this connection.
            self._channel.take_control()
            self._output += _RESTART_MESSAGE
            self._condition.notify_all()

    def _exchange_data(self, connection: socket.socket) -> None:
        """Exchange data until either side closes `connection`."""
        self._last_receive_s = self._next_keepalive_s = time.monotonic()
        while not self._failure:
            ready = select.select([connection], [], [], max(0, self._next_keepalive_s - time.monotonic()))[0]
            with self._condition:
                try:
                    if ready:
                        if not (data := connection.recv(4096)):
                            return
                        self._last_receive_s = time.monotonic()
                        self._output += self._channel.decode_frames(data)
                        self._condition.notify_all()
                    if time.monotonic() >= self._next_keepalive_s:
                        self._channel.queue_keepalive()
                    self._send_pending(connection)
                except ConnectionError:
                    return
            if time.monotonic() > self._last_receive_s + RECEIVE_TIMEOUT_S:
                raise OSError(f"it has been silent for {RECEIVE_TIMEOUT_S:g} s")
