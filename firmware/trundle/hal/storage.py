"""Access to files on the board's filesystem."""

import json
import os

from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

ROOT = "/"
CONFIG_FILE = "robot.json"
CALIBRATION_FILE = "calibration.json"


def _get_path(name: str) -> str:
    return name if name.startswith("/") else ROOT + name


def has_file(name: str) -> bool:
    return name in os.listdir(ROOT)


def read_prefix(name: str, size: int) -> bytes:
    """The first `size` bytes of the file `name`, or b"" if it cannot be read."""
    try:
        with open(_get_path(name), "rb") as file:
            return file.read(size)
    except OSError:
        return b""


def read_json(name: str) -> "Any":
    """Raises OSError or ValueError. Accepts a byte-order mark and UTF-16, as editors write them."""
    with open(_get_path(name), "rb") as file:
        data = file.read()
    if b"\0" in data[:4]:  # UTF-16: the text is ASCII, so drop the zero bytes and the BOM
        data = bytes(byte for byte in data if 0 < byte < 128)
    return json.loads((data[3:] if data[:3] == b"\xef\xbb\xbf" else data).decode())


def write_file(name: str, chunks: "Iterable[str | bytes]", mode: str = "w") -> None:
    """Writes a temporary file and renames it, which is atomic on littlefs if power fails."""
    temporary_path = _get_path(name) + ".new"
    try:
        with open(temporary_path, mode) as file:
            for chunk in chunks:
                file.write(chunk)
        os.rename(temporary_path, _get_path(name))
    except BaseException:
        try:
            os.remove(temporary_path)
        except OSError:  # the temporary file was never created, or is already renamed
            pass
        raise


def write_json(name: str, value: "Any") -> None:
    write_file(name, (json.dumps(value),))


def back_up_file(name: str) -> None:
    """Rename an unreadable file to `name`.old, so that the user can recover it."""
    os.rename(ROOT + name, ROOT + name + ".old")
