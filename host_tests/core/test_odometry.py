import math
import random

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from driving import compute_pose_error
from trundle.core.geometry import Geometry
from trundle.core.odometry import Odometry

KILOMETRE_MM = 1e6


def compute_error_against_float64(dimensions, deltas, until_mm=math.inf):
    """Return the firmware's final pose error from a float64 midpoint model, as (mm, degrees)."""
    left_diameter, right_diameter, track_mm, counts_per_turn = dimensions
    odometry = Odometry(Geometry(*dimensions))
    left_mm, right_mm = (math.pi * diameter / counts_per_turn for diameter in (left_diameter, right_diameter))
    x = y = heading = path_mm = 0.0
    left_total = right_total = 0
    for left, right in deltas:
        odometry.apply_counts(left, right)
        left_total, right_total = left_total + left, right_total + right
        previous_heading, heading = heading, (right_total * right_mm - left_total * left_mm) / track_mm
        step = (left * left_mm + right * right_mm) / 2
        x += step * math.cos((previous_heading + heading) / 2)
        y += step * math.sin((previous_heading + heading) / 2)
        path_mm += (abs(left * left_mm) + abs(right * right_mm)) / 2
        if path_mm >= until_mm:
            break
    return compute_pose_error(odometry.get_pose(), (x, y, math.degrees(heading)))


def generate_count_deltas(shape, sign, counts_per_step):
    rng, curvature = random.Random(1), 0.0
    yield 0, 7 * counts_per_step  # so that no path lies along an axis
    while True:
        curvature = 0.99 * curvature + rng.gauss(0, 0.05)
        ratio = {"straight": 0, "circling": 0.3, "wandering": max(-1, min(curvature, 1))}[shape]
        yield (sign * round(counts_per_step * (1 - ratio)), sign * round(counts_per_step * (1 + ratio)))


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("shape", ["straight", "circling", "wandering"])
@pytest.mark.parametrize(
    ("dimensions", "counts_per_step"), [((60, 60, 155, 585), 30), ((40.02, 39.97, 87.3, 59712.5), 4000)]
)
def test_a_kilometre_adds_little_error(dimensions, counts_per_step, shape, sign):
    error_mm, error_deg = compute_error_against_float64(
        dimensions, generate_count_deltas(shape, sign, counts_per_step), KILOMETRE_MM
    )
    assert error_mm <= 10 and error_deg <= 0.01


@st.composite
def draw_geometry(draw):
    """Draw any geometry that the configuration validator accepts."""
    left = draw(st.floats(10, 500))
    right = left * draw(st.floats(0.8, 1.25))
    assume(10 <= right <= 500)
    count_mm = 0.002 * 1000 ** draw(st.floats(0, 1))
    return left, right, draw(st.floats(30, 1500)), math.pi * max(left, right) / count_mm


@settings(max_examples=150)
@given(draw_geometry(), st.lists(st.tuples(st.floats(-1, 1), st.floats(-1, 1)), max_size=30))
def test_any_allowed_step_agrees_with_float64(dimensions, step_fractions):
    max_counts = Geometry(*dimensions).max_step_counts
    error_mm, error_deg = compute_error_against_float64(
        dimensions, [(int(left * max_counts), int(right * max_counts)) for left, right in step_fractions]
    )
    assert error_mm <= 0.02 and error_deg <= 1e-5


@pytest.mark.slow
@settings(max_examples=12)
@given(draw_geometry(), st.floats(-1, 1), st.sampled_from([1, -1]))
def test_any_allowed_geometry_stays_accurate_over_a_kilometre(dimensions, ratio, sign):
    max_counts = sign * Geometry(*dimensions).max_step_counts
    deltas = iter(lambda: (max_counts, int(ratio * max_counts)), None)
    error_mm, error_deg = compute_error_against_float64(dimensions, deltas, KILOMETRE_MM)
    assert error_mm <= 10 and error_deg <= 0.01


def test_single_counts_lose_no_remainder():
    deltas = [(0, 300)] + [(1, 0), (0, 1)] * 50_000
    assert compute_error_against_float64((40, 40, 110, 1400), deltas)[0] < 0.02


@pytest.mark.parametrize("counts_per_turn", [100_000, 1_000_000])
def test_midpoint_step_matches_the_reference_within_ten_microns(counts_per_turn):
    odometry = Odometry(Geometry(200, 200, 300, counts_per_turn))
    odometry.apply_counts(*(round(rpm / 100 / 60 * 0.04 * counts_per_turn) for rpm in (18849, 15708)))
    x, y, heading = odometry.get_pose()
    assert math.dist((x, y), (72.358611, -1.586957)) <= 0.01
    assert math.radians(heading) == pytest.approx(-0.043856633, abs=2e-5)


def test_an_oversized_step_is_split_without_losing_counts():
    odometry = Odometry(Geometry(60, 60, 155, 585))
    odometry.apply_counts(-5_000_001, -5_000_001)
    assert odometry.get_pose() == pytest.approx((-5_000_001 * math.pi * 60 / 585, 0, 0), abs=0.01)


@pytest.mark.parametrize(("heading_deg", "expected_deg"), [(180, 180), (-180, 180), (725, 5), (-0.5, -0.5)])
def test_a_pose_reads_back_with_its_heading_wrapped(heading_deg, expected_deg):
    odometry = Odometry(Geometry(60, 60, 155, 585))
    odometry.set_pose(-9_999_999.25, 0.125, heading_deg)
    assert odometry.get_pose() == pytest.approx((-9_999_999.25, 0.125, expected_deg), abs=1e-5)


@pytest.mark.parametrize("dimensions", [(0, 60, 155, 585), (60, 60, math.nan, 585), (60, 60, 0.155, 585)])
def test_invalid_geometry_is_rejected(dimensions):
    with pytest.raises(ValueError, match=r"must be a positive|millimetres"):
        Geometry(*dimensions)
