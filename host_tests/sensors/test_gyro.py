"""The gyro drivers, and the fallback to the wheels when the gyro fails."""

import math
from itertools import pairwise

import pytest

from driving import assert_near, compute_pose_error, sample_each_step, start_simulation
from trundle_tools.sim.i2c_chips import Lsm6dso, Mpu6050, Qmi8658, RegisterChip

ROBOTS = ["xrp-beta", "waveshare-general-driver"]


def make_clone_chip(address):
    chip = Mpu6050(address)
    chip.RESET_VALUES = chip.RESET_VALUES | {0x75: 0x98}
    return chip


@pytest.mark.parametrize(
    ("chip_class", "address", "up", "name"),
    [
        (Lsm6dso, 0x6B, "z", "LSM6DSO"),
        (Lsm6dso, 0x6A, "-x", "LSM6DSO"),
        (Qmi8658, 0x6B, "y", "QMI8658"),
        (Mpu6050, 0x68, "-z", "MPU6050"),
        (make_clone_chip, 0x69, "x", "MPU6050"),
    ],
)
def test_each_chip_is_identified_by_its_id_and_starts_within_300_ms(chip_class, address, up, name, capsys):
    with start_simulation(gyro={"up": up}) as sim:
        sim.onboard.fit_gyro(chip_class(address))
        sim.power_cycle()
        assert 0.2 < sim.world.time_s <= 0.3 and sim.robot._drivetrain.gyro.chip == name
        for degrees in (200, -290):
            sim.world.knock(degrees)
            sim.run(1.2)
            assert_near(sim.robot.pose(), sim.world.pose(), degrees=0.6)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize(
    ("defect", "condition"), [("unplug", "absent"), ("unknown chip", "unknown"), ("stick", "stuck bus")]
)
def test_a_gyro_that_fails_to_start_prints_a_warning_and_the_robot_drives(name, defect, condition, capsys):
    with start_simulation(name) as sim:
        sim.onboard.gyro.connected = False
        sim.onboard.gyro_bus.stuck = defect == "stick"
        sim.onboard.gyro_bus.chips += [RegisterChip(0x68)] * (defect == "unknown chip")
        sim.power_cycle()
        assert sim.world.time_s < 0.45
        sim.robot.arc(50, 30)
        assert_near(sim.world.pose(), (25, 6.7, 30))
        status = sim.robot.status()
        assert status["gyro"] == condition and not sim.robot.settings()["gyro"]
        assert capsys.readouterr().out == f"Trundle: {status['fallbacks'][0]}\n"


@pytest.mark.parametrize(("stuck", "condition"), [(True, "stuck bus"), (False, "absent")])
def test_an_esp32_with_one_errno_detects_a_stuck_bus_by_duration(stuck, condition):
    with start_simulation("waveshare-general-driver", (1, 29)) as sim:
        sim.onboard.gyro.connected, sim.onboard.gyro_bus.stuck = False, stuck
        sim.power_cycle()
        sim.run(0.5)
        transfers = sim.onboard.gyro_bus.transfer_count
        sim.robot.straight(100)
        assert sim.robot.status()["gyro"] == condition
        # on a stuck bus, the battery sensor is not read either
        assert (sim.onboard.gyro_bus.transfer_count == transfers) == stuck


def set_gyro_failure(sim, condition, broken=True):
    if condition == "frozen":
        sim.onboard.gyro.frozen = broken
    elif condition == "silent":
        sim.onboard.gyro.connected = not broken
    else:
        sim.onboard.gyro_bus.stuck = broken


