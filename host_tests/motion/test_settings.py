import asyncio
import time

import pytest

import trundle
from driving import assert_near, is_powered, measure_power_off_s, sample_each_step, start_simulation


def test_settings_changes_only_its_arguments_and_returns_every_value(sim, robot):
    defaults = robot.settings()
    assert defaults["speed"] == pytest.approx(154) and defaults["hold"] is False
    assert robot.settings(speed=50) == defaults | {"speed": 50}
    assert robot.settings(accel=100, hold=True) == defaults | {"speed": 50, "accel": 100, "hold": True}
    assert robot.settings(speed=5000)["speed"] == pytest.approx(0.85 * 280)
    sim.soft_reset()
    assert sim.robot.settings() == defaults


def test_settings_persist_after_tuning(robot):
    robot.settings(speed=50)
    robot.tune(save=False)
    assert robot.settings()["speed"] == 50


@pytest.mark.parametrize("invalid_setting", [{"speed": 0}, {"accel": "1"}, {"hold": "yes"}, {"accel": -1}])
def test_an_invalid_setting_changes_no_setting(robot, invalid_setting):
    defaults = robot.settings()
    with pytest.raises((TypeError, ValueError), match=next(iter(invalid_setting))):
        robot.settings(**{"speed": 20, "accel": 30, "hold": True} | invalid_setting)
    assert robot.settings() == defaults


def test_queued_moves_keep_their_speed_and_acceleration(robot, world):
    def measure_duration_s(action):
        start_s = world.time_s
        action()
        return world.time_s - start_s

    default_s = measure_duration_s(lambda: robot.straight(200))
    robot.straight(200, wait=False)
    robot.settings(speed=50, accel=25)
    assert measure_duration_s(robot.wait) == pytest.approx(default_s, abs=0.1)
    assert measure_duration_s(lambda: robot.straight(200)) == pytest.approx(200 / 50 + 50 / 25, abs=0.3)


def test_drive_uses_the_acceleration_setting(sim, robot, world):
    robot.drive(0)
    robot.settings(accel=50)
    robot.drive(150, timeout=2)
    sim.run(1)
    assert world.left.speed_mm_s == pytest.approx(50, abs=8)


def push_robot(sim, distance_mm):
    sim.world.left.add_travel(distance_mm)
    sim.world.right.add_travel(distance_mm)
    sim.run(1)


@pytest.mark.parametrize(
    "prior_command",
    [
        lambda robot: None,
        lambda robot: robot.straight(30),
        lambda robot: (robot.stop(), robot.goto(30, 0)),
        lambda robot: (robot.drive(100, timeout=0.3), robot.wait(), time.sleep(0.4)),
        lambda robot: robot.push(50, 0.3) or time.sleep(0.4),
    ],
)
def test_position_hold_restores_the_position_with_a_steady_duty(sim, robot, world, prior_command):
    robot.settings(hold=True)
    prior_command(robot)
    sim.run(0.1)
    hold_position_mm = world.left.travel_mm
    push_robot(sim, 8)
    assert world.left.travel_mm == pytest.approx(hold_position_mm, abs=0.7)
    assert robot.done() and robot.status()["state"] == "holding"
    duties = sample_each_step(sim, lambda: world.left.duty)
    robot.wait()
    sim.run(1)
    assert len(set(duties)) == 1


@pytest.mark.parametrize(
    "release_hold", [lambda sim: sim.robot.stop(), lambda sim: sim.ctrl_c(), lambda sim: sim.robot.settings(hold=False)]
)
def test_releasing_the_hold_switches_the_motors_off(release_hold):
    with start_simulation(control={"hold": True}) as sim:
        assert sim.robot.status()["state"] == "holding"
        sim.world.left.add_travel(5)
        sim.run(0.02)
        assert is_powered(sim.world)
        release_hold(sim)
        assert measure_power_off_s(sim, 0.3) < 0.011
        sim.robot.straight(10)
        assert (sim.robot.status()["state"] == "holding") == sim.robot.settings()["hold"]


def test_holding_on_level_ground_leaves_the_watchdog_off_so_files_can_be_written():
    with start_simulation(control={"hold": True}) as sim:
        sim.robot.straight(30)
        chip = sim.chip
        sim.run(0.3)
        sim.hold(5)
        assert sim.chip is chip and not is_powered(sim.world)


def test_an_overpowered_hold_faults_and_resumes_after_the_next_move(sim, robot, world):
    robot.settings(hold=True)
    robot.straight(20)
    world.left.blocked = True
    world.left.add_travel(10)
    assert measure_power_off_s(sim, 1) < 0.5
    with pytest.raises(trundle.Fault, match="overpowered: the left wheel"):
        robot.wait()
    assert robot.status()["state"] == "idle"
    world.left.blocked = False
    world.set_pose(0, 0, 0)
    robot.straight(20)
    assert robot.status()["state"] == "holding"
    assert_near(world.pose(), (20, 0, 0))


def test_holding_on_level_ground_decays_the_duty_to_zero(sim, robot, world):
    world.left.strength = world.right.strength = 0.7
    robot.settings(hold=True)
    robot.straight(200)
    assert measure_power_off_s(sim, 2) < 1 and robot.status()["state"] == "holding"


def test_a_cancelled_wait_resumes_position_hold(robot):
    robot.settings(hold=True)
    robot.straight(500, wait=False)
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(robot.idle(), 0.3))
    assert robot.status()["state"] == "holding"


def test_a_blocked_move_returns_at_standstill_when_holding(sim, robot, world):
    robot.settings(hold=True)
    sim.chip.on_step = lambda: setattr(world.left, "blocked", world.x_mm > 60)
    assert robot.straight(500, until=robot.bumped) and world.right.speed_mm_s == 0


def test_temporary_settings_do_not_affect_what_tuning_saves(robot):
    robot.settings(speed=5000, accel=10000)
    robot.tune()
    assert "control" not in robot.status()["calibrated"]
