import math
import random
import sys

import numpy as np
import pytest
from scipy.spatial import KDTree

from bench.planning import make_warehouse
from driving import assert_near, sample_each_step, start_simulation
from synthetic_maps import make_grid, plan_test_route, sample_clearances_mm
from trundle.kinematics import exact_step
from trundle.path import round_corners


@pytest.mark.parametrize("style", ["turns", "arcs"])
@pytest.mark.parametrize("goals", [12, pytest.param(200, marks=pytest.mark.slow)])
def test_goto_reaches_random_goals(robot, world, style, goals):
    rng = random.Random(6)
    for _ in range(goals):
        world.set_pose(0, 0, 0)
        robot.set_pose(0, 0, 0)
        range_mm = rng.choice([3, 50, 300, 600])
        goal = (rng.uniform(-range_mm, range_mm), rng.uniform(-range_mm, range_mm), rng.uniform(-180, 180))
        robot.goto(*goal, style=style, reverse=rng.random() < 0.2, speed=240)
        assert_near(world.pose(), goal, 3, 1)


def test_goto_corrects_an_error_that_the_odometry_measured(sim, robot, world):
    def inject_counts():
        if 1 < world.time_s < 1.04:
            robot._drivetrain.loop.odometry.apply_counts(0, 3)

    sim.chip.on_step = inject_counts
    robot.goto(600, 0, 0)
    assert_near(robot.pose(), (600, 0, 0), 1.5)
    assert abs(world.y_mm) > 10


def test_goto_reverses_only_when_requested(sim, robot, world):
    headings = sample_each_step(sim, lambda: abs(world.pose()[2]))
    robot.goto(-200, 0, reverse=True)
    assert max(headings) < 1
    robot.goto(-400, 0)
    assert_near(world.pose(), (-400, 0, 180))


def test_goto_plans_from_the_end_pose_of_the_queue(sim, robot, world):
    robot.arc(100, 120, wait=False)
    sim.run(0.6)
    robot.goto(300, 0, 90, wait=False)
    robot.goto(0, -100, -45, style="arcs", wait=False)
    robot.wait()
    assert_near(world.pose(), (0, -100, -45))


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("trundle_board", ["xrp-beta", "pololu-3pi-2040"])
@pytest.mark.parametrize("first", ["goto", "turn"])
@pytest.mark.parametrize("before", ["stop", "timeout", "check", "push"])
def test_a_route_queued_before_the_first_tick_ignores_old_errors(sim, robot, world, before, first):
    if before == "check":
        robot.check()
    elif before == "push":
        robot.straight(10)
        world.left.add_travel(40)
    else:
        robot.drive(0, 180, timeout=0.5 if before == "timeout" else 9)
        sim.run(0.6)
        robot.stop()
    sim.run(1)
    world.set_pose(*robot.pose())
    if first == "goto":
        robot.goto(500, 0, wait=False)
    else:
        robot.turn(30, wait=False)
    robot.goto(500, 500, 0, wait=False)
    robot.wait()
    assert_near(world.pose(), (500, 500, 0), 3, 1)


def test_goto_after_drive_and_a_stop_during_goto(sim, robot, world):
    robot.drive(100, 30)
    sim.run(0.5)
    robot.goto(0, 0, 0)
    assert_near(world.pose(), (0, 0, 0))
    machine = sys.modules["machine"]
    machine.Timer(-1, mode=machine.Timer.ONE_SHOT, period=1000, callback=lambda _: robot.stop())
    robot.goto(1000, 0)
    assert world.x_mm < 200


def test_the_textbook_commands_on_the_simulator():
    geometry = {"track_mm": 500, "left_diameter_mm": 100, "right_diameter_mm": 100, "gear_ratio": 100}
    with start_simulation("pico-l298n", geometry=geometry) as sim:
        sim.world.set_pose(1500, 2000, 90)
        for command, (x, y, heading) in (
            ((300, 300, 3), (1500, 2900, 1.570796)),
            ((100, -100, 1), (1500, 2900, 1.170796)),
            ((200, 0, 2), (1639.676, 3035.655, 0.370796)),
        ):
            sim.robot.run([command])
            assert_near(sim.world.pose(), (x, y, math.degrees(heading)), 5)


def sample_path(segments):
    """Return points at 0.5 mm intervals along (length, turn) segments."""
    pose, points = (0, 0, 0), [(0, 0)]
    for length, turn in segments:
        steps = int(2 * length) + 1
        for _ in range(steps):
            pose = exact_step(pose, (length - turn / 2) / steps, (length + turn / 2) / steps, 1)
            points.append(pose[:2])
    return np.array(points)


