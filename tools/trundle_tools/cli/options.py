"""Options that several commands share."""

from typing import Annotated

import typer

from trundle_tools.boards import DEFAULT_BOARD as DEFAULT_BOARD

Board = Annotated[str, typer.Option("--board", "-b", help="A name from `trundle boards`, or a board file.")]
Port = Annotated[
    str | None, typer.Option("--port", "-p", help="The board's serial port, if not the only one; or wifi://HOST.")
]
