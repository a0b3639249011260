"""`trundle boards` and `trundle init`."""

from pathlib import Path
from typing import Annotated

import typer

from trundle_tools.boards import find_board_file, list_shipped_boards, load_board, read_board_text
from trundle_tools.cli.options import DEFAULT_BOARD, Board
from trundle_tools.errors import UserError
from trundle_tools.outputs import report_write_errors

app = typer.Typer()

_FILE_HEADER = """\
# Your robot. Edit this file, try it with `trundle sim --board {path}`, and install it with
# `trundle flash --board {path}`. Pins are GPIO numbers. docs/boards.md explains every key.
#
"""


@app.command("boards")
def list_boards() -> None:
    """List the shipped board files."""
    for name in list_shipped_boards():
        config = load_board(name)
        print(f"{name:26}{config['chip']:9}{config['description']}")


@app.command("init")
def init_board_file(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("robot.toml"), board: Board = DEFAULT_BOARD
) -> None:
    """Write a commented copy of a board file, for you to edit."""
    load_board(board)
    if ".json" in (path.suffix.lower(), find_board_file(board).suffix.lower()):
        raise UserError("init copies a TOML board file to another: neither name may end in .json")
    if path.exists():
        raise UserError(f"{path} already exists: name another file, or delete it")
    with report_write_errors(path), path.open("x", encoding="utf-8") as file:
        file.write(_FILE_HEADER.format(path=path) + read_board_text(board))
    print(f"Wrote {path}, a copy of {board}.")
