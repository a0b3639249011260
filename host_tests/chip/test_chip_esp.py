"""The firmware on stock MicroPython on an ESP32, a C3 and an S3, in Espressif's QEMU.

QEMU has no RTC watchdog and no pulse counter, and no reset clears its pins. So these tests cover
the fallback watchdog, `machine.WDT`, and how boot.py handles outputs that such a reset leaves on.
"""

import contextlib
import re

import pytest
from esp_qemu import PINS, boot_esp, make_config, run_workload

from emulator.esp import CHIPS, PROMPT
from emulator.installed import evaluate_expression, execute_statement
from trundle_tools.device.bundle import build_bundle

pytestmark = pytest.mark.chip
GPIO = {"esp32": 0x3FF44000, "esp32c3": 0x60004000, "esp32s3": 0x60004000}
OUT, ENABLE, ROUTES = 0x04, 0x20, {"esp32": 0x530, "esp32c3": 0x554, "esp32s3": 0x554}
PLAIN_OUTPUT = {"esp32": 256, "esp32c3": 128, "esp32s3": 256}
PROGRAMS = b"""\
import machine, micropython, time

def hang_scheduler(_):
    start_ms = time.ticks_ms()
    for elapsed_ms in range(0, 700, 10):
        while time.ticks_diff(time.ticks_ms(), start_ms) < elapsed_ms:
            sum(range(500))  # reading the clock is slow to emulate
        print("hung", elapsed_ms)

def run_during_move(robot, action):
    robot.drive(200, 0, timeout=60)
    time.sleep_ms(50)
    print("outputs", read_outputs())
    action()

def read_outputs():
    levels, enabled = machine.mem32[%d], machine.mem32[%d]
    return [
        "pwm" if machine.mem32[%d + 4 * pin] & 0x1FF not in (0, %d)
        else levels >> pin & 1 if enabled >> pin & 1
        else "floating"
        for pin in %r
    ]
"""


@pytest.fixture(scope="module", params=CHIPS)
def booted_esp(request, tmp_path_factory):
    """A chip shared by the tests, since booting is slow. It has no robot.json for boot.py to read."""
    chip = request.param
    config = make_config(chip)
    registers = tuple(GPIO[chip] + offset for offset in (OUT, ENABLE, ROUTES[chip]))
    files = build_bundle(config)
    del files["robot.json"], files["main.py"]
    files["programs.py"] = PROGRAMS % (*registers, PLAIN_OUTPUT[chip], PINS[chip][:4])
    files["programs.py"] += f"CONFIG = {config}\n".encode()
    with contextlib.closing(boot_esp(chip, files, tmp_path_factory.mktemp(chip))) as esp:
        esp.read_until(PROMPT)
        yield esp


def start_robot(esp):
    execute_statement(esp, "from programs import *; import trundle")
    esp.type_line("robot = trundle.start(CONFIG)")


@pytest.fixture
def esp(booted_esp):
    booted_esp.send_bytes(b"\x04")
    booted_esp.read_until(PROMPT)
    start_robot(booted_esp)
    return booted_esp


def run_during_move(esp, action):
    """Evaluate `action` during a move, and return the output up to the next prompt."""
    printed = esp.type_line(f"run_during_move(robot, lambda: {action})")
    assert "outputs ['pwm', 'pwm', 'pwm', 'pwm']" in printed
    return printed


def assert_motor_pins_low(esp):
    execute_statement(esp, "from programs import *")
    assert evaluate_expression(esp, "read_outputs()") == [0, 0, 0, 0]


def test_firmware_starts_and_faults_when_no_encoder_counts(esp):
    printed = esp.type_line("robot.straight(200)")
    # Neither wheel turns, and the fault check alternates between them.
    assert re.search(r"Fault: .*the (left|right) wheel has never given a count", printed)
    assert "rst:" not in printed
    assert evaluate_expression(esp, "robot.status()['counts']") == (0, 0)


def test_a_hang_causes_a_reset_that_drives_the_motor_pins_low(esp, record_property):
    if esp.chip == "esp32s3":
        pytest.skip("machine.WDT never expires on QEMU's S3, even without Trundle")
    printed = run_during_move(esp, "micropython.schedule(hang_scheduler, 0) or time.sleep(1)")
    hung_ms = int(re.findall(r"hung (\d+)\n", printed)[-1])
    record_property("hung_ms", hung_ms)
    assert 400 < hung_ms < 520 and "rst:" in printed
    assert_motor_pins_low(esp)
    start_robot(esp)
    assert evaluate_expression(esp, "robot.status()['watchdog_reset']")


def test_machine_reset_during_a_move_drives_the_motor_pins_low(esp):
    assert "rst:" in run_during_move(esp, "machine.reset()")
    assert_motor_pins_low(esp)


def test_a_soft_reset_in_mid_move_stops_the_motors_and_the_watchdog(esp):
    run_during_move(esp, "None")
    esp.send_bytes(b"\x04")
    assert "rst:" not in esp.read_until(PROMPT)
    assert_motor_pins_low(esp)
    execute_statement(esp, "time.sleep(1)")


def test_the_memory_workload_fits_in_the_heap(esp, record_property):
    run_workload(esp)
    free_bytes = evaluate_expression(esp, "gc.mem_free()")
    record_property("free_bytes", free_bytes)
    assert free_bytes > 56 * 1024
