import math

import pytest

from bench.disturbances import apply_rotation
from driving import assert_near, replay_log
from trundle_tools.sim.trace import Trace


@pytest.mark.parametrize("defect", [None, "frozen", "connected"])
def test_a_recording_and_a_trace_replay_to_the_robots_pose(defect, sim, robot, world, capsys, tmp_path):
    world.track_mm *= 1.1
    gyro, trace = sim.onboard.gyro, Trace(sim)
    robot.record(8)
    robot.arc(100, 60, wait=False)
    robot.straight(100, wait=False)
    sim.run(0.4)
    world.knock(15)
    sim.run(0.6)
    sim.hold(0.1)
    sim.run(0.2)
    if defect:
        setattr(gyro, defect, not getattr(gyro, defect))
    robot.wait()
    capsys.readouterr()
    robot.dump()
    for text in (capsys.readouterr().out, trace.finish_csv()):
        assert "gyro_bias_deg_s=0.6" in text or "gyro_bias_deg_s=0.59" in text
        (tmp_path / "run.csv").write_text(text)
        assert_near(replay_log(tmp_path / "run.csv"), robot.pose(), 2, 1 if defect else 0.3)


@pytest.mark.parametrize(
    "hand_rotation", [lambda time_s: 10 * time_s, lambda time_s: 15 - 15 * math.cos(math.pi * time_s / 3)]
)
def test_a_rotation_by_hand_between_moves_is_replayed(hand_rotation, sim, robot, capsys, tmp_path):
    sim.run(5)
    robot.record(15)
    robot.straight(100)
    with apply_rotation(sim, hand_rotation):
        sim.run(3)
    robot.straight(1000)
    robot.dump()
    (tmp_path / "run.csv").write_text(capsys.readouterr().out)
    assert_near(replay_log(tmp_path / "run.csv"), sim.world.pose(), 5, 0.3)
