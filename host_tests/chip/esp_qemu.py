"""A robot with no wheels on an ESP32, a C3 or an S3 in Espressif's QEMU."""

import pytest

from driving import make_board_config
from emulator.esp import Esp, Unavailable
from emulator.installed import execute_statement

# Motor pins, then encoder pins. QEMU models only the first 32.
PINS = {
    "esp32": (25, 26, 27, 13, 18, 19, 21, 22),
    "esp32c3": (0, 1, 3, 4, 5, 6, 7, 10),
    "esp32s3": (1, 2, 4, 5, 6, 7, 8, 9),
}


def make_config(chip):
    """Both inputs of each driver use PWM, so a motor runs unless boot.py resets all four pins."""
    pins = PINS[chip]
    wheels = {
        side: {"in1": pins[index], "in2": pins[index + 1], "encoder_a": pins[index + 4]}
        | {"encoder_b": pins[index + 5]}
        for side, index in (("left", 0), ("right", 2))
    }
    config = make_board_config("pico-drv8833", motors={"standby_pin": None}, **wheels)
    return config | {"chip": chip, "encoders": {"backend": "irq"}}


def boot_esp(chip, files, directory, psram_mb=0):
    """Skips the test if QEMU or the chip's image is missing."""
    try:
        return Esp(chip, files, directory, psram_mb)
    except Unavailable as reason:
        pytest.skip(f"NOTHING RAN ON AN EMULATED {chip.upper()}: {reason}")


def run_workload(esp):
    """Loads each tool and move. No wheel turns, so each runs until it detects that."""
    assert "Ctrl-C stops" in esp.type_line("robot.help()")
    assert esp.type_line("robot.check()").endswith("False")
    assert "does not count" in esp.type_line("robot.tune()")
    assert "never given a count" in esp.type_line("robot.calibrate(200, ask=lambda _: '')")
    execute_statement(esp, "from trundle.hal.loading import ScopedImports")
    saving = "import trundle.measure.recalibration as m; m.update_calibration(robot._drivetrain, {}, True)"
    execute_statement(esp, f"exec('with ScopedImports(): {saving}', dict(globals()))")
    for move in ("arc(60, 45)", "goto(90, 20)", "follow([(120, 20)])", "push(40, 2)"):
        assert "never given a count" in esp.type_line(f"robot.{move}")
    execute_statement(esp, "robot.record(1); _ = robot.status(), robot.uncertainty()")
    execute_statement(esp, "import gc; _ = gc.collect()")
