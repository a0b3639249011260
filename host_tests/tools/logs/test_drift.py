import json
import math

import numpy as np
import pytest

from synthetic_logs import run_trundle
from trundle_tools.drift import Noise, simulate_drift
from trundle_tools.drift_plot import compute_confidence_ellipse
from trundle_tools.errors import UserError
from trundle_tools.moves import parse_moves


def run_drift(*arguments):
    return json.loads(run_trundle("drift --json", *arguments).stdout)


def test_ten_metres_with_one_percent_speed_noise_match_the_analytic_deviations():
    trial_count = 20_000
    report = run_drift(f"wheels(1000,1000,10) --track 200 --speed-noise 10 --trials {trial_count}")
    expected = {"x_mm": 16.1, "y_mm": 408, "heading_deg": math.degrees(0.0707)}
    # The tolerance is 3 standard errors. The x errors are skewed, so the standard error of their
    # deviation is about twice that of a normal distribution.
    assert report["mean"]["x_mm"] == pytest.approx(9987.5, abs=3 * 16.1 / math.sqrt(trial_count))
    for key, value in expected.items():
        error = (2 if key == "x_mm" else 1) / math.sqrt(2 * trial_count)
        assert report["deviation"][key] == pytest.approx(value, rel=3 * error)
    assert report["predicted_deviation"] == pytest.approx(expected, rel=0.01)


@pytest.mark.sweep(quick=8)
@pytest.mark.parametrize("noise", [Noise(wheel_mm=2), Noise(speed_mm_s=5)], ids=["wheel", "speed"])
@pytest.mark.parametrize(
    "moves",
    [
        "straight(100)",
        "straight(1000)",
        "turn(30); straight(-10000)",
        "straight(10000)",
        "arc(300, 1080)",
        "straight(1000); turn(90);" * 4,
        "turn(90)",
        "turn(-1800)",
        "wheels(0, 50, 3); wheels(400, 380, 4)",
    ],
)
def test_the_firmwares_prediction_agrees_with_monte_carlo(moves, noise):
    result = simulate_drift(parse_moves(moves, 155, 400), 155, noise, 3000)
    assert np.sqrt(result.predicted_covariance.diagonal()) == pytest.approx(result.end_poses.std(axis=0), rel=0.1)


def test_confidence_ellipse_contains_95_percent_of_end_positions():
    result = simulate_drift(parse_moves("straight(800); arc(200, 90)", 155, 200), 155, Noise(2), 4000)
    outline = compute_confidence_ellipse(result.predicted_covariance)
    end_offsets = result.end_poses[:, :2] - result.path[-1, :2]
    edges, offsets = np.diff(outline, axis=0), end_offsets[:, None] - outline[:-1]
    sides = np.sign(edges[:, 0] * offsets[..., 1] - edges[:, 1] * offsets[..., 0])
    assert (np.ptp(sides, axis=1) == 0).mean() == pytest.approx(0.95, abs=0.012)


def test_moves_have_the_same_semantics_as_the_robot_api():
    assert run_drift("robot.arc(200,90)")["ideal"] == pytest.approx({"x_mm": 200, "y_mm": 200, "heading_deg": 90})
    round_trip = run_drift("arc(200,-90) arc(200,angle=90,reverse=True) turn(540) --wheel-noise 0")
    assert abs(round_trip["mean"].pop("heading_deg")) == pytest.approx(180)
    assert round_trip["mean"] == pytest.approx({"x_mm": 0, "y_mm": 0}, abs=1e-6)


def test_seed_determines_the_result():
    assert run_drift("turn(90) --seed 1") == run_drift("turn(90) --seed 1") != run_drift("turn(90) --seed 2")


@pytest.mark.parametrize("moves", ["turn(180)", "turn(-180)", "turn(90);straight(500);turn(90)"])
def test_half_turn_wraps_ideal_and_mean_headings_to_plus_180(moves):
    report = run_drift(moves)
    assert report["ideal"]["heading_deg"] == pytest.approx(180)
    assert report["mean"]["heading_deg"] == pytest.approx(180, abs=0.5)


def test_drift_prints_a_table_writes_a_plot_and_warns_of_nonlinearity(tmp_path):
    result = run_trundle("drift straight(2000) --wheel-noise 30 --plot", tmp_path / "cloud.png")
    assert "predicted deviation" in result.stdout
    assert "the cloud bends" in result.stderr
    assert (tmp_path / "cloud.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fly(1)", r"fly\(1\) is not a move"),
        ("straight(1)(2)", "is not a move"),
        ("straight(", "cannot read the moves"),
        ("straight(far)", "far is not a plain number"),
        ("straight(1e999)", "not a plain number"),
        ("arc(200)", "missing a required argument: 'angle'"),
        ("arc(-200,90)", "radius cannot be negative"),
        ("wheels(1,1,-1)", "seconds cannot be negative"),
        ("straight(1e9)", "limit of 2 km"),
        ("wheels(0,0,1e9)", "limit of 1,000,000 steps"),
        ("turn(1) --trials 1", "from 2 to 2,000,000"),
        ("turn(1) --step 0", "--step must be from"),
        ("turn(1) --track 0.2", "--track must be from 30"),
        ("turn(1) --speed-noise nan", "--speed-noise must be from"),
        ("turn(1) --speed-noise 1 --wheel-noise 1", "not both"),
    ],
)
def test_invalid_arguments_raise_descriptive_errors(arguments, message):
    with pytest.raises(UserError, match=message):
        run_trundle("drift", arguments)
