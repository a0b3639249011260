"""Upgrading a NanoXRP from release 5a2d6cd, whose board file had all five signs inverted.

The pinned calibration.json is from that release's `check(ask=True)` and `tune()`, on a simulated
robot with the vendor's signs. It corrects the motors and the encoders, but not the gyro.
"""

import json
from pathlib import Path

import pytest

from driving import assert_near
from fake_board import INSTALLED_FILES, FakeBoard, attach_board, invoke_cli, limit_firmware_modules
from trundle_tools.boards import load_board
from trundle_tools.device.migrations import migrate_config
from trundle_tools.sim.simulation import Simulation

RELEASED_DIRECTORY = Path(__file__).parent / "5a2d6cd" / "nanoxrp"


def flash_upgrade(monkeypatch, has_calibration, *arguments, config=None):
    """The board's files after `trundle flash` over the release."""
    paths = ["robot.json", "lib/trundle/flashed.json", *["calibration.json"] * has_calibration]
    files = {path: (RELEASED_DIRECTORY / Path(path).name).read_bytes() for path in paths}
    if config:
        files["robot.json"] = json.dumps(config).encode()
    limit_firmware_modules(monkeypatch)
    machine = "Cytron NanoXRP Controller with RP2040"
    board = attach_board(monkeypatch, FakeBoard(INSTALLED_FILES | files, machine))
    assert invoke_cli("flash", *arguments) == 0
    return board.fs.files


def boot_with_files(sim, files):
    for name in files.keys() & {"robot.json", "calibration.json"}:
        (sim.files / name).write_bytes(files[name])
    sim.power_cycle()


@pytest.mark.parametrize("has_calibration", [False, True])
@pytest.mark.parametrize("arguments", [(), ("--board", "nanoxrp")])
def test_flashing_corrects_each_sign_once(has_calibration, arguments, monkeypatch, capsys):
    files = flash_upgrade(monkeypatch, has_calibration, *arguments)
    assert "drove backwards" in capsys.readouterr().out
    with Simulation(load_board("nanoxrp")) as sim:
        boot_with_files(sim, files)
        sim.robot.arc(200, 90)
        assert_near(sim.world.pose(), (200, 200, 90))
        status = sim.robot.status()
    assert status["gyro"] == "on"
    assert status["calibrated"] == (("left", "right") if has_calibration else ())
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("board", ["nanoxrp", RELEASED_DIRECTORY / "robot.json"])
def test_an_edited_config_that_the_flash_keeps_is_corrected_too(board, monkeypatch, capsys):
    edited = json.loads((RELEASED_DIRECTORY / "robot.json").read_text())
    edited["geometry"]["track_mm"] += 3
    files = flash_upgrade(monkeypatch, False, "--board", board, config=edited)
    stored, nanoxrp = json.loads(files["robot.json"]), load_board("nanoxrp")
    assert stored["geometry"] == edited["geometry"]
    assert all(stored[section] == nanoxrp[section] for section in ("left", "right", "gyro"))
    output = capsys.readouterr().out
    assert "drove backwards" in output and "invert_motor = false (board file" not in output


def test_a_copy_is_recognised_by_its_pins_and_hand_corrected_wheels_are_kept():
    old, nanoxrp = load_board(RELEASED_DIRECTORY / "robot.json"), load_board("nanoxrp") | {"radio": None}
    assert migrate_config(old | {"name": "my-nano"}) == nanoxrp | {"name": "my-nano"}
    assert migrate_config(nanoxrp | {"gyro": old["gyro"]}) == nanoxrp
    other_pins = old | {"left": old["left"] | {"in1": 12}}
    assert migrate_config(other_pins) == other_pins
