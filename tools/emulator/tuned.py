"""A faster build of rp2040py, which runs the same cycles: `python -m emulator.tuned`.

Its wheel spends most of each instruction looking up Python attributes. This compiles the Cython
source in that wheel again, with those look-ups typed away. Without the build, the wheel is used.
"""

import hashlib
import importlib.machinery
import importlib.metadata
import importlib.util
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from emulator.cache import get_cache_directory

_SUFFIX = importlib.machinery.EXTENSION_SUFFIXES[0]
# Each module's edits, as patterns and their replacements. Every pattern must match.
_EDITS: dict[str, list[tuple[str, str]]] = {
    "_cortex_m0_core": [],
    "_simulation_clock": [],
    "_pio": [],
    "_simulator": [
        (r"^import time$", "import time\nfrom rp2040py.native._pio cimport RPPIO"),
        (r"^    pios = ", "    cdef RPPIO pio\n    cdef double alarm_ns = 0\n    cdef list pios = "),
        # Only an alarm sets `stopped`, so read the flag only after an alarm has been due.
        (
            r" and not simulator\.stopped:$",
            """:
        if clock._nanos_counter >= alarm_ns and simulator.stopped:
            break
        alarm_ns = 0 if clock._next_alarm is None else clock._next_alarm.nanos""",
        ),
    ],
    "_rp2040": [
        (r"^import array$", "import array\nfrom rp2040py.native._gpio_pin cimport GPIOPin as Pad"),
        (r"read_uint32_le\((self\.\w+), (.*)\)$", r"(<unsigned int*>&\1[\2])[0]"),
        (r"read_uint16_le\((self\.\w+), (.*)\)$", r"(<unsigned short*>&\1[\2])[0]"),
        (
            r"^        for gpio_index in range\(len\(self\.gpio\)\):\n.*\.input_value:$",
            """\
        cdef list pads = self.gpio
        cdef Pad pad
        for gpio_index in range(len(pads)):
            pad = pads[gpio_index]
            if pad.input_value if pad.ctrl & 0x30000 else (
                pad.pad_value & 0x40 and pad._eff_raw_input()
            ):""",
        ),
    ],
    "_state_machine": [
        (
            r"^cdef class StateMachine:$",
            """\
from rp2040py.native._gpio_pin cimport GPIOPin as Pad
from rp2040py.native._pio cimport RPPIO

cdef inline bint level(list pads, unsigned int index):
    if index >= len(pads):
        return False
    cdef Pad pad = pads[index]
    if pad.ctrl & 0x30000:
        return pad.input_value
    return pad.pad_value & 0x40 and pad._eff_raw_input()

cdef class StateMachine:""",
        ),
        # The decoders read single pins, for which the library reads all thirty.
        (
            r"source_value = self\.in_source_value\(arg >> 5\)$",
            "source_value = level(self.rp2040.gpio, self.pin_ctrl >> 15 & 31) if arg == 1 "
            "else self.in_source_value(arg >> 5)",
        ),
        (
            r"gpio = self\.rp2040\.gpio\n.*self\.jmp_pin\n.*",
            "return level(self.rp2040.gpio, self.exec_ctrl >> 24 & 31)",
        ),
        (r"self\.pio\.(instructions|rx_stall|fdebug)\b", r"(<RPPIO>self.pio).\1"),
        (r"self\.wrap_bottom\b", "(self.exec_ctrl >> 7 & 31)"),
        (r"self\.sideset_count\b", "(self.pin_ctrl >> 29 & 7)"),
        (r"self\.wrap_top\b", "(self.exec_ctrl >> 12 & 31)"),
        (r"self\.rx_fifo\.full\b", "(self.rx_fifo._used == len(self.rx_fifo.buffer))"),
    ],
}
# Each call from C first checks whether Python has overridden the method. Nothing here does.
_OVERRIDE_CHECK = "if (unlikely(__pyx_skip_dispatch)) ;"


def get_build_directory() -> Path:
    """The name has the version and a hash of `_EDITS`, so that a stale build is never used."""
    edits = hashlib.sha256(repr(_EDITS).encode()).hexdigest()[:12]
    return get_cache_directory() / f"rp2040py-{importlib.metadata.version('rp2040py')}-{edits}"


def find_built_module(name: str) -> importlib.machinery.ModuleSpec | None:
    """Return the spec of the rp2040py.native module `name`, or None if it has not been built."""
    path = get_build_directory() / (name.rpartition(".")[2] + _SUFFIX)
    return importlib.util.spec_from_file_location(name, path) if path.is_file() else None


def _compile_module(source: Path, edits: list[tuple[str, str]]) -> Path:
    text = source.read_text("utf-8")
    for pattern, replacement in edits:
        text, count = re.subn(pattern, replacement, text, flags=re.MULTILINE)
        if not count:
            sys.exit(f"{source.name} of this rp2040py has no {pattern}")
    source.write_text(text, "utf-8")
    c_file, library = source.with_suffix(".c"), source.with_suffix(_SUFFIX)
    cython = [sys.executable, "-m", "cython", "-X", "initializedcheck=False", str(source)]
    subprocess.run(cython, check=True, cwd=source.parents[2])
    c_file.write_text(c_file.read_text("utf-8").replace(_OVERRIDE_CHECK, "if (1) ;"), "utf-8")
    flags = ["-O2", "-w", "-DNDEBUG", "-fwrapv", "-fno-strict-aliasing", "-shared", "-fPIC"]
    headers = sysconfig.get_path("include")
    subprocess.run(["cc", *flags, "-I", headers, str(c_file), "-o", str(library)], check=True)
    return library


def build_modules() -> Path:
    build_directory = get_build_directory()
    if all((build_directory / (module + _SUFFIX)).is_file() for module in _EDITS):
        return build_directory
    wheel = importlib.util.find_spec("rp2040py")
    if not (wheel and wheel.origin and shutil.which("cc") and sys.platform == "linux"):
        sys.exit("the faster emulator needs Linux, rp2040py and a C compiler")
    build_directory.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=build_directory) as temporary_directory:
        source_copy = Path(temporary_directory, "rp2040py")
        shutil.copytree(Path(wheel.origin).parent, source_copy, ignore=shutil.ignore_patterns("*.so", "*.c"))
        libraries = [_compile_module(source_copy / "native" / f"{name}.pyx", edits) for name, edits in _EDITS.items()]
        for library in libraries:
            library.replace(build_directory / library.name)
    return build_directory


if __name__ == "__main__":
    print(build_modules())
