"""Finds and reads board files."""

import difflib
from pathlib import Path
from typing import Any

from trundle.config import validate_config
from trundle.errors import ConfigError
from trundle_tools.board_syntax import BoardText
from trundle_tools.errors import UserError
from trundle_tools.resources import BOARDS_DIR
from trundle_tools.text import read_text

DEFAULT_BOARD = "xrp-beta"
_MAX_BYTES = 1_000_000


def list_shipped_boards() -> list[str]:
    return sorted(path.stem for path in BOARDS_DIR.glob("*.toml"))


def find_board_file(board: str | Path) -> Path:
    """Return the file for `board`, which is a shipped board's name or a path."""
    names = list_shipped_boards()
    if board in names:
        return BOARDS_DIR / f"{board}.toml"
    if Path(board).exists():
        return Path(board)
    close_matches = difflib.get_close_matches(str(board), names, n=1)
    hint = f" Did you mean {close_matches[0]}?" if close_matches else ""
    raise UserError(f"{board} is neither a file nor a shipped board.{hint} Shipped: {', '.join(names)}")


def read_board_text(board: str | Path) -> str:
    return read_text(find_board_file(board), _MAX_BYTES)


def load_board(board: str | Path) -> dict[str, Any]:
    """Return the validated configuration with defaults: the contents of robot.json."""
    text = BoardText(read_board_text(board), find_board_file(board).suffix.lower() == ".json")
    try:
        raw = text.parse_document()
    except ConfigError as error:
        raise _make_user_error(f"{board} is not valid {'JSON' if text.is_json else 'TOML'}", str(error)) from None
    try:
        return validate_config(raw)
    except ConfigError as error:
        raise _make_user_error(board, "\n".join(map(text.locate_problem, str(error).split("\n")))) from None


def _make_user_error(title: str | Path, problems: str) -> UserError:
    return UserError(f"{title}:\n  " + problems.replace("\n", "\n  "))
