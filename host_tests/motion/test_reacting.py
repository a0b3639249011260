"""Travel totals, `until=`, bumps, pushing, cancellation, and unreported faults."""

import asyncio
import math
import time
from itertools import pairwise

import pytest

import trundle
from driving import assert_near, is_powered, measure_power_off_s, sample_each_step
from trundle.core.geometry import Geometry
from trundle.core.odometry import Odometry
from trundle.report.status import get_setpoints_mm_s


def test_the_totals_are_signed_never_wrap_and_ignore_set_pose(robot):
    robot.drive(0, 120, timeout=9)
    while robot.angle() < 200:
        pass
    robot.stop()
    robot.wait()
    angle = robot.angle()
    robot.set_pose(5, 5, 5)
    assert 200 < angle == robot.angle() < 210
    robot.reset_travel()
    assert (robot.distance(), robot.angle()) == (0, 0) and robot.pose() == pytest.approx((5, 5, 5))
    robot.arc(50, -400, reverse=True)
    assert (robot.distance(), robot.angle()) == pytest.approx((-349, -400), abs=0.5)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_totals_stay_exact_over_kilometres(sign):
    odometry, count_mm = Odometry(Geometry(60, 60, 155, 585)), math.pi * 60 / 585
    for _ in range(10000):
        odometry.apply_counts(sign * 300, sign * 601)
    assert odometry.get_distance_mm() == pytest.approx(sign * 4505000 * count_mm, abs=0.01)
    turned_deg = math.degrees(3010000 * count_mm / 155)
    assert odometry.get_angle_deg() == pytest.approx(sign * turned_deg, abs=0.001)


def test_velocity_is_measured(sim, robot):
    robot.drive(100, -30, timeout=5)
    sim.run(1)
    for _ in range(20):
        sim.run(0.005)
        assert robot.velocity() == pytest.approx((100, -30), rel=0.05)
    robot.stop()
    sim.run(0.6)
    assert robot.velocity() == (0, 0)


MOVES = {
    "straight": lambda robot, **options: robot.straight(400, **options),
    "turn": lambda robot, **options: robot.turn(360, **options),
    "arc": lambda robot, **options: robot.arc(150, 150, **options),
    "goto": lambda robot, **options: robot.goto(300, 300, 0, **options),
    "follow": lambda robot, **options: robot.follow([(4 * i, 0) for i in range(1, 101)], **options),
}


@pytest.mark.sweep(quick=2)
@pytest.mark.parametrize("name", MOVES)
def test_until_decelerates_to_standstill_and_returns_whether_it_was_met(sim, robot, world, name):
    polled_s = [world.time_s]

    def is_past_deadline():
        polled_s.append(world.time_s)
        return world.time_s > 1.3

    speeds = sample_each_step(sim, lambda: world.right.speed_mm_s)
    assert MOVES[name](robot, until=is_past_deadline) is True
    assert max(b - a for a, b in pairwise(polled_s)) <= 0.01
    assert 1.5 < world.time_s < 1.9 and world.right.speed_mm_s == 0
    assert max(a - b for a, b in zip(speeds, speeds[10:], strict=False)) < 50  # no braking
    x, y, heading = world.pose()
    robot.straight(50)
    ahead = (50 * math.cos(math.radians(heading)), 50 * math.sin(math.radians(heading)))
    assert_near(world.pose(), (x + ahead[0], y + ahead[1], heading))
    robot.set_pose(0, 0, 0)
    assert MOVES[name](robot, speed=200, until=lambda: False) is False
    assert robot.straight(1) is None


def test_until_decelerates_along_the_arc(robot, world):
    robot.arc(150, 360, until=lambda: robot.angle() > 45)
    assert math.dist(world.pose()[:2], (0, 150)) == pytest.approx(150, abs=0.5)


def test_an_initially_true_until_skips_its_move_but_not_earlier_moves(robot, world):
    robot.turn(90, wait=False)
    assert robot.straight(500, until=lambda: True)
    assert_near(world.pose(), (0, 0, 90), 0.5)


def test_an_exception_in_the_condition_stops_the_robot(sim, robot, world):
    with pytest.raises(ZeroDivisionError):
        robot.straight(500, until=lambda: 1 / (world.time_s < 0.5) < 0)
    assert robot.done() and measure_power_off_s(sim, 0.1) < 0.01


@pytest.mark.parametrize("name", MOVES)
def test_an_invalid_until_is_rejected(robot, name):
    with pytest.raises(ValueError, match="until= needs wait=True"):
        MOVES[name](robot, wait=False, until=robot.bumped)
    with pytest.raises(TypeError, match="no brackets"):
        MOVES[name](robot, until=robot.bumped())
    assert robot.done()


def add_wall_at(sim, x_mm):
    def update_blocked_wheels():
        for wheel in (sim.world.left, sim.world.right):
            wheel.blocked = sim.world.x_mm > x_mm and wheel.duty >= 0

    sim.chip.on_step = update_blocked_wheels


@pytest.mark.parametrize("speed", [2, 50, None])
def test_a_move_until_a_bump_ends_before_any_stall(sim, robot, speed):
    add_wall_at(sim, 3 if speed == 2 else 60)
    assert robot.straight(1000, speed, until=robot.bumped) is True
    assert robot.bumped() and robot.status()["last_fault"] is None
    robot.straight(-20)
    assert not robot.bumped()


def test_a_bump_switch_that_closes_on_the_wall_is_no_stall(sim, robot, world):
    add_wall_at(sim, 60)
    assert robot.straight(1000, until=lambda: world.x_mm > 59)
    assert robot.status()["last_fault"] is None


