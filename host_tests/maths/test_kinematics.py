import random
from math import cos, inf, nan, nextafter, pi, sin

import pytest
from pytest import approx
from wpimath.geometry import Pose2d, Rotation2d, Translation2d, Twist2d
from wpimath.kinematics import ChassisSpeeds, DifferentialDriveKinematics, DifferentialDriveWheelSpeeds

from trundle import kinematics

ORIGIN = (0, 0, 0)
WHEEL_SPEEDS = kinematics.wheel_speed(18849, 100, 0.1), kinematics.wheel_speed(15708, 100, 0.1)


def test_exact_step_follows_a_line_a_spin_and_a_pivot():
    pose = (1.5, 2, pi / 2)
    for (left, right, seconds), expected in [
        ((0.3, 0.3, 3), (1.5, 2.9, 1.570796)),
        ((0.1, -0.1, 1), (1.5, 2.9, 1.170796)),
        ((0.2, 0, 2), (1.639676, 3.035655, 0.370796)),
    ]:
        pose = kinematics.exact_step(pose, left * seconds, right * seconds, 0.5)
        assert pose == approx(expected, abs=1e-6)


def test_geared_motors_give_speeds_turn_rate_and_centre():
    assert approx(WHEEL_SPEEDS, abs=1e-6) == (1.973863, 1.644938)
    assert kinematics.forward(*WHEEL_SPEEDS, 0.3)[1] == approx(-1.096416, abs=1e-6)
    assert kinematics.icc(ORIGIN, *WHEEL_SPEEDS, 0.3) == approx((0, -1.650287), abs=1e-6)


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (kinematics.midpoint_step, (0.072358611, -0.001586957, -0.043856633)),
        (kinematics.exact_step, (0.072352812, -0.001586830, -0.043856633)),
    ],
)
def test_a_40_ms_step_matches_the_reference_pose(step, expected):
    assert step(ORIGIN, WHEEL_SPEEDS[0] * 0.04, WHEEL_SPEEDS[1] * 0.04, 0.3) == approx(expected, abs=1e-9)


def test_equal_wheels_go_straight():
    speed = kinematics.wheel_speed(0.8 * 60, 1, 5)
    assert kinematics.forward(speed, speed, 20) == approx((25.13274, 0), abs=1e-5)
    assert kinematics.icc(ORIGIN, speed, speed, 20) is None


def test_faster_right_wheel_circles_to_the_left():
    assert kinematics.forward(1.5 * 5, 1.8 * 5, 20) == approx((8.25, 0.075))
    assert kinematics.icc(ORIGIN, 1.5 * 5, 1.8 * 5, 20) == approx((0, 110))


def test_world_velocity_matches_the_reference_values():
    assert kinematics.world_velocity(pi / 4, 12, 9, 30) == approx((7.424621, 7.424621, -0.1), abs=1e-6)


@pytest.mark.parametrize(
    ("speed", "turn_rate", "radius", "expected_rad_s"),
    [
        (100, 100 / 150, 10, (9, 11)),
        (0, 6 * pi / 30, 5, (-1.884956, 1.884956)),
        (100 * 3 * pi / 30, 3 * pi / 30, 5, (5.340708, 7.225663)),
        (100 / 60, 0, 5, (0.333333, 0.333333)),
    ],
)
def test_inverse_gives_wheel_rates_for_circles_spins_and_lines(speed, turn_rate, radius, expected_rad_s):
    rates = [wheel_speed / radius for wheel_speed in kinematics.inverse(speed, turn_rate, 30)]
    assert rates == approx(expected_rad_s, abs=1e-6)


def test_exact_step_follows_a_line_and_two_arcs():
    pose = ORIGIN
    for right, left, seconds in [(2, 2, 5), (3, 4, 1), (1, 2, 4)]:
        pose = kinematics.exact_step(pose, left * 0.05 * seconds, right * 0.05 * seconds, 0.32)
    assert pose == approx((0.937594, -0.146980, -0.78125), abs=1e-6)


def test_wheel_positions_are_half_a_track_width_to_each_side():
    left, right = kinematics.wheel_positions((3, -2, 0.7), 4)
    assert left == approx((3 - 2 * sin(0.7), -2 + 2 * cos(0.7)))
    assert right == approx((3 + 2 * sin(0.7), -2 - 2 * cos(0.7)))


@pytest.mark.parametrize("turn", [2.0**-n for n in range(10, 52, 4)])
def test_exact_step_keeps_its_precision_as_curvature_approaches_zero(turn):
    expected = (1 - turn**2 / 6, turn / 2 - turn**3 / 24, turn)
    assert kinematics.exact_step(ORIGIN, 1 - turn / 2, 1 + turn / 2, 1) == approx(expected, rel=1e-13, abs=0)


def test_wrap_angle_keeps_the_direction_and_includes_only_plus_pi():
    assert [kinematics.wrap_angle(angle) for angle in (pi, -pi, 3 * pi, -1e-30)] == [pi, pi, pi, -1e-30]
    for angle in (nextafter(pi, 4), nextafter(-pi, -4), 2 * pi, -7, 1000):
        wrapped = kinematics.wrap_angle(angle)
        assert -pi < wrapped <= pi
        assert (cos(wrapped), sin(wrapped)) == approx((cos(angle), sin(angle)), abs=1e-12)


@pytest.mark.parametrize("track", [0, -1, nan, inf])
def test_an_invalid_track_width_is_rejected(track):
    with pytest.raises(ValueError, match="track must be"):
        kinematics.exact_step(ORIGIN, 1, 2, track)


def test_results_match_wpimath():
    uniform = random.Random(1).uniform
    for _ in range(1000):
        track, left = uniform(0.05, 1), uniform(-2, 2)
        right = left + uniform(-4, 4) * 10 ** -uniform(0, 4)
        pose, point = (uniform(-9, 9), uniform(-9, 9), uniform(-9, 9)), (uniform(-9, 9), right)
        drive, reference_pose = DifferentialDriveKinematics(track), Pose2d(*pose)

        body = drive.toChassisSpeeds(DifferentialDriveWheelSpeeds(left, right))
        assert kinematics.forward(left, right, track) == approx((body.vx, body.omega), abs=1e-9)
        wheels = drive.toWheelSpeeds(ChassisSpeeds(left, 0, right))
        assert kinematics.inverse(left, right, track) == approx((wheels.left, wheels.right), abs=1e-9)
        end = reference_pose.exp(Twist2d(body.vx, 0, body.omega))
        assert kinematics.exact_step(pose, left, right, track) == approx(
            (end.x, end.y, end.rotation().radians()), abs=1e-8
        )
        expected_point = Pose2d(Translation2d(*point), Rotation2d()).relativeTo(reference_pose)
        assert kinematics.to_body(pose, point) == approx((expected_point.x, expected_point.y), abs=1e-9)
        assert kinematics.to_world(pose, (expected_point.x, expected_point.y)) == approx(point, abs=1e-9)
