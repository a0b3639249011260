"""Specific plans. maths_checks.py has the property test over edge-case poses."""

import random
from math import atan2, inf, nan, pi

import pytest
from pytest import approx

from trundle.kinematics import exact_step, forward, wrap_angle
from trundle.steering import turn_straight_turn, two_arcs

ORIGIN = (0, 0, 0)
LATERAL_MOVE = (1, 2, pi / 2), (1.5, 2, pi / 2)
both_planners = pytest.mark.parametrize("planner", [turn_straight_turn, two_arcs])


def test_two_arcs_plans_a_lateral_move_as_two_half_circles():
    arcs = [forward(left * seconds, right * seconds, 0.2) for left, right, seconds in two_arcs(*LATERAL_MOVE, 0.2, 0.3)]
    assert [turn for _, turn in arcs] == approx([-pi, pi])
    assert sum(2 * length / abs(turn) for length, turn in arcs) == approx(0.5)
    assert sum(length for length, _ in arcs) == approx(pi / 4)


def test_turn_straight_turn_plans_a_lateral_move_with_two_quarter_turns():
    speed, quarter_turn_s = 0.3, pi * 0.2 / (4 * 0.3)
    assert turn_straight_turn(*LATERAL_MOVE, 0.2, speed) == [
        approx((speed, -speed, quarter_turn_s)),
        approx((speed, speed, 0.5 / speed)),
        approx((-speed, speed, quarter_turn_s)),
    ]


@both_planners
def test_zero_length_commands_are_omitted(planner):
    assert planner((5, 5, 1), (5, 5, 1 + 2 * pi), 150, 100) == []
    assert planner((5, 5, 1), (5 - 1e-6, 5, None), 150, 100) == []
    assert planner(ORIGIN, (0, 0, -2), 150, 100) == [approx((100, -100, 1.5))]
    assert planner(ORIGIN, (300, 0, 0), 150, 100) == [approx((100, 100, 3))]
    assert planner(ORIGIN, (-300, 0, 0), 150, 100, reverse=True) == [approx((-100, -100, 3))]


@pytest.mark.parametrize("heading", [pi / 2, None])
def test_one_arc_is_enough_for_a_goal_on_a_circle(heading):
    assert two_arcs(ORIGIN, (150, 150, heading), 100, 100) == [approx((50, 100, pi))]


def test_a_goal_straight_behind_is_not_reached_by_a_huge_circle():
    for goal in [(-300, 0, 0), (-300, 1e-3, 0), (-300, 0, pi), (-300, 5, None)]:
        commands = two_arcs(ORIGIN, goal, 150, 100)
        assert sum((left + right) / 2 * seconds for left, right, seconds in commands) == approx(300, abs=0.1)


def test_a_third_command_is_only_for_poses_that_both_face_away():
    uniform = random.Random(2).uniform
    for _ in range(2000):
        goal = uniform(-900, 900), uniform(-900, 900), uniform(-pi, pi)
        commands, pose = two_arcs(ORIGIN, goal, 150, 100), ORIGIN
        for left, right, seconds in commands:
            pose = exact_step(pose, left * seconds, right * seconds, 150)
        assert pose == approx(goal, abs=1e-6)
        bearing = atan2(goal[1], goal[0])
        assert len(commands) == 2 or min(abs(bearing), abs(wrap_angle(goal[2] - bearing))) > 2.27


@both_planners
@pytest.mark.parametrize(
    ("arguments", "parameter_name"),
    [
        (((0, nan, 0), (1, 1, 0), 1, 1), "start"),
        ((ORIGIN, (1, 1, inf), 1, 1), "goal"),
        ((ORIGIN, ORIGIN, 0, 1), "track"),
        ((ORIGIN, ORIGIN, 1, -1), "speed"),
    ],
)
def test_the_error_names_the_invalid_argument(planner, arguments, parameter_name):
    with pytest.raises(ValueError, match=f"{parameter_name} must be"):
        planner(*arguments)