def make_zigzag():
    rng = random.Random(2)
    return [(6 * i + rng.uniform(-9, 9), rng.uniform(-15, 15)) for i in range(500)]


PATHS = {
    "square": [(400, 0), (400, 400), (0, 400), (0, 0)],
    "repeats": [(0, 0), (0, 0), (200, 0), (200, 0), (200, 200), (200, 200)],
    "hairpins": [(300, 0), (0, 0), (300, 1), (0, 40), (-200, 40)],
    "behind": [(-300, 10), (-300, 300)],
    "spiral of 500": [(i * math.cos(i / 30), i * math.sin(i / 30)) for i in range(500)],
    "zigzag of 500": make_zigzag(),
}


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize(
    ("name", "trundle_board"),
    [(name, "pololu-3pi-2040") for name in list(PATHS)[:5]] + [(name, "xrp-beta") for name in PATHS],
)
def test_follow_tracks_its_rounded_path(sim, robot, world, name):
    world.left.strength = 0.85
    path = sample_path(round_corners((0, 0, 0), PATHS[name], 20))
    assert KDTree(path).query(PATHS[name])[0].max() <= 20.5
    driven = sample_each_step(sim, lambda: (world.x_mm, world.y_mm))
    robot.follow(PATHS[name])
    assert KDTree(path).query(driven)[0].max() <= 10
    assert KDTree(driven).query(path)[0].max() <= 10
    assert math.dist(world.pose()[:2], PATHS[name][-1]) <= 10


def sample_mid_move_speeds(sim, start):
    world, start_s = sim.world, sim.world.time_s
    samples = sample_each_step(sim, lambda: (world.time_s, world.left.speed_mm_s, world.right.speed_mm_s))
    start()
    sim.robot.wait()
    mid_move = [speeds for time_s, *speeds in samples if start_s + 0.3 < time_s < world.time_s - 0.4]
    return [max(map(abs, speeds)) for speeds in mid_move]


def test_follow_does_not_stop_at_waypoints_and_slows_for_tight_corners(sim, robot):
    wide = sample_mid_move_speeds(sim, lambda: robot.follow([(400, 0), (800, 200)], tolerance=60))
    robot.set_pose(0, 0, 0)
    tight = sample_mid_move_speeds(sim, lambda: robot.follow([(400, 0), (800, 200)], tolerance=5))
    assert 20 < min(tight) < 60 < 120 < min(wide)


def test_queued_moves_blend_unless_a_wheel_reverses(sim, robot):
    lines = sample_mid_move_speeds(sim, lambda: [robot.straight(10, wait=False) for _ in range(40)])
    bend = sample_mid_move_speeds(sim, lambda: [robot.arc(radius, 45, wait=False) for radius in (400, 200)])
    reversal = sample_mid_move_speeds(sim, lambda: [robot.straight(distance, wait=False) for distance in (200, -200)])
    assert min(lines) > 140 and min(bend) > 100 and min(reversal) < 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda robot: robot.follow([(1, 2), (3,)]), r"list of \(x, y\)"),
        (lambda robot: robot.follow(None), r"list of \(x, y\)"),
        (lambda robot: robot.follow([(100, 0), (math.nan, 0)]), "point 1: x must be"),
        (lambda robot: robot.follow([(100, 0), "ab"]), "point 1: x must be"),
        (lambda robot: robot.run([(100, 100, 1), (1, 1, -1)]), "command 1: seconds must be"),
        (lambda robot: robot.goto(1, 1, style="curvy"), '"turns" or "arcs"'),
    ],
)
def test_an_invalid_route_is_rejected_before_any_motion(sim, robot, world, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(robot)
    sim.run(0.2)
    assert world.pose() == (0, 0, 0)


def test_empty_routes_do_nothing(robot, world):
    robot.follow([])
    robot.follow([(0, 0)], tolerance=0)
    robot.run([])
    robot.goto(0, 0)
    assert world.pose() == (0, 0, 0)


@pytest.mark.slow
def test_a_planned_route_through_the_warehouse_has_no_collision(sim, robot, world):
    grid, goal, radius_mm = make_grid(make_warehouse()), (9050, 4550), 120
    world.set_pose(250, 250, 0)
    robot.set_pose(250, 250, 0)
    driven = sample_each_step(sim, lambda: (world.x_mm, world.y_mm))
    robot.follow(plan_test_route(grid, (250, 250), goal, radius_mm + 30).waypoints_mm)
    assert sample_clearances_mm(grid, driven[::10], samples=1).min() > radius_mm
    assert math.dist(world.pose()[:2], goal) <= 10
