import json
import math
import tomllib
from dataclasses import replace

import numpy as np
import pytest

from synthetic_logs import (
    NOMINAL_GEOMETRY,
    OPTIODOM_COLUMNS,
    OPTIODOM_FLAGS,
    make_segment,
    make_square,
    make_trundle_log,
    run_trundle,
)
from trundle.core.geometry import Geometry
from trundle.umbmark import correct_geometry
from trundle_tools.errors import UserError
from trundle_tools.logs import parse_log, read_log
from trundle_tools.logs.calibrate import calibrate_geometry
from trundle_tools.logs.replay import summarize_errors
from trundle_tools.logs.squares import calibrate_umbmark

INITIAL_GEOMETRY = Geometry(*NOMINAL_GEOMETRY, 585)
TRUE_GEOMETRY = (61.2, 60.3, 151.0)
SQUARES = [make_square(600, -90), make_square(600, 90)]
STRAIGHT = make_segment(1500, 0)
GEOMETRY_KEYS = ("left_diameter_mm", "right_diameter_mm", "track_mm")


def make_logs(paths, true_geometry=TRUE_GEOMETRY, seed=0, **options):
    return [
        parse_log(make_trundle_log(path, true_geometry, seed=(seed, i), **options), f"run{i}")
        for i, path in enumerate(paths)
    ]


def get_lengths_mm(calibration):
    return (*calibration.geometry.diameters_mm, calibration.geometry.track_mm)


def calibrate_optiodom(optiodom, run_set, *flags, columns=OPTIODOM_COLUMNS):
    paths = sorted(optiodom.glob(f"diff/*/*/{run_set}_run-*.csv"))
    result = run_trundle("calibrate --json", *paths, OPTIODOM_FLAGS, "--columns", columns, *flags)
    return [json.loads(result.stdout)[key] for key in GEOMETRY_KEYS]


def read_logs_with_final_truth(optiodom, run_set):
    paths = sorted(optiodom.glob(f"diff/*/*/{run_set}_run-*.csv"))
    logs = [read_log(path, "time,x,y,skip,right,left", True) for path in paths]
    for log in logs:
        log.truth[:-1] = np.nan
    return logs


@pytest.mark.slow
def test_fit_to_six_real_squares_generalises_to_held_out_runs(optiodom):
    fitted = Geometry(*calibrate_optiodom(optiodom, "231220200040"), 2796.8)
    held_out_paths = [path for path in optiodom.glob("diff/*/*/*_run-*") if "231220200040" not in path.name]
    errors = summarize_errors([read_log(path, OPTIODOM_COLUMNS, True) for path in held_out_paths], fitted)
    assert len(held_out_paths) == 14
    assert errors["mean_final_error_mm"] <= 14.2
    assert errors["worst_final_error_mm"] <= 37


def test_umbmark_gives_the_reference_result_on_real_squares(optiodom):
    left, right, track = calibrate_optiodom(optiodom, "231220200040", "--method umbmark --side 1700")
    assert (round(left, 3), round(right, 3), round(track, 2)) == (84.023, 83.977, 201.70)


@pytest.mark.slow
def test_a_real_straight_and_spins_give_the_track_only_with_headings(optiodom):
    assert calibrate_optiodom(optiodom, "231220200104")[2] == pytest.approx(201.5, abs=1)
    with pytest.raises(UserError, match=r"cannot determine the track.*no headings.*drive squares"):
        calibrate_optiodom(optiodom, "231220200104", columns="time,x,y,skip,right,left")


@pytest.mark.slow
def test_underdetermined_straight_run_is_not_reported_as_a_wiring_error(optiodom):
    with pytest.raises(UserError, match="cannot determine the track"):
        calibrate_geometry(read_logs_with_final_truth(optiodom, "231220200104"), Geometry(84, 84, 200, 2796.8))


@pytest.mark.slow
def test_pulses_passed_as_counts_report_a_factor_of_four_on_real_logs(optiodom):
    with pytest.raises(UserError, match=r"(?s)factor of four.*2796.8 counts, not 699.2"):
        calibrate_optiodom(optiodom, "231220200146", "--counts-per-turn 699.2")


