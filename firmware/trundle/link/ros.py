"""The serial protocol of ros_arduino_bridge, which ROS 2's diffdrive_arduino uses.

Serving allocates nothing, so it triggers no garbage collection: requests and replies each have one
buffer, and numbers are integers in thousandths.
"""

import select
import time

from trundle.compat import TYPE_CHECKING, const
from trundle.core.tick import TOTAL, subtract_totals
from trundle.link.ros_text import CountFormatter, Request
from trundle.link.stdio import Stdio
from trundle.motion.arguments import check_number
from trundle.motion.drivetrain import Drivetrain
from trundle.motion.heading_bypass import HeadingBypass
from trundle.motion.velocity import Velocity

if TYPE_CHECKING:
    from typing import Protocol

    class Stream(Protocol):
        """The `machine.UART` methods that serving needs. An optional `readinto` avoids allocation."""

        def any(self) -> int: ...
        def read(self, size: int) -> bytes | None: ...
        def write(self, data: bytes) -> object: ...


_FRAMES_PER_S = const(30)
_TIMEOUT_S = const(2)
_FULL_DUTY = const(255000)
_OK, _INVALID = b"OK\r\n", b"Invalid Command\r\n"
_BAUD = const(98)  # b
_ENCODERS = const(101)  # e
_MOTORS = const(109)  # m
_RAW_DUTY = const(111)  # o
_RESET = const(114)  # r
_GAINS = const(117)  # u


def serve_requests(drivetrain: Drivetrain, velocity: Velocity, stream: "Stream | None", baud: int) -> None:
    bridge = Bridge(drivetrain, velocity, int(check_number("baud", baud, 300, 4000000, "bits a second")))
    if stream is None:
        stream = Stdio(select.poll())
    elif not hasattr(stream, "any"):
        raise TypeError(f"uart must be a machine.UART, not {stream!r}")
    with HeadingBypass(drivetrain):  # the host controls the heading, from the encoder counts
        _serve_forever(drivetrain, bridge, stream)


def _serve_forever(drivetrain: Drivetrain, bridge: "Bridge", stream: "Stream") -> None:
    readinto, byte = getattr(stream, "readinto", None), bytearray(1)
    try:
        while True:
            available_bytes, reply = stream.any(), None
            if not available_bytes:
                time.sleep_ms(1)
            elif not readinto:
                reply = bridge.receive_bytes(stream.read(available_bytes) or b"")
            elif readinto(byte):
                reply = bridge.receive_byte(byte[0])  # type: ignore[assignment]
            if reply:
                stream.write(reply)
            drivetrain.raise_interrupt()
    finally:
        drivetrain.runtime.stop_motors()


def _scale_thousandths(thousandths: int, factor: int) -> int:
    """`thousandths * factor / 1000`, rounded symmetrically about zero."""
    magnitude = abs(thousandths)
    magnitude = magnitude // 1000 * factor + (magnitude % 1000 * factor + 500) // 1000
    return -magnitude if thousandths < 0 else magnitude


class Bridge:
    """Converts request bytes to replies. Never prints: the host would parse that as zero counts."""

    def __init__(self, drivetrain: Drivetrain, velocity: Velocity, baud: int) -> None:
        self._drivetrain, self._velocity = drivetrain, velocity
        self._baud_reply = f"{baud}\r\n".encode()
        self._request, self._formatter = Request(), CountFormatter()
        self._last_counts = list(drivetrain.loop.state[TOTAL : TOTAL + 2])
        self._totals = [0, 0]
        self._faulted = False
        self._commanded_ms = time.ticks_ms()
        drivetrain.loop.fault_unreported = False

    def receive_bytes(self, data: bytes) -> bytes:
        return b"".join([bytes(self.receive_byte(byte)) for byte in data])

    def receive_byte(self, byte: int) -> "bytes | memoryview":
        """The reply if `byte` ends a request, or b"". The next reply may reuse the buffer."""
        return self._handle_request(self._request) if self._request.add_byte(byte) else b""

    def _handle_request(self, request: Request) -> "bytes | memoryview":
        command = request.read_command()
        if command == _GAINS:  # accepted and ignored: some hosts resend gains until they receive OK
            return _OK
        if command in (_MOTORS, _RAW_DUTY):
            left, right = request.read_thousandths(), request.read_thousandths()
            if left is None or right is None or not request.is_consumed():
                return _INVALID
            if command == _MOTORS:
                self._command_motors(
                    True, _scale_thousandths(left, _FRAMES_PER_S), _scale_thousandths(right, _FRAMES_PER_S)
                )
            elif max(abs(left), abs(right)) <= _FULL_DUTY:
                self._command_motors(False, _scale_thousandths(left, 257), _scale_thousandths(right, 257))
            else:
                return _INVALID
            return _OK
        if not request.is_consumed():
            return _INVALID
        totals = self._update_totals()
        if command == _ENCODERS:
            return self._formatter.format_counts(totals[0], totals[1])
        if command == _RESET:
            totals[0] = totals[1] = 0
            return _OK
        return self._baud_reply if command == _BAUD else _INVALID

    def _update_totals(self) -> "list[int]":
        state, last_counts, totals = self._drivetrain.loop.state, self._last_counts, self._totals
        # No branch between the reads, so both are from the same tick.
        left, right = state[TOTAL], state[TOTAL + 1]
        totals[0] += subtract_totals(left, last_counts[0])
        totals[1] += subtract_totals(right, last_counts[1])
        last_counts[0], last_counts[1] = left, right
        return totals

    def _command_motors(self, closed_loop: bool, left: int, right: int) -> None:
        """After a fault, the motors stay off until a stop request or `_TIMEOUT_S` with no command."""
        loop = self._drivetrain.loop
        previous_ms, self._commanded_ms = self._commanded_ms, time.ticks_ms()
        self._faulted, loop.fault_unreported = self._faulted or loop.fault_unreported, False
        interval_ms = time.ticks_diff(self._commanded_ms, previous_ms)
        if not (left or right) or not 0 <= interval_ms < 1000 * _TIMEOUT_S:
            self._faulted = False
        if self._faulted:
            return
        if closed_loop:
            self._velocity.set_count_rates(left, right, _TIMEOUT_S)
        elif left or right:
            self._velocity.set_duties_u16(left, right, _TIMEOUT_S)
        else:
            self._drivetrain.runtime.stop_motors()
