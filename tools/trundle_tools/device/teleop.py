"""Keyboard teleoperation.

A terminal reports no key releases. A held key produces one press, a long delay, and then fast
auto-repeats, so a key counts as released when its next repeat is overdue.
"""

import contextlib
import re
import shutil
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from trundle_tools.device.link import CTRL_C, CTRL_D, connect
from trundle_tools.device.program import start_robot
from trundle_tools.device.terminal import Screen, open_raw_keyboard

# A Command is (speed in mm/s, turn rate in degrees/s). A Step applies a Command, or stops the robot
# if passed None, and returns the pose and any fault message.
Command = tuple[float, float]
Step = Callable[[Command | None], tuple[tuple[float, float, float], str | None]]

_FIRST_REPEAT_TIMEOUT_S = 0.7  # X11 waits 0.66 s by default; most other systems wait 0.5 s
_NEXT_REPEAT_TIMEOUT_S = 0.2
_STEP_INTERVAL_S = 0.04
# Longer than over USB: each step takes a round trip, and the Wi-Fi link has its own timeout.
_WIFI_TIMEOUT_S = 0.8
_HELP_TEXT = (
    "Hold an arrow or w a s d to drive, z or c to curve. + and - change the speed.\n"
    "Letting go, or the space bar, stops the robot. q leaves."
)
_DIRECTIONS = {b"w": (1, 0), b"s": (-1, 0), b"a": (0, 1), b"d": (0, -1), b"z": (1, 0.5), b"c": (1, -0.5)}
_ARROWS = {b"A": b"w", b"B": b"s", b"C": b"d", b"D": b"a"}
_SPEED_FACTORS = {b"+": 1.25, b"=": 1.25, b"-": 0.8}
_QUIT_KEYS = (b"q", CTRL_C, CTRL_D)
_KEY_PATTERN = re.compile(rb"\x1b[\[O][0-9;]*[@-~]|.", re.DOTALL)
_PARTIAL_ESCAPE_PATTERN = re.compile(rb"\x1b([\[O][0-9;]*)?$")

# Runs on the board or in the simulator. `timeout` stops the robot if the host stops sending.
_STEP_SOURCE = """\
import trundle
def _apply_command(command, timeout=0.3):
    fault = None
    try:
        if command:
            robot.drive(command[0], command[1], timeout=timeout)
        else:
            robot.stop()
            robot.wait()
    except trundle.Fault as error:
        fault = str(error)
    return robot.pose(), fault
"""


class KeyboardController:
    """Converts key presses and their timing into a Command."""

    def __init__(self, speed_mm_s: float, turn_rate_deg_s: float) -> None:
        self._speed_mm_s, self._turn_rate_deg_s = speed_mm_s, turn_rate_deg_s
        self._speed_scale = 1.0
        self.should_quit = False
        self._partial_escape = b""
        self._key, self._held_until_s, self._is_key_ignored = b"", 0.0, False

    def update_command(self, input_bytes: bytes, now_s: float) -> Command | None:
        if now_s > self._held_until_s:
            self._key = b""
        input_bytes = self._partial_escape + input_bytes
        partial_match = _PARTIAL_ESCAPE_PATTERN.search(input_bytes)
        self._partial_escape = partial_match[0] if partial_match else b""
        for key in _KEY_PATTERN.findall(input_bytes.removesuffix(self._partial_escape)):
            self._handle_key(_ARROWS.get(key[-1:], key) if len(key) > 1 else key.lower(), now_s)
        if not self._key or self._is_key_ignored:
            return None
        forward, left = _DIRECTIONS[self._key]
        return (forward * self._speed_mm_s * self._speed_scale, left * self._turn_rate_deg_s * self._speed_scale)

    def _handle_key(self, key: bytes, now_s: float) -> None:
        if key in _DIRECTIONS:
            is_repeat = key == self._key
            self._is_key_ignored &= is_repeat
            self._held_until_s = now_s + (_NEXT_REPEAT_TIMEOUT_S if is_repeat else _FIRST_REPEAT_TIMEOUT_S)
            self._key = key
            return
        # Any other key stops the robot, and ends the held key's auto-repeat.
        self._key = b""
        self._speed_scale = min(4, max(0.2, self._speed_scale * _SPEED_FACTORS.get(key, 1)))
        self.should_quit |= key in _QUIT_KEYS

    def ignore_held_key(self) -> None:
        """Ignore the held key until it is released, so that it cannot restart after a fault."""
        self._is_key_ignored = True

    def format_speed(self) -> str:
        return f"{self._speed_mm_s * self._speed_scale:.0f} mm/s"


def run_teleop_loop(
    step: Step,
    controller: KeyboardController,
    read_keys: Callable[[], bytes],
    write_output: Callable[[bytes], object],
    wait_seconds: Callable[[float], float],
) -> None:
    """Drive until the user quits. `wait_seconds` waits, then returns the time in seconds."""
    while not controller.should_quit:
        now_s = wait_seconds(_STEP_INTERVAL_S)
        (x_mm, y_mm, heading_deg), fault = step(controller.update_command(read_keys(), now_s))
        width = max(20, shutil.get_terminal_size().columns - 1)  # a wrapped line would scroll
        if fault:
            controller.ignore_held_key()
            write_output(f"\r{'':{width}}\rFault: {fault}\r\n".encode())
        pose = f"x {x_mm:z6.0f} mm  y {y_mm:z6.0f} mm  heading {heading_deg:z6.1f}°"
        write_output(f"\r{pose + '  speed ' + controller.format_speed():{width}.{width}}".encode())
    step(None)


def create_local_step(robot: Any) -> Step:
    """Return the Step function for a `robot` in this process."""
    namespace = {"robot": robot}
    exec(_STEP_SOURCE, namespace)
    step: Step = namespace["_apply_command"]
    return step


def _sleep_real_time(seconds: float) -> float:
    threading.Event().wait(seconds)  # a simulation replaces time.sleep
    return time.monotonic()


def _run_in_terminal(step: Step, controller: KeyboardController, wait_seconds: Callable[[float], float]) -> None:
    print(_HELP_TEXT, flush=True)
    with open_raw_keyboard() as read_keys:
        run_teleop_loop(step, controller, read_keys, Screen().write_bytes, wait_seconds)
    print()


def teleoperate_board(port: str | None, controller: KeyboardController) -> None:
    with connect(port) as link:
        start_robot(link)
        link.execute_code(_STEP_SOURCE)
        timeout_argument = f", {_WIFI_TIMEOUT_S}" if link.by_wifi else ""
        _run_in_terminal(
            lambda command: link.evaluate_expression(f"_apply_command({command}{timeout_argument})"),
            controller,
            _sleep_real_time,
        )


def teleoperate_simulator(config: dict[str, Any], controller: KeyboardController) -> None:
    from trundle_tools.sim.simulation import Simulation

    # The status line is host output, so it bypasses the simulated UART.
    host_stdout = sys.stdout
    with Simulation(config) as sim, contextlib.redirect_stdout(host_stdout):

        def wait_seconds(seconds: float) -> float:
            started_s = time.monotonic()
            sim.run(seconds)
            return _sleep_real_time(max(0, started_s + seconds - time.monotonic()))

        _run_in_terminal(create_local_step(sim.robot), controller, wait_seconds)