@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize("condition", ["frozen", "silent", "stuck bus"])
def test_a_gyro_failure_during_a_move_falls_back_with_a_continuous_pose(name, condition, capsys):
    with start_simulation(name) as sim:
        robot, world = sim.robot, sim.world
        world.knock(3)  # makes the gyro the primary heading source
        sim.run(0.1)
        robot.arc(100, 90, wait=False)
        robot.straight(50, wait=False)
        sim.run(0.6)
        set_gyro_failure(sim, condition)
        errors = sample_each_step(sim, lambda: (robot._drivetrain.loop.odometry.get_pose(), world.pose()))
        robot.wait()
        assert robot is sim.robot and not robot.status()["watchdog_reset"]
        assert_near(robot.pose(), world.pose(), degrees=0.7)
        assert abs(world.pose()[2] - 93) < 1
        if condition != "stuck bus":  # a stuck bus delays the tick, so the pose lags temporarily
            assert max(compute_pose_error(*pair)[1] for pair in errors) < 1.5
        status, transfers = robot.status(), sim.onboard.gyro_bus.transfer_count
        robot.turn(5)
        assert status["gyro"] == condition and status["overruns"] == robot.status()["overruns"] < 100
        assert condition != "stuck bus" or sim.onboard.gyro_bus.transfer_count == transfers
        assert capsys.readouterr().out == f"Trundle: {status['fallbacks'][0]}\n"

        set_gyro_failure(sim, condition, False)
        assert robot.settings(gyro=True)["gyro"] and robot.status()["fallbacks"] == ()
        world.knock(30)
        sim.run(0.5)
        assert_near(robot.pose(), world.pose(), degrees=1)


def test_a_few_missed_readings_cause_no_fallback(sim, robot, capsys):
    robot.turn(120, wait=False)
    for _ in range(4):
        set_gyro_failure(sim, "silent")
        sim.run(0.005)
        set_gyro_failure(sim, "silent", False)
        sim.run(0.3)
    robot.wait()
    assert robot.status()["gyro"] == "on" and capsys.readouterr().out == ""
    assert_near(sim.world.pose(), (0, 0, 120))


def test_the_wheels_give_the_heading_while_the_gyro_is_saturated(capsys):
    fast = {"top_speed_mm_s": 2500}
    with start_simulation("waveshare-general-driver", left=fast, right=fast) as sim:
        sim.robot.settings(accel=6000)
        for _ in range(2):
            sim.robot.turn(1080, speed=1400)
        assert sim.robot.status()["gyro"] == "on"
        assert math.degrees(sim.world.heading_rad) == pytest.approx(2160, abs=6)
        assert capsys.readouterr().out.count("saturated") == 1


def test_rotation_at_startup_defers_the_bias_estimate_until_standstill(sim, capsys):
    sim.world.knock(100)
    sim.soft_reset()
    assert "not still" in capsys.readouterr().out
    sim.run(1)
    assert sim.robot.pose() == (0, 0, 0)
    sim.world.knock(20)
    sim.run(3)
    assert sim.robot.pose()[2] == pytest.approx(20, abs=0.5)


def test_the_heading_is_constant_at_standstill_while_the_bias_drifts(sim, robot, world):
    world.knock(10)
    sim.onboard.gyro.drift_deg_s2 = 0.01
    sim.run(0.6)
    poses = sample_each_step(sim, robot._drivetrain.loop.odometry.get_pose)
    sim.run(15)
    assert all(a == b for a, b in pairwise(poses))


def test_another_chip_can_share_the_gyros_bus(sim, robot, world):
    from machine import I2C, Pin

    sim.onboard.gyro_bus.chips.append(RegisterChip(0x3C))
    world.track_mm *= 1.05
    i2c = I2C(1, sda=Pin(18), scl=Pin(19), freq=100_000)
    robot.turn(90, wait=False)
    while not robot.done():
        i2c.writeto(0x3C, bytes(64))
        sim.run(0.02)
    assert_near(world.pose(), (0, 0, 90), degrees=1)


def test_the_gyro_can_be_disabled(sim, robot, world):
    assert robot.settings(gyro=False)["gyro"] is False
    transfers = sim.onboard.gyro_bus.transfer_count
    world.knock(20)
    robot.straight(30)
    assert abs(robot.pose()[2]) < 0.3 and sim.onboard.gyro_bus.transfer_count == transfers
    assert (robot.status()["gyro"], robot.status()["fallbacks"]) == ("off", ())


def test_a_robot_without_sensors_reports_none():
    with start_simulation("pico-l298n") as sim:
        sim.robot.arc(100, 10)
        status = sim.robot.status()
        assert status["gyro"] is status["battery_v"] is sim.robot.battery() is None
        with pytest.raises(ValueError, match=r"\[gyro\] section"):
            sim.robot.settings(gyro=True)