def test_end_positions_of_real_squares_determine_the_track_width(optiodom):
    calibration = calibrate_geometry(
        read_logs_with_final_truth(optiodom, "231220200040"), Geometry(84, 84, 200, 2796.8)
    )
    assert get_lengths_mm(calibration)[:2] == pytest.approx((84.023, 83.977), abs=0.02)
    assert get_lengths_mm(calibration)[2] == pytest.approx(201.7, abs=0.5)


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("truth", ["all", "last"])
@pytest.mark.parametrize("start", [(0, 0, 0), (900, -400, 170)])
@pytest.mark.parametrize("true_geometry", [TRUE_GEOMETRY, (58.2, 61.8, 159.6), (61.8, 58.2, 150.4)])
def test_calibration_recovers_the_true_geometry(truth, start, true_geometry):
    calibration = calibrate_geometry(
        make_logs([*SQUARES, STRAIGHT], true_geometry, truth=truth, start=start), INITIAL_GEOMETRY
    )
    assert get_lengths_mm(calibration) == pytest.approx(true_geometry, abs=0.02)
    assert not calibration.warnings


def test_long_run_with_multi_turn_heading_error_is_fitted():
    figure_eights = (make_segment(1500, 360) + make_segment(1000, 0) + make_segment(1500, -360)) * 8
    assert get_lengths_mm(
        calibrate_geometry(make_logs([figure_eights], (58.2, 61.8, 150)), INITIAL_GEOMETRY)
    ) == pytest.approx((58.2, 61.8, 150), abs=0.02)


def test_ground_truth_outliers_do_not_bias_the_fit():
    runs = make_logs(SQUARES)
    for log in runs:
        log.truth[100:115] += (800, -500, 2)
    assert get_lengths_mm(calibrate_geometry(runs, INITIAL_GEOMETRY)) == pytest.approx(TRUE_GEOMETRY, abs=0.05)


def test_warning_identifies_an_inconsistent_run():
    runs = make_logs([*SQUARES, *SQUARES, STRAIGHT])
    runs[3].truth[:, 1] *= -1
    (warning,) = calibrate_geometry(runs, INITIAL_GEOMETRY).warnings
    assert warning.startswith("run3 disagrees")


@pytest.mark.slow
@pytest.mark.parametrize("truth", ["all", "last"])
def test_standard_errors_match_the_rms_error_of_repeated_calibrations(truth):
    paths = [*SQUARES, *SQUARES, STRAIGHT]
    fits = [
        calibrate_geometry(make_logs(paths, seed=seed, truth=truth, noise_mm=3), INITIAL_GEOMETRY) for seed in range(12)
    ]
    rms_errors = np.sqrt(np.mean((np.array([get_lengths_mm(fit) for fit in fits]) - TRUE_GEOMETRY) ** 2, axis=0))
    standard_errors = np.mean([fit.standard_errors_mm for fit in fits], axis=0)
    assert np.abs(np.log2(standard_errors / rms_errors)).max() < 1


def test_closed_square_end_poses_keep_the_mean_diameter_fixed_and_warn():
    calibration = calibrate_geometry(make_logs(SQUARES, (60.05, 59.95, 155.5), truth="last"), INITIAL_GEOMETRY)
    assert get_lengths_mm(calibration) == pytest.approx((60.05, 59.95, 155.5), abs=0.01)
    assert calibration.is_size_fixed
    assert "cannot determine the mean wheel diameter" in calibration.warnings[0]
    assert "a straight run" in calibration.warnings[0]


def test_insufficient_data_produces_a_warning():
    assert "turn only one way" in calibrate_geometry(make_logs(SQUARES[:1]), INITIAL_GEOMETRY).warnings[0]
    zigzag = (
        make_segment(900, 0) + make_segment(0, 90) + make_segment(900, 0) + make_segment(0, -180) + make_segment(200, 0)
    )
    assert "few measurements" in calibrate_geometry(make_logs([zigzag], truth="last"), INITIAL_GEOMETRY).warnings[0]


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        ([STRAIGHT], "cannot determine the track"),
        ([make_segment(0, 360), make_segment(0, -360)], "cannot determine .*the mean wheel diameter.*a straight run"),
        ([make_segment(2000, 360)], "cannot determine .*drive squares both ways"),
    ],
)
def test_runs_that_cannot_determine_a_length_are_rejected(paths, message):
    with pytest.raises(UserError, match=message):
        calibrate_geometry(make_logs(paths, (60.05, 59.95, 156)), INITIAL_GEOMETRY)


