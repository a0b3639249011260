"""Recorded runs, errors and the examples. maths_checks.py has reference values and round trips."""

import runpy
from math import inf, nan, pi, radians
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from pytest import approx

from trundle.arm import FiveBar, OutOfReach, TurningTwoLink, TwoLink
from trundle.kinematics import wrap_angle
from trundle.omni import Base, limit_rates, mecanum_base, omni_base

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
THREE_WHEELS = omni_base([(radians(bearing), 0.195, 0.051) for bearing in (-60, 60, 180)])
MECANUM = mecanum_base(0.2, 0.2, 0.03)


# In the logs a positive count drives the base clockwise; the signs convert to `trundle.omni`'s
# convention.
@pytest.mark.parametrize(
    ("directory", "base", "turns_per_count", "expected"),
    [
        ("omni3", THREE_WHEELS, -1 / 12288, (1.095448, 0.149855, -1.623279)),
        ("omni4", MECANUM, (1, -1, 1, -1), (-0.124648, -1.513789, -3.304399)),
    ],
)
def test_real_runs_end_at_the_reference_pose(optiodom, directory, base, turns_per_count, expected):
    (log,) = (optiodom / directory).rglob("*_run-01.csv")
    pose = (0, 0, 0)
    for angles in np.loadtxt(log, delimiter=",")[1:, 4:] * turns_per_count * 2 * pi:
        pose = base.midpoint_step(pose, angles.tolist())
    assert pose == approx((*expected[:2], wrap_angle(expected[2])), abs=1e-6)


def test_inconsistent_wheel_rates_match_numpys_pseudo_inverse():
    rng = np.random.default_rng(1)
    for wheel_count in range(3, 9):
        rows, rates = rng.normal(size=(wheel_count, 3)), rng.normal(size=wheel_count)
        assert Base(rows.tolist()).forward(rates.tolist()) == approx(np.linalg.pinv(rows) @ rates)


def test_rates_are_scaled_only_if_one_exceeds_the_limit():
    assert limit_rates([1, -4, 2], 2) == (0.5, -2, 1)
    assert limit_rates([1, -4, 0], 5) == (1, -4, 0)


def test_limits_may_straddle_a_half_turn():
    arm = TwoLink(12, 7, [(radians(90), radians(270)), (0, pi)])
    assert arm.solutions(arm.forward((4, 1))) == [approx((4, 1))]


def test_five_bar_elbows_can_be_selected():
    arm, crossed = FiveBar(10, 15, 20), FiveBar(10, 15, 20, assembly=-1)
    elbow_out, elbow_in = radians(37.878879), radians(170.193608)
    assert arm.inverse((0, 20), elbows=(1, -1)) == approx((elbow_out, elbow_in))
    assert crossed.solutions((0, 20)) == [approx((elbow_in, elbow_in))]


@pytest.mark.parametrize(
    ("call", "expected_message"),
    [
        (lambda: TwoLink(12, 7).inverse((20, 0)), "20 from the shoulder, .* span 5 to 19"),
        (lambda: TwoLink(12, 7).inverse((0, 0)), "0 from the shoulder"),
        (lambda: TwoLink(12, 7, [None, (0, 2)]).inverse((12, 14), -1), "choice of elbow"),
        (lambda: TurningTwoLink(12, 7).inverse((12, 0, 16)), "20 from the shoulder"),
        (lambda: FiveBar(10, 15, 20).inverse((-31, 0)), "36 from the right motor"),
        (lambda: FiveBar(10, 15, 20, [(0, 0.1), None]).inverse((0, 20)), "joint limits"),
        (lambda: FiveBar(20, 15, 20).forward((0, 0)), "elbows are 50 apart"),
        (lambda: FiveBar(0, 15, 20).forward((pi / 2, pi / 2)), "do not meet at one point"),
    ],
)
def test_out_of_reach_reports_the_reason(call, expected_message):
    with pytest.raises(OutOfReach, match=expected_message):
        call()


@pytest.mark.parametrize(
    ("call", "expected_message"),
    [
        (lambda: omni_base([(0, 1, 1), (2, 1, 1)]), "at least 3 wheels"),
        (lambda: omni_base([(0, 1, 0)] * 3), "radius must be"),
        (lambda: Base([(1, 0, 0), (0, 1, 0), (1, 1, 0)]), "cannot determine"),
        (lambda: MECANUM.forward((1, 2, 3)), "must be 4 finite numbers"),
        (lambda: limit_rates((1, nan, 3), 1), "finite numbers"),
        (lambda: TwoLink(12, -7), "forearm must be"),
        (lambda: TwoLink(12, 7, [(-100, 100), None]), "in radians"),
        (lambda: TwoLink(12, 7, (-1, 1)), "for each of 2 joints"),
        (lambda: TwoLink(12, 7).inverse((nan, 0)), "point must be"),
        (lambda: TwoLink(12, 7).inverse((12, 7), "up"), "must be 1 or -1"),
        (lambda: FiveBar(10, 15, 20).forward((inf, 0)), "angles must be"),
        (lambda: TwoLink(12, 7).joint_rates((1, pi), (1, 0)), "straight or folded"),
        (lambda: TurningTwoLink(7, 7).joint_rates((pi / 4, pi / 2, 0), (0, 1, 0)), "axis"),
        (lambda: FiveBar(10, 15, 20).tip_velocity((0, 0), (1, 1)), "in line"),
    ],
)
def test_invalid_arguments_and_singular_poses_are_rejected(call, expected_message):
    with pytest.raises(ValueError, match=expected_message):
        call()


def test_the_omni_example_slides_straight_while_it_spins():
    x, y, heading = runpy.run_path(str(EXAMPLES / "omni_base.py"))["pose"]
    assert (x, y) == approx((1000, 0), abs=3)
    assert heading == approx(0.6 * 1000 / 300, abs=0.01)


def test_the_arm_example_plots_its_square(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["arm_square.py", str(tmp_path / "square.png")])
    namespace = runpy.run_path(str(EXAMPLES / "arm_square.py"))
    assert namespace["workspace"].lines[0].get_xydata()[[0, -1]].ravel() == approx((50, 0, 200, 0))
    assert len(namespace["joint_space"].lines) == 4
    with Image.open(tmp_path / "square.png") as image:
        assert image.size == (1000, 450)
