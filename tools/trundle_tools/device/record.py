"""Downloads a recording from the board."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from trundle_tools.device.link import BoardError, Link, connect
from trundle_tools.device.program import (
    ROBOT_EXPRESSION,
    Program,
    get_exit_status,
    load_program,
    run_loaded_program,
    start_robot,
)
from trundle_tools.device.storage import BoardStorage
from trundle_tools.errors import UserError
from trundle_tools.outputs import report_write_errors

_TITLE_PREFIX = "# trundle-log"
_SAVED_EXCEPTIONS = ("Fault", "KeyboardInterrupt")
_RECOVERY_HINT = "The recording is still on the board: `trundle record --out FILE` fetches it."


def record_program(port: str | None, program: Program | None, output_path: Path, seconds: float, rate_hz: float) -> int:
    """Record `program`, or fetch the existing recording if it is None. Return an exit status."""
    with _create_partial_file(output_path) as partial_path, connect(port) as link:
        failure = ""
        if program is None:
            start_robot(link, allow_other_version=True)  # flashing first would erase the recording
        else:
            load_program(link, program)
            link.execute_code(f"robot.record({seconds!r}, {rate_hz!r})")
            failure = run_loaded_program(link)
        if failure and not failure.startswith(_SAVED_EXCEPTIONS) and output_path.exists():
            raise UserError(f"the program failed, so {output_path} was left as it is. {_RECOVERY_HINT}")
        lines = _fetch_recording(link)
        duration_s = _save_log(lines, partial_path, output_path, _RECOVERY_HINT)
    if program and duration_s >= seconds:
        print("The recording filled up: raise --seconds to get more.", file=sys.stderr)
    return get_exit_status(failure)


def fetch_file(port: str | None, name: str, output_path: Path) -> None:
    """Copy the log `name`, written by `robot.dump(file=)`. The board's file is not removed."""
    with _create_partial_file(output_path) as partial_path, connect(port) as link:
        link.stop_robot()
        storage = BoardStorage(link)
        try:
            lines = storage.read_file(name.lstrip("/")).decode(errors="replace").splitlines()
        except BoardError as error:
            if "OSError" not in str(error):
                raise
            logs = ", ".join(file_name for file_name in storage.list_root() if file_name.endswith(".csv"))
            hint = f"it has {logs}" if logs else f'robot.dump(file="{name}") writes it'
            raise UserError(f"the board has no file {name}: {hint}") from None
        if not _is_log(lines):
            raise UserError(f"{name} on the board is not a log that robot.dump(file=) wrote")
        _save_log(lines, partial_path, output_path, f"{name} is still on the board.")


def _save_log(lines: list[str], partial_path: Path, output_path: Path, recovery_hint: str) -> float:
    """Write `lines` to `output_path` atomically. Return the log's duration in seconds."""
    try:
        partial_path.write_text("\n".join(lines) + "\n", "utf-8")
        partial_path.replace(output_path)
    except OSError as error:
        raise UserError(f"cannot write {output_path}: {error.strerror}. {recovery_hint}") from None
    duration_s = float(lines[-1].partition(",")[0])
    print(f"Saved {len(lines) - 2} rows, {duration_s:.2f} s, to {output_path}.", file=sys.stderr)
    return duration_s


@contextlib.contextmanager
def _create_partial_file(output_path: Path) -> Iterator[Path]:
    """Create the temporary file first, so that the robot does not drive if it is unwritable."""
    if output_path.exists() and not output_path.is_file():
        raise UserError(f"{output_path} is not a file: name the CSV file to write")
    partial_path = output_path.with_name(output_path.name + ".trundle-part")
    with report_write_errors(output_path):
        partial_path.touch()
    try:
        yield partial_path
    finally:
        partial_path.unlink(missing_ok=True)


def _fetch_recording(link: Link) -> list[str]:
    """Return the recording's lines: the title, the header and the data rows."""
    try:
        text = link.execute_code(f"{ROBOT_EXPRESSION}.dump()")
    except BoardError as error:
        if "ValueError" not in str(error):
            raise
        raise UserError(
            "the board holds no recording, and a reset erases one: "
            "give a program to record, or call robot.record() first"
        ) from None
    _, title, remainder = text.partition(_TITLE_PREFIX)
    lines = (title + remainder).splitlines()
    if not _is_log(lines):
        raise UserError(f"the recording arrived damaged, and was not saved. {_RECOVERY_HINT}")
    return lines


def _is_log(lines: list[str]) -> bool:
    if len(lines) < 3 or not lines[0].startswith(_TITLE_PREFIX):
        return False
    return all(_is_row(line, lines[1].split(",")) for line in lines[2:])


def _is_row(line: str, columns: list[str]) -> bool:
    try:
        for column, cell in zip(columns, line.split(","), strict=True):
            # gyro_deg_s is blank where the heading came from the encoders.
            if cell or column != "gyro_deg_s":
                float(cell)
    except ValueError:
        return False
    return True
