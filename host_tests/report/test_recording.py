import json
import re

import pytest

from driving import assert_near, run_trundle
from trundle_tools.errors import UserError
from trundle_tools.logs import parse_log, read_log
from trundle_tools.logs.replay import collect_warnings


def parse_rows(text):
    return [[float(cell) for cell in line.split(",")] for line in text.splitlines()[2:]]


def replay_log(path):
    pose = json.loads(run_trundle("replay", str(path), "--json").stdout)
    return pose["x_mm"], pose["y_mm"], pose["heading_deg"]


@pytest.mark.parametrize("trundle_board", ["pico-l298n"])
def test_a_recording_replays_with_no_flags(robot, capsys, tmp_path):
    robot.straight(-50)
    robot.record(rate_hz=50)
    robot.arc(200, -90)
    robot.dump()
    text = capsys.readouterr().out
    (tmp_path / "run.csv").write_text(text)
    assert_near(replay_log(tmp_path / "run.csv"), robot.pose(), 0.1, 0.01)
    time_s, _, _, _, _, _, left_mm_s, right_mm_s, left_duty, right_duty = parse_rows(text)[50]
    assert time_s == pytest.approx(1, abs=0.006)
    assert right_mm_s / left_mm_s == pytest.approx(115 / 285, abs=0.01)
    assert 0.25 < right_duty < left_duty < 0.9


@pytest.mark.parametrize("ending", ["stop", "timeout", "fault"])
def test_a_log_includes_the_roll_after_the_motors_switch_off(sim, robot, world, capsys, ending):
    robot.record()
    robot.drive(300, timeout=1.5 if ending == "timeout" else 10)
    sim.run(1)
    if ending == "stop":
        robot.stop()
    world.left.blocked = ending == "fault"
    while not robot.done():
        sim.run(0.005)
    assert world.right.speed_mm_s > 100
    robot.dump()
    sim.run(2)
    assert_near(parse_rows(capsys.readouterr().out)[-1][3:6], world.pose(), 0.5, 0.2)


def test_dump_does_not_wait_for_a_move_and_times_out_when_pushed(sim, robot, world, capsys):
    robot.record()
    robot.straight(500, wait=False)
    sim.run(0.5)
    robot.dump()
    assert parse_rows(capsys.readouterr().out)[-1][0] == pytest.approx(0.5, abs=0.01)
    robot.stop()
    robot.record()
    sim.chip.on_step = lambda: world.left.add_travel(0.2)  # simulates a continuous external push
    robot.dump()
    assert parse_rows(capsys.readouterr().out)[-1][0] == pytest.approx(1.5, abs=0.01)


def test_a_full_buffer_ends_the_recording(robot, capsys):
    robot.record(1, 10)
    robot.straight(-400)
    for _ in range(2):
        robot.dump()
        table = parse_rows(capsys.readouterr().out)
        assert [round(row[0], 1) for row in table] == [i / 10 for i in range(12)]
        assert table[-1][8] < 0 and table[-1][1] < 0


def test_invalid_record_and_dump_calls_are_rejected(robot):
    with pytest.raises(ValueError, match=r"call robot.record\(\) first"):
        robot.dump()
    with pytest.raises(ValueError, match="lower seconds or rate_hz"):
        robot.record(86400, 200)


@pytest.mark.slow
def test_the_simulator_writes_the_same_format(tmp_path):
    run_trundle("sim", "-c", "robot.arc(200, 90)", "--log", str(tmp_path / "run.csv"))
    assert_near(replay_log(tmp_path / "run.csv"), (200, 200, 90))


def test_uncertainty_grows_with_travel_and_is_reset_by_set_pose(robot):
    assert robot.uncertainty() == (0, 0, 0)
    robot.straight(1000)
    # Two wheels 155 mm apart, each with a standard deviation of 2 mm after a metre.
    assert robot.uncertainty() == pytest.approx((1.414, 10.53, 1.045), rel=0.03)
    robot.set_pose(0, 0, 0)
    assert robot.uncertainty() == (0, 0, 0)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize(
    "code",
    [
        "robot.straight(300); robot.straight(-300)",
        "robot.turn(90); robot.turn(-90); robot.straight(30)",
        "time.sleep(2); robot.arc(200, 9)",
        "world.left.encoder_dead = world.right.encoder_dead = True; robot.drive(99); time.sleep(1)",
    ],
)
def test_a_simulated_log_contains_the_whole_run(tmp_path, code):
    code += "; print(world.time_s)"
    length_s = float(run_trundle("sim", "-c", code, "--log", str(tmp_path / "run.csv")).stdout)
    log = read_log(tmp_path / "run.csv")
    assert (log.time_s[0], log.time_s[-1]) == pytest.approx((0, length_s), abs=0.001)
    assert max(log.time_s[1:] - log.time_s[:-1]) < 0.026 and not log.truth[0].any()


def test_different_odometry_and_truth_start_poses_give_a_warning(tmp_path):
    code = "robot.set_pose(0, 0, 90); robot.straight(50)"
    run_trundle("sim", "-c", code, "--log", str(tmp_path / "run.csv"))
    log = read_log(tmp_path / "run.csv")
    assert "start from different poses" in collect_warnings(log, log.geometry)[0]


@pytest.mark.slow
def test_a_simulated_run_starts_from_its_set_pose(tmp_path):
    code = "robot.set_pose(400, 400, 90); world.set_pose(400, 400, 90); robot.straight(500)"
    run_trundle("sim", "-c", code, "--log", str(tmp_path / "run.csv"))
    assert_near(replay_log(tmp_path / "run.csv"), (400, 900, 90))
    log = read_log(tmp_path / "run.csv")
    assert collect_warnings(log, log.geometry) == []


def test_set_pose_during_a_log_gives_a_warning(robot, capsys):
    robot.record()
    robot.straight(50)
    robot.set_pose(0, 0, 90)
    robot.straight(50)
    robot.dump()
    log = parse_log(capsys.readouterr().out, "run.csv")
    assert re.match(r"run.csv, line \d+: the pose jumps", collect_warnings(log, log.geometry)[0])


def test_ground_truth_may_miss_the_first_row_only_before_motion():
    table = "left,right,x,y,heading\n0,0,,,\n{0},{0},5,6,0\n" + "99,99,5.1,6,0\n" * 3
    assert list(parse_log(table.format(0), "run.csv").get_true_start_pose()) == [5000, 6000, 0]
    with pytest.raises(UserError, match="line 3: the ground truth begins after"):
        parse_log(table.format(50), "run.csv").get_true_start_pose()
