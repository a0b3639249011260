"""Commands issued from a callback, or while another command is running."""

import importlib
import time

import pytest

import trundle
from driving import assert_near, is_powered, measure_power_off_s, sample_each_step

LONG_PATH = [(10 * i, 0) for i in range(1, 200)]


def schedule_callback(seconds, action):
    machine = importlib.import_module("machine")
    timer = machine.Timer(-1)
    timer.init(mode=machine.Timer.ONE_SHOT, period=int(1000 * seconds), callback=lambda _: action())


@pytest.mark.parametrize("halt", [lambda robot: robot.stop(), lambda robot: robot.drive(0)])
@pytest.mark.parametrize(
    "route",
    [
        lambda robot: robot.goto(800, 0),
        lambda robot: robot.follow(LONG_PATH),
        lambda robot: robot.run([(100, 100, 0.1)] * 200),
    ],
)
@pytest.mark.parametrize("delay_s", [0.1, 1])
def test_a_stop_from_a_callback_cancels_the_whole_route(sim, robot, world, route, halt, delay_s):
    robot.drive(200)
    time.sleep(0.6)
    schedule_callback(delay_s, lambda: halt(robot))
    route(robot)
    assert world.x_mm < 300 and measure_power_off_s(sim, 1) < 0.01


@pytest.mark.parametrize("measure", [lambda robot: robot.tune(), lambda robot: robot.calibrate(300, ask=lambda _: "0")])
def test_a_stop_aborts_a_measurement(sim, robot, world, measure):
    schedule_callback(1.5, robot.stop)
    powered_samples = sample_each_step(sim, lambda: is_powered(world) and world.time_s)
    with pytest.raises(trundle.Fault, match="was stopped"):
        measure(robot)
    assert max(powered_samples) < 1.6 and not is_powered(world)


@pytest.mark.parametrize("wait", [True, False])
def test_a_zero_length_move_ends_a_velocity_command(sim, robot, world, wait):
    robot.drive(100, timeout=10)
    time.sleep(1)
    robot.turn(0, wait=wait)
    sim.run(1)
    assert robot.done() and world.x_mm < 110


def test_goto_from_a_callback_during_a_velocity_command(sim, robot, world, capsys):
    robot.drive(200, 40, timeout=5)
    schedule_callback(1, lambda: robot.goto(0, 0, 0, wait=False))
    sim.run(1.01)
    robot.wait()
    assert_near(world.pose(), (0, 0, 0), 3, 1)
    assert capsys.readouterr().err == ""


def test_repeating_zero_speed_leaves_the_motors_off(sim, robot, world):
    robot.drive(100)
    for frame in range(90):
        sim.run(1 / 30)
        robot.drive(100 if frame < 20 else 0)
    powered_samples = sample_each_step(sim, lambda: is_powered(world))
    world.left.add_travel(5)
    for _ in range(30):
        sim.run(1 / 30)
        robot.drive(0)
    assert robot.done() and not any(powered_samples)


def test_a_loop_that_refills_the_queue_receives_the_fault(sim, robot, world):
    world.left.blocked = True
    with pytest.raises(trundle.Fault, match="left"):
        for _ in range(10):
            if robot.status()["queued"] < 2:
                robot.straight(50, wait=False)
            sim.run(0.1)


def test_an_old_fault_does_not_abort_a_new_command(sim, robot, world):
    world.left.blocked = True
    robot.drive(100)
    sim.run(3)
    world.left.blocked = False
    world.set_pose(0, 0, 0)
    robot.straight(100, wait=False)
    robot.wait()
    assert_near(world.pose(), (100, 0, 0))
    assert "stall" in robot.status()["last_fault"]
