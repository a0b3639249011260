"""Stock MicroPython on an ESP32, a C3 or an S3 in Espressif's QEMU, accessed through its UART.

docs/testing.md lists what QEMU models. Nothing is wired to the pins, so no wheel turns.
"""

import os
import select
import subprocess
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from emulator.cache import get_cache_directory
from emulator.filesystem import build_littlefs_image
from emulator.image import get_file_from_environment

PROMPT = b">>> "
_FILESYSTEM_OFFSET = 2 << 20


@dataclass(frozen=True)
class _Machine:
    program: str
    image_variable: str
    image_name: str
    image_start: int
    instruction_shift: int  # each instruction takes 2^shift ns of chip time
    flash_mb: int = 4


_MACHINES = {
    "esp32": _Machine("qemu-system-xtensa", "ESP32_BIN", "ESP32_GENERIC-*.bin", 0x1000, 3),
    "esp32c3": _Machine("qemu-system-riscv32", "ESP32C3_BIN", "ESP32_GENERIC_C3-*.bin", 0, 3),
    # The S3's image needs quad I/O, which QEMU's 4 MB and 8 MB flash models cannot enable.
    "esp32s3": _Machine("qemu-system-xtensa", "ESP32S3_BIN", "ESP32_GENERIC_S3-*.bin", 0, 3, 16),
}
CHIPS = tuple(_MACHINES)


class Unavailable(Exception):
    """QEMU or the firmware image is not configured."""


def _find_qemu_and_image(machine: _Machine) -> tuple[Path, Path]:
    if not os.environ.get("ESP_QEMU"):
        raise Unavailable("ESP_QEMU does not name the directory of Espressif's QEMU")
    if not Path(os.environ["ESP_QEMU"]).is_dir():
        raise NotADirectoryError(f"ESP_QEMU names {os.environ['ESP_QEMU']}, which is not a directory")
    program = Path(os.environ["ESP_QEMU"], machine.program).absolute()
    if not program.is_file():
        raise Unavailable(f"there is no {program}")
    newest = max(get_cache_directory().glob(machine.image_name), default=None)
    image = get_file_from_environment(machine.image_variable) or newest
    if image is None:
        raise Unavailable(f"{machine.image_variable} names no image, and none is cached")
    return program, image


class Esp:
    """A chip with `files` in its flash, which is stored in `directory`. Timeouts are in real time.

    `psram_mb` needs an image with PSRAM support, such as the S3's.
    """

    def __init__(self, chip: str, files: Mapping[str, bytes], directory: Path, psram_mb: int = 0) -> None:
        self.chip, machine = chip, _MACHINES[chip]
        program, image = _find_qemu_and_image(machine)
        firmware = b"\xff" * machine.image_start + image.read_bytes()
        flash = firmware.ljust(_FILESYSTEM_OFFSET, b"\xff")
        flash += build_littlefs_image(files, (machine.flash_mb << 20) - _FILESYSTEM_OFFSET, program_bytes=32)
        (directory / "flash.bin").write_bytes(flash)
        self._process = subprocess.Popen(
            [
                program,
                *("-machine", chip, "-drive", "file=flash.bin,if=mtd,format=raw"),
                *(("-m", f"{psram_mb}M") if psram_mb else ()),
                # Derive chip time from the instruction count, so host load triggers no watchdog.
                *("-icount", f"shift={machine.instruction_shift}"),
                *("-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio"),
            ],
            cwd=directory,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        assert self._process.stdin and self._process.stdout
        self._stdin_fd, self._stdout_fd = self._process.stdin.fileno(), self._process.stdout.fileno()
        self.output = bytearray()

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def send_bytes(self, data: bytes) -> None:
        os.write(self._stdin_fd, data)

    def read_until(self, marker: bytes, timeout_s: float = 300) -> str:
        """Consume and return the output up to and including `marker`."""
        end_s = time.monotonic() + timeout_s
        while marker not in self.output:
            if not select.select([self._stdout_fd], [], [], max(0, end_s - time.monotonic()))[0]:
                raise TimeoutError(f"no {marker!r} after {bytes(self.output[-900:])!r}")
            if not (data := os.read(self._stdout_fd, 4096)):
                raise ChildProcessError(f"QEMU ended after {bytes(self.output[-900:])!r}")
            self.output += data
        text, _, self.output = self.output.partition(marker)
        return (text + marker).decode(errors="replace").replace("\r\n", "\n")

    def type_line(self, line: str) -> str:
        """Type one line at the REPL, and return what it printed."""
        self.send_bytes(line.encode() + b"\r")
        return self.read_until(PROMPT).partition("\n")[2].removesuffix(PROMPT.decode()).strip()
