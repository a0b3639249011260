"""Trundle beside other software, on the emulated RP2040."""

import os
from pathlib import Path

import pytest

from bench.serving import measure_serving
from driving import assert_near, make_board_config
from emulator.installed import boot_robot, evaluate_expression, execute_statement

pytestmark = pytest.mark.chip

# The stock Pico build does not name the XRP's pins, so these scripts use pin numbers.
XRP_MOTORS = b"""
from XRPLib.board import Board
from XRPLib.encoded_motor import EncodedMotor
from XRPLib.encoder import Encoder
from XRPLib.motor import SinglePWMMotor
import machine
Board._DEFAULT_BOARD_INSTANCE = Board(28, 22, led_pin=17)
motors = []
for i, (pin, encoder) in enumerate(((6, 4), (14, 12), (2, 0), (10, 8))):
    motors.append(EncodedMotor(SinglePWMMotor(pin, pin + 1), Encoder(i, encoder, encoder + 1)))
    machine.mem32[0x502000C8 + 24 * i] = 250 << 16  # at full speed it takes minutes to emulate
"""
XRP_SENSORS = b"""
from XRPLib.rangefinder import Rangefinder
from XRPLib.reflectance import Reflectance
from XRPLib.servo import Servo
rangefinder, line, servo = Rangefinder(20, 21), Reflectance(26, rightPin=27), Servo(16)
def drive_and_sample(robot):
    readings = []
    robot.straight(15, wait=False)
    servo.set_angle(100)
    while not robot.done():
        readings.append((rangefinder.distance(), line.get_left(), line.get_right()))
    return readings
"""
# The state after XRPCode's main.py: a second REPL, and a wireless driver's program in the last PIO
# block.
XRPCODE_MAIN = b"""
import io, os, rp2
class Repl(io.IOBase):
    saw_interrupt = False
    def write(self, data):
        self.saw_interrupt |= data == b"KeyboardInterrupt"
        return len(data)
    def readinto(self, buffer):
        return None
    def ioctl(self, request, argument):
        return 0
os.dupterm(repl := Repl())
@rp2.asm_pio()
def wireless():
    for _ in range(6):
        nop()[31]
rp2.StateMachine(4, wireless, freq=2000).active(1)
import xrp_motors
"""


@pytest.fixture
def xrplib():
    """XRPLib's files, except __init__.py, which raises on any build but the XRP's."""
    root = os.environ.get("XRPLIB") or pytest.skip("XRPLIB names no checkout of XRP_MicroPython")
    paths = [path for path in Path(root, "XRPLib").glob("*.py") if path.name != "__init__.py"]
    files = {f"lib/XRPLib/{path.name}": path.read_bytes() for path in paths}
    return files | {"xrp_motors.py": XRP_MOTORS, "xrp_sensors.py": XRP_SENSORS}


def throttle_decoders(pico):
    """Slow the decoders to speed up emulation. They still resolve an edge every 50 us."""
    execute_statement(pico, "import machine")
    for number in (2, 3):
        execute_statement(pico, f"machine.mem32[{0x503000C8 + 24 * number}] = 250 << 16")


def get_pwm_hz(pico, pin):
    return evaluate_expression(pico, f"__import__('machine').PWM({pin}).freq()")


def test_xrplib_can_start_after_trundle(image, xrplib):
    pico, rig = boot_robot(image, make_board_config(), xrplib)
    throttle_decoders(pico)
    hz = get_pwm_hz(pico, 7)
    execute_statement(pico, "import xrp_sensors, xrp_motors")
    assert get_pwm_hz(pico, 7) == 50
    readings = evaluate_expression(pico, "xrp_sensors.drive_and_sample(robot)")
    assert_near(rig.world.pose(), (15, 0, 0))
    assert len(readings) > 3 and readings[0][0] == 65535  # no sonar is attached
    assert (get_pwm_hz(pico, 7), get_pwm_hz(pico, 15), get_pwm_hz(pico, 16)) == (hz, hz, 50)
    assert pico.get_pin_level(16) == pytest.approx(1.5 / 20, abs=0.001)
    status, (left, right) = evaluate_expression(pico, "robot.status()"), rig.world.get_counts()
    assert (status["encoders"], status["counts"], status["fallbacks"]) == ("pio", (left, -right), ())


def test_trundle_can_start_after_xrplib_and_a_second_repl(image, xrplib):
    pico, rig = boot_robot(image, make_board_config(), xrplib | {"main.py": XRPCODE_MAIN})
    execute_statement(pico, "import trundle; robot = trundle.start()")
    throttle_decoders(pico)
    status = evaluate_expression(pico, "robot.status()")
    assert (status["encoders"], status["fallbacks"]) == ("pio", ())
    execute_statement(pico, "_ = __import__('gc').collect()")  # collect now, not during the traceback
    for line in (b"robot.drive(99, 0, 9); exec('while 1: pass')", b"robot.drive(99, 0, 9)"):
        pico.send_bytes(line + b"\r")
        pico.run_until(rig.is_powered)
        pico.run_for(0.03)
        pico.send_bytes(b"\x03")
        pico.run_until(lambda: not rig.is_powered(), 0.02)
        pico.run_for(0.05)
    pico.output.clear()
    assert evaluate_expression(pico, "repl.saw_interrupt")


def test_serving_allocates_nothing(image):
    assert measure_serving(image) == {"serve_idle_bytes": 0, "serve_busy_bytes": 0}


SCHEDULED_COUNTING = b"""
import micropython, time
from array import array
from trundle.hal.counters.soft_irq import SoftCounters, WheelDecoder
def count_edges():
    "1,000 edges a second, backwards, with the handlers blocked once for 5 ms."
    levels, counts = array("i", (0, 0)), array("i", (0, 0))
    left = WheelDecoder(levels, 0, 1)
    counters = SoftCounters(left, WheelDecoder(levels, 2, 3), 5000)
    start_us, edges, ticks, missed, phases = time.ticks_us(), 0, 0, 0, (0, 2, 3, 1)
    micropython.heap_lock()
    while ticks < 20:
        now_us = time.ticks_diff(time.ticks_us(), start_us)
        if 52000 < now_us < 57000:
            continue
        if now_us // 1000 > edges:
            edges = now_us // 1000
            levels[0] = phases[edges & 3]
            left.sample_pins(left)
        elif now_us // 5000 > ticks:
            ticks += 1
            missed |= counters.read_counts(counts, 0)
    micropython.heap_unlock()
    return counts[0] - (1 << 24) + edges, missed, counters.bridged_gaps
"""


def test_compiled_code_recovers_from_a_sampling_gap_with_the_heap_locked(image):
    pico, _ = boot_robot(image, make_board_config(encoders={"backend": "irq"}), {"counting.py": SCHEDULED_COUNTING})
    execute_statement(pico, "robot._drivetrain.runtime.timer.deinit(); import counting")
    assert evaluate_expression(pico, "counting.count_edges()") == (0, 0, 1)
