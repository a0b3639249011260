"""Builds the set of files that a flash installs on a board."""

import ast
import functools
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import mpy_cross

from trundle_tools.device.folding import Constants, collect_constants, fold_constants
from trundle_tools.device.private_names import find_external_names, shorten_private_names
from trundle_tools.device.stripping import strip_source
from trundle_tools.errors import UserError
from trundle_tools.resources import BOOT_PY, FIRMWARE_PACKAGE_DIR, MAIN_PY

HELP_FILE = "trundle/help.txt"  # under /lib
_ARCHITECTURES = {
    "rp2040": "armv6m",
    "rp2350a": "armv7m",
    "rp2350b": "armv7m",
    "esp32": "xtensawin",
    "esp32s3": "xtensawin",
    "esp32c3": "rv32imc",
}


def get_firmware_sources() -> dict[str, Path]:
    """Return the source path of each firmware module, keyed by its path under /lib."""
    return {
        path.relative_to(FIRMWARE_PACKAGE_DIR.parent).as_posix(): path
        for path in sorted(FIRMWARE_PACKAGE_DIR.rglob("*.py"))
    }


def build_bundle(config: dict[str, Any], compiled: bool = True, *, architecture: str | None = None) -> dict[str, bytes]:
    """Return file contents keyed by board path, for a validated `config`.

    `architecture` is an mpy-cross `-march` value. It defaults to that of `config["chip"]`.
    """
    architecture = architecture or _ARCHITECTURES[config["chip"]]
    files = {
        "boot.py": _read_source(BOOT_PY),
        "main.py": _read_source(MAIN_PY),
        "robot.json": serialize_config(config),
    }
    sources = get_firmware_sources()
    for name, path in sources.items():
        if compiled:
            source = _preprocess_source(path.read_text("utf-8"), get_module_name(name), tuple(sources.items()))
            # Tracebacks show the module name, which is already on the heap. Paths cost 3 KB.
            code = compile_text(source, get_module_name(name), architecture)
            files[f"lib/{name.removesuffix('.py')}.mpy"] = code
        else:
            files[f"lib/{name}"] = strip_firmware_source(name, sources)
    return files | {f"lib/{HELP_FILE}": _read_source(FIRMWARE_PACKAGE_DIR.parent / HELP_FILE)}


def serialize_config(config: dict[str, Any]) -> bytes:
    return json.dumps(config, indent=1).encode() + b"\n"


def strip_firmware_source(name: str, sources: dict[str, Path]) -> bytes:
    """Return the module `name` as `--source` installs it. `sources` is from `get_firmware_sources`."""
    source = _preprocess_source(sources[name].read_text("utf-8"), get_module_name(name), tuple(sources.items()))
    return strip_source(source).encode()


def get_module_name(path: str) -> str:
    """Convert a `path` under /lib to a dotted module name."""
    return path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


@functools.cache
def _analyze_sources(sources: tuple[tuple[str, Path], ...]) -> tuple[Constants, set[str]]:
    """Return the firmware's constants, and the names that its modules use across modules."""
    trees = {}
    for name, path in sources:
        try:
            trees[get_module_name(name)] = ast.parse(path.read_text("utf-8"))
        except SyntaxError as error:
            raise UserError(f"{name} does not compile: {error.msg}, line {error.lineno}") from None
    return collect_constants(trees), find_external_names(trees.values())


def fold_firmware_source(source: str, path: str) -> str:
    """Inline the firmware's constants in `source`: flashed modules no longer define them."""
    return fold_constants(source, get_module_name(path), _analyze_sources(tuple(get_firmware_sources().items()))[0])


@functools.cache
def _preprocess_source(source: str, module: str, sources: tuple[tuple[str, Path], ...]) -> str:
    constants, external_names = _analyze_sources(sources)
    return shorten_private_names(fold_constants(source, module, constants), module, external_names)


def _read_source(path: Path) -> bytes:
    """Read `path` with LF line endings, regardless of git's checkout settings."""
    return path.read_text("utf-8").encode()


@functools.cache
def compile_text(source: str | bytes, name: str, architecture: str) -> bytes:
    with tempfile.TemporaryDirectory() as directory:
        path, output = Path(directory, "module.py"), Path(directory, "module.mpy")
        path.write_bytes(source.encode() if isinstance(source, str) else source)
        # -s sets the file name in tracebacks, which would otherwise be the host path.
        arguments = [f"-march={architecture}", "-s", name, "-o", str(output), str(path)]
        with mpy_cross.run(*arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
            messages = process.communicate()[0].decode(errors="replace")
        if process.returncode:
            raise UserError(f"{name} does not compile for {architecture}:\n{messages.strip()}")
        return output.read_bytes()


def get_mpy_format() -> int:
    """Return mpy-cross's .mpy format, encoded as the low 10 bits of `sys.implementation._mpy`."""
    # Only a file with native code has the sub-version in its header.
    header = compile_text("@micropython.native\ndef f(): pass", "probe", "armv6m")
    return header[1] | (header[2] & 3) << 8
