"""The console over the authenticated connection, as a stream for `os.dupterm`.

MicroPython removes a stream that raises, so `readinto`, `ioctl` and `write` never raise
KeyboardInterrupt. Only `exchange_data` sends and receives, so a warning printed by the radio's
driver cannot re-enter the driver.
"""

import io
import os
import select
import time

from micropython import schedule

from trundle.compat import TYPE_CHECKING, const
from trundle.link.stdio import Stdio
from trundle.link.wifi_protocol import CTRL_C, FRAME_ACK, HEADER_BYTES, KEEPALIVE, TAKE_CONTROL

if TYPE_CHECKING:
    from typing import Any

# A socket write blocks for 10 s if the network buffers are full, so these limit the data in flight.
_FRAME_BYTES = const(768)
_MAX_UNACKED_FRAMES = const(4)
_CHUNK_BYTES = const(512)  # sent or dropped atomically, as telemetry reports require
DISCONNECT_MS = const(10000)
_KEEPALIVE_MS = const(500)  # after this long with no output, send an empty frame
_READ_BYTES = const(64)  # per read, so that the next tick is not delayed
_MAX_KEYS_PER_DELIVERY = const(128)  # an ESP32's stdin holds 260 bytes, and drops any excess
_QUEUE_SLOTS = const(8)
_READ_RESULTS = const((None, 1))
_notify: "Any" = os.dupterm_notify  # type: ignore[attr-defined,unused-ignore]


class WifiConsole(io.IOBase):
    def __init__(self) -> None:
        self._keys, self._receive_buffer = bytearray(256), bytearray(_READ_BYTES)
        self._frame = bytearray(_FRAME_BYTES)
        self._stdin = Stdio(select.poll())
        self._ctrl_c_pending = self._probe_pending = False
        self.connection: Any = None
        self.set_connection(None)

    def set_connection(self, connection: "Any") -> None:
        """Close the current connection, if any, and use `connection` (which may be None)."""
        if self.connection:
            self.connection.close()
        self.connection, self._frame_length, self._unacked_frames = connection, HEADER_BYTES, 0
        # Indices into `_keys`: read by stdin, offered to stdin, received, and reported to the host.
        self._read_index = self._offered_index = self._write_index = self._reported_index = 0
        # True once the host has sent input: motion then depends on this connection.
        self.in_control = False
        self._received_ms = self._sent_ms = time.ticks_ms()

    def get_idle_ms(self) -> int:
        return time.ticks_diff(time.ticks_ms(), self._received_ms)

    def queue_ctrl_c(self) -> None:
        """Queue a Ctrl-C, and discard the unread keys."""
        self._ctrl_c_pending, self._read_index, self._offered_index = True, self._write_index, self._write_index

    def exchange_data(self) -> None:
        """Raises OSError once the connection has ended."""
        count = self.connection.readinto(self._receive_buffer)
        if count == 0:
            raise OSError
        for i in range(count or 0):
            self._handle_byte(self._receive_buffer[i])
        if count:
            self._received_ms = time.ticks_ms()
        has_update = self._frame_length > HEADER_BYTES or (self._read_index - self._reported_index) & 255 >= _READ_BYTES
        is_keepalive_due = time.ticks_diff(time.ticks_ms(), self._sent_ms) > _KEEPALIVE_MS
        if (has_update or is_keepalive_due) and self._unacked_frames < _MAX_UNACKED_FRAMES:
            self._send_frame()

    def _handle_byte(self, byte: int) -> None:
        if byte == FRAME_ACK:
            self._unacked_frames -= 1
        elif byte != KEEPALIVE:
            self.in_control = True
            if byte == CTRL_C:
                self.queue_ctrl_c()
            elif byte != TAKE_CONTROL:
                self._keys[self._write_index], self._write_index = byte, (self._write_index + 1) & 255

    def _send_frame(self) -> None:
        frame, size = self._frame, self._frame_length
        frame[0], frame[1] = (size - HEADER_BYTES) & 255, (size - HEADER_BYTES) >> 8
        frame[2] = self._reported_index = self._read_index
        written = self.connection.write(frame, size)
        self._frame_length, self._sent_ms = HEADER_BYTES, time.ticks_ms()
        self._unacked_frames += 1
        if written != size:
            raise OSError

    def deliver_keys(self) -> None:
        """Schedules `dupterm_notify`, since a direct call would raise Ctrl-C in this callback."""
        if self._write_index != self._offered_index == self._read_index and not self._stdin.any():
            count = min((self._write_index - self._read_index) & 255, _MAX_KEYS_PER_DELIVERY)
            self._offered_index = (self._read_index + count) & 255
        if self._ctrl_c_pending or self._offered_index != self._read_index:
            schedule(_notify, None)

    def readinto(self, buffer: bytearray) -> "int | None":
        """Has no branch, so no KeyboardInterrupt can be raised here."""
        ctrl_c = self._ctrl_c_pending
        has_key = self._read_index != self._offered_index
        key = self._keys[self._read_index]
        buffer[0] = key + (CTRL_C - key) * ctrl_c
        self._ctrl_c_pending, self._read_index = False, (self._read_index + (has_key > ctrl_c)) & 255
        return _READ_RESULTS[ctrl_c | has_key]

    def ioctl(self, _request: int, _argument: int) -> int:
        return 0

    def write(self, data: bytes) -> int:
        try:
            try:
                if self.connection and not self._append_output(data):
                    self._write_chunks(memoryview(data))
            except (MemoryError, RuntimeError):  # the heap, the stack or the scheduler is full
                pass
            return len(data)
        except:  # noqa: E722  # requeue the Ctrl-C. Naming the exception would add a branch.
            self._ctrl_c_pending = True
            _notify(None)
            return len(data)

    def _write_chunks(self, data: memoryview) -> None:
        for start in range(0, len(data), _CHUNK_BYTES):
            while not self._append_output(data[start : start + _CHUNK_BYTES]):
                if not (self.in_control and self.get_idle_ms() < DISCONNECT_MS and self._can_block()):
                    return
                time.sleep_ms(2)

    def _append_output(self, chunk: "bytes | memoryview") -> bool:
        """Has no branch, so `exchange_data` cannot run during the update. False if full."""
        start, size = self._frame_length, len(chunk)
        fits = start + size <= _FRAME_BYTES
        self._frame[start : start + size * fits] = (b"", chunk)[fits]
        self._frame_length = start + size * fits
        return fits

    def _can_block(self) -> bool:
        """False inside a callback, where waiting blocks the tick and the probe cannot run."""
        if not self._probe_pending:
            schedule(self._end_probe, None)
            self._probe_pending = True
        for _ in range(_QUEUE_SLOTS + 1):
            if not self._probe_pending:
                return True
            time.sleep_ms(0)
        return False

    def _end_probe(self, _argument: object) -> None:
        self._probe_pending = False
