"""The board side of `trundle view`: sends reports on heartbeat polls, and runs commands.

A report is one line within the program's own output: a marker, a type letter, and a base64 payload.
"""

import time
from binascii import b2a_base64
from struct import pack

from trundle.compat import TYPE_CHECKING, const
from trundle.core.faults import TIMEOUT
from trundle.core.tick import DUTY, TOTAL, subtract_totals
from trundle.link.heartbeat_monitor import attach_monitor
from trundle.report.recorder import format_header
from trundle.report.status import get_setpoints_mm_s, get_speeds_mm_s
from trundle.report.uncertainty import get_pose_covariance

if TYPE_CHECKING:
    from typing import Any

    from trundle.motion.drivetrain import Drivetrain
    from trundle.motion.velocity import Velocity

_HEARTBEAT_TIMEOUT_MS = const(400)
_TELEOP_TIMEOUT_S = 0.35
_SLOW_REPORT_POLLS = const(64)  # heartbeat polls between slow reports: about 2 s
_IDLE_POLL_MS = const(10)


class TelemetrySession:
    def __init__(self, drivetrain: "Drivetrain", velocity: "Velocity", marker: bytes) -> None:
        self.marker, self._drivetrain, self._velocity = marker, drivetrain, velocity
        self._last_fault_state = (self._drivetrain.loop.fault, False)
        self._poll_count = _SLOW_REPORT_POLLS - 2
        self._poses_set = -1  # the value of `drivetrain.set_pose_count` that was last sent
        self._monitor = attach_monitor(self._drivetrain, _HEARTBEAT_TIMEOUT_MS)
        self._monitor.on_poll = self._send_next_report

    def describe_robot(self) -> "dict[str, Any]":
        drivetrain = self._drivetrain
        return {
            "name": drivetrain.config["name"],
            "title": format_header(drivetrain),
            "track_mm": drivetrain.track_mm,
            "wheel_mm": drivetrain.config["geometry"]["left_diameter_mm"],
            "speed_mm_s": drivetrain.speed_mm_s,
            "max_speed_mm_s": drivetrain.max_speed_mm_s,
        }

    def run_source(self, source: bytes, name: str, namespace: "dict[str, Any]") -> None:
        """Run `source` as a program, or as an expression whose value is printed."""
        try:
            code = compile(source, name, "eval")
        except SyntaxError:
            code = None
        code = code or compile(source, name, "exec")
        self._monitor.clear_halt()
        with self._monitor:
            try:
                value = eval(code, namespace)
            except SystemExit as error:  # uncaught, SystemExit would soft-reset the board
                if error.args and error.args[0]:
                    raise RuntimeError(f"the program exited with {error.args[0]}")
                return
            if value is not None:
                print(repr(value))

    def run_teleop(self) -> None:
        """Drive from input lines of "speed turn_rate", until an empty line."""
        monitor, drivetrain = self._monitor, self._drivetrain
        with monitor:
            while True:
                if drivetrain.loop.fault_unreported:
                    drivetrain.raise_pending()
                if not monitor.keys.has_key():
                    time.sleep_ms(_IDLE_POLL_MS)
                    continue
                fields = monitor.keys.readline().split()
                if not fields:
                    return
                if not monitor.halted:
                    self._velocity.set_velocity(int(fields[0]), int(fields[1]), _TELEOP_TIMEOUT_S)

    def send_report(self, kind: bytes, payload: bytes) -> None:
        self._monitor.port.write(self.marker + kind + b2a_base64(payload))

    def _send_next_report(self) -> None:
        self._poll_count += 1
        try:
            if self._poll_count & 1:
                self.send_pose()
            elif self._poll_count >= _SLOW_REPORT_POLLS:
                self._poll_count = 0
                self._send_slow_reports()
            else:
                self._send_fault()
        except MemoryError:  # left for the program to handle; the page shows that reports stopped
            pass

    def send_pose(self) -> None:
        drivetrain, monitor = self._drivetrain, self._monitor
        if drivetrain.set_pose_count != self._poses_set:
            self.send_report(b"S", pack("<i", drivetrain.set_pose_count))
            self._poses_set = drivetrain.set_pose_count
        state = drivetrain.loop.state
        x, y, heading = drivetrain.loop.odometry.get_pose()
        left, right = get_speeds_mm_s(drivetrain)
        left_setpoint, right_setpoint = get_setpoints_mm_s(drivetrain)
        # Separate arguments, because concatenating tuples would double the allocation.
        payload = pack(
            "<3i2B2i7f",
            time.ticks_ms(),
            state[DUTY],
            state[DUTY + 1],
            monitor.lost,
            monitor.keys.has_reader,
            subtract_totals(state[TOTAL]),
            subtract_totals(state[TOTAL + 1]),
            x,
            y,
            heading,
            left,
            right,
            left_setpoint,
            right_setpoint,
        )
        self.send_report(b"P", payload + drivetrain.get_state().encode())

    def _send_slow_reports(self) -> None:
        drivetrain = self._drivetrain
        self._poses_set = -1  # resend the "S" report, in case it was corrupted
        self.send_report(b"B", pack("<f", (drivetrain.battery and drivetrain.battery.get_volts()) or 0))
        # `get_pose_covariance` takes milliseconds, which would delay IRQ encoder counting.
        if drivetrain.runtime.counters.name != "irq" or not drivetrain.loop.is_busy():
            x, y, heading = get_pose_covariance(drivetrain)
            self.send_report(b"U", pack("<4f", x[0], x[1], y[1], heading[2]))

    def _send_fault(self) -> None:
        """Report a new fault, even if the program catches it or is not waiting for the move."""
        loop, (fault, unreported) = self._drivetrain.loop, self._last_fault_state
        if loop.fault != fault or loop.fault_unreported != unreported:
            self._last_fault_state = (loop.fault, loop.fault_unreported)
            if loop.fault_unreported or loop.fault not in (0, fault, TIMEOUT):
                self.send_report(b"F", str(self._drivetrain.describe_last_fault()).encode())
