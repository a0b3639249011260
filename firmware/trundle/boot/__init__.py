"""Builds and starts the robot. This package is unloaded once the robot is running."""

import sys

from trundle._wiring import SIDES
from trundle.compat import TYPE_CHECKING, const
from trundle.errors import ConfigError
from trundle.hal.loading import GcThreshold, MemoryGuard, ScopedImports, unload_module

if TYPE_CHECKING:
    from trundle.config import Config
    from trundle.hal.loading import UndoStack
    from trundle.motion.drivetrain import Drivetrain
    from trundle.robot import Robot

_GC_THRESHOLD_BYTES = const(24576)  # a lower threshold would slow down startup


def start_robot(source: "Config | str | None", version: str) -> "Robot":
    wifi_esp32 = sys.modules.get("trundle.link.wifi_esp32")
    sockets = wifi_esp32 and wifi_esp32.occupy_buffers()
    try:
        return _start_or_roll_back(source, version)
    except ConfigError as error:
        if source is not None:
            raise
        from trundle.boot.no_robot import NoRobot

        reason = f"Trundle did not start, and the motors are off.\n{error}"
        print(reason)
        return NoRobot(reason)  # type: ignore[return-value]
    finally:
        if wifi_esp32:
            wifi_esp32.close_sockets(sockets)


def _start_or_roll_back(source: "Config | str | None", version: str) -> "Robot":
    drivetrain = None
    undo_stack: UndoStack = []
    try:
        with MemoryGuard(lambda: None), GcThreshold(_GC_THRESHOLD_BYTES):
            _import_resident_modules()
            drivetrain = _load_drivetrain(source, undo_stack)
            robot = _start_control_loop(drivetrain, version)
        unload_module(__name__)
        return robot
    except BaseException:
        if drivetrain:  # otherwise the timer would keep running, with no `Robot` to stop it
            drivetrain.runtime.timer.deinit()
            drivetrain.runtime.stop_motors()
        # An editor may call `start` again without a reset.
        for action, argument in reversed(undo_stack):
            action(argument)
        raise


def _import_resident_modules() -> None:
    """Import the modules that stay loaded, dependencies first, to limit use of the 8 KB stack."""
    import trundle.core.loop  # isort: skip
    import trundle.core.motion_state_machine
    import trundle.hal.runtime
    import trundle.motion.drivetrain  # noqa: F401


def _load_drivetrain(source: "Config | str | None", undo_stack: "UndoStack") -> "Drivetrain":
    """Uses three import scopes, so that each can reuse the heap that the previous one freed."""
    with ScopedImports():
        from trundle.boot.configuration import load_config

        config = load_config(source)
        del load_config
    import trundle.core.heading_controller  # noqa: F401  # resident: import outside the scopes

    with ScopedImports():
        from trundle.boot.startup import build_drivetrain

        drivetrain = build_drivetrain(config, undo_stack)
        del build_drivetrain
    with ScopedImports():
        from trundle.motion.configure import configure_drivetrain

        configure_drivetrain(drivetrain, config)
        del configure_drivetrain
    return drivetrain


def _start_control_loop(drivetrain: "Drivetrain", version: str) -> "Robot":
    """The timer starts first, so that the gyro bias is estimated while `trundle.robot` loads."""
    from trundle.core.tick import TOTAL
    from trundle.hal.runtime import LOST_TICKS, WORST_TICK_US

    config, runtime, gyro = drivetrain.config, drivetrain.runtime, drivetrain.gyro
    left_sign, right_sign = (-1 if config[side]["invert_encoder"] else 1 for side in SIDES)
    if gyro:
        from trundle.boot import initial_bias

        unload_module(initial_bias.__name__)
        initial_bias.start_estimate(gyro)
    runtime.start_timer(config["control"]["rate_hz"], left_sign, right_sign)
    from trundle.robot import Robot

    robot = Robot(drivetrain, version)
    if gyro:
        initial_bias.wait_for_estimate(gyro)
    drivetrain.raise_pending()
    # Discard any motion during startup, and the tick overruns that the imports caused.
    robot.set_pose(0, 0, 0)
    robot.reset_travel()
    drivetrain.loop.state[TOTAL] = drivetrain.loop.state[TOTAL + 1] = 0
    runtime.state[LOST_TICKS] = runtime.state[WORST_TICK_US] = 0
    drivetrain.state_machine.set_hold(config["control"]["hold"])
    return robot
