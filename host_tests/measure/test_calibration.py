import builtins
import json
import math
import os
import random

import pytest

from driving import is_powered
from trundle.hal import storage
from trundle.measure import calibration_file
from trundle.measure.recalibration import update_calibration


def make_measuring_user(world, rng):
    """Return an `ask` callback that places the robot with a small heading error and reads to 1 mm."""

    def answer_prompt(question):
        if "Press Enter" in question:
            return world.set_pose(0, 0, rng.gauss(0, 0.2)) or ""
        return f"{world.x_mm if 'ahead' in question else world.y_mm:.0f} mm"

    return answer_prompt


def measure_square_error_mm(sim):
    """Return the maximum corner error over a 1 m square in each direction, with the gyro off."""
    sim.robot.settings(gyro=False)
    max_error_mm = 0
    for direction in (1, -1):
        sim.world.set_pose(0, 0, 0)
        sim.robot.set_pose(0, 0, 0)
        for corner in ((1000, 0), (1000, 1000 * direction), (0, 1000 * direction), (0, 0)):
            sim.robot.straight(1000, speed=240)
            sim.robot.turn(90 * direction)
            max_error_mm = max(max_error_mm, math.dist(sim.world.pose()[:2], corner))
    return max_error_mm


@pytest.mark.slow
@pytest.mark.parametrize(
    "errors_percent", [(3, -3, 3), (-3, 3, 3), (3, 3, -3), (-3, -3, -3), (0, 0, 3), (1, 0.4, -1.7)]
)
def test_calibration_reduces_the_error_of_a_square_tenfold(sim, world, errors_percent):
    world.left.diameter_mm *= 1 + errors_percent[0] / 100
    world.right.diameter_mm *= 1 + errors_percent[1] / 100
    world.track_mm *= 1 + errors_percent[2] / 100
    before_mm = measure_square_error_mm(sim)
    sim.robot.calibrate(ask=make_measuring_user(world, random.Random(1)))
    sim.power_cycle()
    assert measure_square_error_mm(sim) <= before_mm / 10


def test_a_fourfold_count_error_is_reported_and_not_fitted(sim, robot, world):
    for wheel in (world.left, world.right):
        wheel.counts_per_turn *= 4
    with pytest.raises(ValueError, match=r"factor of four.*counts_per_motor_turn by 4"):
        robot.calibrate(ask=make_measuring_user(world, random.Random(1)))
    assert not (sim.files / "calibration.json").exists()


def test_invalid_input_is_prompted_again_and_ctrl_c_changes_nothing(sim, robot, capsys):
    answers = iter(["", "about 210", "nan", "210", "0"])

    def answer_prompt(_question):
        for answer in answers:
            return answer
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        robot.calibrate(side=200, ask=answer_prompt)
    assert capsys.readouterr().out.count("Type a number") == 2
    assert robot._drivetrain.count_mm == pytest.approx([60 * math.pi / 585] * 2)
    assert robot.status()["calibrated"] == ()


def test_a_ctrl_c_just_after_saving_leaves_what_was_saved_in_use(sim, robot, world, monkeypatch):
    world.track_mm, real_write = 160, calibration_file.write_calibration

    def interrupt_once():
        monkeypatch.undo()
        raise KeyboardInterrupt

    def write_and_interrupt(*arguments):
        real_write(*arguments)
        monkeypatch.setattr(robot._drivetrain.runtime, "stop_to_standstill", interrupt_once)

    monkeypatch.setattr(calibration_file, "write_calibration", write_and_interrupt)
    with pytest.raises(KeyboardInterrupt):
        robot.calibrate(side=400, ask=make_measuring_user(world, random.Random(1)))
    assert robot._drivetrain.track_mm == read_track_after_reset(sim) == pytest.approx(160, abs=1)


def save_track(sim, track_mm):
    update_calibration(sim.robot._drivetrain, {"geometry": {"track_mm": track_mm}}, True)


def read_track_after_reset(sim):
    sim.power_cycle()
    return sim.robot._drivetrain.track_mm


class PowerLoss(BaseException):
    pass


