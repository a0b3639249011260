import json
import math

import numpy as np
import pytest

from micropython32 import run_on_micropython
from trundle.core.covariance_sums import CovarianceSums, accumulate_travel
from trundle.core.geometry import Geometry
from trundle.core.odometry import Odometry
from trundle.report.uncertainty import compute_covariance, compute_deviations

XRP = Geometry(60, 60, 155, 585)
MIXED_STEPS = [(3, 4)] * 300 + [(-2, 2)] * 150 + [(-5, -4)] * 200 + [(0, 3)] * 100


def accumulate_steps(steps, start=(0, 0, 0), geometry=XRP):
    odometry = Odometry(geometry)
    odometry.set_pose(*start)
    sums = CovarianceSums(odometry, geometry)
    for left, right in steps:
        odometry.apply_counts(left, right)
        accumulate_travel(sums.state, odometry.state, left, right)
    return sums


def propagate_covariance(steps, noise_mm, geometry=XRP):
    """The textbook recursion, one Jacobian for the pose and one for the wheels."""
    matrix, heading, track = np.zeros((3, 3)), 0.0, geometry.track_mm
    for travel in np.array(steps) * geometry.count_mm:
        move, turn = travel.mean(), (travel[1] - travel[0]) / track
        ahead = np.array([math.cos(heading + turn / 2), math.sin(heading + turn / 2), 0])
        jacobian = move * np.array([-ahead[1], ahead[0], 0])
        pose = np.eye(3) + np.outer(jacobian, [0, 0, 1])
        wheels = np.outer(ahead, [0.5, 0.5]) + np.outer(jacobian / 2 + [0, 0, 1], [-1, 1]) / track
        matrix = pose @ matrix @ pose.T + wheels * (abs(travel) * noise_mm**2 / 1000) @ wheels.T
        heading += turn
    units = np.array([1, 1, math.degrees(1)])
    return matrix * np.outer(units, units)


@pytest.mark.sweep(quick=5)
@pytest.mark.parametrize("start", [(0, 0, 0), (1e7, -1e7, 0), (-1e7, -1e7, 0), (-0.6, 4095.7, 0)])
@pytest.mark.parametrize("geometry", [XRP, Geometry(30, 36, 30, 1000), Geometry(300, 300, 1500, 500)])
def test_the_covariance_matches_the_textbook_recursion(start, geometry):
    expected = propagate_covariance(MIXED_STEPS, 3, geometry)
    normalizer = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    actual = compute_covariance(accumulate_steps(MIXED_STEPS, start, geometry), 3)
    assert np.array(actual) / normalizer == pytest.approx(expected / normalizer, abs=0.03)


@pytest.mark.parametrize("steps", [1, 3, 5, 7, 13, 100])
def test_short_moves_count_in_full_and_give_a_valid_covariance(steps):
    sums = accumulate_steps([(3, 3)] * steps)
    forward_mm = 2 * math.sqrt(3 * steps * XRP.count_mm[0] / 1000 / 2)
    x_mm, _, heading_deg = compute_deviations(sums, 2)
    assert x_mm == pytest.approx(forward_mm, rel=0.01)
    assert heading_deg == pytest.approx(math.degrees(2 * forward_mm / 155), rel=0.001)
    assert np.linalg.eigvalsh(compute_covariance(sums, 2)).min() > -1e-9


def test_a_late_tick_loses_no_travel():
    late = compute_deviations(accumulate_steps([(9000, -9000)]), 2)
    assert late[2] == pytest.approx(compute_deviations(accumulate_steps([(3, -3)] * 3000), 2)[2])


def test_a_new_geometry_keeps_the_sums_and_a_reset_clears_them():
    sums = accumulate_steps(MIXED_STEPS)
    before = compute_deviations(sums, 2)
    sums.set_geometry(Geometry(60.1, 60, 155.1, 585))
    assert compute_deviations(sums, 2) == pytest.approx(before, rel=0.01)
    sums.reset_sums()
    assert compute_deviations(sums, 2) == (0, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("corner", [(1, 1), (1, -1), (-1, -1)])
def test_micropython_gives_the_same_sums_with_the_heap_locked(corner):
    start = (corner[0] * 16_000_000, corner[1] * 16_000_000, 30)
    steps = [(3, 4), (-60, 200), (4000, 4000), (-4000, -3900), (0, -1)] * 20
    printed = run_on_micropython(f"""
import json, micropython
from trundle.core.geometry import Geometry
from trundle.core.odometry import Odometry
from trundle.core.covariance_sums import CovarianceSums, accumulate_travel
from trundle.report.uncertainty import compute_deviations
def main(steps):
    geometry = Geometry(300, 300, 1500, 500)
    odometry = Odometry(geometry)
    odometry.set_pose(*{start})
    sums = CovarianceSums(odometry, geometry)
    micropython.heap_lock()
    for left, right in steps:
        odometry.apply_counts(left, right)
        accumulate_travel(sums.state, odometry.state, left, right)
    micropython.heap_unlock()
    print(json.dumps([list(sums.state), compute_deviations(sums, 2)]))
main({steps})
""")
    state, actual = json.loads(printed)
    sums = accumulate_steps(steps, start, Geometry(300, 300, 1500, 500))
    assert state == list(sums.state)
    assert actual == pytest.approx(compute_deviations(sums, 2))
