"""Runs the page's commands on one board, sends heartbeats, and publishes the board's reports."""

import re
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from queue import SimpleQueue

from trundle_tools.device.heartbeat import HALT, HEARTBEAT, HEARTBEAT_INTERVAL_S, RESUME, interleave_heartbeats
from trundle_tools.device.link import CTRL_C, BoardError, Link, LinkError, ReplacedError, extract_exception
from trundle_tools.device.program import start_robot
from trundle_tools.errors import UserError, print_warning
from trundle_tools.view.reports import Event, ReportSplitter, generate_marker
from trundle_tools.view.sim_link import SimLink

_RECONNECT_INTERVAL_S = 0.5
# The delay between Ctrl-Cs, and before the first, which would discard an unread HALT.
_INTERRUPT_INTERVAL_S = 0.25
# The longer timeout is for the simulator and for URL ports, which may be a slow emulator.
_REPORT_TIMEOUT_S, _EMULATED_REPORT_TIMEOUT_S = 20.0, 120.0
_BANNER_END = 'Type "help()" for more information.\n>>> '
# Just under the firmware's 0.35 s timeout for one velocity command.
_VELOCITY_STALE_S = 0.3
_WRAPPER_FRAME_PATTERN = re.compile(r'  File "(<stdin>|.*link[./]telemetry(\.py)?)".*\n')
_HEARTBEAT_TIMEOUT_MESSAGE = "The board heard nothing from this computer for 0.4 s, so it stopped the robot."


class _ResetRequested(Exception):
    """Ends the current simulator process, so that a new one is started."""


@dataclass(frozen=True)
class Job:
    source: str
    label: str  # the text that the page displays
    # Set only for a complete program. The robot stops when such a job ends.
    file_name: str | None = None


