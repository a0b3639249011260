"""Runs the user's program on the board."""

import ast
import contextlib
import re
import sys
from dataclasses import dataclass
from pathlib import Path

from trundle import __version__
from trundle_tools.device.bundle import compile_text
from trundle_tools.device.heartbeat import interleave_heartbeats, send_heartbeats
from trundle_tools.device.link import CTRL_C, STOP_CODE, BoardError, Link, connect, extract_exception
from trundle_tools.device.signals import ignore_signals
from trundle_tools.device.terminal import Screen, is_interactive, open_raw_keyboard
from trundle_tools.errors import UserError, print_warning
from trundle_tools.text import read_text

INTERRUPTED_EXIT_STATUS = 130  # the exit status that shells use for Ctrl-C
_MAX_SOURCE_BYTES = 100_000  # the board holds the source and the compiled code in RAM together
# 20 heartbeat intervals, and equal to the default timeout of `robot.drive`.
_HEARTBEAT_TIMEOUT_MS = 1000
_HEARTBEAT_TIMEOUT_MESSAGE = (
    f"RuntimeError: the board heard nothing from this computer for {_HEARTBEAT_TIMEOUT_MS / 1000:g} s, so it "
    "stopped the robot. Was the computer asleep, or this command suspended?"
)
_SIMULATOR_ONLY_ADVICE = "only the simulator has. Take that line out."
_UNDEFINED_NAME_ADVICE = {
    "robot": "a main.py must make for itself. Begin it with\n  import trundle\n  robot = trundle.start()",
    "sim": _SIMULATOR_ONLY_ADVICE,
    "world": _SIMULATOR_ONLY_ADVICE,
}

# This code avoids the globals `robot` and `trundle`, which the user's program may have rebound.
ROBOT_EXPRESSION = "__import__('trundle').start()"
_ATTACH_MONITOR_CODE = f"""\
from trundle.link.heartbeat_monitor import attach_monitor as _monitor
_monitor = _monitor({ROBOT_EXPRESSION}._drivetrain, {_HEARTBEAT_TIMEOUT_MS})
"""

# The board stops the robot itself, in case the host has disconnected. An uncaught SystemExit would
# soft-reset the board.
_RUN_CODE = f"""\
try:
    with _monitor:
        exec(_program)
except SystemExit as _exit:
    if _exit.args and _exit.args[0]:
        raise RuntimeError('the program exited with %r' % (_exit.args[0],))
finally:
    {STOP_CODE}
"""


@dataclass
class Program:
    name: str
    source: str


def read_program(script: Path | None, code: str | None) -> Program | None:
    if script is not None and code is not None:
        raise UserError("give a script or -c CODE, not both")
    if script is not None:
        return Program(script.name, read_text(script, _MAX_SOURCE_BYTES))
    return None if code is None else Program("<code>", code)


def read_main(script: Path) -> bytes:
    """Read `script` and validate it for use as main.py, where no user would see an error."""
    source = read_text(script, _MAX_SOURCE_BYTES)
    try:
        compile_text(source, script.name, "armv6m")
    except UserError as error:
        line = re.search(r"line (\d+)", str(error))
        location = f"{script}, line {line[1]}" if line else script
        raise UserError(f"{location}: {str(error).splitlines()[-1]}. Nothing was changed.") from None
    try:
        tree = ast.parse(source)
    except SyntaxError as error:
        if not error.msg.startswith(("invalid character", "invalid non-printable")):
            return source.encode()  # mpy-cross accepted the syntax
        # MicroPython parses a curly quote as part of a name, and fails only when that line runs.
        raise UserError(f"{script}, line {error.lineno}: {error.msg}. Nothing was changed.") from None
    for name, advice in _UNDEFINED_NAME_ADVICE.items():
        if _is_name_undefined(tree, name):
            raise UserError(f"{script} uses `{name}`, which {advice}\nNothing was changed.")
    for name in sorted(_find_imported_modules(tree)):
        if (sibling_path := script.with_name(f"{name}.py")).is_file():
            print_warning(f"{script} imports {name}, which a flash does not copy: `mpremote cp {sibling_path} :`")
    return source.encode()


def _find_imported_modules(tree: ast.Module) -> set[str]:
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module:
            names.add(node.module)
    return names