def test_a_bump_persists_across_drive_calls_and_status_reports_the_load(sim, robot, world):
    for step in range(30):
        world.left.friction = 0.06 if step < 15 or step > 20 else 0.36
        robot.drive(100)
        sim.run(0.1)
        if step == 20:
            assert robot.status()["loads"] == pytest.approx((0.3, 0), abs=0.04)
        assert robot.bumped() == (step >= 15)
    robot.stop()
    robot.drive(100)
    assert not robot.bumped()


def test_a_push_caps_the_duty_and_lets_each_wheel_stall_independently(sim, robot, world):
    def update_blocked_wheels():
        world.left.blocked, world.right.blocked = world.x_mm > 10, world.right.travel_mm > 50
        return max(world.left.duty, world.right.duty)

    duties = sample_each_step(sim, update_blocked_wheels)
    robot.push(80, 1.5, power=0.5)
    assert max(duties) == pytest.approx(0.5, abs=0.001) and 1.5 < world.time_s < 1.7
    assert world.right.travel_mm > 50 and robot.status()["last_fault"] is None
    sim.chip.on_step = None
    world.left.blocked = world.right.blocked = False
    world.set_pose(0, 0, 0)
    duties = sample_each_step(sim, lambda: world.left.duty)
    robot.straight(-100, speed=230)
    assert_near(world.pose(), (-100, 0, 0))
    assert min(duties) < -0.7


@pytest.mark.parametrize("driven_mm", [0, 20])
@pytest.mark.parametrize("power", [0.2, 0.6])
@pytest.mark.parametrize(("defect", "message"), [("encoder_dead", "dead"), ("encoder_reversed", "revers")])
def test_a_push_detects_a_faulty_encoder(robot, world, defect, message, power, driven_mm):
    robot.straight(driven_mm)
    setattr(world.left, defect, True)
    with pytest.raises(trundle.Fault, match=rf"(?=.*left)(?=.*{message})"):
        robot.push(100, 20, power)
    assert abs(world.left.travel_mm) < 350 and not is_powered(world)


@pytest.mark.parametrize("invalid_arguments", [(math.nan, 1), (50, -1), (50, 1, 2), (50, 1, 0.1), ("50", 1)])
def test_an_invalid_push_is_rejected(robot, invalid_arguments):
    with pytest.raises((TypeError, ValueError), match="must be"):
        robot.push(*invalid_arguments)
    assert robot.done()


@pytest.mark.parametrize(
    "next_command",
    [
        lambda robot: robot.turn(90, wait=False),
        lambda robot: robot.turn(90),
        lambda robot: robot.goto(70, 0, 90, tolerance=10, wait=False),
        lambda robot: robot.drive(0, 100, timeout=1.02),
    ],
)
def test_cancelling_a_waiting_task_ends_its_moves_but_not_later_moves(robot, world, next_command):
    async def main():
        robot.straight(1000, wait=False)
        task = asyncio.create_task(robot.idle())
        await asyncio.sleep(0.5)
        task.cancel()
        next_command(robot)
        await robot.idle()
        assert task.cancelled() or await asyncio.wait([task])

    asyncio.run(main())
    assert world.x_mm < 90 and world.pose()[2] == pytest.approx(90, abs=8)


@pytest.mark.parametrize(
    "command", [lambda robot: robot.straight(5), lambda robot: robot.drive(50), lambda robot: robot.tune()]
)
def test_an_unreported_fault_is_printed_once(robot, world, command, capsys):
    world.left.blocked = True
    robot.drive(100)
    time.sleep(2)
    world.left.blocked = False
    command(robot)
    robot.straight(5)
    assert capsys.readouterr().out.count("stall: the left wheel") == 1


@pytest.mark.parametrize("speeds", [(100, 20), (-37, -155), (4000, 900), (0, 1)])
@pytest.mark.parametrize("call", ["drive", "wheels"])
def test_int_and_float_arguments_give_the_same_setpoints(sim, robot, call, speeds):
    setpoints = []
    for number_type in (int, float):
        getattr(robot, call)(*map(number_type, speeds), timeout=5)
        sim.run(3)
        setpoints.append(get_setpoints_mm_s(robot._drivetrain))
        robot.stop()
        robot.wait()
    assert any(setpoints[0]) and setpoints[0] == pytest.approx(setpoints[1], rel=1e-3, abs=0.02)


@pytest.mark.parametrize("trundle_board", ["xrp-beta", "pico-l298n", "pico-drv8833"])
def test_reversing_while_still_rolling_is_not_a_bump(sim, robot):
    robot.drive(200, timeout=2)
    sim.run(1)
    robot.stop()
    assert robot.straight(-100, until=robot.bumped) is False


def test_reversing_away_from_a_wall_is_not_a_bump(sim, robot, world):
    add_wall_at(sim, 60)
    while not robot.bumped():
        robot.drive(50)
    assert robot.straight(-40, until=robot.bumped) is False and world.x_mm < 30


@pytest.mark.parametrize("defect", ["encoder_dead", "encoder_reversed"])
def test_a_miswired_encoder_is_a_fault_and_not_a_bump(robot, world, defect):
    setattr(world.left, defect, True)
    with pytest.raises(trundle.Fault, match="left"):
        robot.straight(1000, until=robot.bumped)


def test_a_push_with_no_counts_prints_a_warning(robot, world, capsys):
    robot.straight(10)
    world.left.encoder_dead = world.right.encoder_dead = True
    robot.push(-50, 0.6)
    assert "neither wheel counted" in capsys.readouterr().out


def test_a_tight_loop_of_zero_drives_ends(robot, world):
    robot.drive(100)
    while not robot.done() and world.time_s < 1:
        robot.drive(0)
    assert robot.done()
