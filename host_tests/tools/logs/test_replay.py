import csv
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file

from synthetic_logs import (
    COUNT_MM,
    OPTIODOM_COLUMNS,
    OPTIODOM_FLAGS,
    capture_plot,
    get_legend_labels,
    make_segment,
    make_trundle_log,
    run_trundle,
)
from trundle_tools import plots
from trundle_tools.boards import find_board_file, load_board
from trundle_tools.errors import UserError
from trundle_tools.logs import parse_log

ARC = make_segment(100 * math.pi, 90)


def replay_end_pose(*arguments):
    result = json.loads(run_trundle("replay --json", *arguments).stdout)
    return result["x_mm"], result["y_mm"], result["heading_deg"]


def test_real_runs_match_the_float64_reference(optiodom):
    rows = list(csv.DictReader((optiodom / "expected.csv").read_text().splitlines()))
    assert len(rows) == 20
    for row in rows:
        (path,) = optiodom.glob(f"diff/*/*/{row['set']}_run-{row['run']:0>2}.csv")
        result = run_trundle("replay --json", path, OPTIODOM_FLAGS, "--columns", OPTIODOM_COLUMNS)
        report = json.loads(result.stdout)
        expected_mm = [1000 * float(row[f"nominal_{axis}_m"]) for axis in "xy"]
        assert math.dist((report["x_mm"], report["y_mm"]), expected_mm) < 0.2
        turned_deg = math.degrees(float(row["nominal_theta_rad"]))
        assert report["heading_deg"] == pytest.approx(math.remainder(turned_deg, 360), abs=0.001)
        assert report["worst_error_mm"] == pytest.approx(float(row["max_err_mm"]), abs=0.2)
        assert not result.stderr


def test_replay_starts_from_the_first_rows_odometry(saved):
    path = saved(make_trundle_log(ARC, truth=None, start=(500, -300, 135)))
    assert replay_end_pose(path) == pytest.approx((500 - 200 * math.sqrt(2), -300, -135), abs=0.3)


def test_log_without_odometry_starts_from_its_first_true_pose_at_any_offset(saved):
    path = saved(f"x,y,heading,left,right\n500000,4649776,{math.pi / 2},0,0\n,,,585,585\n")
    assert replay_end_pose(path) == pytest.approx((5e8, 4649776e3 + 60 * math.pi, 90), abs=0.001)


def test_geometry_precedence_is_flags_then_board_then_log_then_default(saved):
    log_path = saved(make_trundle_log([(585 * COUNT_MM,) * 2]).replace("_mm=60.0", "_mm=50.0"))
    board = load_board("pico-drv8833")["geometry"]
    turns = 585 / board["counts_per_motor_turn"] / board["gear_ratio"]
    assert replay_end_pose(log_path)[0] == pytest.approx(50 * math.pi, abs=0.01)
    assert replay_end_pose(log_path, "--wheel-diameter 70")[0] == pytest.approx(70 * math.pi, abs=0.01)
    on_board_mm = turns * math.pi * board["left_diameter_mm"]
    assert replay_end_pose(log_path, "--board pico-drv8833")[0] == pytest.approx(on_board_mm, abs=0.01)
    combined_flags = "--board pico-drv8833 --wheel-diameter 70"
    assert replay_end_pose(log_path, combined_flags)[0] == pytest.approx(turns * math.pi * 70, abs=0.01)
    assert replay_end_pose(log_path, "--right-diameter 51")[2] == pytest.approx(180 / 155, abs=0.001)
    default_result = run_trundle("replay", saved("left,right\n0,0\n585,585\n"))
    assert "x 188.5 mm" in default_result.stdout
    assert "xrp-beta fills in" in default_result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--track 0.155", "looks like metres: give 155"),
        ("--track nan", "track must be a positive number"),
        ("--counts-per-turn 1e-30", "geometry cannot be used"),
        ("--wheel-diameter -60", "must be a positive number"),
        ("--plot no/such/folder.png", "cannot write"),
        ("--plot run.docx", "end its name in .png"),
        ("--tum no/such/folder.txt", "cannot write"),
        ("--tum run.csv", "would overwrite run.csv"),
    ],
)
def test_invalid_flags_raise_descriptive_errors(saved, monkeypatch, flags, message):
    monkeypatch.chdir(saved(make_trundle_log(ARC)).parent)
    with pytest.raises(UserError, match=message):
        run_trundle("replay run.csv", flags)
    assert Path("run.csv").read_text() == make_trundle_log(ARC)