@pytest.mark.slow
@pytest.mark.parametrize(("paths", "truth"), [(SQUARES, "all"), (SQUARES, "last"), ([STRAIGHT], "last")])
def test_factor_of_four_count_error_is_reported_for_any_path(paths, truth):
    with pytest.raises(UserError, match=r"(?s)factor of four.*585 counts, not 146.25"):
        calibrate_geometry(make_logs(paths, (60.1, 60, 156), truth=truth), Geometry(*NOMINAL_GEOMETRY, 585 / 4))
    # A robot configured with the wrong count drives a quarter of each distance and each turn.
    with pytest.raises(UserError, match=r"(?s)factor of four.*2340 counts, not 585"):
        calibrate_geometry(make_logs(paths, (15.1, 15, 156), truth=truth), INITIAL_GEOMETRY)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("corrupt_counts", "message"),
    [
        (lambda counts: counts[:, ::-1], "left and right seem to be swapped"),
        (lambda counts: counts * (-1, 1), "the left counts seem to run backwards"),
        (lambda counts: counts * (2, 2), "a factor of two"),
        (lambda counts: counts * (30, 30), "29.. times the counts"),
        (lambda counts: counts * (2, 1), "the right wheel goes 1.97 times as far"),
        (lambda counts: counts * 0, "no wheels and track make the counts match"),
    ],
)
def test_wrong_counts_are_diagnosed(corrupt_counts, message):
    with pytest.raises(UserError, match=message):
        calibrate_geometry(
            [replace(log, counts=corrupt_counts(log.counts)) for log in make_logs(SQUARES)], INITIAL_GEOMETRY
        )


def test_odometry_is_not_used_as_ground_truth():
    with pytest.raises(UserError, match="run0 has no ground truth"):
        calibrate_geometry(make_logs(SQUARES, truth=None), INITIAL_GEOMETRY)


def test_the_report_ends_in_lines_for_the_board_file(tmp_path):
    for i, path in enumerate(SQUARES):
        (tmp_path / f"{i}.csv").write_text(make_trundle_log(path, TRUE_GEOMETRY))
    stdout = run_trundle("calibrate", *tmp_path.iterdir()).stdout
    lines = tomllib.loads(stdout.partition("board file:")[2])
    assert lines == pytest.approx(dict(zip(GEOMETRY_KEYS, TRUE_GEOMETRY, strict=True)), abs=0.005)
    before_mm, after_mm = map(float, stdout.splitlines()[1].split()[-2:])
    assert after_mm < 0.2 < 50 < before_mm
    assert "standard error" in stdout


@pytest.mark.parametrize("initial_geometry", [INITIAL_GEOMETRY, Geometry(60.1, 59.9, 154, 585)])
def test_umbmark_finds_small_errors_from_any_start_pose(initial_geometry):
    true_geometry = (59.95, 60.05, 155.6)
    runs = make_logs([make_square(1000, -90), make_square(1000, 90)], true_geometry, truth="last", start=(50, 70, 100))
    left, right, track = get_lengths_mm(calibrate_umbmark(runs, initial_geometry))
    assert left + right == pytest.approx(120)
    assert (left, right) == pytest.approx(true_geometry[:2], abs=0.02)
    assert track == pytest.approx(true_geometry[2], abs=0.1)


@pytest.mark.parametrize(
    ("paths", "message"),
    [
        (SQUARES[:1], "one clockwise and one anticlockwise"),
        ([*SQUARES, STRAIGHT], "run2 is not one square"),
        ([*SQUARES, make_segment(2400, 360)], "run2 is not one square"),
        ([*SQUARES, make_segment(0, 90) + make_square(600, -90)], "run2 is not one square"),
        ([*SQUARES, make_square(1000, 90)], "squares of one size"),
    ],
)
def test_umbmark_requires_squares_in_both_directions(paths, message):
    with pytest.raises(UserError, match=message):
        calibrate_umbmark(make_logs(paths), INITIAL_GEOMETRY)


def test_umbmark_formulas_preserve_exact_geometry_and_reject_invalid_input():
    assert correct_geometry(60, 61, 155, 1000, [(0, 0)], [(0, 0)]) == (60, 61, 155)
    for side, error in ((0, 1), (1, 30), (1000, math.nan)):
        with pytest.raises(ValueError, match=r"side must be|too far"):
            correct_geometry(60, 60, 155, side, [(error, 0)], [(error, 0)])
