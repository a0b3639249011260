"""State shared by all browser tabs: the robot's latest events, and which tab has control."""

import asyncio
import json
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from trundle_tools.device.program import ROBOT_EXPRESSION, read_program
from trundle_tools.errors import UserError
from trundle_tools.view.history import MAX_CHARACTERS, History
from trundle_tools.view.reports import Event
from trundle_tools.view.session import Job, Session
from trundle_tools.view.trail import Trail

if TYPE_CHECKING:
    from trundle_tools.view.floor_map import FloorMap

Tab = asyncio.Queue[str]  # a tab's queue of outgoing JSON messages

_MAX_SPEED_MM_S, _MAX_TURN_RATE_DEG_S, _MAX_COORDINATE_MM = 4000, 2000, 1e7
_MAX_LINE_LENGTH = 8000
_STOP_CAUSES = {
    "button": "you pressed Stop",
    "space": "you pressed Space",
    "escape": "you pressed Esc",
    "gamepad": "you pressed a button on the gamepad",
}
_STANDSTILL_POLL_COUNT, _STANDSTILL_POLL_INTERVAL_S = 60, 0.05


class Hub:
    """Routes events to the tabs, and commands to the session. Runs only in the server thread."""

    def __init__(
        self,
        submit_action: Callable[[Callable[[Session], None]], None],
        script: Path | None = None,
        floor_map: "FloorMap | None" = None,
    ) -> None:
        self._submit_action, self._script, self.floor_map = submit_action, script, floor_map
        self._is_script_pending = script is not None
        self._tabs: list[Tab] = []
        self._controlling_tab: Tab | None = None
        self._latest_events: dict[str, Event] = {}
        self._history = History()
        self._trail, self._title = Trail(), ""
        self._planning_task: asyncio.Task[None] | None = None

    def format_trail_csv(self) -> str:
        return self._trail.format_csv(self._title)

    # Events from the board to the tabs.

    def publish_event(self, event: Event) -> None:
        event_type = event["type"]
        if event_type == "pose":
            event |= self._trail.add_report(event)
        elif event_type == "board":
            self._handle_board_event(event)
        elif event_type == "fault":
            self._log_fault(event["text"])
        if event_type in ("output", "note", "stop", "job"):
            self._history.add_event(event)
        else:
            self._latest_events[event_type] = event
        if event_type == "job":
            self._latest_events["busy"] = {"type": "busy", "label": event["label"]}
            self._send_event(self._latest_events["busy"], self._tabs)
        self._send_event(event, self._tabs)
        self._run_pending_script()

    def _handle_board_event(self, event: Event) -> None:
        self._cancel_plan()
        self._title = event.get("title", self._title)
        for event_type in ("pose", "busy", "route"):
            self._latest_events.pop(event_type, None)
        if event.get("was_reset") and self._trail.get_points():
            self._trail.clear_rows()
            self.publish_event({"type": "fault", "text": None})
            device_name = "simulator" if event["simulated"] else "board"
            self._publish_note(f"The {device_name} has restarted, so its pose and its trail begin again.")

    def _log_fault(self, text: str | None) -> None:
        """Log a fault once, although both the telemetry and the failed job may report it."""
        if text and text != self._latest_events.get("fault", {}).get("text"):
            self.publish_event({"type": "stop", "text": "Stopped by a fault: " + text})

    def _send_event(self, event: Event, tabs: list[Tab]) -> None:
        text = json.dumps(event)
        for tab in tabs:
            tab.put_nowait(text)

    def _publish_note(self, text: str) -> None:
        self.publish_event({"type": "note", "text": text})

    # Tab connections and control.

    def add_tab(self, tab: Tab) -> None:
        hello = {
            "type": "hello",
            "script": self._script and self._script.name,
            "map": self.floor_map and self.floor_map.get_extent(),
            "trail": self._trail.get_points(),
            "max_line": _MAX_LINE_LENGTH,
            "max_output": MAX_CHARACTERS,
        }
        for event in (hello, *self._history.get_events(), *self._latest_events.values()):
            self._send_event(event, [tab])
        self._tabs.append(tab)
        self._transfer_control(self._controlling_tab or tab)
        self._run_pending_script()

    def remove_tab(self, tab: Tab) -> None:
        self._tabs.remove(tab)
        if tab is self._controlling_tab:
            self._transfer_control(self._tabs[0] if self._tabs else None, "the driving tab closed")

    def _transfer_control(self, controlling_tab: Tab | None, cause: str = "another tab took over") -> None:
        if self._controlling_tab and controlling_tab is not self._controlling_tab:
            self._request_stop(cause)
            # Release manual control for the previous tab, whose messages are now ignored.
            self._submit_action(lambda session: session.set_velocity(0, 0))
        self._controlling_tab = controlling_tab
        for tab in self._tabs:
            self._send_event({"type": "role", "driving": tab is controlling_tab}, [tab])

    def _run_pending_script(self) -> None:
        """Run the pending script once a pose has arrived and a controlling tab can stop it."""
        if self._is_script_pending and self._controlling_tab and "pose" in self._latest_events:
            self._is_script_pending = False
            self._run_script()

    # Commands from the tabs to the board.

    def handle_message(self, tab: Tab, text: str) -> None:
        try:
            message = json.loads(text)
            if message["type"] == "stop":  # accepted from any tab
                cause = _STOP_CAUSES.get(str(message.get("by")), _STOP_CAUSES["button"])
                self._request_stop(cause if tab is self._controlling_tab else f"{cause} in a watching tab", True)
            elif message["type"] == "take":
                self._transfer_control(tab)
            elif tab is self._controlling_tab:
                self._dispatch_command(message)
        except UserError as error:
            self._publish_note(str(error))
        except (ValueError, KeyError, TypeError, RecursionError):
            self._publish_note("The page sent an order that makes no sense: reload it.")

    def _dispatch_command(self, message: Event) -> None:
        match message["type"]:
            case "blur":
                self._request_stop("you left the page")
            case "steer":
                speed = round(_read_number(message, "speed", _MAX_SPEED_MM_S))
                turn_rate = round(_read_number(message, "turn_rate", _MAX_TURN_RATE_DEG_S))
                if speed or turn_rate:
                    self._cancel_plan()
                self._submit_action(lambda session: session.set_velocity(speed, turn_rate))
            case "clear":
                self._trail.clear_rows()
            case _ if "pose" not in self._latest_events:
                raise UserError("The board is not connected.")
            case "reset":
                if not self._latest_events["board"]["simulated"]:
                    raise UserError("Only a simulated robot can be reset from here.")
                self._submit_action(Session.reset_simulator)
            case "goto":
                x, y = (round(_read_number(message, key, _MAX_COORDINATE_MM)) for key in "xy")
                has_heading = message.get("heading") is not None
                heading = round(_read_number(message, "heading", 360)) if has_heading else None
                self._navigate_to_goal((x, y), heading, round(_read_number(message, "speed", _MAX_SPEED_MM_S)))
            case "line":
                self._handle_input_line(message["text"])
            case "script":
                self._run_script()
            case _:
                raise ValueError

    def _handle_input_line(self, line: object) -> None:
        if not isinstance(line, str) or len(line) > _MAX_LINE_LENGTH:
            raise UserError(f"A command is at most {_MAX_LINE_LENGTH} characters: put more in a script.")
        # Reject a lone surrogate here, or it would fail later in the session thread.
        line.encode()
        if self._latest_events["pose"]["asking"] and self._latest_events.get("busy", {}).get("label"):
            self._submit_action(lambda session: session.queue_input_line(line))
        elif line.strip():
            # `line` may be pasted from an indented block
            source = textwrap.dedent(line).strip()
            self._submit_job(Job(source, source))

    def _run_script(self) -> None:
        """Reread the script on each run, so that edits take effect."""
        try:
            if program := read_program(self._script, None):
                self._submit_job(Job(program.source, program.name, program.name))
        except UserError as error:
            self._publish_note(str(error))

    def _request_stop(self, cause: str, always_report: bool = False) -> None:
        # Cancelling route planning is also reported as a stop.
        always_report |= bool(self._planning_task)
        self._cancel_plan()
        self._submit_action(lambda session: session.stop_robot(cause, always_report))

    def _submit_job(self, job: Job) -> None:
        self._cancel_plan()
        self._submit_action(lambda session: session.queue_job(job))

    def _cancel_plan(self) -> None:
        if self._planning_task:
            self._planning_task.cancel()
        self._planning_task = None
        if self._latest_events.get("route", {}).get("points"):
            self.publish_event({"type": "route", "points": [], "heading": None})

    def _navigate_to_goal(self, goal: tuple[int, int], heading: int | None, speed_mm_s: int) -> None:
        self._request_stop("a click took over")
        if self.floor_map:
            plan = self._plan_and_follow_route(self.floor_map, goal, heading, speed_mm_s)
            self._planning_task = asyncio.create_task(plan)
        else:
            start = self._latest_events["pose"]["pose"][:2]
            self._submit_route([_format_goto_call(goal, heading, speed_mm_s)], [start, goal], heading)

    async def _plan_and_follow_route(
        self, floor_map: "FloorMap", goal: tuple[int, int], heading: int | None, speed_mm_s: int
    ) -> None:
        # Wait for standstill, because the route must start at the robot's final position.
        for _ in range(_STANDSTILL_POLL_COUNT):
            if self._latest_events["pose"]["state"] == "idle" and not any(
                map(round, self._latest_events["pose"]["speeds"])
            ):
                break
            await asyncio.sleep(_STANDSTILL_POLL_INTERVAL_S)
        x, y, _heading = self._latest_events["pose"]["pose"]
        try:
            points = await asyncio.to_thread(floor_map.find_route, (round(x), round(y)), goal)
        except UserError as error:
            self._planning_task = None
            self._publish_note(f"No route: {error}")
            return
        self._planning_task = None
        calls = [f"follow({points}, speed={speed_mm_s})"]
        if heading is not None:
            calls.append(_format_goto_call(goal, heading, speed_mm_s))
        self._submit_route(calls, points, heading)

    def _submit_route(self, calls: list[str], points: list[Any], heading: int | None) -> None:
        source = "\n".join(f"{ROBOT_EXPRESSION}.{call}" for call in ("wait()", *calls))
        self._submit_job(Job(source, "; ".join(f"robot.{call}" for call in calls)))
        self.publish_event({"type": "route", "points": points, "heading": heading})


def _format_goto_call(goal: tuple[int, int], heading: int | None, speed_mm_s: int) -> str:
    pose = goal if heading is None else (*goal, heading)
    return f"goto({', '.join(map(str, pose))}, speed={speed_mm_s})"


def _read_number(message: Event, key: str, limit: float) -> float:
    value = message[key]
    if isinstance(value, bool) or not -limit <= value <= limit:
        raise UserError(f"{key} must be a number from {-limit:.0f} to {limit:.0f}.")
    return float(value)
