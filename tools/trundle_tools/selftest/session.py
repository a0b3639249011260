"""A connection that loads probes into the board's RAM, and survives the board's resets."""

import contextlib
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from trundle_tools.device.bundle import fold_firmware_source
from trundle_tools.device.link import CTRL_C, POLL_INTERVAL_S, Link, LinkError, connect
from trundle_tools.device.program import start_robot
from trundle_tools.device.signals import ignore_signals
from trundle_tools.device.stripping import strip_source
from trundle_tools.errors import UserError, print_warning

PROBE_DIRECTORY = Path(__file__).with_name("on_chip")
_NAMESPACE = "_selftest"
_OUTPUT_TIMEOUT_S = 10.0  # longer than any probe runs
_RECONNECT_TIMEOUT_S = 20.0
_RETRY_INTERVAL_S = 0.5
_READY_MARKER = "<ready>"
_MAKE_SAFE = "import trundle.hal.safe\ntrundle.hal.safe.make_safe()"


def read_probe_source(name: str) -> str:
    """The source of probe `name`, with constants folded and comments and docstrings removed."""
    path = PROBE_DIRECTORY / f"{name}.py"
    return strip_source(fold_firmware_source(path.read_text("utf-8"), path.name))


def format_call(function: str, *arguments: object) -> str:
    return f"{_NAMESPACE}[{function!r}](*{arguments!r})"


class Session:
    """`may_reset` is False until the user has agreed to motion and resets."""

    link: Link

    def __init__(self, port: str | None) -> None:
        self._port = port
        self._connection = contextlib.ExitStack()
        self._loaded_probes: set[str] = set()
        self._is_started = False
        self.is_connected = False
        self.may_reset = False

    def open_link(self) -> None:
        self.link = self._connection.enter_context(connect(self._port))
        self.is_connected = True

    def start_firmware(self) -> None:
        """Starts the firmware, after a soft reset if `may_reset`. Does nothing if already started."""
        if not self._is_started:
            if self.may_reset:
                self._reset_interpreter()
            start_robot(self.link)
            self.link.execute_code("trundle.stop()")  # control.hold may be set
            self._is_started = True

    def load_probes(self, *names: str) -> None:
        for name in names:
            if not self._loaded_probes:
                self.link.execute_code(f"{_NAMESPACE} = {{}}")
            if name not in self._loaded_probes:
                self.link.execute_code("__import__('gc').collect()")
                self.link.execute_code(f"exec({read_probe_source(name)!r}, {_NAMESPACE})")
                self._loaded_probes.add(name)

    def call_probe(self, function: str, *arguments: object) -> Any:
        return self.link.evaluate_expression(format_call(function, *arguments))

    def interrupt_probe(self, function: str, *arguments: object) -> str:
        """Sends Ctrl-C once the probe prints its extra, last argument. Returns any traceback."""
        output = bytearray()
        deadline_s = time.monotonic() + _OUTPUT_TIMEOUT_S

        def interrupt_when_ready() -> None:
            if _READY_MARKER.encode() in output:
                output.clear()
                self.link.send_bytes(CTRL_C)
            elif time.monotonic() > deadline_s:
                raise LinkError(f"{function} did not end within {_OUTPUT_TIMEOUT_S:g} s")

        self.link.start_code(format_call(function, *arguments, _READY_MARKER))
        return self.link.stream_output(output.extend, interrupt_when_ready)

    def wait_for_output(self, pattern: bytes) -> re.Match[bytes] | None:
        """None if the board resets or stays silent. Call `resynchronize_link` afterwards."""
        output = b""
        deadline_s = time.monotonic() + _OUTPUT_TIMEOUT_S
        next_return_s = time.monotonic() + _RETRY_INTERVAL_S
        with contextlib.suppress(LinkError):  # a reset removes a native USB port
            while time.monotonic() < deadline_s and b">>> " not in output:
                output += self.link.receive_bytes()
                if match := re.search(pattern, output):
                    return match
                if time.monotonic() > next_return_s:
                    self.link.send_bytes(b"\r")  # only a board that has reset answers with a prompt
                    next_return_s += _RETRY_INTERVAL_S
                time.sleep(POLL_INTERVAL_S)
        return None

    def resynchronize_link(self) -> None:
        """Reach the raw prompt with the robot stopped, reopening the port if necessary."""
        try:
            self.link.stop_robot()
        except LinkError:
            self._reconnect_link()
        if not self.link.evaluate_expression(f"{_NAMESPACE!r} in globals()"):
            self._clear_board_state()

    def _reconnect_link(self) -> None:
        self.is_connected = False
        with contextlib.suppress(LinkError):
            self._connection.close()
        deadline_s = time.monotonic() + _RECONNECT_TIMEOUT_S
        while not self.is_connected:
            time.sleep(_RETRY_INTERVAL_S)
            try:
                self.open_link()
            except UserError as error:
                if time.monotonic() > deadline_s:
                    raise LinkError(f"the board did not reconnect: {error}") from None

    def recover_session(self) -> None:
        """After a failed measurement, makes the next measurement reload firmware and probes."""
        self.resynchronize_link()
        self._clear_board_state()

    def _clear_board_state(self) -> None:
        self._is_started = False
        self._loaded_probes.clear()

    def _reset_interpreter(self) -> None:
        self.link.execute_code(_MAKE_SAFE)  # boot.py may lack this call
        self.link.soft_reset()
        self._clear_board_state()

    def close(self) -> None:
        """Turns the motors off, and removes the probes and their settings."""
        try:
            with self._connection, ignore_signals():
                if not self.is_connected:
                    raise LinkError("the board is not connected")
                self.resynchronize_link()
                if self.may_reset:
                    self._reset_interpreter()
                else:
                    self.link.execute_code(f"globals().pop({_NAMESPACE!r}, None)")
        except UserError as error:
            print_warning(f"could not confirm that the motors are off, so switch the battery off: {error}")


@contextlib.contextmanager
def open_session(port: str | None) -> Iterator[Session]:
    session = Session(port)
    session.open_link()
    try:
        yield session
    finally:
        session.close()
