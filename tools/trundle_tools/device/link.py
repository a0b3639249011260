"""A connection to a board's REPL, through mpremote. Leaving `connect` stops the robot."""

import ast
import contextlib
import io
import re
import secrets
import struct
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from mpremote.transport import TransportError
from mpremote.transport_serial import SerialTransport
from serial import protocol_handler_packages

from trundle_tools.device.ports import diagnose_open_failure, find_port
from trundle_tools.device.signals import ignore_signals, treat_signals_as_interrupt
from trundle_tools.errors import UserError
from trundle_tools.wifi.protocol_wifi import ConnectionReplaced

_CTRL_A, CTRL_C, CTRL_D = b"\x01", b"\x03", b"\x04"
POLL_INTERVAL_S = 0.005
_MAX_ATTEMPTS, _ATTEMPT_TIMEOUT_S = 8, 2.0
_BOOT_TIMEOUT_S = 20.0
# Long enough for a slow emulated chip. An unplugged board is detected without this timeout.
_REPLY_TIMEOUT_S = 120.0
_RAW_BANNER = b"raw REPL; CTRL-B to exit\r\n"
# Stops the robot without importing `trundle`, which may be absent, broken or another package.
STOP_CODE = "getattr(__import__('sys').modules.get('trundle'), 'stop', bool)()"
_DETACH_CODE = """\
getattr(__import__('sys').modules.get('trundle.link.heartbeat_monitor'), 'detach_monitor', bool)()
getattr(__import__('sys').modules.get('trundle.link.wifi'), 'release', bool)()"""


protocol_handler_packages.append("trundle_tools.wifi")


def _is_wifi(port: str) -> bool:
    return port.lower().startswith("wifi://")


def require_usb(port: str | None, command: str) -> None:
    if port and _is_wifi(port):
        raise UserError(f"`{command}` needs the USB cable: plug it in, and leave out --port")


class LinkError(UserError):
    """The board disconnected or stopped responding."""


class ReplacedError(LinkError):
    """Another client took over the connection. Reconnecting would disconnect that client."""


class BoardError(UserError):
    """Code raised an exception on the board."""

    def __init__(self, traceback: str) -> None:
        super().__init__(f"the board reported {extract_exception(traceback)}")
        self.traceback = traceback


def extract_exception(traceback: str) -> str:
    """Return the exception type and message in `traceback`, which may span several lines."""
    return re.sub(r"^(Traceback \(|  File ).*\n", "", traceback, flags=re.MULTILINE).strip()


