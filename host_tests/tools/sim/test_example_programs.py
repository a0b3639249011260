"""Tests of the example programs against the robot's ground-truth pose."""

import math
from pathlib import Path

import pytest

from driving import compute_pose_error, is_powered, sample_each_step, start_simulation
from trundle_tools.sim.console import run_program

EXAMPLES = Path(__file__).resolve().parents[3] / "examples"


def run_example(sim, name):
    """Run the example file `name`, and return the ground-truth poses sampled during the run."""
    poses = sample_each_step(sim, sim.world.pose)
    assert run_program(sim, compile((EXAMPLES / name).read_text("utf-8"), name, "exec"))
    sim.run(0.3)
    assert not is_powered(sim.world)
    return poses


def test_the_line_follower_passes_each_corner_and_stops_at_the_end(sim):
    poses = run_example(sim, "line_follower.py")
    for corner in ((300, 0), (550, 200), (800, 200)):
        assert min(math.dist(pose[:2], corner) for pose in poses) < 25
    assert math.dist(poses[-1][:2], (1000, 0)) < 25


@pytest.mark.slow
@pytest.mark.parametrize("trundle_board", ["pico-drv8833"])
def test_the_bounce_example_avoids_walls_by_range_sensor_and_prints_its_path(sim, capsys):
    xs, ys, _ = zip(*run_example(sim, "bounce.py"), strict=True)
    assert min(xs) > -500 and 450 < max(xs) < 700 and -400 < min(ys) < -150 < 150 < max(ys) < 400
    assert capsys.readouterr().out.count("#") > 30


@pytest.mark.slow
def test_the_bounce_example_detects_collisions_without_a_range_sensor(sim, physics, capsys):
    physics.range_mm = lambda: 9999
    poses = run_example(sim, "bounce.py")
    assert max(x for x, _, _ in poses) == pytest.approx(700 - physics.track_mm / 2, abs=1)
    assert physics.time_s < 60 and capsys.readouterr().out.count("#") > 30


@pytest.mark.parametrize("trundle_board", ["xrp-beta", "pico-drv8833"])
def test_the_sonar_stops_the_robot_short_of_the_wall(sim, capsys):
    run_example(sim, "sonar.py")
    assert 150 < sim.world.range_mm() < 200
    assert float(capsys.readouterr().out.split()[3]) == pytest.approx(sim.world.range_mm(), abs=10)


def test_the_sonar_example_reports_a_disconnected_sensor(sim, capsys):
    sim.onboard.fit_sonar(20, 21).connected = False
    assert not run_program(sim, compile((EXAMPLES / "sonar.py").read_text("utf-8"), "", "exec"))
    assert "the sonar does not answer" in capsys.readouterr().err


def test_the_square_up_example_removes_an_initial_heading_error(sim, physics):
    poses = run_example(sim, "square_up.py")
    assert poses[0][2] == pytest.approx(6, abs=0.1)
    assert compute_pose_error(poses[-1], (500, 400, 90))[1] < 1 and poses[-1][1] == pytest.approx(400, abs=3)


def test_the_contest_example_waits_for_the_button_meets_its_target_time_and_saves_its_log(sim):
    times_s = sample_each_step(sim, lambda: is_powered(sim.world) and sim.world.time_s)
    assert run_program(sim, compile((EXAMPLES / "contest.py").read_text(), "contest.py", "exec"))
    start_s, *_, end_s = filter(None, times_s)
    assert start_s == pytest.approx(1.3, abs=0.1) and 25 < end_s - start_s < 25.5
    assert math.dist(sim.world.pose()[:2], (1500, -500)) < 5
    assert (sim.files / "run.csv").read_text().count("\n") > 250


def test_the_contest_example_saves_its_log_after_a_fault_at_the_goal(sim, capsys):
    def stall_left_wheel_near_goal():
        if math.dist(sim.world.pose()[:2], (1500, -500)) < 3:
            sim.world.left.blocked = True

    sample_each_step(sim, stall_left_wheel_near_goal)
    assert run_program(sim, compile((EXAMPLES / "contest.py").read_text(), "contest.py", "exec"))
    fault_line, saved_line = capsys.readouterr().out.splitlines()
    assert "left wheel" in fault_line and saved_line.startswith("Saved run.csv")


@pytest.mark.parametrize("name", ["waveshare-general-driver", "esp32-tb6612", "xrp-v1"])
def test_the_contest_example_configures_no_pin_on_a_different_board(name, capsys):
    with start_simulation(name) as sim:
        assert not run_program(sim, compile((EXAMPLES / "contest.py").read_text(), "", "exec"))
        assert f"set BOARD and BUTTON for {name}" in capsys.readouterr().err
        sim.robot.straight(100)
        assert compute_pose_error(sim.world.pose(), (100, 0, 0))[0] < 2
