import signal

import pytest

from fake_board import attach_board, invoke_cli
from heartbeat_board import HeartbeatBoard
from trundle_tools.errors import UserError

LOG = "# trundle-log format=1\ntime_s,left_counts,right_counts\n0.0,0,0\n0.04,3,-4\n"
FAULT_CODE = "class Fault(Exception): pass\nraise Fault('stall\\nleft')"


@pytest.fixture
def pico(monkeypatch):
    board = attach_board(monkeypatch, HeartbeatBoard())
    board.log, board.recordings = LOG, []

    def dump_log():
        if not board.recordings:
            raise ValueError("nothing was recorded")
        assert not board.robot.moving
        board.print(board.log, end="")

    board.robot.record = lambda seconds, rate_hz: board.recordings.append((seconds, rate_hz))
    board.robot.dump = dump_log
    board.on_block = lambda: signal.raise_signal(signal.SIGINT)
    return board


@pytest.fixture
def output_path(tmp_path):
    (tmp_path / "run.csv").write_text("a good log")
    yield tmp_path / "run.csv"
    assert [path.name for path in tmp_path.iterdir()] == ["run.csv"]


@pytest.mark.parametrize(("code", "status"), [("print('hi')", 0), (FAULT_CODE, 1), ("block()", 130)])
def test_the_log_is_saved_after_success_fault_or_interrupt(pico, output_path, code, status):
    options = ("--out", output_path, "--seconds", 3, "--rate", 50)
    assert invoke_cli("record", "-c", "robot.moving = True\n" + code, *options) == status
    assert (output_path.read_text(), pico.recordings) == (LOG, [(3, 50)])


def test_without_a_program_the_recording_is_fetched_with_no_reset(pico, output_path):
    pico.recordings.append("made at the prompt")
    invoke_cli("record", "--out", output_path)
    assert (output_path.read_text(), pico.soft_reset_count) == (LOG, 0)


@pytest.mark.parametrize(
    ("code", "log", "message"),
    [
        (None, LOG, "holds no recording"),
        ("def (", LOG, "cannot compile"),
        ("robt.arc(1, 1)", LOG, "the program failed"),
        ("pass", LOG[:-4], "damaged"),
        ("pass", LOG.replace("0.04", "noise\n0.04"), "damaged"),
        ("pass", LOG[5:], "damaged"),
    ],
)
def test_a_failed_capture_leaves_the_old_file(pico, output_path, code, log, message):
    pico.log = log
    with pytest.raises(UserError, match=message):
        invoke_cli("record", "--out", output_path, *(["-c", code] if code else []))
    assert output_path.read_text() == "a good log"


def test_a_crashed_programs_log_is_saved_when_it_overwrites_nothing(pico, output_path):
    output_path.unlink()
    assert invoke_cli("record", "-c", "1 / 0", "--out", output_path) == 1
    assert output_path.read_text() == LOG


def test_a_full_recording_produces_a_warning(pico, output_path, capsys):
    invoke_cli("record", "-c", "pass", "--out", output_path, "--seconds", 0.04)
    assert "raise --seconds" in capsys.readouterr().err


@pytest.mark.parametrize(("name", "message"), [("absent/run.csv", "cannot write"), ("", "not a")])
def test_the_robot_does_not_drive_for_a_file_that_cannot_be_written(pico, tmp_path, name, message):
    with pytest.raises(UserError, match=message):
        invoke_cli("record", "-c", "pass", "--out", tmp_path / name)
    assert not pico.recordings


def test_a_log_file_is_fetched_and_not_removed_from_the_board(pico, output_path):
    log = LOG.replace("counts\n", "counts,gyro_deg_s\n").replace(",0\n", ",0,0\n")[:-1] + ",\n"
    pico.fs.files["run.csv"] = log.encode()
    invoke_cli("record", "--from", "/run.csv", "--out", output_path)
    assert output_path.read_text() == log == pico.fs.files["run.csv"].decode()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("rnu.csv",), "no file rnu.csv: it has cut.csv"),
        (("cut.csv",), "not a log"),
        (("cut.csv", "-c", "pass"), "not both"),
    ],
)
def test_a_fetch_that_fails_leaves_the_old_log(pico, output_path, options, message):
    pico.fs.files["cut.csv"] = LOG[:-4].encode()
    with pytest.raises(UserError, match=message):
        invoke_cli("record", "--out", output_path, "--from", *options)
    assert output_path.read_text() == "a good log"


def test_a_recording_is_fetched_from_older_firmware(pico, tmp_path):
    pico.firmware_version, pico.recordings = "0.1.0", [(10, 25)]
    assert invoke_cli("record", "--out", tmp_path / "run.csv") == 0
    assert (tmp_path / "run.csv").read_text() == LOG
