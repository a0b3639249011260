"""`trundle flash`, `repl`, `run`, `record`, `teleop` and `wifi`."""

import getpass
import math
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from trundle_tools.boards import load_board
from trundle_tools.cli.options import DEFAULT_BOARD, Board, Port
from trundle_tools.errors import UserError

app = typer.Typer()

Script = Annotated[Path | None, typer.Argument(help="A program that uses `robot`.")]
Code = Annotated[str | None, typer.Option("-c", metavar="CODE", help="The program, as text.")]


def _validate_positive(value: float) -> float:
    if not 0 < value < math.inf:
        raise typer.BadParameter("it must be a number above zero")
    return value


@app.command("flash")
def flash_firmware(
    board: Annotated[
        str | None,
        typer.Option(
            "--board",
            "-b",
            help="A name from `trundle boards`, or a board file. "
            f"Without it, the robot.json already there, else {DEFAULT_BOARD}.",
        ),
    ] = None,
    port: Port = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write the files to this folder instead.")] = None,
    replace_main: Annotated[
        bool, typer.Option("--replace-main", help="Set your main.py aside, and install Trundle's.")
    ] = False,
    replace_config: Annotated[
        bool, typer.Option("--replace-config", help="Set an edited robot.json aside, unasked.")
    ] = False,
    source: Annotated[bool, typer.Option("--source", help="Install .py files, not compiled ones.")] = False,
    main: Annotated[Path | None, typer.Option(metavar="PROGRAM", help="Also install this file as main.py.")] = None,
) -> None:
    """Install the firmware on a board that has MicroPython, keeping your files."""
    from trundle_tools.device.changes import InstallOptions
    from trundle_tools.device.flash import flash_board, flash_directory
    from trundle_tools.device.link import require_usb
    from trundle_tools.device.program import read_main
    from trundle_tools.device.terminal import is_interactive

    def load_default_board() -> dict[str, Any]:
        print(f"No --board given, so using {DEFAULT_BOARD}.")
        return load_board(DEFAULT_BOARD)

    require_usb(port, "trundle flash")
    if port is not None and out is not None:
        raise UserError("give --port or --out, not both")
    if main is not None and replace_main:
        raise UserError("give --main or --replace-main, not both: each installs a main.py")
    program = None if main is None else read_main(main)
    config = None if board is None else load_board(board)
    confirm = typer.confirm if is_interactive() else None
    choices = InstallOptions(replace_main, replace_config, confirm, program)
    if out is None:
        flash_board(port, config, load_default_board, choices, compiled=not source)
    else:
        flash_directory(out, config, load_default_board, choices, compiled=not source)


@app.command("repl")
def start_repl(port: Port = None) -> None:
    """Open the board's prompt, with `robot` defined. Ctrl-C stops the robot."""
    from trundle_tools.device.repl import open_repl

    open_repl(port)


@app.command("run")
def run_script(script: Script = None, code: Code = None, port: Port = None) -> None:
    """Run a program on the board, with `robot` defined. The robot stops when it ends."""
    from trundle_tools.device.program import read_program, run_program

    program = read_program(script, code)
    if program is None:
        raise UserError("name a script to run, or give -c CODE")
    raise typer.Exit(run_program(port, program))


@app.command("record")
def record_log(
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    script: Script = None,
    code: Code = None,
    seconds: Annotated[float, typer.Option(callback=_validate_positive, help="The longest to record.")] = 10,
    rate: Annotated[float, typer.Option(callback=_validate_positive, help="Rows a second.")] = 25,
    port: Port = None,
    saved_log: Annotated[
        str | None, typer.Option("--from", metavar="FILE", help="Fetch a log that dump(file=) wrote.")
    ] = None,
) -> None:
    """Run a program on the board and save its log. With no program, fetch the last recording."""
    from trundle_tools.device.program import read_program
    from trundle_tools.device.record import fetch_file, record_program

    if saved_log is None:
        raise typer.Exit(record_program(port, read_program(script, code), out, seconds, rate))
    if script is not None or code is not None:
        raise UserError("give --from or a program, not both")
    fetch_file(port, saved_log, out)


@app.command("teleop")
def start_teleop(
    port: Port = None,
    sim: Annotated[bool, typer.Option("--sim", help="Drive a simulated --board.")] = False,
    board: Board = DEFAULT_BOARD,
    speed: Annotated[float, typer.Option(callback=_validate_positive, max=4000, help="In mm/s.")] = 120,
    turn_rate: Annotated[float, typer.Option(callback=_validate_positive, max=2000, help="In degrees/s.")] = 60,
) -> None:
    """Drive from the keyboard, with a live pose. Letting go stops the robot."""
    from trundle_tools.device.teleop import KeyboardController, teleoperate_board, teleoperate_simulator
    from trundle_tools.device.terminal import is_interactive

    if sim and port is not None:
        raise UserError("give --port or --sim, not both")
    if not sim and board != DEFAULT_BOARD:
        raise UserError("--board goes with --sim: a real board has its own robot.json")
    if not is_interactive():
        raise UserError("teleop reads the keyboard, so run it in a terminal, with no pipes")
    if sim:
        teleoperate_simulator(load_board(board), KeyboardController(speed, turn_rate))
    else:
        teleoperate_board(port, KeyboardController(speed, turn_rate))


# Accept extra arguments: Click's own error would print them, and one may be a password.
@app.command("wifi", context_settings={"allow_extra_args": True})
def configure_wifi(
    context: typer.Context,
    network: Annotated[str | None, typer.Argument(help="The name of a 2.4 GHz network.")] = None,
    password_stdin: Annotated[bool, typer.Option("--password-stdin", help="Read the password from a pipe.")] = False,
    off: Annotated[bool, typer.Option("--off", help="Remove the link from the board.")] = False,
    port: Port = None,
) -> None:
    """Over USB, set a board up to be used with no cable. It asks for the password."""
    from trundle_tools.device.terminal import is_interactive
    from trundle_tools.wifi.setup import disable_wifi, set_up_wifi

    def ask_password() -> str:
        if not password_stdin or sys.stdin.isatty():
            return getpass.getpass(f"Password for {network} (it will not show): ")
        if not (line := sys.stdin.readline()):
            raise UserError("the pipe gave no password. For an open network, send an empty line")
        return line.removeprefix("\ufeff").rstrip("\r\n")

    if context.args:
        raise UserError("give only the network's name, in quotes if it has a space. The password is asked for")
    if off == (network is not None):
        raise UserError("name the network to join, or give --off")
    if network is None:
        disable_wifi(port)
    elif password_stdin or is_interactive():
        set_up_wifi(port, network, ask_password)
    else:
        raise UserError("there is no terminal to ask for the password at: use --password-stdin")
