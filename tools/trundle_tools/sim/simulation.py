"""Boots the unmodified firmware on a simulated robot."""

import asyncio
import builtins
import functools
import gc
import importlib
import json
import os
import platform
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from unittest import mock

import trundle
from trundle import _chips as chips
from trundle.hal import storage
from trundle.link import wifi_protocol
from trundle_tools.resources import BOOT_PY
from trundle_tools.sim.chip import Chip, WatchdogReset
from trundle_tools.sim.fakes import clock
from trundle_tools.sim.fakes.machine import Peripheral
from trundle_tools.sim.fakes.modules import build_modules, make_uname
from trundle_tools.sim.fakes.printing import ConsoleUart
from trundle_tools.sim.fakes.radio import build_radio_modules
from trundle_tools.sim.machine_names import get_machine_names
from trundle_tools.sim.network import Network
from trundle_tools.sim.onboard import Onboard
from trundle_tools.sim.world import World

if TYPE_CHECKING:
    from trundle.robot import Robot

_BOARD_ONLY_MODULES = ("machine", "micropython", "uctypes", "rp2", "esp32", "utime", "neopixel", "framebuf")
_POLLED_CALLS = ("done", "pose", "status", "drive", "wheels", "angle", "distance", "velocity", "bumped", "battery")
_POLL_US = 200
_CTRL_C, _STDIN_BYTES = b"\x03", 259  # an ESP32 drops input beyond `_STDIN_BYTES`
_ESP32_BOOT_US = 900_000


