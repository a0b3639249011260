"""Runs `check`, `tune`, `calibrate` and `serve`: imports each at standstill, then unloads it.

`tune` and `calibrate` load in stages, since a source installation lacks the heap for all at once.
"""

from trundle.compat import TYPE_CHECKING
from trundle.hal.loading import GcThreshold, ScopedImports
from trundle.motion.drivetrain import Drivetrain

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any, TypeVar

    from trundle.link.ros import Stream
    from trundle.motion.velocity import Velocity

    T = TypeVar("T")
    Loader = Callable[[], Callable[..., T]]  # imports a tool, and returns its function


def run_check(drivetrain: Drivetrain, ask: object) -> bool:
    def load_tool() -> "Callable[..., bool]":
        from trundle.measure.wiring import check_robot

        return check_robot

    return _run_tool(drivetrain, load_tool, ask)


def run_tuning(drivetrain: Drivetrain, save: bool) -> None:
    def load_tool() -> "Callable[..., tuple[int, int]]":
        from trundle.measure.tuning import tune_motors

        return tune_motors

    def load_final_stage() -> "Callable[..., float | None]":
        from trundle.measure.track_width import finish_tuning

        return finish_tuning

    start_counts, old_track_mm = _run_tool(drivetrain, load_tool, save), drivetrain.track_mm
    if track_mm := _run_tool(
        drivetrain, load_final_stage, start_counts, _run_tool(drivetrain, _import_track_width_getter)
    ):
        _run_tool(drivetrain, _load_calibration_update, {"geometry": {"track_mm": track_mm}}, save)
        print(f"track_mm = {track_mm:.1f}  # was {old_track_mm:.1f}")


def run_calibration(drivetrain: Drivetrain, side_mm: float, run_count: int, save: bool, ask: object) -> None:
    def load_tool() -> "Callable[..., tuple[dict[str, Any], str]]":
        from trundle.measure.tape_measure import calibrate_geometry

        return calibrate_geometry

    board_track_width_mm = _run_tool(drivetrain, _import_track_width_getter)
    groups, report = _run_tool(drivetrain, load_tool, board_track_width_mm, side_mm, run_count, save, ask)
    _run_tool(drivetrain, _load_calibration_update, groups, save)
    print(report)


def run_server(drivetrain: Drivetrain, velocity: "Velocity", uart: "Stream | None", baud: int) -> None:
    def load_tool() -> "Callable[..., None]":
        from trundle.link.ros import serve_requests

        return serve_requests

    _run_tool(drivetrain, load_tool, velocity, uart, baud)


def _import_track_width_getter() -> "Callable[..., float]":
    from trundle.measure.groups import get_board_track_mm

    return get_board_track_mm


def _load_calibration_update() -> "Callable[..., None]":
    from trundle.measure.recalibration import update_calibration

    return update_calibration


def _run_tool(drivetrain: Drivetrain, load_tool: "Loader[T]", *arguments: object) -> "T":
    old_config = drivetrain.config
    try:
        with ScopedImports():
            return _load_at_standstill(drivetrain, load_tool)(drivetrain, *arguments)
    finally:
        drivetrain.runtime.stop_motors()  # also releases position hold
        if drivetrain.config is not old_config:
            _reallocate_config(drivetrain)


def _load_at_standstill(drivetrain: Drivetrain, load_tool: "Loader[T]") -> "Callable[..., T]":
    drivetrain.runtime.stop_to_standstill()
    with GcThreshold():
        return load_tool()


def _reallocate_config(drivetrain: Drivetrain) -> None:
    """Reallocate the new configuration and the values derived from it.

    They were allocated above the tool's code, and would fragment the heap that unloading it freed.
    """
    drivetrain.runtime.stop_to_standstill()
    with ScopedImports(), GcThreshold():
        from trundle.motion.configure import configure_drivetrain

        configure_drivetrain(drivetrain, _copy_value(drivetrain.config))


def _copy_value(value: "Any") -> "Any":
    """Return a deep copy of `value` that also reallocates its strings and floats."""
    if isinstance(value, dict):
        return {_copy_value(key): _copy_value(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return type(value)(_copy_value(item) for item in value)
    if isinstance(value, str):
        return f"{value}"
    return value * 1 if isinstance(value, float) else value
