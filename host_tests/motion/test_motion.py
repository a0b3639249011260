"""Moves follow their paths and end at their target poses."""

import math
import random
import time

import pytest

from driving import (
    assert_near,
    compute_arc_end,
    count_oscillations,
    count_reversals,
    is_powered,
    sample_each_step,
    start_simulation,
)
from trundle_tools.boards import list_shipped_boards


@pytest.mark.parametrize("trundle_board", list_shipped_boards())
def test_every_board_drives_an_arc(robot, world):
    robot.arc(200, 90)
    assert_near(world.pose(), (200, 200, 90))
    assert_near(robot.pose(), world.pose(), 1, 0.3)


@pytest.mark.sweep(quick=5)
@pytest.mark.parametrize("seed", range(48))
def test_any_arc_or_line_follows_its_path_even_with_a_weak_motor(seed):
    rng = random.Random(seed)
    name = ("xrp-beta", "pico-drv8833", "pololu-3pi-2040", "pico-l298n")[seed % 4]
    with start_simulation(name) as sim:
        world = sim.world
        rng.choice([world.left, world.right]).strength = rng.choice([1, 0.85, 0.85])
        path = sample_each_step(sim, lambda: (world.x_mm, world.y_mm))
        speed, sign = rng.choice([None, 100, 5000]), rng.choice([1, -1])
        if seed % 5 == 0:
            distance = sign * rng.choice([1, 30, 2000])
            sim.robot.straight(distance, speed=speed)
            goal, path_error_mm = (distance, 0, 0), max(abs(y) for _, y in path)
        else:
            radius = rng.choice([0, 10, world.track_mm / 2, 200, 500])
            angle, reverse = sign * rng.choice([1, 45, 90, 200, 450]), rng.random() < 0.4
            sim.robot.arc(radius, angle, reverse=reverse, speed=speed)
            centre = (0, math.copysign(radius, -angle if reverse else angle))
            goal = compute_arc_end((0, 0, 0), radius, angle, reverse)
            path_error_mm = max(abs(math.dist(point, centre) - radius) for point in path)
        assert_near(world.pose(), goal)
        assert path_error_mm <= 5


@pytest.mark.parametrize("trundle_board", ["pololu-3pi-2040"])
def test_a_long_arc_at_a_metre_a_second_with_a_weak_outer_motor(robot, world):
    world.left.strength = 0.85
    robot.arc(2000, -180, speed=5000)
    assert_near(world.pose(), (0, -4000, 180))


@pytest.mark.parametrize(
    ("radius", "angle", "reverse", "end"),
    [
        (200, 90, False, (200, 200, 90)),
        (200, -90, False, (200, -200, -90)),
        (200, 90, True, (-200, -200, 90)),
        (200, -90, True, (-200, 200, -90)),
        (0, 400, False, (0, 0, 40)),
        (0, -90, True, (0, 0, -90)),
    ],
)
def test_arcs_end_at_the_documented_pose_and_are_reversible(robot, world, radius, angle, reverse, end):
    robot.arc(radius, angle, reverse=reverse)
    assert_near(world.pose(), end)
    robot.arc(radius, -angle, reverse=not reverse)
    assert_near(world.pose(), (0, 0, 0))


@pytest.mark.slow
def test_a_long_chain_of_moves_stays_within_the_encoders_resolution(robot, world):
    world.left.strength = 0.85
    for _ in range(60):
        robot.straight(100.1)
        robot.turn(90)
    count_mm = math.pi * 60 / 585
    assert_near(world.pose(), (0, 0, 0), 3 * count_mm, math.degrees(2 * count_mm / 155))


def test_moves_shorter_than_a_count_accumulate(robot, world):
    for _ in range(100):
        robot.straight(0.1)
    assert_near(world.pose(), (10, 0, 0), 0.5)


def test_the_next_move_starts_from_the_pose_after_an_external_push(sim, robot, world):
    robot.straight(50)
    world.left.add_travel(40)
    world.right.add_travel(40)
    sim.run(0.1)
    robot.straight(50)
    assert world.left.travel_mm == pytest.approx(140, abs=1)


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize(
    ("move", "seconds"),
    [
        (lambda robot: robot.straight(300, speed=50), 6),
        (lambda robot: robot.arc(100, 180, speed=50), 2 * math.pi),
        (lambda robot: robot.turn(180, speed=30), 6),
        (lambda robot: robot.wheels(-20, 50, 6), 6),
        (lambda robot: robot.wheels(0, 0, 6), 6),
    ],
)
def test_speed_sets_the_duration_of_a_move(robot, world, move, seconds):
    move(robot)
    assert seconds - 0.01 <= world.time_s <= seconds + 0.4