class Simulation:
    """A context manager within which `import machine` works and `time.sleep` is simulated.

    `robot` is the firmware's `Robot`, `world` is the ground truth, `onboard` has the gyro and
    battery sensor, `files` is the directory that represents the flash, and `network` is the
    simulated Wi-Fi.
    """

    def __init__(
        self, config: dict[str, Any], micropython_version: tuple[int, int] = (1, 29), world: World | None = None
    ) -> None:
        self.config = config
        self.world = world or World(config)
        self.onboard = Onboard(config, self.world)
        self._version = micropython_version
        self.network = Network(lambda: self.chip)
        self._console: Any = None
        self._uart = ConsoleUart()
        self._exit_stack = ExitStack()

    def __enter__(self) -> Self:
        if "machine" in sys.modules:
            raise RuntimeError("a simulation is already running")
        machine_names = get_machine_names(self.config)
        uname = make_uname(self.config["chip"], self._version, machine_names.uname)
        platform.uname()  # caches the host's values, for libraries that load during the simulation
        with ExitStack() as stack:
            self.files = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            (self.files / storage.CONFIG_FILE).write_text(json.dumps(self.config))
            for target, members in (
                (time, clock.build_time_functions()),
                (asyncio, clock.build_asyncio_functions()),
                (gc, {"collect": int, "threshold": lambda *_amount: -1}),  # the heap is not simulated
                (os, {"dupterm": self._swap_dupterm_stream, "dupterm_notify": self._read_console}),
                (os, {"uname": lambda: uname}),
                (self.world, {"on_sensor_read": lambda: clock.consume_time(_POLL_US)}),
                (storage, {"ROOT": f"{self.files}/"}),
                (sys.implementation, {"_machine": machine_names.banner}),
            ):
                stack.enter_context(mock.patch.multiple(target, create=True, **members))
            self._preloaded_modules = set(sys.modules)
            stack.callback(self._unload_firmware)
            # World time starts after the gyro's initial bias measurement.
            self.onboard.paused = bool(self.onboard.gyro)
            self.power_cycle()
            self.onboard.paused = False
            stack.enter_context(self.simulate_print_timing())
            self._exit_stack = stack.pop_all()
        return self

    def __exit__(self, *_exception: object) -> None:
        self._exit_stack.close()

    def simulate_print_timing(self) -> AbstractContextManager[None]:
        """Return a context in which printing takes board time. Re-enter if stdout is replaced."""
        return nullcontext() if chips.is_rp2(self.config["chip"]) else self._uart.wrap_stdout()

    @property
    def robot(self) -> "Robot":
        return trundle.start()

    def run(self, seconds: float) -> None:
        """Advance simulated time by `seconds`."""
        try:
            self.chip.advance_time(round(seconds * 1e6))
        except WatchdogReset:
            self.finish_watchdog_reset()

    def press(self, pin: int, seconds: float = 0.3) -> None:
        """Press the button between `pin` and ground for `seconds`. Returns immediately."""
        self.onboard.buttons.press_button(pin, seconds)

    def hold(self, seconds: float, interrupts_off: bool = False) -> None:
        """Advance `seconds` with soft callbacks blocked, and hard IRQs too if `interrupts_off`."""
        chip = self.chip
        chip.scheduler_blocked, chip.interrupts_off = True, interrupts_off
        try:
            self.run(seconds)
        finally:
            chip.scheduler_blocked = chip.interrupts_off = False

    def write_flash(self, seconds: float) -> None:
        """Simulate a flash write of `seconds`. The chip resets if a flash-resident IRQ fires."""
        irq_counts = [get_count() for get_count in self.chip.flash_irq_counters]
        self.hold(seconds, interrupts_off=True)
        if irq_counts != [get_count() for get_count in self.chip.flash_irq_counters]:
            self.hard_reset()

    def ctrl_c(self) -> None:
        """Simulate a Ctrl-C that ended a program outside any Trundle call."""
        self.write_console(b"KeyboardInterrupt")
        self.write_console(b">>> ")

    def soft_reset(self, run_main: bool = True) -> None:
        """Simulate Ctrl-D. `run_main=False` skips main.py, as mpremote's soft reset does."""
        self.chip.soft_reset()
        self._boot_firmware(run_main)

    def power_cycle(self) -> None:
        self.onboard.world = self.world  # `self.world` may have been replaced
        self.onboard.reset_i2c_chips()
        self.network.joined = False
        self.chip = Chip(self.config, self.onboard, self._print_exception)
        self._boot_firmware()

    def hard_reset(self) -> None:
        """Simulate `machine.reset()`, which on an ESP32 resets only the CPU."""
        self.chip.scratch[4] = 0
        self.chip.begin_reset(resets_outputs=self.chip.is_rp2)
        self._restart_chip("HARD_RESET")

    def finish_watchdog_reset(self) -> None:
        """Boot again after a WatchdogReset."""
        self._restart_chip("WDT_RESET")

    def _restart_chip(self, cause: str) -> None:
        previous_chip = self.chip
        # PWM outputs that survived the reset stay active until boot.py runs.
        if previous_chip.pwm_channels:
            previous_chip.advance_time(_ESP32_BOOT_US)
        self.chip = chip = Chip(self.config, self.onboard, self._print_exception)
        chip.outputs, chip.pwm_channels = dict(previous_chip.outputs), dict(previous_chip.pwm_channels)
        chip.pwm_duties, chip.scratch = dict(previous_chip.pwm_duties), previous_chip.scratch
        chip.on_step, chip.reset_cause = previous_chip.on_step, cause
        self._boot_firmware()

    def _boot_firmware(self, run_main: bool = True) -> None:
        self._unload_firmware()
        self._console = None
        Peripheral.running = self.chip
        self.chip.update_motor_inputs()
        sys.modules.update(build_modules(self.chip, self._version))
        exec(BOOT_PY.read_text("utf-8"), {})
        self.network.close_connections()
        if (self.files / wifi_protocol.SETTINGS_FILE).exists():
            self._start_wifi()
        robot_class = importlib.import_module("trundle.robot").Robot
        for name in _POLLED_CALLS:
            setattr(robot_class, name, _add_poll_delay(getattr(robot_class, name)))
        if run_main:
            trundle.start()

    def _start_wifi(self) -> None:
        """Start the Wi-Fi link as boot.py does. Only the link's modules import the radio fakes."""
        fakes = build_radio_modules(self.network)
        real_modules = {name: sys.modules.get(name) for name in fakes}
        sys.modules.update(fakes)
        try:
            importlib.import_module("trundle.link.wifi").start()
        finally:
            for name, module in real_modules.items():
                del sys.modules[name]
                sys.modules.update({name: module} if module else {})

    def _unload_firmware(self) -> None:
        """Unload the firmware, as a reset does. `_preloaded_modules` stay: they own no hardware."""
        trundle._robot = None
        vars(builtins).pop("_trundle", None)
        for name in set(sys.modules) - self._preloaded_modules:
            package, _, module = name.rpartition(".")
            if name in _BOARD_ONLY_MODULES or package.partition(".")[0] == "trundle":
                del sys.modules[name]
                if package in self._preloaded_modules:
                    vars(sys.modules[package]).pop(module, None)

    def _swap_dupterm_stream(self, stream: Any) -> Any:
        previous_stream, self._console = self._console, stream
        return previous_stream

    def _read_console(self, _argument: object) -> None:
        input_byte = bytearray(1)
        while self._console and self._console.readinto(input_byte):
            if input_byte == _CTRL_C:
                self.chip.ctrl_c_pending = True
                return
            self.chip.stdin += input_byte[: _STDIN_BYTES - len(self.chip.stdin)]

    def write_console(self, data: bytes) -> None:
        if self._console:
            self._console.write(data)

    def _print_exception(self) -> None:
        traceback.print_exc()
        self.write_console(type(sys.exception()).__name__.encode())


def _add_poll_delay(method: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `method` to consume `_POLL_US`, so that `while not robot.done(): pass` terminates."""

    @functools.wraps(method)
    def call_with_delay(*args: Any, **kwargs: Any) -> Any:
        result = method(*args, **kwargs)
        clock.consume_time(_POLL_US)
        return result

    return call_with_delay
