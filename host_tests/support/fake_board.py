"""A fake serial port with MicroPython's raw REPL, a FAT filesystem and simulated power loss.

It follows shared/runtime/pyexec.c and extmod/vfs_fat.c. CPython runs the received code, which can
import only the modules in `_reset_interpreter`. The board runs in lockstep with the host, so no
read needs a timeout.
"""

import binascii
import builtins
import contextlib
import errno
import hashlib
import io
import threading
import traceback
from collections import deque
from types import SimpleNamespace

import serial
from serial.tools.list_ports_common import ListPortInfo

from trundle import __version__
from trundle_tools.cli.main import app
from trundle_tools.device import bundle, changes
from trundle_tools.sim.machine_names import VENDOR_BUILDS

PICO = "Raspberry Pi Pico with RP2040"
# sys.implementation._machine, keyed by os.uname().machine
BANNERS = dict(VENDOR_BUILDS.values())
RAW_REPL_BANNER = "raw REPL; CTRL-B to exit\n>"
RAW_PASTE_WINDOW_BYTES = 128
INSTALLED_FILES = {"lib/trundle/__init__.mpy": b"", "robot.json": b"{}"}


def encode_mpy_code(architecture, version=6, sub_version=3):
    return version | sub_version << 8 | architecture << 10


class PowerCut(BaseException):
    pass


class Filesystem:
    def __init__(self, files):
        self.files = dict(files)
        self.directories = {path[:i] for path in files for i, character in enumerate(path) if character == "/"} | {""}
        self.change_count = 0
        # the `change_count` at which the next change raises PowerCut
        self.power_cut_index = None
        self.capacity_bytes = 1 << 20
        self.corrupt = False

    def _count_change(self):
        if self.change_count == self.power_cut_index:
            raise PowerCut
        self.change_count += 1

    def _resolve_path(self, path):
        assert path.startswith("/"), "boot.py may have changed directory"
        if path[1:].rpartition("/")[0] not in self.directories:
            raise OSError(errno.ENOENT)
        return path[1:]

    def stat(self, path):
        if self._resolve_path(path) not in {*self.files, *self.directories}:
            raise OSError(errno.ENOENT)

    def ilistdir(self, path):
        if self._resolve_path(path) not in self.directories:
            raise OSError(errno.ENOENT)
        for key in sorted({*self.files, *self.directories} - {""}):
            parent, _, name = key.rpartition("/")
            if parent == path[1:]:
                yield name, 0x4000 if key in self.directories else 0x8000, 0

    def mkdir(self, path):
        if self._resolve_path(path) in {*self.files, *self.directories}:
            raise OSError(errno.EEXIST)
        self._count_change()
        self.directories.add(path[1:])

    def rmdir(self, path):
        if list(self.ilistdir(path)):
            raise OSError(errno.EACCES)
        self._count_change()
        self.directories.remove(path[1:])

    def remove(self, path):
        if self._resolve_path(path) not in self.files:
            raise OSError(errno.ENOENT)
        self._count_change()
        del self.files[path[1:]]

    def rename(self, old, new):
        self.stat(old)
        if self._resolve_path(new) in {*self.files, *self.directories}:
            self.remove(new)
        self._count_change()

        def rename_key(key):
            return new[1:] + key[len(old) - 1 :] if f"/{key}/".startswith(old + "/") else key

        self.files = {rename_key(key): data for key, data in self.files.items()}
        self.directories = {rename_key(key) for key in self.directories}

    def open(self, path, mode):
        key = self._resolve_path(path)
        if key in self.directories or (mode == "rb" and key not in self.files):
            raise OSError(errno.ENOENT)
        if mode == "rb":
            return io.BytesIO(self.files[key])
        self._count_change()
        self.files[key] = b""

        def write(data):
            if sum(map(len, self.files.values())) + len(data) > self.capacity_bytes:
                raise OSError(errno.ENOSPC)
            self._count_change()
            self.files[key] += data[::-1] if self.corrupt else data

        return SimpleNamespace(write=write, close=lambda: None)


