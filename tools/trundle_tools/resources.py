"""Paths of the firmware and the board files, in an installed package or a checkout."""

from pathlib import Path

import trundle

_PACKAGE = Path(__file__).resolve().parent
_ROOT = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parents[1]

BOARDS_DIR = _ROOT / "boards"
BOOT_PY = _ROOT / "firmware" / "boot.py"
MAIN_PY = _ROOT / "firmware" / "main.py"
FIRMWARE_PACKAGE_DIR = Path(trundle.__file__).resolve().parent
