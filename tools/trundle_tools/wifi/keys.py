"""Each board's key, in a file that only the user can read."""

import json
import os
from pathlib import Path

import platformdirs
import typer

from trundle_tools.errors import UserError

_FORMAT = 1
_SETUP_ADVICE = "plug the board in, and run `trundle wifi NETWORK` on this computer"


def _get_key_path(identity: bytes) -> Path:
    name = Path("keys", f"{identity.hex()}.json")
    # Version 0.1.0 stored keys here. It differs from the path below on macOS with XDG_CONFIG_HOME
    # set, and on Windows with APPDATA overridden.
    legacy_path = typer.get_app_dir("trundle") / name
    if os.path.exists(legacy_path):
        return legacy_path
    return platformdirs.user_config_path("trundle", appauthor=False, roaming=True) / name


def save_key(identity: bytes, key: bytes) -> None:
    path = _get_key_path(identity)
    try:
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            json.dump({"format": _FORMAT, "key": key.hex()}, file)
    except OSError as error:
        raise UserError(f"cannot keep the board's key in {path}: {error.strerror}") from None


def load_key(identity: bytes) -> bytes:
    path = _get_key_path(identity)
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] == _FORMAT:
            return bytes.fromhex(stored["key"])
    except FileNotFoundError:
        raise UserError(
            f"this computer has no key for that board. Copy {path.name} into {path.parent} from "
            f"the computer that set it up; or, to lock that computer out, {_SETUP_ADVICE}"
        ) from None
    except OSError as error:
        raise UserError(f"cannot read the board's key in {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        pass
    raise UserError(f"{path} is damaged, or from a later version: {_SETUP_ADVICE}")


def delete_key(identity: bytes) -> None:
    _get_key_path(identity).unlink(missing_ok=True)