class Session:
    """`serve_forever` runs in the main thread. Other threads may call only `submit_action`."""

    def __init__(
        self,
        connect: Callable[[], AbstractContextManager[Link]],
        publish_event: Callable[[Event], None],
        reset: bool = False,
    ) -> None:
        """If `reset` is True, soft-reset the board on first connecting, as `trundle run` does."""
        self._connect, self._publish_event, self._is_reset_pending = connect, publish_event, reset
        self._actions: SimpleQueue[Callable[[Session], None]] = SimpleQueue()
        self._marker = generate_marker()
        self._job: Job | None = None
        self._pending_job: Job | None = None
        # Unsent (speed in mm/s, turn rate in degrees/s).
        self._pending_velocity: tuple[int, int] | None = None
        self._is_steering = self._is_steering_ignored = self._is_resume_pending = False
        self._is_halted = self._is_timed_out = False
        self._pending_input, self._output, self._output_tail, self._true_pose = b"", "", "", ()
        self._next_heartbeat_s = self._next_interrupt_s = self._last_received_s = self._velocity_sent_s = 0.0
        self._state, self._is_simulated = "idle", False
        self._set_pose_count: int | None = None

    def submit_action(self, action: "Callable[[Session], None]") -> None:
        self._actions.put(action)

    # Actions, which are passed to `submit_action`.

    def stop_robot(self, cause: str, always_report: bool = False) -> None:
        """Stop the robot. Publish `cause` if anything was active or `always_report` is True."""
        is_active = not self._is_halted and (self._job or self._state != "idle")
        if always_report or is_active or self._pending_job or self._is_steering:
            self._report_stop(cause)
        self._stop_without_report()

    def _report_stop(self, cause: str) -> None:
        self._flush_output()
        self._publish_event({"type": "stop", "text": f"Stopped: {cause}."})

    def _stop_without_report(self) -> None:
        """Stop without a message. Held manual input is ignored until it is released."""
        self._is_steering_ignored |= self._is_steering
        self._pending_job = self._pending_velocity = None
        self._is_steering = self._is_resume_pending = False
        self._request_halt()

    def set_velocity(self, speed_mm_s: int, turn_rate_deg_s: int) -> None:
        """Drive manually, preempting any job. Must be repeated; (0, 0) releases manual control."""
        if not (speed_mm_s or turn_rate_deg_s):
            if self._is_steering:
                self._stop_without_report()
            self._is_steering_ignored = False
        elif not self._is_steering_ignored:
            if not self._is_steering:
                self.stop_robot("driving by hand took over")
                self._is_steering = self._is_resume_pending = True
                self._publish_event({"type": "fault", "text": None})
            self._pending_velocity = speed_mm_s, turn_rate_deg_s

    def queue_job(self, job: Job) -> None:
        """Queue `job`, preempting manual control or a running job; else queued moves continue."""
        if self._job or self._is_steering:
            self.stop_robot("a new command took over")
        self._pending_job = job

    def queue_input_line(self, line: str) -> None:
        """Queue `line` for the running job's `input()`."""
        if self._job:
            self._pending_input += interleave_heartbeats(line.encode() + b"\r")

    def reset_simulator(self) -> None:
        if self._is_simulated:
            self.stop_robot("the simulator was reset")
            raise _ResetRequested

    # Communication with the board.

    def serve_forever(self, on_first_connection: Callable[[], object]) -> None:
        """Run and reconnect until Ctrl-C. Raise on a failed first connection or a takeover."""
        has_connected, is_connected = False, False
        while True:
            try:
                with self._connect() as link:
                    self._initialize_board(link)
                    if not has_connected:
                        on_first_connection()
                    has_connected = is_connected = True
                    while True:
                        self._run_next_job(link)
            except _ResetRequested:
                self._report_disconnection("resetting…")
            except UserError as error:
                if not has_connected or isinstance(error, ReplacedError):
                    raise
                if is_connected:
                    print_warning(f"{error}. Waiting for it to come back")
                    self.stop_robot(str(error))
                is_connected = False
                self._report_disconnection(str(error))
                threading.Event().wait(_RECONNECT_INTERVAL_S)

    def _report_disconnection(self, problem: str) -> None:
        self._job, self._state, self._output_tail = None, "idle", ""
        self._publish_event({"type": "board", "problem": problem, "simulated": self._is_simulated})

    def _initialize_board(self, link: Link) -> None:
        self._is_simulated = isinstance(link, SimLink)
        if self._is_reset_pending:
            link.soft_reset()
            self._is_reset_pending = False
        start_robot(link)
        link.execute_code("from trundle.link.telemetry import TelemetrySession as _Telemetry")
        is_same_interpreter = link.evaluate_expression(
            f"getattr(globals().get('_telemetry'), 'marker', 0) == {self._marker!r}"
        )
        link.execute_code(f"_telemetry = _Telemetry(robot._drivetrain, robot._velocity, {self._marker!r})")
        board_info = link.evaluate_expression("_telemetry.describe_robot()")
        self._process_actions()
        # Discard commands issued while disconnected, so that they cannot start the robot.
        self._stop_without_report()
        board_info["simulated"], self._set_pose_count = self._is_simulated, None
        self._publish_event({"type": "board", "problem": None, "was_reset": not is_same_interpreter, **board_info})

    def _run_next_job(self, link: Link) -> None:
        """Run the pending job to completion, or else manual control until a job is queued."""
        self._process_actions()
        job = self._job = self._pending_job
        self._pending_job, self._pending_input, code = None, b"", "_telemetry.run_teleop()"
        if job:
            self._is_halted = False
            name = job.file_name or "<command>"
            # The final pose report shows whether the job left the robot moving.
            run_call = f"_telemetry.run_source({job.source.encode()!r}, {name!r}, globals())"
            code = f"try: {run_call}\nfinally: _telemetry.send_pose()"
            self._publish_event({"type": "fault", "text": None})
            self._publish_event({"type": "job", "label": job.label})
        link.send_bytes(CTRL_C)  # clears late heartbeats from the REPL's line buffer
        link.start_code(code)
        splitter, self._last_received_s = ReportSplitter(self._marker), time.monotonic()
        traceback = link.stream_output(
            lambda data: self._handle_output(splitter, data), lambda: self._service_link(link)
        )
        self._job = None
        self._flush_output()
        self._finish_job(job, ReportSplitter(self._marker).split_output(traceback.encode())[0])

    def _finish_job(self, job: Job | None, traceback: str) -> None:
        failure = extract_exception(traceback)
        is_fault, interrupted = failure.startswith("Fault: "), failure.startswith("KeyboardInt")
        if is_fault:
            self._publish_event({"type": "fault", "text": failure.removeprefix("Fault: ")})
        elif failure and not interrupted and not job:
            raise BoardError(traceback)
        if job:
            # Show the traceback, which has the line number.
            if (job.file_name or "\n" in job.label) and not interrupted:
                failure = _WRAPPER_FRAME_PATTERN.sub("", traceback).strip()
            outcome = "stopped" if interrupted else failure or "done"
            self._publish_event({"type": "job", "label": None, "outcome": outcome})
        if is_fault:
            self._stop_without_report()
        # If already halted, do not stop again: that would cancel the commands issued since.
        elif job and (failure or job.file_name) and not self._is_halted:
            self.stop_robot("the command failed" if failure else "the program ended")

    def _handle_output(self, splitter: ReportSplitter, data: bytes) -> None:
        self._last_received_s = time.monotonic()
        text, events = splitter.split_output(data)
        self._output += text
        self._output_tail = (self._output_tail + text)[-len(_BANNER_END) :]
        # A UART's port stays open across a reset, so detect the reset by the REPL banner.
        if text and self._output_tail == _BANNER_END:
            raise LinkError("the board has restarted")
        for event in events:
            if event["type"] == "truth":
                self._true_pose = event["pose"]
            elif event["type"] == "poses_set":
                self._set_pose_count = event["count"]
            elif event["type"] == "pose":
                self._handle_pose_report(event)
            else:
                self._publish_event(event)

    def _handle_pose_report(self, report: Event) -> None:
        if report["lost"] and not self._is_timed_out:
            self._stop_without_report()
            self._publish_event({"type": "fault", "text": _HEARTBEAT_TIMEOUT_MESSAGE})
        is_velocity_stale = self._is_steering and self._last_received_s > self._velocity_sent_s + _VELOCITY_STALE_S
        if is_velocity_stale and not self._is_halted and self._state == "velocity" != report["state"]:
            self._report_stop("the page fell silent while you were steering")
        self._is_timed_out, self._state = report["lost"], report["state"]
        self._publish_event(report | {"truth": self._true_pose, "poses_set": self._set_pose_count})

    def _flush_output(self) -> None:
        if self._output:
            self._publish_event({"type": "output", "text": self._output})
            self._output = ""

    def _process_actions(self) -> None:
        while not self._actions.empty():
            self._actions.get()(self)

    def _request_halt(self) -> None:
        if not self._is_halted:
            self._is_halted, self._next_heartbeat_s = True, 0.0
            self._next_interrupt_s = time.monotonic() + _INTERRUPT_INTERVAL_S

    def _service_link(self, link: Link) -> None:
        """Process actions and send heartbeats. Called every few ms while code runs on the board."""
        self._process_actions()
        now_s = time.monotonic()
        if now_s < self._next_heartbeat_s:
            return
        self._next_heartbeat_s = now_s + HEARTBEAT_INTERVAL_S
        self._flush_output()
        if self._job and self._is_halted and now_s > self._next_interrupt_s:
            self._next_interrupt_s = now_s + _INTERRUPT_INTERVAL_S
            link.send_bytes(CTRL_C)
        link.send_bytes((HALT if self._is_halted else HEARTBEAT) + self._pop_pending_input())
        may_be_slow = self._is_simulated or "://" in link.port
        if self._job and not self._is_halted:  # a job may block the board's reports
            self._last_received_s = now_s
        elif now_s > self._last_received_s + (_EMULATED_REPORT_TIMEOUT_S if may_be_slow else _REPORT_TIMEOUT_S):
            raise LinkError(f"the board on {link.port} stopped answering")

    def _pop_pending_input(self) -> bytes:
        if self._job:
            keys, self._pending_input = self._pending_input, b""
            return keys
        if self._pending_job:
            return b"\n"
        if not self._pending_velocity:
            return b""
        line = (RESUME if self._is_resume_pending else b"") + b"%d %d\n" % self._pending_velocity
        self._pending_velocity, self._is_resume_pending, self._is_halted = None, False, False
        self._velocity_sent_s = time.monotonic()
        return line
