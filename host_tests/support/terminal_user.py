"""Runs the `trundle` command in a pseudo-terminal."""

import os
import select
import subprocess
import sys
import termios
import time

TRUNDLE = (sys.executable, "-c", "from trundle_tools.cli.main import main; main()")


def poll_until(condition):
    """Return when `condition()` is true, or after 60 s. For a `Terminal` with no emulated chip."""
    deadline_s = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline_s:
        time.sleep(0.01)


class Terminal:
    """A context manager. `serve_until` waits for a condition while running any emulated chip."""

    def __init__(self, serve_until, *arguments):
        self._serve_until = serve_until
        self._controller_fd, self._terminal_fd = os.openpty()
        self._settings = termios.tcgetattr(self._terminal_fd)
        self._screen = b""
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), self._terminal_fd)
        environment = os.environ | {"COLUMNS": "100", "TERM": "xterm"}
        self.process = subprocess.Popen([*TRUNDLE, *arguments], env=environment, **streams)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self._controller_fd)
        os.close(self._terminal_fd)

    def press_keys(self, keys):
        os.write(self._controller_fd, keys.encode())

    def read_screen(self):
        while select.select([self._controller_fd], [], [], 0)[0]:
            self._screen += os.read(self._controller_fd, 4096)
        return self._screen.decode(errors="replace")

    def wait_until(self, condition):
        self._serve_until(lambda: self.read_screen() is None or condition() or self._has_exited())
        assert condition(), self.read_screen()

    def expect_text(self, text):
        self.wait_until(lambda: text in self.read_screen())

    def _has_exited(self):
        return self.process.poll() is not None

    def wait_for_exit(self):
        """Wait for exit, assert that the terminal settings were restored, and return the status."""
        self.wait_until(self._has_exited)
        assert termios.tcgetattr(self._terminal_fd) == self._settings
        return self.process.returncode
