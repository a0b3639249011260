"""A simulated board that runs in its own process, in real time. See `sim_link`.

stdin starts with the setup as JSON, whose length in bytes is argv[1]. After that, Ctrl-A, code,
Ctrl-D runs the code; Ctrl-C interrupts it; and any other byte is console input. stdout follows the
raw REPL's format: output, Ctrl-D, any traceback, Ctrl-D.
"""

import _thread
import importlib
import io
import json
import os
import signal
import sys
import threading
import time
import traceback
from collections import deque
from typing import Any

from trundle.link.heartbeat_monitor import HEARTBEAT
from trundle_tools.sim.console import create_namespace
from trundle_tools.sim.simulation import Simulation
from trundle_tools.sim.world import World

_CTRL_A, _CTRL_C, _CTRL_D = 1, 3, 4
_MAX_AHEAD_S = 0.004
# A larger lag is discarded, or the simulation would run faster than real time to recover it.
_MAX_LAG_S = 0.02


class Port(io.TextIOBase):
    """The console, used as both the heartbeat monitor's port and `sys.stdout`."""

    def __init__(self) -> None:
        self.input_queue: deque[int] = deque()
        assert sys.__stdout__
        # Bypasses a simulated ESP32's UART, which ground-truth reports would saturate.
        self.pipe = sys.__stdout__.buffer
        # Synthesize heartbeats, so that a busy host causes no timeout. If `trundle view` exits, the
        # pipe closes.
        self.synthesizes_heartbeats = True
        self._is_heartbeat_due = False

    def read_byte(self) -> int:
        if self.input_queue:
            return self.input_queue.popleft()
        # Alternate with -1, so that each read loop gets one heartbeat.
        self._is_heartbeat_due = self.synthesizes_heartbeats and not self._is_heartbeat_due
        return HEARTBEAT if self._is_heartbeat_due else -1

    def write(self, data: str | bytes) -> int:
        raw = data.replace("\x04", "").encode(errors="replace") if isinstance(data, str) else data
        try:
            self.pipe.write(raw)
            self.pipe.flush()
        except OSError:
            os._exit(0)
        return len(data)


class SimulatedBoard:
    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._port = simulation, Port()
        self._code_queue: deque[bytes] = deque()
        self._is_running = self._is_interrupt_pending = self._is_stdin_closed = False
        self._epoch_s = time.monotonic() - simulation.world.time_s

    def serve_commands(self) -> None:
        simulation = self._simulation
        _add_truth_to_reports(simulation.world, self._port)
        sys.stdout = sys.stderr = self._port
        signal.signal(signal.SIGINT, lambda *_: self._raise_pending_interrupt())
        simulation.chip.on_step = self._sync_to_real_time
        threading.Thread(target=self._read_stdin, daemon=True).start()
        program_globals = create_namespace(simulation)
        # A reset, such as `sim.power_cycle()`, unloads telemetry. Exit, and the session starts a
        # new process.
        while not self._is_stdin_closed and "trundle.link.telemetry" in sys.modules:
            if self._code_queue:
                failure = self._run_code(self._code_queue.popleft(), program_globals)
                self._port.write(b"\x04%s\x04" % failure.replace("\x04", "").encode())
                simulation.write_console(b"\x04")
            else:
                simulation.run(0.002)

    def _run_code(self, code: bytes, program_globals: dict[str, Any]) -> str:
        """Run `code`. Return its traceback in MicroPython's format, or "" on success."""
        try:
            try:
                self._is_running, self._is_interrupt_pending = True, False
                with self._simulation.simulate_print_timing():
                    exec(compile(code, "<stdin>", "exec"), program_globals)
            finally:
                self._is_running = False
        except (Exception, KeyboardInterrupt) as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            frame_lines = "".join(
                f'  File "{frame.filename}", line {frame.lineno}, in {frame.name}\n' for frame in frames
            )
            return f"Traceback (most recent call last):\n{frame_lines}{type(error).__name__}: {error}\n"
        return ""

    def _sync_to_real_time(self) -> None:
        ahead_s = self._simulation.world.time_s - (time.monotonic() - self._epoch_s)
        if ahead_s > _MAX_AHEAD_S:
            threading.Event().wait(ahead_s)  # a simulation replaces time.sleep
        elif ahead_s < -_MAX_LAG_S:
            self._epoch_s -= ahead_s
        self._raise_pending_interrupt()

    def _raise_pending_interrupt(self) -> None:
        if self._is_running and self._is_interrupt_pending:
            self._is_interrupt_pending = False
            raise KeyboardInterrupt

    def _read_stdin(self) -> None:
        code: bytearray | None = None
        while data := os.read(0, 4096):
            for byte in data:
                if byte == _CTRL_C:
                    self._request_interrupt()
                elif byte == _CTRL_A:
                    code = bytearray()
                    self._port.input_queue.clear()
                elif code is None:
                    self._port.input_queue.append(byte)
                elif byte == _CTRL_D:
                    self._code_queue.append(bytes(code))
                    code = None
                else:
                    code.append(byte)
        self._is_stdin_closed = True
        for _ in range(4):  # Allow 2 s for cleanup before forcing the exit.
            self._request_interrupt()
            time.sleep(0.5)
        os._exit(0)

    def _request_interrupt(self) -> None:
        """Interrupt at the next simulation step, or immediately if an interrupt is pending."""
        if self._is_interrupt_pending:
            _thread.interrupt_main()
        self._is_interrupt_pending = True


def _add_truth_to_reports(world: World, port: Port) -> None:
    monitor_module: Any = importlib.import_module("trundle.link.heartbeat_monitor")
    # Importing this module requires a running simulated chip.
    telemetry_module: Any = importlib.import_module("trundle.link.telemetry")
    map_walls = set(world.walls)  # the page already has these in the map image

    class GroundTruthTelemetry(telemetry_module.TelemetrySession):  # type: ignore[misc]
        _last_sent_floor: object = None

        def send_pose(self) -> None:
            floor = {"walls": list(world.walls), "lines": list(world.lines)}
            if floor != self._last_sent_floor:
                self._last_sent_floor = floor
                walls = [wall for wall in world.walls if tuple(wall) not in map_walls]
                self.send_report(b"W", json.dumps(floor | {"walls": walls}).encode())
            self.send_report(b"T", json.dumps(world.pose()).encode())
            super().send_pose()

    monitor_module.ConsolePort, telemetry_module.TelemetrySession = lambda: port, GroundTruthTelemetry


def _read_setup(size_bytes: int) -> Any:
    """Read the setup without buffering, because the bytes that follow are console input."""
    data = b""
    while len(data) < size_bytes:
        data += os.read(0, size_bytes - len(data)) or sys.exit()
    return json.loads(data)


def main() -> None:
    setup = _read_setup(int(sys.argv[1]))
    config, world = setup["config"], None
    if setup["physics"]:
        from trundle_tools.sim.physics import PhysicsWorld

        world = PhysicsWorld(config)
        for wall in setup["walls"]:
            world.add_wall(*wall)
    sys.path.insert(0, setup["import_directory"])
    with Simulation(config, world=world) as simulation:
        SimulatedBoard(simulation).serve_commands()


if __name__ == "__main__":
    main()
