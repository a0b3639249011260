"""The hardware state after each kind of reset, and how boot.py handles it."""

import random
import sys

import pytest

import trundle
from driving import is_powered, make_board_config, measure_power_off_s, sample_each_step
from esp32_boards import make_esp32_config
from trundle_tools.sim.simulation import Simulation

ESP32_CHIPS = ["esp32", "esp32s3", "esp32c3"]
USER_SCRATCH_INDICES = (0, 1, 2, 3, 5, 6, 7)  # the registers that `machine.mem_backup` exposes
PIN_RECORD = (0xD00000C8, 0xD00000CC, 0xD00000D0)


def start_arc_from_dict_config(sim):
    (sim.files / "robot.json").unlink()
    sim.soft_reset(run_main=False)
    trundle.start(sim.config).arc(200, 360, speed=100, wait=False)
    sim.run(0.5)
    assert is_powered(sim.world)


def measure_powered_s(sim, event):
    world = sim.world
    start_s, powered_times_s = world.time_s, sample_each_step(sim, lambda: is_powered(world) and world.time_s)
    event()
    sim.run(0.5)
    assert not is_powered(world)
    return max(*powered_times_s, start_s) - start_s


@pytest.mark.parametrize("chip", ESP32_CHIPS)
def test_a_hung_esp32_is_off_within_half_a_second(chip):
    with Simulation(make_esp32_config(chip)) as sim:
        start_arc_from_dict_config(sim)
        assert 0.43 < measure_powered_s(sim, lambda: sim.hold(2)) < 0.46
        assert trundle.start(sim.config).status()["watchdog_reset"]


@pytest.mark.parametrize("chip", ESP32_CHIPS)
def test_the_fallback_watchdog_stops_the_motors_without_robot_json(chip):
    with Simulation(make_esp32_config(chip)) as sim:
        start_arc_from_dict_config(sim)
        sim.chip.rtc_watchdog.running = False
        assert measure_powered_s(sim, lambda: sim.hold(2)) == pytest.approx(1.4, abs=0.02)


@pytest.mark.parametrize(
    ("config", "limit_s"), [(make_board_config(), 0), *((make_esp32_config(chip), 0.91) for chip in ESP32_CHIPS)]
)
def test_machine_reset_during_a_move_stops_the_motors(config, limit_s):
    with Simulation(config) as sim:
        start_arc_from_dict_config(sim)
        assert measure_powered_s(sim, sim.hard_reset) <= limit_s
        assert not trundle.start(sim.config).status()["watchdog_reset"]


@pytest.mark.parametrize("chip", ESP32_CHIPS)
def test_a_soft_reset_disarms_both_watchdogs(chip):
    with Simulation(make_esp32_config(chip)) as sim:
        start_arc_from_dict_config(sim)
        chip_before = sim.chip
        sim.soft_reset(run_main=False)
        assert measure_power_off_s(sim, 1) < 0.01 and sim.chip is chip_before


@pytest.mark.parametrize("trundle_board", ["xrp-beta", "xrp-v1"])
def test_users_scratch_registers_are_neither_read_nor_written(sim):
    start_arc_from_dict_config(sim)
    motor_pins = sim.chip.outputs.keys() | sim.chip.pwm_channels.keys()
    data = {i: 0x7A0003 if i == 2 else 0xFFFFFF for i in USER_SCRATCH_INDICES}
    for i, word in data.items():
        sim.chip.scratch[i] = word
    sim.soft_reset(run_main=False)
    assert sim.chip.outputs == dict.fromkeys(motor_pins, 0)
    trundle.start(sim.config).arc(200, 90, wait=False)
    sim.run(0.1)
    sim.hold(1, interrupts_off=True)
    assert trundle.start(sim.config).status()["watchdog_reset"]
    assert {i: sim.chip.scratch[i] for i in USER_SCRATCH_INDICES} == data


@pytest.mark.parametrize("trundle_board", ["xrp-beta", "xrp-v1"])
@pytest.mark.parametrize("address", PIN_RECORD)
def test_a_damaged_record_still_stops_the_motors_and_drives_no_other_pin(sim, address):
    start_arc_from_dict_config(sim)
    motor_pins = sim.chip.outputs.keys() | sim.chip.pwm_channels.keys()
    sim.chip.registers[address] ^= random.Random(address).getrandbits(24)
    sim.soft_reset(run_main=False)
    assert not is_powered(sim.world) and sim.chip.outputs.keys() <= motor_pins


def test_an_upgrade_from_the_first_release_during_a_move_stops_the_motors(sim):
    """That release saved no pin record here, and armed the watchdog through `machine.WDT`."""
    start_arc_from_dict_config(sim)
    sim.chip.registers.clear()
    sim.chip.scratch[:4] = 0xC0C0, 0, 0x7A0001, 500
    sys.modules["machine"].WDT(timeout=200)
    sim.soft_reset(run_main=False)
    assert not is_powered(sim.world) and measure_power_off_s(sim, 1) < 0.01


def test_a_soft_reset_does_not_change_the_watchdog_reset_status(sim):
    for event, expected in ((lambda: sim.hold(1, interrupts_off=True), True), (sim.soft_reset, False)):
        sim.robot.arc(200, 90, wait=False)
        sim.run(0.1)
        event()
        assert sim.robot.status()["watchdog_reset"] == expected
        sim.soft_reset()  # connecting from the host also causes a soft reset
        assert sim.robot.status()["watchdog_reset"] == expected


def test_a_user_watchdog_with_a_long_timeout_does_not_delay_the_reset(sim):
    sys.modules["machine"].WDT(timeout=8000)
    sim.robot.arc(200, 90, wait=False)
    sim.run(0.1)
    sim.hold(0.7, interrupts_off=True)
    assert sim.robot.status()["watchdog_reset"]
