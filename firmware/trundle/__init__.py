"""Firmware for differential-drive robots: `robot = trundle.start()`."""

import builtins
import sys

__version__ = "0.2.0"


def _restore_modules(package: "Any", members: "dict[str, Any]") -> None:
    """Recursively register the submodules of `package` in `sys.modules`.

    The direct submodules are also added to `members`.
    """
    for name, member in package.__dict__.items():
        if type(member) is type(sys) and member.__name__ == package.__name__ + "." + name:
            sys.modules[member.__name__] = members[name] = member
            _restore_modules(member, {})


_robot: "Robot | None" = None
_config: object = None  # the `config` argument of the `start` call that created `_robot`

# An editor may clear `sys.modules` before each run while the control loop keeps running. Restore
# the previous import from `builtins._trundle`.
try:  # MicroPython resolves a name added to `builtins` only as a bare name
    _previous: "Any" = _trundle  # type: ignore[name-defined]
except NameError:
    pass
else:
    if _previous.__version__ != __version__:  # the files were replaced with no reset
        _previous.stop()
        raise RuntimeError("another version of Trundle is still running: reset the board")
    _restore_modules(_previous, globals())
    _robot, _config = _previous._robot, _previous._config
    # XRPCode also clears the dupterm slot.
    _previous._robot._drivetrain.resource_monitor.claim_empty_slot()
    builtins._trundle = sys.modules[__name__]  # type: ignore[attr-defined]
    del _previous

from trundle.compat import TYPE_CHECKING  # noqa: E402
from trundle.errors import ConfigError, Fault  # noqa: E402

if TYPE_CHECKING:
    from typing import Any

    from trundle.robot import Robot

__all__ = ["ConfigError", "Fault", "start", "stop"]


def start(config: "dict[str, Any] | str | None" = None) -> "Robot":
    """Return the running robot, configured from robot.json, another JSON file or a dict.

    Later calls return the same instance.
    """
    global _robot, _config
    if not _robot:
        from trundle.boot import start_robot

        _robot, _config = start_robot(config, __version__), config
        if _robot:
            builtins._trundle = sys.modules[__name__]  # type: ignore[attr-defined]
    elif config not in (None, _config):
        print("Trundle is running already, and keeps its configuration: reset the board to change it.")
    return _robot


def stop() -> None:
    """Stop the robot, if `start` has created it."""
    if _robot:
        _robot.stop()