def test_acceleration_is_limited():
    with start_simulation(control={"accel_mm_s2": 100}) as sim:
        speeds = sample_each_step(sim, lambda: (sim.world.time_s, sim.world.left.speed_mm_s))
        sim.robot.straight(400)
        end_s = sim.world.time_s
        assert all(speed <= 100 * min(time_s, end_s - time_s) + 15 for time_s, speed in speeds)
        assert max(speed for _, speed in speeds) == pytest.approx(154, abs=8)


@pytest.mark.parametrize("command", ["arc", "drive"])
def test_a_saturating_wheel_slows_the_whole_move(sim, robot, world, command):
    world.right.strength = 0.5
    path = sample_each_step(sim, lambda: (world.x_mm, world.y_mm))
    if command == "arc":
        robot.arc(300, 180, speed=5000)
    else:
        robot.drive(600, math.degrees(600 / 300), timeout=8)
        robot.wait()
    assert world.heading_rad > 2
    assert max(abs(math.dist(point, (0, 300)) - 300) for point in path) <= 5


def test_a_settled_robot_has_zero_duty(sim, robot, world):
    robot.arc(100, 30)
    powered_samples = sample_each_step(sim, lambda: is_powered(world))
    sim.run(2)
    assert powered_samples and not any(powered_samples)


@pytest.mark.parametrize("inertia", [0.5, 2])
@pytest.mark.parametrize("friction", [0.5, 2])
@pytest.mark.parametrize("angle", [10, 90, 360])
def test_turns_settle_with_varied_friction_and_inertia(sim, robot, world, angle, friction, inertia):
    for wheel in (world.left, world.right):
        wheel.friction *= friction
        wheel.time_constant_s *= inertia
    headings = sample_each_step(sim, lambda: math.degrees(world.heading_rad))
    robot.turn(angle)
    assert_near(world.pose(), (0, 0, angle))
    assert count_oscillations(headings, 0.3) <= 1


def test_low_speed_is_steady_despite_the_dead_band(sim, robot, world):
    world.left.dead_band = world.right.dead_band = 0.2
    speed_mm_s = 0.3 * 200 * math.pi * 60 / 585
    speeds = sample_each_step(sim, lambda: world.left.speed_mm_s)
    robot.drive(speed_mm_s, 0, timeout=11)
    time.sleep(10)
    assert world.x_mm / 10 == pytest.approx(speed_mm_s, rel=0.05)
    assert count_reversals(speeds) == 0
    robot.stop()
    assert not is_powered(world)


@pytest.mark.parametrize("trundle_board", ["xrp-beta", "pico-drv8833", "esp32-tb6612"])
@pytest.mark.parametrize("block_s", [0.015, 0.1, 0.3])
def test_a_garbage_collection_during_an_arc_causes_no_error(sim, robot, world, block_s):
    robot.arc(200, 90, wait=False)
    sim.run(0.7)
    sim.hold(block_s)
    sim.run(0.001)
    samples = sample_each_step(sim, lambda: (world.left.duty, world.right.duty, world.left.speed_mm_s))
    assert robot.status()["speeds_mm_s"][1] < 1.3 * robot._drivetrain.speed_mm_s
    sim.run(0.3)
    assert max(max(abs(left), abs(right)) for left, right, _ in samples) < 0.85
    assert min(speed for _, _, speed in samples) >= 0
    robot.wait()
    assert robot.status()["counts"] == (world.left.count, -world.right.count)
    if robot.status()["encoders"] == "pio":  # the backup tick's hard IRQ ran the other ticks
        assert robot.status()["overruns"] == 2
    else:
        assert robot.status()["overruns"] >= block_s * 200 - 1
    assert_near(world.pose(), (200, 200, 90))


@pytest.mark.parametrize("rate_hz", [50, 1000, 2000])
def test_an_arc_is_accurate_at_other_loop_rates(rate_hz):
    with start_simulation(control={"rate_hz": rate_hz}) as sim:
        sim.robot.arc(100, 45)
        assert_near(sim.world.pose(), compute_arc_end((0, 0, 0), 100, 45))
