"""Registers the commands, and prints a UserError as one message with no traceback."""

import importlib
import pkgutil
import sys
from typing import Annotated

import typer

import trundle
from trundle_tools import cli
from trundle_tools.errors import UserError

app = typer.Typer(
    help="Simulate, flash and calibrate a Trundle robot.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _module_info in pkgutil.iter_modules(cli.__path__):
    if _module_info.name not in ("main", "options"):
        app.add_typer(importlib.import_module(f"{cli.__name__}.{_module_info.name}").app)


def _show_version(is_requested: bool) -> None:
    if is_requested:
        print(f"trundle {trundle.__version__}")
        raise typer.Exit


@app.callback()
def _declare_global_options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Typer derives the global options, which precede the command, from this signature."""


def main() -> None:
    try:
        app()
    except UserError as error:
        print(f"trundle: {error}", file=sys.stderr)
        sys.exit(1)
