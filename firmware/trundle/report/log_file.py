"""`robot.dump(file=)`: saves a recording to the board's flash, where it survives a reset."""

from trundle.compat import const
from trundle.hal import storage
from trundle.motion.drivetrain import Drivetrain
from trundle.report.recorder import LOG_MARKER, Recorder

_NO_SPACE = const(28)  # ENOSPC, which MicroPython's `errno` lacks


def save_log(drivetrain: Drivetrain, recorder: Recorder, name: object, holding: bool) -> None:
    """Write the recording to file `name`; the motors must be off. If `holding`, resume the hold."""
    try:
        _write_log(drivetrain, recorder, _check_file_name(name))
    finally:
        if holding:
            drivetrain.state_machine.set_hold(True)


def _check_file_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f'file must be a name such as "run.csv", not {name!r}')
    name = name.lstrip("/")  # on the simulator, "/" would be the host's root directory
    is_log = storage.read_prefix(name, len(LOG_MARKER)) in (b"", LOG_MARKER.encode())
    if not is_log or name.rpartition(".")[2] in ("py", "mpy", "json"):
        raise ValueError(f"{name} is not a log: choose another name, such as run.csv")
    return name


def _write_log(drivetrain: Drivetrain, recorder: Recorder, name: str) -> None:
    was_full = not drivetrain.loop.observer
    recorder.stop_recording()
    if was_full and recorder.is_truncated():
        print("Trundle: the recording ends before the run did. Give record() more seconds.")
    try:
        storage.write_file(name, (line + "\n" for line in recorder.format_lines()))
    except OSError as error:
        cause = "the board is full" if error.errno == _NO_SPACE else error
        raise OSError(
            f"cannot write {name}: {cause}. No file has changed, and robot.dump() still prints " + "the recording"
        )
