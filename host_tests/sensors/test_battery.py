import json

import pytest

import trundle
from driving import assert_near, make_board_config, sample_each_step, start_simulation
from trundle.core.wheel_pid import ERROR, SUPPLY_GAIN
from trundle_tools.sim.simulation import Simulation


def get_supply_gain(robot):
    return robot._drivetrain.state_machine.wheels[0][SUPPLY_GAIN] / 4096


@pytest.mark.parametrize(
    "config",
    [make_board_config(name) for name in ("xrp-beta", "xrp-v1", "pololu-3pi-2040", "waveshare-general-driver")]
    + [
        make_board_config("pololu-zumo-2040"),
        make_board_config("esp32-tb6612") | {"battery": {"pin": 34, "divider": 5.7}},
    ],
    ids=lambda config: config["name"],
)
def test_each_board_reads_its_battery_voltage(config):
    with Simulation(config) as sim:
        assert sim.robot.battery() == pytest.approx(6, abs=0.03)
        sim.world.battery_share = 1.9
        sim.run(0.3)
        assert sim.robot.status()["battery_v"] == pytest.approx(11.4, abs=0.05)


def measure_peak_error_mm(sim, voltage_ratio):
    drivetrain = sim.robot._drivetrain
    sim.world.battery_share = voltage_ratio
    sim.run(0.3)
    errors = sample_each_step(sim, lambda: max(abs(wheel[ERROR]) for wheel in drivetrain.state_machine.wheels))
    sim.robot.arc(200, 45)
    return max(errors) / min(drivetrain.subcounts_per_mm)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("name", ["xrp-beta", "waveshare-general-driver"])
def test_tracking_is_accurate_from_70_to_120_percent_of_the_tuning_voltage(name):
    with start_simulation(name) as sim:
        sim.robot.tune()
        assert json.loads((sim.files / "calibration.json").read_text())["left"]["battery.tuned_v"]
        sim.power_cycle()
        baseline, low, high = (measure_peak_error_mm(sim, voltage_ratio) for voltage_ratio in (1, 0.7, 1.2))
        sim.robot._drivetrain.battery.tuned_mv = 0
        assert max(low, high) <= 1.5 * baseline < measure_peak_error_mm(sim, 0.7)


@pytest.mark.parametrize(("pin_v", "volts"), [(0, 0), (3.3, None), (2.9, 11.7), (0.5, 2)])
def test_an_implausible_reading_disables_compensation_and_blocks_no_move(pin_v, volts):
    with start_simulation(battery={"tuned_v": 6}) as sim:
        sim.world.battery_share = 0.8
        sim.run(0.3)
        assert get_supply_gain(sim.robot) == pytest.approx(1.25, abs=0.01)
        sim.onboard.pin_volts[28] = pin_v
        sim.run(2.5)
        assert get_supply_gain(sim.robot) == 1 and sim.robot.battery() == pytest.approx(volts, abs=0.1)
        sim.robot.straight(30)
        assert_near(sim.world.pose(), (30, 0, 0))


def test_the_3pi_shares_its_pin_and_regulates_its_motors():
    with start_simulation("pololu-3pi-2040", battery={"tuned_v": 6}) as sim:
        from machine import Pin

        sim.world.battery_share = 0.8
        sim.run(0.3)
        emitter = Pin(26, Pin.OUT, value=1)
        sim.run(1)
        assert emitter.value() == 1 and sim.robot.battery() == pytest.approx(4.8, abs=0.03)
        assert get_supply_gain(sim.robot) == 1


def test_a_battery_that_is_off_is_reported_by_a_move_check_and_tune(sim, robot, world, capsys):
    world.battery_share = 0
    for attempt in (lambda: robot.straight(100), robot.tune):
        with pytest.raises(trundle.Fault, match=r"^the motor battery is off: it reads 0\.0 V"):
            attempt()
    assert not robot.check() and "battery: the motor battery is off" in capsys.readouterr().out
    world.battery_share, world.left.blocked = 1, True
    sim.run(0.3)
    assert "battery is off" in robot.status()["last_fault"]
    with pytest.raises(trundle.Fault, match=r"^dead encoder or stall"):
        robot.straight(100)


def test_an_ina219_on_a_stuck_bus_blocks_once(capsys):
    with start_simulation("waveshare-general-driver") as sim:
        robot = sim.robot
        robot.settings(gyro=False)
        robot.straight(700, wait=False)
        sim.run(0.3)
        sim.onboard.gyro_bus.stuck = True
        robot.wait()
        assert sim.robot is robot and robot.battery() is None and robot.status()["overruns"] < 100
        assert capsys.readouterr().out.count("stuck") == 1