@pytest.mark.slow
def test_power_lost_at_any_step_of_a_save_leaves_the_old_values_or_the_new(sim, monkeypatch, capsys):
    """Stricter than littlefs: every byte is flushed as soon as it is written."""
    remaining_steps = 0

    def count_step():
        nonlocal remaining_steps
        remaining_steps -= 1
        if remaining_steps == 0:
            raise PowerLoss

    def open_with_power_loss(path, mode):
        count_step()
        file = builtins.open(path, mode)  # noqa: SIM115
        real_write = file.write
        file.write = lambda text: [(count_step(), real_write(char), file.flush()) for char in text]
        return file

    real_rename = os.rename
    monkeypatch.setattr(storage, "open", open_with_power_loss, raising=False)
    monkeypatch.setattr(os, "rename", lambda old, new: (count_step(), real_rename(old, new), count_step()))
    loaded_tracks_mm = []
    while remaining_steps <= 0:
        remaining_steps = 0
        save_track(sim, 150)
        remaining_steps = len(loaded_tracks_mm) + 1
        try:
            save_track(sim, 160)
        except PowerLoss:
            loaded_tracks_mm.append(read_track_after_reset(sim))
    assert (
        len(loaded_tracks_mm) > 100
        and set(loaded_tracks_mm) == {150, 160}
        and loaded_tracks_mm == sorted(loaded_tracks_mm)
    )
    assert capsys.readouterr().out == ""


def test_saving_happens_with_the_motors_off(sim, robot, world, monkeypatch):
    powered_during_save = []
    monkeypatch.setattr(storage, "write_json", lambda *_: powered_during_save.append(is_powered(world)))
    robot.straight(500, wait=False)
    sim.run(0.5)
    save_track(sim, 150)
    robot.tune()
    assert powered_during_save == [False, False]


def test_tuning_preserves_the_saved_geometry(sim):
    save_track(sim, 150)
    sim.robot.tune()
    assert read_track_after_reset(sim) == 150
    assert sim.robot.status()["calibrated"] == ("geometry", "left", "right")


def test_a_later_board_file_edit_overrides_the_saved_values(sim):
    save_track(sim, 150)
    sim.config["geometry"]["track_mm"] = 170
    (sim.files / "robot.json").write_text(json.dumps(sim.config))
    assert read_track_after_reset(sim) == 170 and sim.robot.status()["calibrated"] == ()


def test_a_format_1_file_still_loads(sim):
    (sim.files / "calibration.json").write_text("""{"format": 1,
      "geometry": {"left_diameter_mm": 59.5, "right_diameter_mm": 60.5, "track_mm": 151,
        "counts_per_motor_turn": 12, "gear_ratio": 48.75, "replaces": [60, 60, 155, 12, 48.75]},
      "left": {"top_speed_mm_s": 200, "dead_band": 0.2, "time_constant_s": 0.1,
        "replaces": [280, 0.12, 0.06]}}""")
    assert read_track_after_reset(sim) == 151
    assert sim.robot._drivetrain.speed_mm_s == pytest.approx(110)


NULL_SPEED = '{"format": 1, "left": {"top_speed_mm_s": null, "replaces": [280]}}'


@pytest.mark.parametrize("content", ["{", "[]", '{"format": 2}', '{"format": 1, "left": 4}', NULL_SPEED])
def test_an_invalid_calibration_file_is_reported_and_backed_up(sim, content, capsys):
    (sim.files / "calibration.json").write_text(content)
    assert read_track_after_reset(sim) == 155 and "not using calibration.json" in capsys.readouterr().out
    save_track(sim, 150)
    assert read_track_after_reset(sim) == 150
    assert (sim.files / "calibration.json.old").read_text() == content


def test_older_files_still_apply_after_a_key_is_appended_to_a_group(sim, monkeypatch):
    save_track(sim, 150)
    monkeypatch.setitem(calibration_file.GROUPS, "geometry", (*calibration_file.GROUPS["geometry"], "control.rate_hz"))
    config = json.loads((sim.files / "robot.json").read_text())
    calibration_file.load_calibration(config)
    assert (config["geometry"]["track_mm"], config["control"]["rate_hz"]) == (150, 200)


def test_saving_preserves_an_unknown_group(sim):
    (sim.files / "calibration.json").write_text('{"format": 1, "compass": {"north": 3}}')
    save_track(sim, 150)
    assert json.loads((sim.files / "calibration.json").read_text())["compass"] == {"north": 3}
