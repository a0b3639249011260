"""The gyro under handling, vibration and slanted mounting."""

import math
import random

import pytest

import trundle
from bench import disturbances
from bench.disturbances import GYROS, apply_rotation, make_sinusoid, power_on_while_rotating
from driving import assert_near, get_true_angle, is_powered, start_simulation


def make_constant_rotation(deg_s):
    return lambda time_s: deg_s * time_s


@pytest.mark.sweep(quick=4)
@pytest.mark.parametrize("seed", range(30))
def test_the_robot_drives_straight_a_second_after_a_hand_held_startup(seed):
    assert disturbances.measure_line_error_deg(seed, seed % 3) <= disturbances.MAX_ERROR_DEG


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("seed", range(10))
def test_the_robot_drives_straight_after_a_sinusoidal_rotation_at_startup(seed):
    sway = make_sinusoid(2, 0.4, math.tau * seed / 10)
    assert disturbances.measure_line_error_deg(seed, 0, sway) <= disturbances.MAX_ERROR_DEG


def test_without_a_standstill_the_gyro_is_unsure_and_the_wheels_give_the_heading(sim, capsys):
    power_on_while_rotating(sim, make_sinusoid(3, 0.7), 1.3)
    status = sim.robot.status()
    assert status["gyro"] == "unsure" and status["gyro_drift_deg_s"] > 0.3
    assert "unsure until it has had a second of rest" in capsys.readouterr().out
    sim.robot.set_pose(0, 0, 0)
    sim.robot.straight(1000)
    assert abs(get_true_angle(sim.world)) < 2 < sim.robot.uncertainty()[2]
    sim.run(1)
    status = sim.robot.status()
    assert status["gyro"] == "on" and status["gyro_drift_deg_s"] < 0.02


def test_a_wrong_initial_bias_does_not_rotate_a_holding_robot(sim, robot, world):
    sim.onboard.gyro.bias_deg_s += 2
    robot.settings(hold=True)
    sim.run(1)
    before = robot.pose()
    sim.run(10)
    assert world.left.travel_mm == world.right.travel_mm == 0 and robot.pose() == before
    robot.straight(1000)
    assert abs(get_true_angle(world)) < 0.5


def test_a_wrong_initial_bias_causes_a_bounded_error_that_uncertainty_covers():
    with start_simulation(control={"rate_hz": 100}) as sim:
        sim.onboard.gyro.bias_deg_s += 3
        sim.robot.straight(100)
        assert sim.world.time_s < 3 and abs(get_true_angle(sim.world)) < 8
        sim.run(1)
        before_deg = get_true_angle(sim.world)
        assert abs(sim.robot.pose()[2] - before_deg) < 3 * sim.robot.uncertainty()[2]
        sim.robot.straight(500)
        assert get_true_angle(sim.world) == pytest.approx(before_deg, abs=0.5)


@pytest.mark.parametrize(("stationary_s", "deg_s"), [(0, 2), (1, 1), (10, 0.5), (10, -3)])
def test_a_slow_constant_rotation_is_not_learned_as_bias(sim, robot, world, stationary_s, deg_s):
    world.left.diameter_mm *= 1.01
    sim.run(stationary_s)
    with apply_rotation(sim, make_constant_rotation(deg_s)):
        sim.run(2)
    sim.run(1)
    robot.straight(2000)
    assert (get_true_angle(world), robot.pose()[2]) == pytest.approx((2 * deg_s,) * 2, abs=0.7)


@pytest.mark.parametrize(("hand_rotation", "floor_s"), [(make_constant_rotation(2), 1.5), (make_sinusoid(5, 0.1), 0)])
def test_an_uncertain_bias_is_not_used_for_steering(sim, hand_rotation, floor_s):
    power_on_while_rotating(sim, hand_rotation, 3)
    sim.run(floor_s)
    assert sim.robot.status()["gyro"] == "unsure"
    sim.robot.straight(2000)
    assert abs(get_true_angle(sim.world)) < 2


@pytest.mark.parametrize("hold", [False, True])
def test_lifting_and_turning_the_robot_leaves_the_gyro_on(sim, robot, world, hold, capsys):
    robot.settings(hold=hold)
    robot.straight(50)
    world.track_mm, travel_mm = math.inf, world.left.travel_mm
    with apply_rotation(sim, make_constant_rotation(45)):
        sim.run(2)
    world.track_mm = 155
    assert world.left.travel_mm == travel_mm and robot.status()["gyro"] == "on"
    robot.straight(100)
    assert (get_true_angle(world), robot.pose()[2]) == pytest.approx((90, 90), abs=0.5)
    assert capsys.readouterr().out == ""