def _is_name_undefined(tree: ast.Module, name: str) -> bool:
    """Return whether `tree` reads `name` without defining it or testing for its existence."""
    nodes = list(ast.walk(tree))
    uses = {type(node.ctx) for node in nodes if isinstance(node, ast.Name) and node.id == name}
    names = {node.arg for node in nodes if isinstance(node, ast.arg)}
    names |= {node.asname or node.name for node in nodes if isinstance(node, ast.alias)}
    names |= {node.id for node in nodes if isinstance(node, ast.Name) and node.id != name}
    return uses == {ast.Load} and not names & {name, "*", "NameError", "globals"}


def require_firmware_version(link: Link) -> None:
    """Raise UserError unless the board has this command's version, whose internals it uses."""
    try:
        version = link.evaluate_expression("getattr(__import__('trundle'), '__version__', None)")
    except BoardError as error:
        if "no module named 'trundle'" in str(error):
            raise UserError("Trundle is not on this board: run `trundle flash` first") from None
        raise UserError(f"cannot import trundle: run `trundle flash`\n{error.traceback}") from None
    if version is None:
        raise UserError("Trundle is incomplete, as after an interrupted flash: run `trundle flash`")
    if version != __version__:
        raise UserError(f"the board has Trundle {version}, and this command is {__version__}: run `trundle flash`")


def start_robot(link: Link, allow_other_version: bool = False) -> None:
    """Define `robot` on the board, as main.py would. An already started robot is reused."""
    try:
        message = link.execute_code("import trundle\nrobot = trundle.start()").strip()
    except BoardError as error:
        require_firmware_version(link)
        raise UserError(f"Trundle does not start on the board:\n{error.traceback}") from None
    if not allow_other_version:  # after starting, so that `trundle repl` has `robot` despite a mismatch
        require_firmware_version(link)
    if link.evaluate_expression("not robot"):
        raise UserError(message or "Trundle does not start on the board")
    if message:
        print(message, file=sys.stderr)


def load_program(link: Link, program: Program) -> None:
    """Soft-reset, define `robot`, compile `program` and attach the heartbeat monitor."""
    link.soft_reset()
    start_robot(link)
    try:
        link.execute_code(f"_program = compile({program.source.encode()!r}, {program.name!r}, 'exec')")
    except BoardError as error:
        raise UserError(f"cannot compile {program.name}:\n{_strip_wrapper_frames(error.traceback)}") from None
    link.execute_code(_ATTACH_MONITOR_CODE)


def run_loaded_program(link: Link) -> str:
    """Run the loaded program and show its output. Return its exception text, or "" on success."""
    link.start_code(_RUN_CODE)
    interrupted = False
    try:
        with send_heartbeats(link):
            traceback = _relay_console(link)
    # Heartbeats stop here, so a later heartbeat timeout is not an error.
    except KeyboardInterrupt:
        traceback, interrupted = "KeyboardInterrupt", True
    with ignore_signals():
        link.stop_robot()
        if not interrupted and link.evaluate_expression("getattr(globals().get('_monitor'), 'lost', False)"):
            traceback = _HEARTBEAT_TIMEOUT_MESSAGE
        traceback = traceback or _get_unreported_fault(link)
    if traceback == "KeyboardInterrupt":
        print("Interrupted: the robot has stopped.", file=sys.stderr)
    elif traceback:
        print(_strip_wrapper_frames(traceback), file=sys.stderr)
    return extract_exception(traceback)


def _get_unreported_fault(link: Link) -> str:
    """Return the text of a fault that was never raised in the program, or ""."""
    try:
        link.execute_code(f"{ROBOT_EXPRESSION}._drivetrain.raise_pending()")
    except BoardError as error:
        return extract_exception(error.traceback)
    return ""


def get_exit_status(failure: str) -> int:
    return INTERRUPTED_EXIT_STATUS if failure.startswith("KeyboardInterrupt") else int(bool(failure))


def run_program(port: str | None, program: Program) -> int:
    with connect(port) as link:
        load_program(link, program)
        return get_exit_status(run_loaded_program(link))


def _relay_console(link: Link) -> str:
    with open_raw_keyboard() if is_interactive() else contextlib.nullcontext(bytes) as read_keys:

        def forward_keys() -> None:
            """Forward keyboard input to the board, for programs that call input()."""
            keys = read_keys()
            if CTRL_C in keys:
                raise KeyboardInterrupt
            if keys:
                link.send_bytes(interleave_heartbeats(keys))

        return link.stream_output(Screen().write_bytes, forward_keys)


def _strip_wrapper_frames(traceback: str) -> str:
    """Remove the frames of the `_RUN_CODE` wrapper from `traceback`."""
    return re.sub(r'  File "<stdin>".*\n', "", traceback).strip()
