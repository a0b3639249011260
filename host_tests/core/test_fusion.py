import math
import random

import pytest

from trundle.core import fusion
from trundle.core.geometry import Geometry
from trundle.core.odometry import Odometry
from trundle.sensors.heading import HeadingEstimator

XRP = Geometry(60, 60, 155, 585)
COUNT_DEG = math.degrees(XRP.count_mm[0] / 155)


class FusionHarness:
    """Feeds the fusion 100 samples per second, with a gyro reading of rate + `bias` + noise."""

    def __init__(self, bias=0.5, initial_bias=0.5):
        self.odometry = Odometry(XRP)
        self.heading = HeadingEstimator(self.odometry)
        self.heading.set_calibration(bias_deg_s=initial_bias)
        self.bias, self.rng = bias, random.Random(1)

    def feed_samples(self, seconds, deg_s=0, left=0, right=0):
        for _ in range(round(100 * seconds)):
            self.heading.update_pose(left, right, deg_s + self.rng.gauss(self.bias, 0.04), 10000)
        return self.odometry.get_angle_deg()

    def get_estimated_bias(self):
        return self.heading.state[fusion.BIAS] / fusion.EXACT_DEGREE_S


def test_pose_is_bit_identical_to_odometry_when_gyro_and_wheels_agree():
    harness, wheels_only = FusionHarness(bias=0.51), Odometry(XRP)
    harness.feed_samples(20, 100 * COUNT_DEG, 3, 4)
    for _ in range(2000):
        wheels_only.apply_counts(3, 4)
    assert harness.odometry.get_pose() == wheels_only.get_pose()


@pytest.mark.parametrize("deg_s", [0.1, -3, 40, -2000])
def test_gyro_corrects_rotation_that_the_encoders_miss(deg_s):
    assert FusionHarness().feed_samples(20, deg_s, 4, 4) == pytest.approx(20 * deg_s, abs=0.25)


def test_heading_correction_is_included_in_the_midpoint_heading():
    odometry = Odometry(XRP)
    heading = HeadingEstimator(odometry)
    for _ in range(30):
        heading.update_pose(30, 30, 100, 30000)
    radius_mm = 900 * XRP.count_mm[0] / (math.pi / 2)
    assert odometry.get_pose() == pytest.approx((radius_mm, radius_mm, 90), abs=0.05)


def test_standstill_keeps_the_heading_constant_and_updates_a_drifting_bias():
    harness = FusionHarness()
    harness.feed_samples(5, 10, 4, 4)
    before = harness.feed_samples(0.5)
    for _ in range(30):
        harness.bias += 0.02
        assert harness.feed_samples(2) == before
    assert harness.get_estimated_bias() == pytest.approx(harness.bias, abs=0.05)


@pytest.mark.parametrize("deg_s", [0.6, -2, 20])
def test_slow_manual_rotation_changes_the_heading_but_not_the_bias(deg_s):
    harness = FusionHarness()
    harness.feed_samples(2)
    harness.feed_samples(4, deg_s)
    assert harness.get_estimated_bias() == pytest.approx(0.5, abs=0.02)
    assert harness.feed_samples(2) == pytest.approx(4 * deg_s, abs=0.2)


@pytest.mark.parametrize("initial_bias", [4, -0.5])
def test_a_long_standstill_corrects_a_wrong_initial_bias(initial_bias):
    harness = FusionHarness(bias=1.5, initial_bias=initial_bias)
    harness.feed_samples(16)
    before = harness.feed_samples(1)
    assert harness.feed_samples(10) == before and harness.get_estimated_bias() == pytest.approx(1.5, abs=0.02)


def test_update_accepts_any_interval_and_a_missing_rate():
    odometry = Odometry(XRP)
    heading = HeadingEstimator(odometry)
    heading.set_calibration(scale=1.02, bias_deg_s=1)
    for dt_us in (0, 500, 40000, 1000000):
        heading.update_pose(900, 900, 51, dt_us)
    heading.update_pose(-100, 100, None, 40000)
    assert odometry.get_angle_deg() == pytest.approx(51 * 1.0405 + 200 * COUNT_DEG, abs=0.01)
    for invalid_rate in (9000, math.nan):
        with pytest.raises(ValueError, match="no gyro reads"):
            heading.update_pose(0, 0, invalid_rate, 5000)
