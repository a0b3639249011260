import math
import sys

import pytest
from pytest import approx

from synthetic_bags import make_arc_messages, write_bag
from synthetic_logs import run_replay, run_trundle
from trundle_tools.errors import UserError

EXPECTED_END_POSE = approx([200, 200, 90], abs=0.1)


@pytest.mark.parametrize("bag_format", ["ros1", "sqlite3", "mcap"])
def test_wheels_and_gyro_are_read_from_each_bag_format(tmp_path, bag_format):
    bag = write_bag(tmp_path, make_arc_messages(gyro_deg_s=40), bag_format)
    for path in [bag, *bag.glob("*")]:  # the bag directory, its data file and its metadata.yaml
        end_pose, stderr = run_replay(path)
        assert end_pose[2] == approx(80, abs=0.2) and "/imu as the gyro" in stderr
        assert "warning" not in stderr
    assert run_replay(bag, "--no-gyro")[0] == EXPECTED_END_POSE


@pytest.mark.slow
def test_plot_is_written_to_the_bags_parent_directory(tmp_path):
    run_trundle("plot", write_bag(tmp_path, make_arc_messages()))
    assert (tmp_path / "run.png").exists()


def test_unstamped_messages_use_the_receive_time(tmp_path):
    end_pose, stderr = run_replay(write_bag(tmp_path, make_arc_messages(gyro_deg_s=40), stamped=False))
    assert end_pose[2] == approx(80, abs=0.2) and "at which they were recorded" in stderr


def test_angles_are_unwrapped_in_single_joint_messages(tmp_path):
    messages = [
        (seconds, topic, {joint: math.remainder(angle, math.tau)})
        for seconds, topic, joints in make_arc_messages()
        for joint, angle in joints.items()
    ]
    end_pose, stderr = run_replay(write_bag(tmp_path, messages))
    assert end_pose == EXPECTED_END_POSE and "first at message " in stderr


@pytest.mark.parametrize(
    "names",
    [
        ("gripper_left_joint", "right_wheel", "left_wheel"),
        ("left_caster_wheel_joint", "drivewhl_r_joint", "drivewhl_l_joint"),
        ("arm", "base_to_right_wheel", "base_to_left_wheel"),
    ],
)
def test_common_wheel_joint_names_are_recognised(tmp_path, names):
    assert run_replay(write_bag(tmp_path, make_arc_messages(names)))[0] == EXPECTED_END_POSE


def test_ambiguous_joints_are_listed_and_can_be_selected(tmp_path):
    bag = write_bag(tmp_path, make_arc_messages(("front_left_wheel", "m2", "rear_left_wheel")))
    with pytest.raises(UserError, match=r"which joint is the left wheel.*/m2.* left=JOINT"):
        run_replay(bag)
    assert run_replay(bag, "--columns left=rear_left_wheel,right=/joint_states/m2")[0] == EXPECTED_END_POSE
    for flags in ("--deltas", "--columns time,left,right", "--columns left_mm=m2"):
        with pytest.raises(UserError, match="is a ROS bag, which takes no"):
            run_replay(bag, flags)


def test_one_of_two_imus_must_be_selected(tmp_path):
    raw_messages = [message for message in make_arc_messages(gyro_deg_s=50, imu="/raw") if message[1] == "/raw"]
    bag = write_bag(tmp_path, make_arc_messages(gyro_deg_s=40) + raw_messages)
    end_pose, stderr = run_replay(bag)
    assert end_pose == EXPECTED_END_POSE and "warning" in stderr and "gyro_rad_s=TOPIC" in stderr
    assert run_replay(bag, "--columns gyro_rad_s=/raw")[0][2] == approx(100, abs=0.2)


@pytest.mark.parametrize(
    ("seconds", "heading_deg", "expected_text"), [((1, 2), 85, "for 10 rows"), ((3, 4), 90, "left out")]
)
def test_heading_falls_back_to_the_wheels_without_imu_messages(tmp_path, seconds, heading_deg, expected_text):
    end_pose, stderr = run_replay(write_bag(tmp_path, make_arc_messages(gyro_deg_s=40, imu_seconds=seconds)))
    assert end_pose[2] == approx(heading_deg, abs=0.6) and expected_text in stderr


def test_inverted_imu_produces_a_warning(tmp_path):
    assert "positive to the left" in run_replay(write_bag(tmp_path, make_arc_messages(gyro_deg_s=-45)))[1]


def test_error_for_a_bag_without_joints_lists_its_topics(tmp_path):
    with pytest.raises(UserError, match=r"no JointState .* '/imu'"):
        run_replay(write_bag(tmp_path, [(0, "/imu", 0.1)]))


@pytest.mark.parametrize("bag_format", ["ros1", "sqlite3", "mcap"])
def test_truncated_bag_is_rejected(tmp_path, bag_format):
    bag = write_bag(tmp_path, make_arc_messages(), bag_format)
    (data_path,) = [bag] if bag.is_file() else bag.glob("run*")
    data_path.write_bytes(data_path.read_bytes()[: data_path.stat().st_size // 2])
    with pytest.raises(UserError, match="cannot read the bag"):
        run_replay(bag)


def test_missing_rosbags_error_gives_the_install_command(tmp_path, monkeypatch):
    bag = write_bag(tmp_path, make_arc_messages())
    monkeypatch.setitem(sys.modules, "rosbags.highlevel", None)
    with pytest.raises(UserError, match=r"pip install .*\[ros\]"):
        run_replay(bag)


def test_angles_do_not_require_counts_per_turn(tmp_path):
    bag = write_bag(tmp_path, make_arc_messages())
    assert "fills in" not in run_trundle("replay --wheel-diameter 60 --track 155", bag).stderr
    assert "fills in" in run_trundle("replay --track 155", bag).stderr
