"""Opens the board's REPL, with `robot` defined."""

import sys
import time

from trundle_tools.device.link import CTRL_C, POLL_INTERVAL_S, Link, connect
from trundle_tools.device.program import start_robot
from trundle_tools.device.terminal import Screen, is_interactive, open_raw_keyboard
from trundle_tools.errors import UserError

_EXIT_KEYS = b"\x1d\x18"  # Ctrl-] and Ctrl-X, as in mpremote
# Sent after Ctrl-C, which at an idle prompt only clears the line and leaves queued moves running.
_STOP_LINE = b"import trundle; trundle.stop()\r"


def open_repl(port: str | None) -> None:
    with connect(port) as link:
        try:
            start_robot(link)
        except UserError as error:
            # Open the REPL anyway, so that the user can debug the error.
            print(error, file=sys.stderr)
        link.leave_raw_repl()
        if is_interactive():
            print("Ctrl-C stops the robot. Ctrl-X stops it and leaves. Try robot.help().")
            _run_interactive_repl(link)
        else:
            _run_piped_repl(link)
    print()


def _run_interactive_repl(link: Link) -> None:
    screen = Screen()
    with open_raw_keyboard() as read_keys:
        while True:
            for key in read_keys():
                if key in _EXIT_KEYS:
                    return
                link.send_bytes(CTRL_C + _STOP_LINE if key == CTRL_C[0] else bytes([key]))
            if data := link.receive_bytes():
                screen.write_bytes(data)
            else:
                time.sleep(POLL_INTERVAL_S)


def _run_piped_repl(link: Link) -> None:
    """Send each line of stdin after the previous line has finished executing."""
    screen = Screen()
    _show_until_prompt(link, screen)
    for line in sys.stdin:
        link.send_bytes(line.rstrip("\r\n").encode() + b"\r")
        _show_until_prompt(link, screen)


def _show_until_prompt(link: Link, screen: Screen) -> None:
    tail = b""
    # The REPL auto-indents a continuation line, so spaces may follow its prompt.
    while not (tail.endswith(b">>> ") or (b"\n" in tail and _is_continuation_prompt(tail))):
        data = link.receive_bytes()
        screen.write_bytes(data)
        tail = (tail + data)[-200:]
        if not data:
            time.sleep(POLL_INTERVAL_S)


def _is_continuation_prompt(tail: bytes) -> bool:
    last_line = tail.rpartition(b"\n")[2]
    return last_line.startswith(b"... ") and not last_line[4:].strip()
