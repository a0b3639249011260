"""The emulated RP2040 keeps control of the robot while its program blocks."""

import pytest

from bench.blocking import ECHO_PIN, TRIGGER_PIN, drive_while_blocking
from driving import assert_near, make_board_config
from emulator.installed import boot_robot, evaluate_expression, execute_statement
from emulator.sonar import Sonar

pytestmark = pytest.mark.chip

SONAR = f"""
import time
from machine import Pin, time_pulse_us
trigger, echo = Pin({TRIGGER_PIN}, Pin.OUT), Pin({ECHO_PIN}, Pin.IN, Pin.PULL_DOWN)
def is_near():
    trigger(1)
    time.sleep_us(10)
    trigger(0)
    return time_pulse_us(echo, 1) < 1000
def wait_for_missing_echo(robot):
    robot.straight(50, speed=100, wait=False)
    time.sleep_ms(150)
    trigger(1)
    return time_pulse_us(echo, 1)
""".encode()


def test_blocking_calls_neither_delay_motor_updates_nor_corrupt_transfers(each_image):
    outcome = drive_while_blocking(each_image)
    assert outcome.corrupted_transfers == 0
    assert outcome.echo_error_mm <= 10
    assert outcome.max_update_interval_ms <= 15
    assert (outcome.status["gyro"], outcome.status["last_fault"]) == ("on", None)
    assert not outcome.watchdog_resets


def test_gyro_heading_is_accurate_with_a_blocking_until_callback(each_image):
    pico, rig = boot_robot(each_image, make_board_config(), {"sonar.py": SONAR})
    rig.throttle_decoders()
    rig.world.track_mm *= 1.1
    sonar = Sonar(pico, TRIGGER_PIN, ECHO_PIN, lambda: None)
    execute_statement(pico, "import sonar")
    printed = pico.type_line("robot.turn(90, until=sonar.is_near)")
    assert rig.world.pose()[2] == pytest.approx(90, abs=1)
    assert printed == "False" and sonar.ping_count > 10


def test_blocking_for_one_second_stops_the_motors_without_a_reset(each_image):
    pico, rig = boot_robot(each_image, make_board_config(), {"sonar.py": SONAR})
    rig.throttle_decoders()
    pico.send_bytes(b"import sonar; print('gave', sonar.wait_for_missing_echo(robot)); robot.wait()\r")
    pico.run_until(lambda: pico.get_pin_level(TRIGGER_PIN))
    blocked_s = pico.time_s
    assert rig.is_powered()
    pico.run_for(0.199)  # blocking began up to 1 ms before `blocked_s`
    while pico.time_s < blocked_s + 0.99:
        assert not rig.is_powered() and not pico.watchdog_resets
        pico.run_for(0.001)
    assert "gave -2" in pico.read_until(b">>> ")
    assert_near(rig.world.pose(), (50, 0, 0), 3, 1)
    assert evaluate_expression(pico, "robot.status()['last_fault']") is None and not pico.watchdog_resets