class FakeBoard:
    """`robot` is a fake of the firmware's robot. A program's `block()` waits for Ctrl-C."""

    def __init__(self, files=(), machine=PICO, version=(1, 25, 0), mpy=None, name="micropython"):
        self.fs = Filesystem(dict(files))
        self.fs.uname = lambda: SimpleNamespace(machine=machine)  # `fs` is also the `os` module
        self.implementation = SimpleNamespace(
            name=name, version=(*version, ""), _machine=BANNERS.get(machine, machine), _mpy=mpy or encode_mpy_code(4)
        )
        self.robot = SimpleNamespace(moving=False)
        self.firmware_version = __version__
        self.soft_reset_count = 0
        self.typed_lines = []
        self.interrupts_to_drop = 0
        self.on_block = lambda: None
        self._modules, self._globals = {}, {}
        self._input, self._output = deque(), bytearray()
        self._condition = threading.Condition()
        self._waiting = self._running = self._interrupted = self._open = False
        self._powered = False

    # Host side: the subset of serial.Serial that mpremote uses.

    def open(self):
        self._open = True
        if not self._powered:
            self._powered, self._waiting, self._running = True, False, False
            self._input.clear()
            self._reset_interpreter()
            threading.Thread(target=self._run_board, daemon=True).start()
            self.write(b"")

    def isOpen(self):
        return self._open

    def close(self):
        self._open = False

    def _check_port(self):
        if not self._powered or not self._open:
            raise serial.SerialException("device disconnected")

    def write(self, data):
        with self._condition:
            self._check_port()
            for byte in data:
                if byte == 3 and self._running:
                    self.interrupts_to_drop -= 1
                    self._interrupted = self.interrupts_to_drop < 0
                    self._input.clear()
                else:
                    self._input.append(byte)
            self._waiting = False
            self._condition.notify_all()
            assert self._condition.wait_for(lambda: self._waiting or not self._powered, 10)

    def inWaiting(self):
        self._check_port()
        if self._running and not self._output:
            self.on_block()
        return len(self._output)

    in_waiting = property(inWaiting)

    def read(self, size):
        self._check_port()
        data = bytes(self._output[:size])
        del self._output[:size]
        return data

    # Board side: runs in the board's thread.

    def _wait_until(self, predicate):
        while not predicate():
            self._waiting = True
            self._condition.notify_all()
            self._condition.wait()

    def _read_byte(self):
        self._wait_until(lambda: self._input)
        return self._input.popleft()

    def _block_until_interrupt(self):
        self._wait_until(lambda: self._interrupted)
        self._interrupted = False
        raise KeyboardInterrupt

    def print(self, *values, end="\n"):
        self._output += (" ".join(map(str, values)) + end).replace("\n", "\r\n").encode()

    def _run_board(self):
        with self._condition:
            try:
                while True:
                    self._run_friendly_repl()
                    self._run_raw_repl()
            except PowerCut:
                self._powered, self.fs.power_cut_index = False, None
                self._condition.notify_all()

    def _run_friendly_repl(self):
        line = b""
        self.print(">>> ", end="")
        while (byte := self._read_byte()) != 1 or line:
            assert byte != 4, "this would run main.py"
            if byte == 13 and line:
                self.typed_lines.append(line)
                self.print(line.decode())
                self._run_code(line, "single")
            if byte in (3, 13):
                line = b""
                self.print("\n>>> ", end="")
            elif byte >= 32:
                line += bytes([byte])

    def _run_raw_repl(self):
        line = b""
        self.print(RAW_REPL_BANNER, end="")
        while (byte := self._read_byte()) != 2:
            if byte == 1 and line == b"\x05A":
                self._receive_raw_paste()
            elif byte == 1:
                self.print(RAW_REPL_BANNER, end="")
            elif byte == 4:
                self.print("OK", end="")
                self._run_raw_code(line) if line else self._soft_reset()
            line = b"" if byte in (1, 3, 4) else line + bytes([byte])

    def _receive_raw_paste(self):
        self._output += b"R\x01" + RAW_PASTE_WINDOW_BYTES.to_bytes(2, "little") + b"\x01"
        code = bytearray()
        while (byte := self._read_byte()) not in (3, 4):
            code.append(byte)
            if len(code) % RAW_PASTE_WINDOW_BYTES == 0:
                self._output += b"\x01"
        self._output += b"\x04"
        self._run_raw_code(bytes(code) if byte == 4 else b"raise KeyboardInterrupt")

    def _run_raw_code(self, code):
        self.print(f"\x04{self._run_code(code, 'exec')}\x04>", end="")

    def _run_code(self, code, mode):
        self._running = True
        try:
            exec(compile(code, "<stdin>", mode), self._globals)
        except SystemExit:
            self._soft_reset()
        except (Exception, KeyboardInterrupt) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f'  File "{frame.filename}", line {frame.lineno}\n' for frame in frames]
            frame_text = "".join(line for line in lines if __file__ not in line)
            return f"Traceback (most recent call last):\n{frame_text}{type(error).__name__}: {error}\n"
        finally:
            self._running = False
        return ""

    def _soft_reset(self):
        self.soft_reset_count += 1
        self._reset_interpreter()
        self.print("\nMPY: soft reboot")
        boot = self.fs.files.get("boot.py", b"").decode("latin-1")
        with contextlib.suppress(SyntaxError, ValueError, KeyboardInterrupt):
            compile(boot, "boot.py", "exec")
            if "make_safe()" in boot:
                self._modules["trundle.hal.safe"] = SimpleNamespace()
            if "trundle.start().drive" in boot:
                self.robot.moving = bool(self._import_module("trundle"))
            self._running = "block()" in boot
            if self._running:
                self._block_until_interrupt()
        self._running = False
        self.print(RAW_REPL_BANNER, end="")

    def _reset_interpreter(self):
        self._modules = {"os": self.fs, "binascii": binascii, "hashlib": hashlib}
        self._modules["sys"] = SimpleNamespace(implementation=self.implementation, modules=self._modules)
        overrides = {"__import__": self._import_module, "open": self.fs.open, "print": self.print}
        self._globals = {"__builtins__": vars(builtins) | overrides | {"block": self._block_until_interrupt}}

    def _import_module(self, name, *_):
        name = name.partition(".")[0]
        if name == "trundle" and name not in self._modules and "lib/trundle" in self.fs.directories:
            self._modules[name] = self.load_trundle()
        if name not in self._modules:
            raise ImportError(f"no module named '{name}'")
        return self._modules[name]

    def load_trundle(self):
        """Return a fake of the module that `import trundle` would load from the current files."""
        files = self.fs.files
        source = files.get("lib/trundle/__init__.py")
        if source is not None and b"__version__" not in source:
            module = {}
            exec(source, module)
            return SimpleNamespace(**module)
        if "trundle" in self.fs.directories or not (source or "lib/trundle/__init__.mpy" in files):
            return SimpleNamespace()
        return SimpleNamespace(
            __version__=self.firmware_version,
            start=lambda: self.robot if "robot.json" in files else self.print("no robot.json"),
            stop=lambda: setattr(self.robot, "moving", False),
        )


def limit_firmware_modules(monkeypatch):
    """Limit the bundle to three modules, which exercise the same logic much faster."""
    all_sources = bundle.get_firmware_sources()
    names = ("trundle/__init__.py", "trundle/errors.py", "trundle/core/odometry.py")
    for module in (bundle, changes):
        monkeypatch.setattr(module, "get_firmware_sources", lambda: {name: all_sources[name] for name in names})


def attach_board(monkeypatch, board):
    """Make `board` the host's only USB serial port."""
    port = ListPortInfo("fake", skip_link_detection=True)
    port.vid = 0x2E8A
    monkeypatch.setattr("serial.tools.list_ports.comports", lambda: [port])
    monkeypatch.setattr("serial.serial_for_url", lambda *_, **__: board)
    return board


def invoke_cli(*arguments):
    """Run the CLI in this process and return its exit status. A UserError propagates."""
    return app([str(argument) for argument in arguments], standalone_mode=False) or 0
