"""Boots Trundle on the emulated chip, wired to the simulator's robot."""

import ast
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from emulator.esp import Esp
from emulator.pico import Pico
from emulator.radio import attach_radio
from emulator.wifi_terminal import build_wifi_files, switch_to_wifi
from emulator.wiring import Rig
from trundle_tools.device.bundle import build_bundle, fold_firmware_source, get_firmware_sources


def inline_constants(files: Mapping[str, bytes]) -> dict[str, bytes]:
    """Inline firmware constants into test modules: the flashed firmware omits their names."""
    importers = (
        name
        for name, data in files.items()
        if name.endswith(".py") and b"from trundle." in data and not name.startswith("lib/trundle/")
    )
    return dict(files) | {name: fold_firmware_source(files[name].decode(), name).encode() for name in importers}


def read_raw_sources() -> dict[str, bytes]:
    """Return the modules as mip installs them, for `boot_robot` with `compiled=False`."""
    return {f"lib/{name}": path.read_bytes() for name, path in get_firmware_sources().items()}


def boot_robot(
    image: Path,
    config: dict[str, Any],
    extra_files: Mapping[str, bytes] | None = None,
    compiled: bool = True,
    by_wifi: bool = False,
) -> tuple[Pico, Rig]:
    """Run boot.py and main.py, and wait for the prompt. `extra_files` adds or replaces files."""
    files = build_bundle(config, compiled) | inline_constants(extra_files or {})
    pico = Pico(image, files | (build_wifi_files() if by_wifi else {}))
    rig, lan = Rig(pico, config), attach_radio(pico.rp2040) if by_wifi else None
    pico.wait_for_prompt()
    if lan:
        switch_to_wifi(pico, lan)
    return pico, rig


def evaluate_expression(chip: Pico | Esp, expression: str) -> Any:
    """Type `expression` at the prompt and return its value."""
    reply = chip.type_line(f"print(repr({expression}))")
    try:
        return ast.literal_eval(reply)
    except SyntaxError:
        raise RuntimeError(f"{expression} gave: {reply}") from None


def execute_statement(chip: Pico | Esp, statement: str) -> None:
    """Type `statement` at the prompt. Raise RuntimeError if it prints anything."""
    if reply := chip.type_line(statement):
        raise RuntimeError(f"{statement} gave: {reply}")
