"""`face` and `follow(seconds=)`."""

import math

import pytest

from bench import contest
from driving import assert_near, is_powered, sample_each_step
from trundle.report.status import get_setpoints_mm_s
from trundle_tools.boards import list_shipped_boards

COURSE = [(400, 0), (400, 400), (0, 400)]


@pytest.mark.parametrize(
    ("start", "heading", "expected_turn"), [(0, 90, 90), (170, -170, 20), (-90, 540, -90), (30, 30, 0)]
)
def test_face_turns_the_shorter_way(sim, robot, start, heading, expected_turn):
    robot.set_pose(heading=start)
    robot.face(heading)
    assert sim.world.pose()[2] == pytest.approx(expected_turn, abs=0.5)


def test_face_accounts_for_queued_moves_and_accepts_speed_and_until(sim, robot):
    robot.arc(100, 120, wait=False)
    robot.face(90, wait=False)
    robot.wait()
    assert robot.angle() == pytest.approx(90, abs=0.5)
    start_s = sim.world.time_s
    assert robot.face(0, speed=20, until=lambda: robot.angle() < 50) is True
    assert sim.world.time_s - start_s == pytest.approx(2.3, abs=0.3)


def time_course(sim, points, seconds, **options):
    start_s = sim.world.time_s
    sim.robot.follow(points, seconds=seconds, **options)
    return sim.world.time_s - start_s


@pytest.mark.parametrize("seconds", [10, 20])
@pytest.mark.parametrize("options", [{}, {"tolerance": 0}])
def test_a_timed_course_ends_on_time_at_a_constant_speed(sim, robot, seconds, options, capsys):
    robot.settings(decel=300)
    speeds = sample_each_step(sim, lambda: max(get_setpoints_mm_s(robot._drivetrain)))
    assert time_course(sim, COURSE, seconds, **options) == pytest.approx(seconds, abs=0.05)
    assert math.dist(sim.world.pose()[:2], COURSE[-1]) < 3
    assert max(speeds) < 1.1 * max(speeds[: len(speeds) // 5])
    assert not capsys.readouterr().out
    start_s = sim.world.time_s
    robot.straight(300)  # at the default speed again
    assert sim.world.time_s - start_s < 2.7


def test_a_timed_course_longer_than_the_lookahead_ends_on_time(sim):
    wave = [(8 * i, 60 - 60 * math.cos(i / 12)) for i in range(1, 150)]
    assert time_course(sim, wave, 20) == pytest.approx(20, abs=0.05)
    assert math.dist(sim.world.pose()[:2], wave[-1]) < 3


def test_previously_queued_moves_count_against_the_time(sim, robot):
    robot.straight(200, wait=False)
    assert time_course(sim, [(600, 0)], 6) == pytest.approx(6, abs=0.05)


def test_a_delay_from_a_weak_battery_is_recovered(sim):
    def set_battery_level():
        sim.world.battery_share = 0.4 if sim.world.time_s < 3 else 1

    sim.chip.on_step = set_battery_level
    assert time_course(sim, [(1200, 0)], 8) == pytest.approx(8, abs=0.05)


def test_a_robot_that_is_too_slow_finishes_and_prints_a_warning(sim, capsys):
    sim.world.battery_share = 0.6
    late_s = time_course(sim, [(1000, 0)], 5) - 5
    assert f"arrived {late_s:.1f} s late" in capsys.readouterr().out and late_s > 1
    assert_near(sim.world.pose(), (1000, 0, 0), 3)


def test_the_minimum_duration_in_the_error_message_is_achievable(sim, robot):
    min_duration_s = contest.get_min_duration_s(sim, COURSE)
    with pytest.raises(ValueError, match=f"at least {min_duration_s}"):
        robot.follow(COURSE, seconds=min_duration_s - 0.11)
    assert robot.distance() == 0 and not is_powered(sim.world)
    assert time_course(sim, COURSE, min_duration_s) == pytest.approx(min_duration_s, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seconds": 20, "speed": 100}, "not both"),
        ({"seconds": 20, "wait": False}, "needs wait=True"),
        ({"seconds": "20"}, "seconds must be a number"),
        ({"seconds": math.nan}, "seconds must be a number"),
    ],
)
def test_an_invalid_timed_course_is_rejected_before_moving(robot, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        robot.follow(COURSE, **options)
    assert robot.done()


def test_until_ends_a_timed_course(robot, capsys):
    assert robot.follow(COURSE, seconds=30, until=lambda: robot.distance() > 50) is True
    assert robot.distance() < 60 and not capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("board", list_shipped_boards())
def test_each_board_meets_its_minimum_duration_on_physics(board):
    result = contest.run_trial(board, 0)
    assert max(abs(result.arrived_s), abs(result.returned_s)) <= contest.MAX_ERROR_S
    assert result.error_mm <= contest.MAX_ERROR_MM


def test_the_duration_of_earlier_moves_can_cause_a_rejection(sim, robot):
    robot.straight(1000, wait=False)
    with pytest.raises(ValueError, match="moves before it"):
        robot.follow([(1500, 0)], seconds=4)
    assert sim.world.pose()[0] == pytest.approx(1000, abs=2) and not is_powered(sim.world)
