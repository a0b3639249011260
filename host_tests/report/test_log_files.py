"""`dump(file=)`, and the short row format of a long recording."""

import errno
import weakref
from array import array

import pytest

import trundle
from driving import assert_near, is_powered, replay_log
from trundle_tools.logs.reader import read_log


def test_the_file_matches_the_printed_dump(sim, robot, capsys):
    robot.record()
    robot.arc(100, 45)
    robot.dump(file="run.csv")
    assert not capsys.readouterr().out
    robot.dump()
    assert (sim.files / "run.csv").read_text() == capsys.readouterr().out


@pytest.mark.parametrize("hold", [False, True])
def test_the_write_waits_until_the_motors_are_off(sim, robot, monkeypatch, hold):
    states, write = [], trundle.hal.storage.write_file

    def write_slowly(*arguments):
        states.append((robot.status()["state"], is_powered(sim.world)))
        sim.write_flash(2)
        write(*arguments)

    monkeypatch.setattr(trundle.hal.storage, "write_file", write_slowly)
    robot.settings(hold=hold)
    robot.record()
    robot.straight(200, wait=False)
    robot.dump(file="run.csv")
    assert states == [("idle", False)] and sim.robot is robot
    assert read_log(sim.files / "run.csv").odometry[-1][0] == pytest.approx(200, abs=1)
    assert robot.status()["state"] == ("holding" if hold else "idle")


def test_a_run_that_ends_in_a_fault_is_saved_too(sim, robot):
    robot.record()
    robot.straight(200, wait=False)
    sim.run(0.5)
    sim.world.left.blocked = True
    with pytest.raises(trundle.Fault):
        robot.dump(file="run.csv")
    assert 20 < read_log(sim.files / "run.csv").odometry[-1][0] < 150


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, ""), KeyboardInterrupt()])
def test_an_interrupted_write_changes_no_file(sim, robot, monkeypatch, error):
    robot.record()
    robot.dump(file="run.csv")
    before = {path: path.read_bytes() for path in sim.files.iterdir()}

    def yield_then_raise():
        yield "# trundle-log"
        assert (sim.files / "run.csv").read_bytes() == before[sim.files / "run.csv"]
        raise error

    monkeypatch.setattr(robot._recorder, "format_lines", yield_then_raise)
    with pytest.raises(type(error), match="the board is full" if error.args else None):
        robot.dump(file="run.csv")
    assert {path: path.read_bytes() for path in sim.files.iterdir()} == before


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("robot.json", "is not a log"),
        ("/calibration.json", "is not a log"),
        ("main.py", "is not a log"),
        (True, "such as"),
        ("logs/run.csv", "cannot write logs/run"),
    ],
)
def test_an_invalid_file_name_is_rejected(sim, robot, name, message):
    before = {path: path.read_bytes() for path in sim.files.iterdir()}
    robot.record()
    with pytest.raises((OSError, TypeError, ValueError), match=message):
        robot.dump(file=name)
    assert {path: path.read_bytes() for path in sim.files.iterdir()} == before


def test_a_leading_slash_is_the_boards_root(sim, robot):
    robot.record()
    robot.dump(file="/run.csv")
    assert (sim.files / "run.csv").exists()


@pytest.mark.parametrize(("seconds", "warned"), [(1, True), (4, False), (20, False)])
def test_a_truncated_recording_prints_a_warning(sim, robot, capsys, seconds, warned):
    robot.record(seconds)
    robot.straight(200)
    sim.run(3)
    robot.dump(file="run.csv")
    assert ("more seconds" in capsys.readouterr().out) == warned


def limit_heap(monkeypatch, capacity_bytes):
    live_chunks = weakref.WeakValueDictionary()

    def allocate_array(typecode, data):
        if (len(live_chunks) + 1) * len(data) > capacity_bytes:
            raise MemoryError
        live_chunks[object()] = chunk = array(typecode, data)
        return chunk

    monkeypatch.setattr(trundle.report.recorder, "array", allocate_array)


def test_a_recording_in_either_format_reuses_the_previous_buffer(robot, monkeypatch, capsys):
    limit_heap(monkeypatch, 32_000)
    for seconds, short in ((70, False), (180, True), (70, False)):
        robot.record(seconds, 10)
        assert ("leaves out the pose" in capsys.readouterr().out) == short
    robot.straight(50)
    with pytest.raises(ValueError, match="do not fit"):
        robot.record(600, 10)
    robot.dump()
    assert float(capsys.readouterr().out.splitlines()[-1].split(",")[3]) == pytest.approx(50, abs=1)


@pytest.mark.parametrize("trundle_board", ["xrp-beta", "pico-l298n"])
def test_a_recording_too_long_for_memory_uses_the_short_format(sim, robot, monkeypatch, capsys):
    limit_heap(monkeypatch, 32_000)
    robot.record(180, 10)
    assert "leaves out the pose" in capsys.readouterr().out
    robot.arc(200, 90)
    robot.dump(file="run.csv")
    assert "x_mm" not in (sim.files / "run.csv").read_text()
    assert_near(replay_log(sim.files / "run.csv"), sim.world.pose())
