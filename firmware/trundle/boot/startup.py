"""Builds the drivetrain and its components from the configuration."""

from array import array

from trundle.boot.hardware import open_gyro, open_runtime
from trundle.compat import TYPE_CHECKING, micropython, ptr32
from trundle.core.geometry import build_geometry
from trundle.core.loop import Loop
from trundle.core.motion_state_machine import MotionStateMachine
from trundle.errors import ConfigError
from trundle.hal.resource_monitor import ResourceMonitor, dupterm
from trundle.hal.runtime import Runtime
from trundle.link.console import Console
from trundle.motion.drivetrain import Drivetrain

if TYPE_CHECKING:
    from trundle.config import Config
    from trundle.hal.loading import UndoStack


def build_drivetrain(config: "Config", undo_stack: "UndoStack") -> Drivetrain:
    """Returns a `Drivetrain` with the motors off, no gains set, and the timer not yet started."""
    test_array = array("i", (0, 0))
    _store_test_value(test_array, 1)
    if test_array[1] != 1:
        raise ConfigError(
            "MicroPython 1.25 compiles Trundle wrongly on this chip: use `trundle flash`, or upgrade to 1.26"
        )
    runtime = open_runtime(config, MotionStateMachine(Loop(build_geometry(config))), undo_stack)
    gyro = open_gyro(runtime, config) if "gyro" in config else None
    battery = None
    if "battery" in config:
        from trundle.sensors.battery_setup import open_battery

        battery = open_battery(runtime, config)
    resource_monitor = _attach_console(runtime, undo_stack)
    runtime.add_slow_task(resource_monitor.check_resources)
    drivetrain = Drivetrain(runtime, gyro, battery, resource_monitor)
    if runtime.watchdog_reset:
        print("Trundle: the watchdog reset the board, because a program hung while driving.")
    for fallback in runtime.fallbacks:
        print(f"Trundle: {fallback}.")
    return drivetrain


def _attach_console(runtime: Runtime, undo_stack: "UndoStack") -> ResourceMonitor:
    """`dupterm` has one slot. An existing stream can share it only if it has `ioctl`."""
    console = Console(runtime)
    installed_stream: object = console
    previous_stream = dupterm(console)
    undo_stack.append((dupterm, previous_stream))
    if hasattr(previous_stream, "ioctl"):
        from trundle.link.shared_console import SharedConsole

        dupterm(installed_stream := SharedConsole(console, previous_stream))
    elif previous_stream is not None:
        dupterm(previous_stream)
    return ResourceMonitor(runtime, console, installed_stream)


@micropython.viper
def _store_test_value(test_array: ptr32, value: int) -> object:
    """Detects a bug in MicroPython 1.25: viper for Xtensa stores the wrong register here."""
    test_array[1] = value
