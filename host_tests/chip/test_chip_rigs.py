"""Tests the emulator's peripheral models without Trundle, since other tests depend on them."""

import pytest
from rp2040py.peripherals import i2c as ic

from emulator.installed import evaluate_expression, execute_statement
from emulator.motor_updates import MotorUpdates
from emulator.pico import Pico
from emulator.pio_pacing import SlowMachinePacer
from emulator.recording_chip import RecordingChip
from emulator.sensor_wiring import I2cWires
from emulator.sonar import Sonar
from emulator.wiring import EncoderWires
from trundle_tools.sim.onboard import Bus

pytestmark = pytest.mark.chip

I2C1, ADDRESS = 0x40048000, 0x50
PERIODIC_IRQ = b"""
import rp2, time
@rp2.asm_pio()
def count_down():
    set(x, 29)
    label("wait")
    jmp(x_dec, "wait")
    irq(rel(0))
irq_count = [0]
def count_irq(_):
    irq_count[0] += 1
machine = rp2.StateMachine(4, count_down, freq=100000)
machine.irq(count_irq, hard=True)
machine.active(1)
def count_irqs_during(ms):
    before = irq_count[0]
    time.sleep_ms(ms)
    return irq_count[0] - before
"""


@pytest.fixture
def pico(image):
    pico = Pico(image, {"periodic_irq.py": PERIODIC_IRQ})
    pico.wait_for_prompt()
    execute_statement(pico, "import time; from machine import *")
    return pico


@pytest.fixture
def memory(pico):
    I2cWires(pico, 1, Bus(18, 19, [chip := RecordingChip(ADDRESS)]))
    execute_statement(pico, "i2c = I2C(1, sda=Pin(18), scl=Pin(19), freq=400000)")
    return chip


@pytest.mark.parametrize(("range_mm", "echo_us"), [(343, 2000), (None, 38000)])
def test_sonar_echo_duration_matches_the_range(pico, range_mm, echo_us):
    Sonar(pico, 20, 21, lambda: range_mm)
    execute_statement(pico, "trigger, echo = Pin(20, Pin.OUT), Pin(21, Pin.IN)")
    ping = "trigger(1) or trigger(0) or time_pulse_us"
    assert evaluate_expression(pico, f"{ping}(echo, 1)") == pytest.approx(echo_us, abs=3)
    assert 420 < evaluate_expression(pico, f"{ping}(echo, 0)") <= 460


def test_max_interval_is_that_of_the_least_often_updated_motor(pico):
    motors = {"left": {"driver": "pwm_dir", "pwm": 7}, "right": {"driver": "pwm_dir", "pwm": 15}}
    updates = MotorUpdates(pico, motors)
    execute_statement(pico, "a, b = (PWM(n, freq=20000).duty_u16 for n in (7, 15)); sleep_ms = time.sleep_ms")
    start_s = pico.time_s
    execute_statement(pico, "a(1); b(1); sleep_ms(30); a(1); sleep_ms(30); a(1); b(1)")
    assert updates.get_max_interval_s(start_s) == pytest.approx(0.06, abs=0.002)


def test_a_periodic_pio_irq_keeps_its_rate_through_sleep_and_encoder_edges(pico):
    SlowMachinePacer(pico)
    execute_statement(pico, "import periodic_irq")
    EncoderWires(pico, 0, 1).move_to(1000, 0.1e9)
    assert evaluate_expression(pico, "periodic_irq.count_irqs_during(64)") == pytest.approx(200, rel=0.03)


def test_recording_chip_records_each_write(pico, memory):
    execute_statement(pico, f"i2c.writeto_mem({ADDRESS}, 3, b'abc')")
    assert evaluate_expression(pico, f"i2c.readfrom_mem({ADDRESS}, 4, 2)") == b"bc"
    assert memory.count_wrong_writes([b"\3abc", b"\4"]) == 0
    assert memory.count_wrong_writes([b"\3abd", b"\4"]) == memory.count_wrong_writes([b"\4"]) == 1
    assert "EIO" in pico.type_line(f"i2c.writeto({ADDRESS + 1}, b'nobody')")
    assert evaluate_expression(pico, f"i2c.readfrom_mem({ADDRESS}, 3, 1)") == b"a"


def test_i2c_status_flags_are_correct_throughout_a_register_read(pico, memory):
    def write_and_read_status(seconds, *writes):
        for offset, value in writes:
            pico.rp2040.write_uint32(I2C1 + offset, value)
        pico.run_for(seconds)
        offsets = (ic.IC_STATUS, ic.IC_RXFLR, ic.IC_RAW_INTR_STAT)
        status, rx_level, raw = (pico.rp2040.read_uint32(I2C1 + offset) for offset in offsets)
        return status & (ic.ACTIVITY | ic.RFNE), rx_level, raw

    address = (ic.IC_ENABLE, 0), (ic.IC_TAR, ADDRESS), (ic.IC_ENABLE, 1)
    start_flags = ic.R_ACTIVITY | ic.R_START_DET
    stop_flags = start_flags | ic.R_TX_EMPTY | ic.R_STOP_DET
    assert write_and_read_status(1e-6, *address, (ic.IC_TAR, 9)) == (0, 0, ic.R_TX_EMPTY)
    assert pico.rp2040.read_uint32(I2C1 + ic.IC_TAR) == ADDRESS
    assert write_and_read_status(35e-6, (ic.IC_DATA_CMD, 7)) == (ic.ACTIVITY, 0, start_flags)
    # With no STOP the controller holds the bus, even while the SDK sets the address again.
    assert (
        write_and_read_status(1e-4)
        == write_and_read_status(1e-6, *address)
        == (ic.ACTIVITY, 0, start_flags | ic.R_TX_EMPTY)
    )
    assert write_and_read_status(35e-6, (ic.IC_DATA_CMD, ic.CMD | ic.STOP)) == (ic.ACTIVITY, 0, start_flags)
    assert write_and_read_status(1e-4) == (ic.RFNE, 1, stop_flags | ic.R_RX_FULL)
    pico.rp2040.read_uint32(I2C1 + ic.IC_DATA_CMD)
    assert write_and_read_status(1e-6) == (0, 0, stop_flags)
    assert write_and_read_status(1e-6, (ic.IC_ENABLE, 0)) == (0, 0, 0)
    assert write_and_read_status(1e-6, *address) == (0, 0, ic.R_TX_EMPTY)
    assert memory.writes == [b"\7"]
