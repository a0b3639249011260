"""Helpers for writing the output files that a user names, without overwriting an input."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from rich.console import Console

from trundle_tools.errors import UserError


def check_outputs(inputs: Iterable[Path | None], *outputs: Path | None) -> None:
    """Raise a UserError if an output path is also an input or another output.

    Call this before any work: `--plot room.png` could otherwise overwrite the map room.png.
    """
    used_paths = [path for path in inputs if path]
    for path in filter(None, outputs):
        for used_path in used_paths:
            both_exist = path.exists() and used_path.exists()
            if path.samefile(used_path) if both_exist else path.resolve() == used_path.resolve():
                raise UserError(f"writing {path} would overwrite {used_path}: name another file")
        used_paths.append(path)


@contextlib.contextmanager
def report_write_errors(path: Path | str) -> Iterator[None]:
    """Convert an OSError inside `with` to a UserError that names `path`."""
    try:
        yield
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None


def create_console() -> Console:
    """Return a console for progress bars, which writes to stderr only if that is a terminal."""
    return Console(stderr=True, quiet=not sys.stderr.isatty())
