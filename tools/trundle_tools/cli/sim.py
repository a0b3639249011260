"""The `trundle sim` command."""

import contextlib
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trundle_tools.boards import find_board_file, load_board
from trundle_tools.cli.options import DEFAULT_BOARD, Board
from trundle_tools.errors import UserError
from trundle_tools.outputs import check_outputs, report_write_errors
from trundle_tools.text import read_text

if TYPE_CHECKING:
    from trundle_tools.sim.simulation import Simulation

app = typer.Typer()

_MAX_SCRIPT_BYTES = 10_000_000


@app.command("sim")
def run_simulator(
    script: Annotated[Path | None, typer.Argument(help="A program to run.")] = None,
    code: Annotated[str | None, typer.Option("--code", "-c", help="Code to run.")] = None,
    board: Board = DEFAULT_BOARD,
    plot: Annotated[Path | None, typer.Option(help="Draw the run in this image file.")] = None,
    log: Annotated[Path | None, typer.Option(help="Write the run to this CSV file.")] = None,
    serial: Annotated[bool, typer.Option("--serial", help="Serve ROS 2 on a pseudo-terminal, after any code.")] = False,
    physics: Annotated[
        bool, typer.Option("--physics", help="Add mass, slip, backlash, slopes and solid walls.")
    ] = False,
) -> None:
    """Run the firmware on a simulated robot. With no code, give a prompt."""
    from trundle_tools.sim.console import Prompt, run_program
    from trundle_tools.sim.simulation import Simulation
    from trundle_tools.sim.trace import Trace

    if script and code is not None:
        raise UserError("give a SCRIPT or -c CODE, not both")
    for path in (plot, log):
        if path and not path.parent.is_dir():
            raise UserError(f"cannot write {path}: there is no folder {path.parent}")
    check_outputs([script, find_board_file(board)], plot, log)
    if script:
        code = read_text(script, _MAX_SCRIPT_BYTES)
    filename = str(script or "<string>")
    try:  # compile first, so that a syntax error does not overwrite an earlier log
        program = None if code is None else compile(code, filename, "exec")
    except SyntaxError as error:
        traceback.print_exception(error, limit=0)
        raise typer.Exit(1) from None
    sys.path.insert(0, str(script.parent if script else ""))

    config, world = load_board(board), None
    if physics:
        from trundle_tools.sim.physics import PhysicsWorld

        world = PhysicsWorld(config)
    with Simulation(config, world=world) as simulation:
        trace = Trace(simulation) if plot or log else None
        try:
            if program and not run_program(simulation, program):
                raise typer.Exit(1)
            if serial:
                _serve_ros(simulation)
            elif code is None and not Prompt(simulation).run_session():
                raise typer.Exit(1)
        finally:  # save the trace of a failed run too, for diagnosis
            if trace:
                _save_trace(trace.finish_csv(), plot, log)


def _serve_ros(simulation: "Simulation") -> None:
    from trundle_tools.sim.pty_port import PtyPort

    with PtyPort(simulation) as port, contextlib.suppress(KeyboardInterrupt):
        print(port.path, flush=True)
        print("Serving ROS 2 on that port. Ctrl-C ends it.", file=sys.stderr)
        simulation.robot.serve(port)


def _save_trace(csv_text: str, plot: Path | None, log: Path | None) -> None:
    if log:
        with report_write_errors(log):
            log.write_text(csv_text, "utf-8")
    if plot:
        from trundle_tools.logs.reader import parse_log
        from trundle_tools.plots import plot_log

        plot_log(parse_log(csv_text, "simulated run"), plot)
        print(f"Drew {plot}", file=sys.stderr)
