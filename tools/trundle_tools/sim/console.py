"""Runs a user's program, or a prompt, in a simulation."""

import code
import contextlib
import sys
import time
import traceback
from pathlib import Path
from types import CodeType
from typing import Any

import trundle
from trundle_tools.errors import print_warning
from trundle_tools.sim.chip import WatchdogReset
from trundle_tools.sim.simulation import Simulation
from trundle_tools.sim.terminal import enable_line_editing, run_in_real_time

_BANNER = "Trundle on a simulated {}. Try robot.arc(200, 90), world.pose() or robot.help()."
_SIMULATOR_DIRECTORY = Path(__file__).parent
_MAX_PAUSE_S = 60
_QUEUED_MOVES_TIMEOUT_S = 600


def create_namespace(simulation: Simulation) -> dict[str, Any]:
    """Return a program's initial globals: those that main.py defines, plus `world` and `sim`."""
    return {
        "__name__": "__main__",
        "trundle": trundle,
        "time": time,
        "robot": simulation.robot,
        "world": simulation.world,
        "sim": simulation,
    }


def _execute_code(simulation: Simulation, program: CodeType, namespace: dict[str, Any]) -> bool:
    """Execute `program`. If it raises, print the traceback as a board would and return False."""
    try:
        exec(program, namespace)
    except WatchdogReset:
        simulation.finish_watchdog_reset()
        namespace["robot"] = simulation.robot
    except KeyboardInterrupt as interrupt:
        _print_interrupt(interrupt)
        simulation.ctrl_c()
    except Exception as error:
        outer_traceback = error.__traceback__
        traceback.print_exception(type(error), error, outer_traceback and outer_traceback.tb_next)
    else:
        return True
    return False


def _print_interrupt(interrupt: KeyboardInterrupt) -> None:
    """Print the traceback of `interrupt`, omitting the simulator's own frames."""
    filtered_traceback = traceback.TracebackException.from_exception(interrupt)
    filtered_traceback.stack[:] = [
        frame for frame in filtered_traceback.stack if not Path(frame.filename).is_relative_to(_SIMULATOR_DIRECTORY)
    ]
    filtered_traceback.print()


def run_program(simulation: Simulation, program: CodeType) -> bool:
    """Run `program` and then its queued moves. Return True if no exception or fault occurred."""
    namespace = create_namespace(simulation) | {"__file__": program.co_filename}
    try:
        return _execute_code(simulation, program, namespace) and _finish_queued_moves(simulation)
    except SystemExit as exit_request:
        if exit_request.code:
            raise
        return _check_unreported_faults(simulation)


def _finish_queued_moves(simulation: Simulation) -> bool:
    """Run until the queued moves finish or time out. Return False after an unreported fault."""
    end_s = simulation.world.time_s + _QUEUED_MOVES_TIMEOUT_S
    while simulation.world.time_s < end_s and not simulation.robot.done():
        simulation.run(0.01)
    if not simulation.robot.done():
        print_warning(f"the robot was still driving {_QUEUED_MOVES_TIMEOUT_S} s after the code ended, and was cut off")
    return _check_unreported_faults(simulation)


def _check_unreported_faults(simulation: Simulation) -> bool:
    drivetrain = simulation.robot._drivetrain
    unreported_fault = drivetrain.dropped_fault  # a fault that a later command cleared
    try:
        drivetrain.raise_pending()
    except trundle.Fault as fault:
        unreported_fault = str(fault)
    if unreported_fault:
        print_warning(f"a Fault that nothing waited for stopped the robot: {unreported_fault}")
    return not unreported_fault


class Prompt(code.InteractiveConsole):
    """A REPL that runs in real time at a terminal, and at full speed on piped input."""

    def __init__(self, simulation: Simulation) -> None:
        self._namespace = create_namespace(simulation)
        super().__init__(self._namespace, "<stdin>")
        self._simulation = simulation
        self._is_interactive = sys.stdin.isatty()
        self._has_failed = False

    def run_session(self) -> bool:
        """Run the REPL. Return False if piped code failed; an interactive session returns True."""
        banner = _BANNER.format(self._simulation.config["name"])
        if self._is_interactive:
            with enable_line_editing(self._namespace):
                self.interact(banner, "")
            return True
        try:
            self.interact(banner, "")
            if self.push(""):  # the input may end inside a block, or even a bracket
                self._run_incomplete_input()
        except SystemExit as exit_request:
            if exit_request.code:
                raise
            return _check_unreported_faults(self._simulation) and not self._has_failed
        return _finish_queued_moves(self._simulation) and not self._has_failed

    def _run_incomplete_input(self) -> None:
        try:
            self.runcode(compile("\n".join(self.buffer), self.filename, "exec"))
        except SyntaxError:
            self.showsyntaxerror()

    def raw_input(self, prompt: object = "") -> str:
        if not self._is_interactive:
            return input()  # no prompts, so that the output is only what the code prints
        prompt_start_s = time.monotonic()
        try:
            try:
                return input(prompt)
            finally:  # simulate the time spent waiting for input
                self._advance_simulation(min(time.monotonic() - prompt_start_s, _MAX_PAUSE_S))
        except KeyboardInterrupt:
            self._simulation.ctrl_c()
            raise

    def _advance_simulation(self, seconds: float) -> None:
        try:
            self._simulation.run(seconds)
        # An invalid world setting, which the next input line can correct.
        except Exception as error:
            print_warning(f"the world is standing still: {error}")

    def runcode(self, code: CodeType) -> None:
        with run_in_real_time(self._simulation) if self._is_interactive else contextlib.nullcontext():
            self._has_failed |= not _execute_code(self._simulation, code, self._namespace)

    def showsyntaxerror(self, filename: str | None = None, **_options: object) -> None:
        self._has_failed = True
        traceback.print_exception(sys.exception(), limit=0, chain=False)
