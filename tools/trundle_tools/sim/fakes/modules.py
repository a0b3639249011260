"""Assembles the modules that only MicroPython has, for one chip and version."""

import time
from types import ModuleType
from typing import Any, NamedTuple

from trundle._chips import is_rp2
from trundle.compat import const
from trundle_tools.sim.chip import Callback, Chip
from trundle_tools.sim.fakes import buses, framebuf, machine, neopixel, pcnt, pulses, rp2
from trundle_tools.sim.fakes.registers import Memory


class Uname(NamedTuple):
    """The result of `os.uname()`."""

    sysname: str
    nodename: str
    release: str
    version: str
    machine: str


def make_uname(chip: str, version: tuple[int, int], machine_name: str) -> Uname:
    port, release = "rp2" if is_rp2(chip) else "esp32", f"{version[0]}.{version[1]}.0"
    return Uname(port, port, release, f"v{release} (simulated)", machine_name)


def _create_module(name: str, *classes: Any, **members: Any) -> ModuleType:
    module = ModuleType(name)
    vars(module).update({member.__name__: member for member in classes}, **members)
    return module


def build_modules(chip: Chip, version: tuple[int, int]) -> dict[str, ModuleType]:
    def schedule(callback: Callback, argument: object) -> None:
        if not chip.schedule_callback(callback, argument):
            raise RuntimeError("schedule queue full")

    def freq(hz: int | None = None) -> int | None:
        """Get or set the CPU clock. Only PIO timing depends on it; code execution time does not."""
        if hz is None:
            return chip.clock_hz
        chip.clock_hz = machine.require_int(hz)
        return None

    chip.version, memory = version, Memory()
    reset_causes = {"PWRON_RESET": 1, "WDT_RESET": 3}
    reset_causes |= {} if chip.is_rp2 else {"HARD_RESET": 2, "SOFT_RESET": 5}
    classes: list[type] = [machine.Pin, machine.PWM, machine.Timer, machine.WDT, buses.I2C]
    has_counters = chip.name in ("esp32", "esp32s3") and version >= (1, 26)
    if has_counters:
        classes.append(pcnt.Encoder)
    modules = [
        _create_module(
            "machine",
            *classes,
            freq,
            buses.SoftI2C,
            pulses.time_pulse_us,
            pulses.bitstream,
            mem32=memory,
            ADC=buses.Rp2Adc if chip.is_rp2 else buses.Esp32Adc,
            # An RP2's `machine.reset()` goes through the watchdog.
            reset_cause=lambda: reset_causes.get(chip.reset_cause, reset_causes["WDT_RESET"]),
            **reset_causes,
        ),
        _create_module("micropython", schedule, const, native=const, viper=const, stack_use=lambda: 0),
        _create_module("uctypes", memory.bytearray_at),
        _create_module("neopixel", neopixel.NeoPixel),
        _create_module("framebuf", framebuf.FrameBuffer, **framebuf.FORMATS),
    ]
    if chip.is_rp2:
        modules.append(_create_module("rp2", rp2.PIO, rp2.StateMachine, asm_pio=rp2.make_assembler(version)))
    else:
        modules.append(_create_module("esp32", *[pcnt.PCNT] * has_counters))
    return {"utime": time} | {module.__name__: module for module in modules}