@pytest.mark.sweep(quick=6)
@pytest.mark.parametrize("rotation_method", ["lifted", "rolled"])
@pytest.mark.parametrize("degrees", [0.3, 1, 2, -2.5, 30])
@pytest.mark.parametrize("name", ["xrp-beta", "pololu-3pi-2040", "pico-l298n"])
def test_a_rotation_by_hand_between_moves_is_preserved(name, degrees, rotation_method):
    with start_simulation(name) as sim:
        robot, world = sim.robot, sim.world
        robot.straight(50)
        with apply_rotation(sim, make_constant_rotation(degrees / 0.4)):
            for _ in range(40):
                rolled_mm = math.radians(degrees) * world.track_mm / 80 * (rotation_method == "rolled")
                world.left.add_travel(-rolled_mm)
                world.right.add_travel(rolled_mm)
                sim.run(0.01)
        sim.run(0.5)
        expected_deg = get_true_angle(world)
        robot.straight(300)
        assert get_true_angle(world) == pytest.approx(expected_deg, abs=0.25)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("hz", [8, 5.3, 13])
@pytest.mark.parametrize(("chip_class", "address"), GYROS)
def test_table_vibration_averages_to_zero(sim, chip_class, address, hz):
    sim.onboard.fit_gyro(chip_class(address))
    sim.world.left.diameter_mm *= 1.01
    with apply_rotation(sim, make_sinusoid(1, hz)):
        sim.power_cycle()
        assert sim.robot.status()["gyro"] == "unsure"
        sim.run(4)
        before = sim.robot.pose()
        sim.run(4)
        assert sim.robot.status()["gyro"] == "on" and sim.robot.pose() == before
        sim.robot.straight(2000)
    assert abs(get_true_angle(sim.world)) < 1


@pytest.mark.parametrize("name", ["xrp-beta", "pololu-3pi-2040", "waveshare-general-driver"])
def test_exchanged_sides_are_a_fault(name):
    with start_simulation(name) as sim:
        sim.world.track_mm *= -1  # swaps the left and right wheels
        sim.world.left.diameter_mm *= 1.01
        with pytest.raises(trundle.Fault, match="left and right are exchanged"):
            sim.robot.straight(1500)
        assert not is_powered(sim.world) and sim.world.x_mm < 600


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("slant_deg", [12, 30, 44])
@pytest.mark.parametrize("up", ["z", "-y"])
@pytest.mark.parametrize(("chip_class", "address"), GYROS)
def test_check_reports_a_slant_and_the_advised_setting_compensates(chip_class, address, up, slant_deg, capsys):
    def mount_gyro(sim):
        sim.onboard.fit_gyro(gyro := chip_class(address))
        gyro.up, gyro.slant_deg = up, slant_deg
        sim.power_cycle()
        return bytes(gyro.registers[:0x20])

    with start_simulation() as sim:
        settings = mount_gyro(sim)
        assert not sim.robot.check() and sim.onboard.gyro.registers[:0x20] == settings
        advice = capsys.readouterr().out.partition("change under [gyro]:")[2].split()
    assert advice == ["up", "=", f'"{up}"'] * (up != "z") + ["slant_deg", "=", str(slant_deg)]
    with start_simulation(gyro={"up": up, "slant_deg": slant_deg}) as sim:
        mount_gyro(sim)
        assert sim.robot.check()
        sim.world.set_pose(0, 0, 0)
        sim.robot.turn(360)
        assert get_true_angle(sim.world) == pytest.approx(360, abs=0.6)


@pytest.mark.parametrize(("slant_deg", "accelerometer"), [(30, True), (30, False), (7.5, True)])
def test_tune_saves_no_track_width_that_a_slant_explains(sim, slant_deg, accelerometer, capsys, monkeypatch):
    sim.onboard.gyro.slant_deg = slant_deg
    if not accelerometer:
        monkeypatch.setattr(sim.onboard.gyro, "_is_accelerometer_enabled", lambda: False)
    sim.robot.tune()
    assert sim.robot.status()["calibrated"] == ("left", "right")
    assert "track_mm stays" in capsys.readouterr().out


@pytest.mark.parametrize("rate_hz", [50, 100])
@pytest.mark.parametrize(("chip_class", "address"), GYROS)
def test_vibration_at_a_low_loop_rate_does_not_alias_to_a_turn(chip_class, address, rate_hz):
    with start_simulation(control={"rate_hz": rate_hz}) as sim:
        sim.onboard.fit_gyro(chip_class(address))
        sim.power_cycle()
        with apply_rotation(sim, make_sinusoid(2, rate_hz, random.Random(rate_hz).random())):
            sim.robot.straight(500)
        assert_near(sim.robot.pose(), sim.world.pose(), mm=5, degrees=1)
