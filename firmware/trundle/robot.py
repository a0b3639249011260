"""The user API, in mm, degrees and seconds. x is forward, y is left, positive turns left."""

import math

from trundle.compat import TYPE_CHECKING, micropython
from trundle.hal.loading import GcThreshold, MemoryGuard, ScopedImports
from trundle.motion.arguments import (
    MAX_MOVE_MM,
    MAX_POSITION_MM,
    MAX_SECONDS,
    MAX_SPEED,
    MIN_SPEED,
    check_degrees,
    check_flag,
    check_number,
    check_position,
    check_travel,
    check_velocity,
)
from trundle.motion.drivetrain import Drivetrain
from trundle.motion.follow import follow_waypoints
from trundle.motion.goto import face_heading, goto_pose, run_commands
from trundle.motion.idle import await_idle
from trundle.motion.push import run_push
from trundle.motion.settings import update_settings
from trundle.motion.until import Until
from trundle.motion.velocity import Velocity
from trundle.report.recorder import Recorder
from trundle.report.status import get_speeds_mm_s, get_status
from trundle.report.uncertainty import get_pose_deviations, set_pose

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Sequence
    from typing import Any

    from trundle.link.ros import Stream

    Condition = Callable[[], object] | None


class Robot:
    """Made by `trundle.start()`."""

    def __init__(self, drivetrain: Drivetrain, version: str = "") -> None:
        self._drivetrain, self._version = drivetrain, version
        self._velocity = Velocity(drivetrain)
        self._memory_guard = MemoryGuard(drivetrain.runtime.stop_motors)
        self._recorder: Recorder | None = None

    def __repr__(self) -> str:
        return f"<Robot {self._drivetrain.config['name']}: try robot.help()>"

    def straight(
        self, distance: float, speed: "float | None" = None, wait: bool = True, until: "Condition" = None
    ) -> "bool | None":
        """Drive `distance` mm, backwards if it is negative."""
        distance = check_number("distance", distance, -MAX_MOVE_MM, MAX_MOVE_MM, "mm")
        seconds = self._compute_duration_s(abs(distance), distance, speed, "mm/s")
        return self._run_move(distance, distance, seconds, wait, until)

    def turn(
        self, angle: float, speed: "float | None" = None, wait: bool = True, until: "Condition" = None
    ) -> "bool | None":
        """Turn on the spot by `angle` degrees; `speed` is in degrees a second."""
        return self.arc(0, angle, False, speed, wait, until)

    def arc(
        self,
        radius: float,
        angle: float,
        reverse: bool = False,
        speed: "float | None" = None,
        wait: bool = True,
        until: "Condition" = None,
    ) -> "bool | None":
        """Change heading by `angle` along a circle; `speed` is that of the robot's centre."""
        radius = check_number("radius", radius, 0, MAX_POSITION_MM, "mm; the angle's sign picks the side")
        angle = check_degrees("angle", angle)
        path_mm = radius * math.radians(abs(angle)) * (-1 if check_flag("reverse", reverse) else 1)
        spin_mm = math.radians(angle) * self._drivetrain.track_mm / 2
        extent, unit = (path_mm, "mm/s") if radius else (angle, "degrees/s")
        seconds = self._compute_duration_s(abs(path_mm) + abs(spin_mm), extent, speed, unit)
        return self._run_move(path_mm - spin_mm, path_mm + spin_mm, seconds, wait, until)

    def _compute_duration_s(self, longer_mm: float, extent: float, speed: object, unit: str) -> float:
        """Return a move's duration: `extent` / `speed`, or `longer_mm` at the default speed."""
        if speed is None:
            return longer_mm / self._drivetrain.speed_mm_s
        return abs(extent) / check_number("speed", speed, MIN_SPEED, MAX_SPEED, unit)

    def _run_move(
        self, left_mm: float, right_mm: float, seconds: float, wait: bool, condition: "Condition"
    ) -> "bool | None":
        check_travel(left_mm, right_mm)
        wait, until = check_flag("wait", wait), self._make_until(condition, wait)
        with self._memory_guard:
            self._drivetrain.begin_moves(wait)
            self._drivetrain.run_moves(((left_mm, right_mm, seconds),), wait, 1, until)
        return until.met if until else None

    def _make_until(self, condition: "Condition", wait: bool) -> "Until | None":
        if condition is None:
            return None
        return Until(self._drivetrain.state_machine, condition, wait)

    def drive(self, speed: float, turn_rate: float = 0, timeout: float = 1) -> None:
        """Keep going at `speed` mm/s and `turn_rate` degrees/s, for `timeout` unless repeated."""
        self._velocity.set_velocity(speed, turn_rate, timeout)

    @micropython.native  # native code keeps the frame off the heap, and halves the call time
    def wheels(
        self,
        left: float,
        right: float,
        seconds: "float | None" = None,
        timeout: float = 1,
        speed: "float | None" = None,
        wait: bool = True,
    ) -> None:
        """Wheel speeds in mm/s, held as by `drive`; or a move of each speed x `seconds`."""
        if seconds is None and speed is None and wait is True:
            self._velocity.set_wheel_speeds(left, right, timeout)
        else:
            self._run_wheels_command(left, right, seconds, timeout, speed, wait)

    def _run_wheels_command(
        self, left: float, right: float, seconds: "float | None", timeout: float, speed: "float | None", wait: bool
    ) -> None:
        if seconds is None:
            if speed is not None:
                raise TypeError("speed= needs seconds: without it, left and right are the speeds")
            check_flag("wait", wait)
            self._velocity.set_wheel_speeds(left, right, timeout)
            return
        left, right = check_velocity("left", left, "mm/s"), check_velocity("right", right, "mm/s")
        check_number("timeout", timeout, 0.001, MAX_SECONDS, "s")
        seconds = check_number("seconds", seconds, 0, MAX_SECONDS, "s")
        left_mm, right_mm = left * seconds, right * seconds
        if speed is not None:  # `speed` applies to the faster wheel
            seconds = check_travel(left_mm, right_mm) / check_number("speed", speed, MIN_SPEED, MAX_SPEED, "mm/s")
        self._run_move(left_mm, right_mm, seconds, wait, None)

    def push(self, speed: float, seconds: float, power: float = 0.6) -> None:
        """Drive each wheel on its own, with its duty capped at `power`. A stall is no fault."""
        with self._memory_guard:
            run_push(self._drivetrain, self._velocity, speed, seconds, power)

    def settings(
        self,
        speed: "float | None" = None,
        accel: "float | None" = None,
        hold: "bool | None" = None,
        gyro: "bool | None" = None,
        decel: "float | None" = None,
    ) -> "dict[str, Any]":
        """Change the settings that are not None, until the next reset. Returns every setting."""
        return update_settings(self._drivetrain, speed, accel, hold, gyro, decel)

    def stop(self) -> None:
        """Brake at once, and empty the queue."""
        self._drivetrain.runtime.stop_motors()

    def done(self) -> bool:
        self._drivetrain.raise_interrupt()  # otherwise a Ctrl-C would look like an arrival
        return not self._drivetrain.loop.is_busy()

    def wait(self) -> None:
        """Block until the robot is stationary. Raises any Fault that stopped it."""
        self._drivetrain.wait_until_idle()

    async def idle(self) -> None:
        """`wait` for asyncio. Cancelling it ends the moves that it was waiting for."""
        await await_idle(self._drivetrain)

    def bumped(self) -> bool:
        """Whether the robot has run into something since this move, or run of drives, began."""
        return self._drivetrain.state_machine.has_bumped()

    def distance(self) -> float:
        """The centre's signed travel since the start, or since `reset_travel`."""
        return self._drivetrain.loop.odometry.get_distance_mm()

    def angle(self) -> float:
        """The signed rotation since the start or `reset_travel`. Unlike the heading, never wraps."""
        return self._drivetrain.loop.odometry.get_angle_deg()

    def reset_travel(self) -> None:
        self._drivetrain.loop.odometry.reset_travel()

    def velocity(self) -> "tuple[float, float]":
        """The measured (speed, turn_rate)."""
        left, right = get_speeds_mm_s(self._drivetrain)
        gyro = self._drivetrain.gyro
        turn_rate = math.degrees((right - left) / self._drivetrain.track_mm)
        return (left + right) / 2, gyro.get_turn_rate(turn_rate) if gyro else turn_rate

    def battery(self) -> "float | None":
        """The battery voltage, or None if the board cannot measure it."""
        battery = self._drivetrain.battery
        return battery.get_volts() if battery else None

    def pose(self) -> "tuple[float, float, float]":
        """(x, y, heading), with the heading in (-180, 180]."""
        with self._memory_guard:  # a program that stores every pose runs out of memory here
            return self._drivetrain.loop.odometry.get_pose()

    def set_pose(self, x: "float | None" = None, y: "float | None" = None, heading: "float | None" = None) -> None:
        """Set the odometry pose, without moving. An argument that is None keeps its value."""
        new_pose = (
            None if x is None else check_position("x", x),
            None if y is None else check_position("y", y),
            None if heading is None else check_degrees("heading", heading),
        )
        if new_pose != (None, None, None):
            with self._memory_guard:
                set_pose(self._drivetrain, new_pose)
            self._drivetrain.loop.reset_error_on_start = True
            # last, so that the live page's new trail has no old pose
            self._drivetrain.set_pose_count += 1

    def face(
        self, heading: float, speed: "float | None" = None, wait: bool = True, until: "Condition" = None
    ) -> "bool | None":
        """Turn the shorter way to a heading of the pose; `speed` is in degrees a second."""
        stop_condition = self._make_until(until, wait)
        with self._memory_guard:
            face_heading(self._drivetrain, heading, speed, wait, stop_condition)
        return stop_condition.met if stop_condition else None

    def goto(
        self,
        x: float,
        y: float,
        heading: "float | None" = None,
        style: str = "turns",
        reverse: bool = False,
        tolerance: "float | None" = None,
        speed: "float | None" = None,
        wait: bool = True,
        until: "Condition" = None,
    ) -> "bool | None":
        """Drive to a pose by turn, straight, turn, or with `style="arcs"` by two arcs."""
        stop_condition = self._make_until(until, wait)
        with self._memory_guard:
            goto_pose(self._drivetrain, (x, y, heading), style, reverse, tolerance, speed, wait, stop_condition)
        return stop_condition.met if stop_condition else None

    def follow(
        self,
        points: "Iterable[Sequence[float]]",
        tolerance: float = 20,
        speed: "float | None" = None,
        wait: bool = True,
        until: "Condition" = None,
        seconds: "float | None" = None,
    ) -> "bool | None":
        """Drive through (x, y) points, cutting each corner by at most `tolerance` mm.

        With `seconds`, the speed is controlled to arrive that long after the call.
        """
        stop_condition = self._make_until(until, wait)
        with self._memory_guard:
            follow_waypoints(self._drivetrain, points, tolerance, speed, wait, stop_condition, seconds)
        return stop_condition.met if stop_condition else None

    def run(self, commands: "Iterable[Sequence[float]]", wait: bool = True) -> None:
        """Execute (left mm/s, right mm/s, seconds) commands, as `trundle.steering` plans them."""
        with self._memory_guard:
            run_commands(self._drivetrain, commands, wait)

    def check(self, ask: "Callable[[str], str] | bool | None" = None) -> bool:
        """Pulse each wheel; True if the wiring is right. `ask=input` prompts, and saves the fix."""
        with self._memory_guard:
            return bool(self._load_tools().run_check(self._drivetrain, ask))

    def tune(self, save: bool = True) -> None:
        """Measure the motors, on half a metre of floor."""
        with self._memory_guard:
            self._load_tools().run_tuning(self._drivetrain, save)

    def calibrate(
        self, side: float = 1000, runs: int = 1, save: bool = True, ask: "Callable[[str], str] | None" = None
    ) -> None:
        """Measure the wheels and the track with a tape measure, guided at the prompt."""
        with self._memory_guard:
            self._load_tools().run_calibration(self._drivetrain, side, runs, save, ask or input)

    def _load_tools(self) -> "Any":
        self._drivetrain.runtime.stop_to_standstill()
        with ScopedImports(), GcThreshold():
            from trundle.measure import tools
        return tools

    def uncertainty(self) -> "tuple[float, float, float]":
        """The standard deviations of (x, y, heading) since the pose was last set."""
        with self._memory_guard:
            return get_pose_deviations(self._drivetrain)

    def record(self, seconds: float = 10, rate_hz: float = 25) -> None:
        """Start recording in the background, replacing the previous recording."""
        with self._memory_guard:
            self._recorder = Recorder(self._drivetrain, seconds, rate_hz, self._recorder)

    def dump(self, file: "str | None" = None) -> None:
        """End the recording, and print it as CSV, or write it to a file on the board."""
        if not self._recorder:
            raise ValueError("nothing is recorded: call robot.record() first")
        with self._memory_guard:
            if file is None:
                self._recorder.print_csv()
            else:
                self._save_recording(self._recorder, file)

    def _save_recording(self, recorder: Recorder, name: str) -> None:
        """Stop the motors and write file `name`: a flash write blocks the control loop."""
        drivetrain = self._drivetrain
        try:
            if drivetrain.loop.is_busy():
                drivetrain.wait_until_idle()
        finally:  # save even if the run ended in a fault
            holding = drivetrain.get_state() == "holding"
            drivetrain.runtime.stop_to_standstill()
            with ScopedImports():
                from trundle.report.log_file import save_log

                save_log(drivetrain, recorder, name, holding)

    def serve(self, uart: "Stream | None" = None, baud: int = 57600) -> None:
        """Answer a ROS 2 diffdrive_arduino host, on USB or a `machine.UART`, until Ctrl-C."""
        with self._memory_guard:
            self._load_tools().run_server(self._drivetrain, self._velocity, uart, baud)

    def status(self) -> "dict[str, Any]":
        with self._memory_guard:
            return get_status(self._drivetrain, self._version)

    def help(self) -> None:
        """Print help.txt. The text is in a file so that it uses no heap until it is shown."""
        with self._memory_guard, open(__file__.rpartition("robot.")[0] + "help.txt") as file:
            print(file.read(), end="")