class Link:
    """A raw REPL connection. Between calls, the board waits at the raw prompt."""

    def __init__(self, port: str) -> None:
        self.port, self.by_wifi = port, _is_wifi(port)
        self._send_lock = threading.Lock()
        try:
            self._transport = SerialTransport(port)
        except TransportError:
            raise diagnose_open_failure(port) from None
        except UserError:
            raise
        except ValueError as error:
            raise UserError(f"cannot use {port} as a serial port: {error}") from None
        # By default mpremote has no timeout, and it blocks on a pseudo-terminal.
        self._transport.serial.timeout = _REPLY_TIMEOUT_S
        self._transport.serial.write_timeout = _BOOT_TIMEOUT_S
        self._transport.is_pty = False
        # TCP has its own flow control, and raw-paste mode's would cost several round trips.
        self._transport.use_raw_paste = not self.by_wifi

    @contextlib.contextmanager
    def _use_transport(self) -> Iterator[Any]:
        # mpremote prints raw bytes to stdout on a protocol error.
        with self._use_serial(), contextlib.redirect_stdout(io.StringIO()):
            yield self._transport

    @contextlib.contextmanager
    def _use_serial(self) -> Iterator[Any]:
        try:
            yield self._transport.serial
        except ConnectionReplaced:
            raise ReplacedError(
                f"the board on {self.port} has hung up: another `trundle` command has taken over, "
                "or a program has reset the board"
            ) from None
        except (OSError, TransportError, struct.error) as error:
            raise LinkError(
                f"lost contact with the board on {self.port} ({error}): check its "
                + ("power, and that it is in range" if self.by_wifi else "cable and power")
            ) from None

    def send_bytes(self, data: bytes) -> None:
        """Write `data` to the board. Any thread may call this while code is running."""
        with self._send_lock, self._use_serial() as serial:
            if self.by_wifi and data == CTRL_D:
                serial.expect_reset()
            serial.write(data)

    def receive_bytes(self) -> bytes:
        """Return the bytes already received, without blocking."""
        data = b""
        with self._use_serial() as serial:
            while len(data) < 4096 and (available_bytes := serial.in_waiting):
                data += serial.read(available_bytes)
        return data

    def interrupt_program(self) -> None:
        """Bring the board to the raw prompt from any state."""
        # Retry, because MicroPython discards a Ctrl-C that arrives during a callback.
        for _ in range(_MAX_ATTEMPTS):
            with self._use_transport() as transport, contextlib.suppress(TransportError):
                # mpremote first sends a carriage return, which would run a partly typed line.
                transport.serial.write(CTRL_C)
                transport.enter_raw_repl(soft_reset=False, timeout_overall=_ATTEMPT_TIMEOUT_S)
                # Replies to earlier attempts may still arrive, so synchronize on a random token.
                token = secrets.token_hex(4).encode()
                transport.serial.write(b"print(end='%s')" % token + CTRL_D)
                if self._skip_to_marker(token + CTRL_D + CTRL_D, _ATTEMPT_TIMEOUT_S):
                    return
        raise LinkError(
            f"MicroPython does not answer on {self.port}: press the board's reset button and try "
            "again. If it has no MicroPython yet, get it from micropython.org/download"
        )

    def _skip_to_marker(self, marker: bytes, timeout_s: float) -> bool:
        with self._use_transport() as transport:
            data = transport.read_until(1, marker, timeout=timeout_s, timeout_overall=timeout_s)
        return bool(data.endswith(marker))

    def stop_robot(self) -> None:
        self.interrupt_program()
        try:
            self.execute_code(f"{STOP_CODE}\n{_DETACH_CODE}")
        # After a broken install or a full heap, reset so that boot.py turns the motors off.
        except BoardError:
            self.soft_reset()

    def soft_reset(self) -> None:
        """Restart the interpreter. This runs boot.py and skips main.py."""
        self.send_bytes(CTRL_D)
        # The reset drops the connection, so the board's restart messages are lost.
        if self.by_wifi:
            self._transport.serial.wait_for_reset()
            self.send_bytes(_CTRL_A)  # the board replies after boot.py returns
            self._skip_to_marker(_RAW_BANNER, _BOOT_TIMEOUT_S)
            self.interrupt_program()
        elif not (
            self._skip_to_marker(b"soft reboot\r\n", _BOOT_TIMEOUT_S)
            and self._skip_to_marker(_RAW_BANNER, _BOOT_TIMEOUT_S)
        ):
            self.interrupt_program()  # the user's boot.py may never return

    def start_code(self, code: str) -> None:
        """Start `code` on the board. `stream_output` reads its output."""
        with self._use_transport() as transport:
            transport.exec_raw_no_follow(code)

    def stream_output(self, on_output: Callable[[bytes], object], on_poll: Callable[[], object]) -> str:
        """Pass the running code's output to `on_output` until it ends, with no timeout.

        `on_poll` is called after each read. Returns the traceback, or "" on success.
        """
        terminator_count = 0
        traceback = b""
        while terminator_count < 2:
            chunk, is_terminated = self._read_until_ctrl_d()
            if terminator_count:
                traceback += chunk
            elif chunk:
                on_output(chunk)
            terminator_count += is_terminated
            on_poll()
            if not chunk and not is_terminated:
                time.sleep(POLL_INTERVAL_S)
        return _decode_output(traceback)

    def _read_until_ctrl_d(self) -> tuple[bytes, bool]:
        """Return the available bytes before the next Ctrl-D, and whether Ctrl-D was reached.

        Reads one byte at a time, because mpremote must read the prompt that follows.
        """
        data = bytearray()
        with self._use_serial() as serial:
            while len(data) < 4096 and serial.in_waiting:
                byte = serial.read(1)
                if byte == CTRL_D:
                    return bytes(data), True
                data += byte
        return bytes(data), False

    def execute_code(self, code: str) -> str:
        """Run `code` and return its output. Raise BoardError if it raises an exception."""
        output = bytearray()
        deadline_s = time.monotonic() + _REPLY_TIMEOUT_S

        def check_deadline() -> None:
            if time.monotonic() > deadline_s:
                raise LinkError(f"the board on {self.port} stopped answering: reset it")

        self.start_code(code)
        if traceback := self.stream_output(output.extend, check_deadline):
            raise BoardError(traceback)
        return _decode_output(output)

    def evaluate_expression(self, expression: str) -> Any:
        """Return the value of `expression`, whose repr must be a literal. Ignore other output."""
        output = self.execute_code(f"print('\\x1e%r\\x1e' % (({expression}),))")
        try:
            return ast.literal_eval(output.split("\x1e")[1])
        except (IndexError, SyntaxError, ValueError):
            raise LinkError(f"garbled reply from {self.port}: {output[:80]!r}") from None

    def leave_raw_repl(self) -> None:
        with self._use_transport() as transport:
            transport.exit_raw_repl()

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._transport.close()
        self._transport.serial.close()


def _decode_output(data: bytes | bytearray) -> str:
    return data.decode(errors="replace").replace("\r\n", "\n")


@contextlib.contextmanager
def connect(port: str | None) -> Iterator[Link]:
    """Yield a link at the raw prompt. The robot is stopped on entry and on every exit path."""
    with treat_signals_as_interrupt(), contextlib.closing(Link(port or find_port())) as link:
        link.stop_robot()
        try:
            yield link
        except LinkError:
            with contextlib.suppress(LinkError):
                link.send_bytes(CTRL_C)
            raise
        except BaseException:
            try:
                _stop_and_leave_repl(link)
            except UserError as error:
                print(f"Could not make sure that the robot stopped: {error}", file=sys.stderr)
            raise
        _stop_and_leave_repl(link)


def _stop_and_leave_repl(link: Link) -> None:
    with ignore_signals():
        link.stop_robot()
        link.leave_raw_repl()
