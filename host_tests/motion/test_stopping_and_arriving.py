"""Planned stops respect the deceleration limit, and moves reach their targets, tuned or not."""

import asyncio
import math
from itertools import pairwise

import pytest

import trundle
from bench import bumps, goto_convergence
from bench.programs.program import run_program
from driving import assert_near, is_powered, make_board_config, sample_each_step, start_simulation
from trundle_tools.boards import list_shipped_boards
from trundle_tools.sim.physics import PhysicsWorld
from trundle_tools.sim.simulation import Simulation


def make_physics_simulation(name="xrp-beta", **sections):
    return Simulation(config := make_board_config(name, **sections), world=PhysicsWorld(config))


@pytest.mark.parametrize("stop", [lambda robot: robot.drive(0), lambda robot: robot.wheels(0, 0)])
def test_a_zero_speed_command_does_not_time_out(sim, robot, world, stop):
    robot.drive(230, timeout=9)
    sim.run(1.5)
    robot.settings(accel=100)
    start_mm = world.x_mm
    stop(robot)
    robot.wait()
    assert world.x_mm - start_mm == pytest.approx(265, abs=3)
    assert robot.status()["last_fault"] is None and not is_powered(world)


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("gain", [0.7, 1, 1.5])
@pytest.mark.parametrize("tau_scale", [3.2, 0.4])
@pytest.mark.parametrize("name", sorted(list_shipped_boards(), key=lambda name: "l298n" not in name))
def test_an_untuned_robot_detects_no_bump_without_an_obstacle(name, tau_scale, gain, request):
    known_failures = (("motor-2040", 0.4), ("inventor-2040-w", 0.4), ("pololu-3pi-2040", 3.2))
    if gain == 0.7 and (name, tau_scale) in known_failures:
        reason = "a quick motor that is 30% weak loads its wheel just as spinning tyres do"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    with start_simulation(name) as sim:
        robot, speed = sim.robot, sim.robot.settings()["speed"]
        for wheel in (sim.world.left, sim.world.right):
            wheel.time_constant_s *= tau_scale
            wheel.gain_mm_s *= gain
        assert robot.straight(1.3 * speed, until=robot.bumped) is False
        assert robot.arc(60, -90, until=robot.bumped) is False
        for fraction in (1, 0.3, 1):
            robot.straight(fraction * speed, fraction * speed, wait=False)
        robot.wait()
        assert not robot.bumped()


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("distance_mm", [2, 10, 20, 40, 80])
@pytest.mark.parametrize("name", ["pololu-3pi-2040", "pico-drv8833", "xrp-beta"])
def test_a_wall_is_detected_during_acceleration_even_if_the_tyres_spin(name, distance_mm):
    with make_physics_simulation(name) as sim:
        bumps.position_facing_wall(sim, distance_mm, 0)
        assert sim.robot.straight(900, until=sim.robot.bumped) and sim.world.time_s < 1


def test_an_earlier_bump_does_not_make_until_brake():
    with make_physics_simulation() as sim:
        robot, world = sim.robot, sim.world
        default_resistance = world.rolling_resistance

        def cross_a_cable():
            world.rolling_resistance = 0.4 if 200 < world.x_mm < 210 else default_resistance
            return world.time_s, world.x_mm, world.left.speed_mm_s

        samples = sample_each_step(sim, cross_a_cable)
        assert robot.straight(2000, until=lambda: world.x_mm > 1000) and robot.bumped()
        final_samples = [sample for sample in samples if sample[1] > 900][::20]
        peak_decel = max((a[2] - b[2]) / (b[0] - a[0]) for a, b in pairwise(final_samples))
        assert peak_decel < 1.15 * robot.settings()["accel"]


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("turn", range(6))
def test_goto_arrives_untuned_on_a_slow_loop(turn):
    with make_physics_simulation("pico-l298n", control={"rate_hz": 50}) as sim:
        goal = (300 * math.cos(turn), 300 * math.sin(turn), 170 - 65 * turn)
        sim.robot.goto(*goal, style=("turns", "arcs")[turn % 2])
        assert_near(sim.robot.pose(), goal, 1.5, 0.5)


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("seed", range(16, 56))
def test_goto_arrives_on_any_robot(seed):
    assert goto_convergence.measure_goto_error_mm(seed) < math.inf


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("name", list_shipped_boards())
def test_tune_returns_to_its_start_pose_and_releases_the_hold(name):
    with start_simulation(name, control={"hold": True}) as sim:
        sim.robot.tune()
        assert_near(sim.world.pose(), (0, 0, 0), 10, 1)
        assert sim.robot.status()["state"] == "idle"


def test_cancelling_a_task_after_a_stop_does_not_resume_the_hold(robot):
    async def main():
        robot.straight(500, wait=False)
        task = asyncio.create_task(robot.idle())
        await asyncio.sleep(0.5)
        robot.stop()
        task.cancel()
        await asyncio.wait([task])

    robot.settings(hold=True)
    asyncio.run(main())
    robot.wait()
    assert robot.status()["state"] == "idle"


def test_a_fault_on_a_steep_slope_suggests_hold_and_hold_avoids_it():
    with make_physics_simulation() as sim:
        sim.world.slope_deg = 20
        with pytest.raises(trundle.Fault, match=r"slope.*hold=True"):
            sim.robot.straight(200)
        sim.robot.settings(hold=True)
        sim.robot.straight(200)
        before = sim.world.pose()
        sim.run(2)
        assert_near(sim.world.pose(), before)


@pytest.mark.sweep(quick=16)
@pytest.mark.parametrize("seed", range(100))
def test_a_random_program_reaches_its_targets_with_accurate_odometry(seed):
    outcome = run_program(seed)
    assert not outcome.failures, outcome.robot


@pytest.mark.parametrize("seed", [596, 628, 714, 1075])
def test_mismatched_fast_motors_follow_the_path_at_the_lowest_rate(seed):
    outcome = run_program(seed)
    assert ", 50 Hz" in outcome.robot and not outcome.failures, outcome.robot


def test_goto_corrections_converge_with_low_gains():
    outcome = run_program(1655)  # regression: blended corrections missed by 1.6 mm each time
    assert outcome.robot.startswith("pololu-zumo-2040, 50 Hz") and not outcome.failures


def test_accelerating_just_after_a_planned_deceleration_is_not_a_bump():
    outcome = run_program(1292)  # a high-friction wheel stops at a corner, then continues
    assert outcome.robot == "pico-l298n, 200 Hz, PhysicsWorld" and not outcome.failures