def test_trajectory_does_not_overwrite_the_board_file(saved, tmp_path):
    board = Path(shutil.copy(find_board_file("xrp-beta"), tmp_path))
    with pytest.raises(UserError, match="would overwrite"):
        run_trundle("replay", saved(make_trundle_log(ARC)), "--board", board, "--tum", board)
    assert board.read_bytes() == find_board_file("xrp-beta").read_bytes()


def test_count_over_the_replay_step_limit_is_rejected(saved):
    with pytest.raises(UserError, match=r"line 3: a wheel jumps .* limit of 200 km"):
        run_trundle("replay", saved("left,right\n0,0\n1e14,0\n"))


def test_incorrect_deltas_flag_produces_a_warning(saved):
    deltas_text = "".join(f"{i / 50},{12 + i % 2},{13 - i % 2}\n" for i in range(200))
    totals_text = "".join(f"{i / 50},{12 * i},{13 * i}\n" for i in range(200))
    flags = "replay --columns time,left,right --board xrp-beta"
    assert "add --deltas" in run_trundle(flags, saved(deltas_text)).stderr
    assert "leave out --deltas" in run_trundle(flags, "--deltas", saved(totals_text)).stderr
    assert not run_trundle(flags, saved(totals_text)).stderr


def test_evo_reads_the_exported_trajectory(saved, tmp_path):
    text = make_trundle_log(ARC)
    run_trundle("replay", saved(text + text.splitlines()[-1] + "\n"), "--tum", tmp_path / "run.tum")
    trajectory = read_tum_trajectory_file(tmp_path / "run.tum")
    assert trajectory.check()[0]
    assert trajectory.timestamps == pytest.approx(parse_log(text, "run").time_s)
    assert trajectory.positions_xyz[-1] == pytest.approx([0.2, 0.2, 0], abs=0.0005)
    assert trajectory.get_orientations_euler()[-1] == pytest.approx([0, 0, math.pi / 2], abs=0.003)


@pytest.mark.parametrize(
    ("text", "expected_labels"),
    [
        (make_trundle_log(ARC), "true path,odometry,start,left,left setpoint,right,right setpoint"),
        (make_trundle_log(ARC, truth="last"), "true position,odometry,start,left,left setpoint,right,right setpoint"),
        ("x,y\n0,0\n1,1\n", "true path,start"),
        ("left,right\n0,0\n", "odometry,start"),
    ],
    ids=["everything", "truth at the end", "truth alone", "one row of counts"],
)
def test_plot_draws_the_series_present_in_the_log(saved, monkeypatch, text, expected_labels):
    assert get_legend_labels(capture_plot(monkeypatch, saved(text))) == expected_labels.split(",")


@pytest.mark.slow
def test_plots_are_written_to_the_default_or_specified_path(saved, tmp_path):
    run_trundle("plot", saved(make_trundle_log(ARC)))
    run_trundle("replay", tmp_path / "run.csv", "--plot", tmp_path / "replayed.svg")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert "<svg" in (tmp_path / "replayed.svg").read_text()


def test_speed_axis_includes_zero_at_constant_speed(saved, monkeypatch):
    figure = capture_plot(monkeypatch, saved("time,left_mm,right_mm\n0,0,0\n1,100,100\n2,200,200\n"))
    assert figure.axes[1].get_ylim() == pytest.approx((0, 100), abs=10)


def test_speeds_from_coarse_counts_are_smooth_to_both_ends():
    time_s = np.arange(400) / 200
    speeds = plots.compute_wheel_speeds(time_s, np.round(np.outer(time_s, [330, -470])))
    # The error is at most one count per window: 0.1 s, or 0.05 s at the ends. Without smoothing it
    # would be 200 counts/s.
    errors = abs(speeds - [330, -470])
    assert errors[10:-10].max() < 10.001
    assert errors.max() < 20.001
