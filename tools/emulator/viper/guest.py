"""A qemu-user process that shares memory with the host process and calls functions on request.

Each message is five 32-bit words. From the guest: four arguments and the index of the table entry
that was called, or a result and RETURNED. To the guest: four arguments and an address to call, or a
result and zero.
"""

import mmap
import os
import resource
import shutil
import struct
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

ENTRY_COUNT = 50
_SHARED, _SHARED_BYTES, _STACK_BYTES = 0x20000000, 1 << 22, 1 << 16
_RETURNED = 255
_MESSAGE = struct.Struct("<5I")
_CPU_LIMIT_S = 60  # miscompiled code may never return


@dataclass(frozen=True)
class Target:
    source: str
    binutils: str
    assembler_flags: tuple[str, ...]
    linker_flags: tuple[str, ...]
    qemu: tuple[str, ...]
    code_bit: int = 0  # added to a function's address to form a pointer (the Thumb bit)


TARGETS = {
    # Debian 12's qemu-arm aborts when asked for a Cortex-M. Its default runs the same Thumb-2.
    "armv7m": Target("thumb.s", "arm-none-eabi", (), (), ("qemu-arm",), 1),
    "rv32imc": Target("rv32.s", "riscv64-unknown-elf", ("-march=rv32imc",), ("-melf32lriscv",), ("qemu-riscv32",)),
    "xtensawin": Target("xtensa.s", "xtensa-lx106-elf", ("--text-section-literals",), (), ("qemu-xtensa",)),
}


def find_missing_programs(architecture: str) -> list[str]:
    target = TARGETS[architecture]
    needed = (target.qemu[0], f"{target.binutils}-as", f"{target.binutils}-ld")
    return [program for program in needed if not shutil.which(program)]


class GuestCrash(Exception):
    pass


def _assemble_guest(target: Target, directory: Path) -> Path:
    symbols = {
        "SHARED": _SHARED,
        "SHARED_BYTES": _SHARED_BYTES,
        "STACK_TOP": _SHARED + _STACK_BYTES - 64,
        "ENTRIES": ENTRY_COUNT,
        "RETURNED": _RETURNED,
    }
    source = str(Path(__file__).with_name(target.source))
    symbol_flags = [f"--defsym={name}={value}" for name, value in symbols.items()]
    for command in (
        [f"{target.binutils}-as", *target.assembler_flags, *symbol_flags, source, "-o", "guest.o"],
        [f"{target.binutils}-ld", *target.linker_flags, "-Ttext=0x400000", "guest.o", "-oguest"],
    ):
        subprocess.run(command, cwd=directory, check=True)
    return directory / "guest"


class Guest:
    """The guest's files are written to `directory`. Addresses are in the guest's address space."""

    def __init__(self, architecture: str, directory: Path) -> None:
        target = TARGETS[architecture]
        with (directory / "memory").open("w+b") as shared:
            shared.truncate(_SHARED_BYTES)
            self._memory = mmap.mmap(shared.fileno(), _SHARED_BYTES)
            shared.seek(0)
            self._process = subprocess.Popen(
                [*target.qemu, _assemble_guest(target, directory)],
                cwd=directory,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=shared,
            )
        assert self._process.stdin and self._process.stdout
        self._stdin_fd, self._stdout_fd = self._process.stdin.fileno(), self._process.stdout.fileno()
        resource.prlimit(self._process.pid, resource.RLIMIT_CPU, (_CPU_LIMIT_S, _CPU_LIMIT_S))
        self._next_free_address = _SHARED + _STACK_BYTES
        first, size, *_ = self._receive_message()
        self.entries = [first + i * size + target.code_bit for i in range(ENTRY_COUNT)]

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()
        self._memory.close()

    def _receive_message(self) -> tuple[int, ...]:
        data = os.read(self._stdout_fd, _MESSAGE.size)
        if not data:
            raise GuestCrash(f"the machine code crashed or hung, with status {self._process.wait()}")
        return _MESSAGE.unpack(data)

    def call_function(self, address: int, arguments: Sequence[int], table: Sequence[Callable[..., int]]) -> int:
        """Call a C function of four arguments. `table` handles the guest's calls to `entries`."""
        os.write(self._stdin_fd, _MESSAGE.pack(*arguments, address))
        while True:
            word_0, word_1, word_2, _, entry = self._receive_message()
            if entry == _RETURNED:
                return word_0
            os.write(self._stdin_fd, _MESSAGE.pack(table[entry](word_0, word_1, word_2) & 0xFFFFFFFF, 0, 0, 0, 0))

    def allocate_bytes(self, data: bytes, alignment: int = 4) -> int:
        """Copy `data` to unused guest memory, and return its address."""
        address = self._next_free_address + -self._next_free_address % alignment
        self._next_free_address = address + len(data)
        self.write_bytes(address, data)
        return address

    def allocate_words(self, words: Sequence[int]) -> int:
        return self.allocate_bytes(struct.pack(f"<{len(words)}I", *words))

    def read_bytes(self, address: int, size: int) -> bytes:
        return self._memory[address - _SHARED : address - _SHARED + size]

    def write_bytes(self, address: int, data: bytes) -> None:
        self._memory[address - _SHARED : address - _SHARED + len(data)] = data

    def read_words(self, address: int, count: int) -> tuple[int, ...]:
        return struct.unpack_from(f"<{count}I", self._memory, address - _SHARED)

    def write_words(self, address: int, words: Sequence[int]) -> None:
        struct.pack_into(f"<{len(words)}I", self._memory, address - _SHARED, *words)
