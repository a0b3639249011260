import json

import pytest
from pytest import approx

from synthetic_logs import (
    SIGNATURE,
    capture_plot,
    get_legend_labels,
    make_segment,
    make_trundle_log,
    run_replay,
    run_trundle,
)
from trundle_tools import plots
from trundle_tools.errors import UserError


@pytest.fixture
def write_slip_log(saved):
    """A log factory: 1 s straight, a 20° rotation that only the gyro measures, 1 s straight."""

    def write_log(metadata=" gyro_scale=1.25 gyro_bias_deg_s=2", blank_rows=(), slip_deg_s=160):
        rows = [f"{SIGNATURE}{metadata}", "time_s,left_counts,right_counts,gyro_deg_s", "0,0,0,"]
        for row in range(1, 22):
            counts, rate = 50 * (row - (row > 10)), 2 + slip_deg_s * (row == 11)
            rows.append(f"{row / 10},{counts},{counts},{'' if row in blank_rows else rate}")
        return saved("\n".join(rows) + "\n")

    return write_log


def get_heading_deg(result):
    return json.loads(result.stdout)["heading_deg"]


def test_replay_applies_and_reports_the_gyro_scale_and_bias(write_slip_log):
    result = run_trundle("replay --json", write_slip_log())
    end_pose = json.loads(result.stdout)
    assert (end_pose["x_mm"], end_pose["y_mm"], end_pose["heading_deg"]) == approx((312.5, 55.1, 20), abs=0.1)
    assert "uses the gyro, with a scale of 1.25 and a first bias of 2" in result.stderr
    assert "warning" not in result.stderr


def test_no_gyro_flag_and_blank_rates_fall_back_to_the_wheels(write_slip_log):
    result = run_trundle("replay --json --no-gyro", write_slip_log())
    assert (get_heading_deg(result), result.stderr) == (0, "")
    result = run_trundle("replay --json", write_slip_log(blank_rows=(11, 12)))
    assert get_heading_deg(result) == approx(0, abs=0.05) and "but for 2 rows" in result.stderr


@pytest.mark.parametrize(("flag", "end_y_mm"), [("", 55.1), ("--no-gyro", 0)])
def test_plot_uses_the_gyro_unless_disabled(write_slip_log, monkeypatch, flag, end_y_mm):
    plotted_logs = []
    monkeypatch.setattr(plots, "plot_log", lambda log, path: plotted_logs.append(log))
    assert ("uses the gyro" in run_trundle("plot", write_slip_log(), flag).stderr) == (not flag)
    assert plotted_logs[0].odometry[-1, 1] == approx(end_y_mm, abs=0.1)


def test_gyro_only_rotation_is_not_reported_as_set_pose(saved):
    header = "time_s,left_counts,right_counts,x_mm,y_mm,heading_deg,gyro_deg_s"
    path = saved(f"{SIGNATURE}\n{header}\n0,0,0,0,0,0,\n0.1,0,0,0,0,20,200\n")
    for flag in ("", "--no-gyro"):
        assert "warning" not in run_trundle("replay", path, flag).stderr


@pytest.mark.parametrize("factor", [1, 0.5, -1, 0.01745, 57.3])
def test_rate_with_the_wrong_sign_or_unit_produces_a_warning(saved, factor):
    rows = "".join(f"{i / 10},{-10 * i},{10 * i},{23.8 * factor}\n" for i in range(40))
    path = saved("time,left,right,gyro_deg_s\n" + rows)
    stderr = run_trundle("replay --board xrp-beta", path).stderr
    assert ("positive to the left" in stderr) == (factor not in (1, 0.5))


@pytest.mark.parametrize(
    ("name", "flags"),
    [("gyro_rad_s", ""), ("gyro_z", "--columns gyro_rad_s=gyro_z"), ("gyro_z", "--columns time,left,right,gyro_rad_s")],
)
def test_rate_in_radians_per_second_is_converted(saved, name, flags):
    # The counts alone give a heading of 100°.
    path = saved(f"time,left,right,{name}\n0,0,0,0\n1,-420,420,1.5708\n")
    assert run_replay(path, flags)[0][2] == approx(90, abs=0.2)


@pytest.mark.parametrize("name", ["gyro_z", "gz", "field.angular_velocity.z", "gyroZ"])
def test_gyro_column_of_unknown_unit_is_ignored_with_a_hint(saved, name):
    path = saved(f"time,left,right,gyro_x,{name}\n0,0,0,0,0\n1,-420,420,0,1.5708\n")
    end_pose, stderr = run_replay(path)
    assert end_pose[2] == approx(100, abs=0.1) and f"add --columns gyro_rad_s={name}," in stderr


def test_blank_gyro_column_produces_a_warning(saved):
    end_pose, stderr = run_replay(saved("time,left,right,gyro_rad_s\n0,0,0,\n1,-420,420,\n"))
    assert end_pose[2] == approx(100, abs=0.1) and "the gyro's column is blank" in stderr


@pytest.mark.parametrize("has_gyro", [True, False])
def test_a_short_recording_of_times_and_counts_replays_and_plots(saved, monkeypatch, has_gyro):
    signature, _, *rows = make_trundle_log(make_segment(1000, 90), truth=None).splitlines()
    rate = f",{90 / (0.05 * (len(rows) - 1)):.4f}" * has_gyro
    header = "time_s,left_counts,right_counts" + ",gyro_deg_s" * has_gyro
    rows = [",".join(row.split(",")[:3]) + rate for row in rows]
    path = saved("\n".join([signature, "# too long for full rows", header, *rows, ""]))
    result = run_trundle("replay --json", path)
    assert list(json.loads(result.stdout).values())[:3] == approx([636.6, 636.6, 90], abs=1)
    assert "warning" not in result.stderr and ("uses the gyro" in result.stderr) == has_gyro
    assert get_legend_labels(capture_plot(monkeypatch, path)) == ["odometry", "start", "left", "right"]


def test_invalid_gyro_data_is_rejected(write_slip_log, saved):
    with pytest.raises(UserError, match=r"line 14: no gyro reads .* --no-gyro"):
        run_trundle("replay", write_slip_log(slip_deg_s=9000))
    with pytest.raises(UserError, match="scale of 9"):
        run_trundle("replay", write_slip_log(" gyro_scale=9"))
    path = saved("left,right,gyro_deg_s\n0,0,0\n5,5,1\n")
    with pytest.raises(UserError, match="needs a time column"):
        run_trundle("replay", path)
    run_trundle("replay --no-gyro", path)
