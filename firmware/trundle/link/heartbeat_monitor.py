"""Permits motion only while the host that started the program sends heartbeats.

A UART cannot detect a disconnected cable, and no port detects a frozen host program. The host
therefore sends heartbeats on the console, and the tick timer polls for them. Nothing here allocates
after `attach_monitor`.
"""

import select
import sys
import time

from trundle.compat import TYPE_CHECKING, const
from trundle.link.keyboard import Keyboard, KeyBuffer
from trundle.link.stdio import Stdio

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from trundle.motion.drivetrain import Drivetrain

# These bytes differ from the REPL's keys, and from the 0 that a UART reads on a broken line.
HEARTBEAT = const(0x16)
HALT = const(0x1C)  # stops the robot until `RESUME`, and counts as a heartbeat
RESUME = const(0x1D)

_POLL_MS = const(30)
_MAX_READ_BYTES = const(32)  # per read, so that the next tick is not delayed
# A longer poll interval means that the board was blocked, and heartbeats may still be in transit.
_MAX_INTERVAL_MS = const(100)


class ConsolePort:
    """The real console, which `Keyboard` hides from the program."""

    def __init__(self) -> None:
        self._stdio, self._byte = Stdio(select.poll()), bytearray(1)
        stdin: Any = sys.stdin.buffer  # bound now, before `Keyboard` replaces `sys.stdin`
        self._readinto, self.write = stdin.readinto, sys.stdout.buffer.write

    def read_byte(self) -> int:
        """The next input byte, or -1 if none is available."""
        if self._stdio.any():
            self._readinto(self._byte)
            return self._byte[0]
        return -1


class HeartbeatMonitor:
    """Wraps each soft tick. The timeout runs from construction, even outside the `with` block."""

    def __init__(self, drivetrain: "Drivetrain", timeout_ms: int, port: ConsolePort) -> None:
        self.drivetrain, self.port, self._timeout_ms = drivetrain, port, timeout_ms
        self.keys = KeyBuffer(drivetrain.raise_interrupt)
        self._keyboard = Keyboard(self.keys)
        # `on_poll` is called every `_POLL_MS` until the heartbeat times out.
        self.on_poll: Callable[[], None] | None = None
        self.halted = False
        self.lost = False  # True if the heartbeat timeout caused the halt
        self._is_inhibited = self._is_reading = self._has_backlog = False
        self._heartbeat_age_ms, self._last_poll_ms = 0, time.ticks_ms()
        runtime = drivetrain.runtime
        self._ticks_per_poll = self._ticks_until_poll = max(1, runtime.rate_hz * _POLL_MS // 1000)
        self._run_tick = runtime.handle_timer
        runtime.set_callback(self._handle_timer)

    def restore_callback(self) -> None:
        self.drivetrain.runtime.set_callback(self._run_tick)

    def __enter__(self) -> None:
        """Start reading the console, which is possible only while the REPL is not reading it."""
        self.keys.clear_keys()
        self._keyboard.replace_stdin()
        self._heartbeat_age_ms, self._is_inhibited, self._is_reading = 0, self.halted, True

    def __exit__(self, *_exception: object) -> None:
        self._is_reading = False
        self._keyboard.restore_stdin()

    def clear_halt(self) -> None:
        self.halted = self.lost = self._is_inhibited = self.drivetrain.runtime.interrupted = False

    def _handle_timer(self, timer: object) -> None:
        try:
            if self._is_inhibited and self.drivetrain.get_state() != "idle":
                self.lost |= not self.halted
                self._latch_halt()  # before the tick, so that no new command reaches the motors
            self._run_tick(timer)
            self._ticks_until_poll -= 1
            if self._ticks_until_poll <= 0:
                self._ticks_until_poll = self._ticks_per_poll
                self._poll_host()
            # Drain the backlog, so that stale heartbeats do not count as recent.
            elif self._has_backlog:
                self._read_input()
        except KeyboardInterrupt:  # MicroPython would discard it, so set `runtime.interrupted`
            self._interrupt_program()

    def _interrupt_program(self) -> None:
        runtime = self.drivetrain.runtime
        runtime.stop_motors()
        runtime.interrupted = True

    def _latch_halt(self) -> None:
        self.halted = self._is_inhibited = True
        self._interrupt_program()

    def _poll_host(self) -> None:
        now_ms = time.ticks_ms()
        interval_ms = min(time.ticks_diff(now_ms, self._last_poll_ms), _MAX_INTERVAL_MS)
        self._last_poll_ms, self._heartbeat_age_ms = now_ms, min(self._heartbeat_age_ms + interval_ms, self._timeout_ms)
        self._read_input()
        # A timeout while the robot is idle has no effect if heartbeats resume before it moves.
        self._is_inhibited = self.halted or self._heartbeat_age_ms == self._timeout_ms
        if self.on_poll and self._is_reading and self._heartbeat_age_ms < self._timeout_ms:
            self.on_poll()

    def _read_input(self) -> None:
        for _ in range(_MAX_READ_BYTES):
            byte = self.port.read_byte() if self._is_reading else -1
            self._has_backlog = byte >= 0
            if byte < 0:
                return
            if byte == RESUME:
                self.clear_halt()
            elif byte != HEARTBEAT and byte != HALT:
                self.keys.put_key(byte)
            else:
                self._heartbeat_age_ms = 0
                if byte == HALT and not self.halted:
                    self._latch_halt()


_monitor: "HeartbeatMonitor | None" = None


def attach_monitor(drivetrain: "Drivetrain", timeout_ms: int, port: "ConsolePort | None" = None) -> HeartbeatMonitor:
    global _monitor
    detach_monitor()
    _monitor = HeartbeatMonitor(drivetrain, timeout_ms, port or ConsolePort())
    return _monitor


def detach_monitor() -> None:
    """After a heartbeat timeout, the robot stays stopped until this call or a reset."""
    global _monitor
    if _monitor:
        _monitor.restore_callback()
    _monitor = None
