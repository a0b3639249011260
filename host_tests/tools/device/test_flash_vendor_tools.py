"""Flashing a board that has XRPCode's files, a mounted USB drive, or an earlier release."""

import json
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from fake_board import INSTALLED_FILES, FakeBoard, attach_board, invoke_cli, limit_firmware_modules
from trundle_tools.boards import load_board
from trundle_tools.device.changes import MANIFEST_PATH
from trundle_tools.errors import UserError
from trundle_tools.resources import MAIN_PY

FLASH_XRP = ("flash", "--board", "xrp-beta")
RELEASE_DIRECTORY = Path(__file__).parents[2] / "release" / "f33f2ff"
# The two parts of XRPCode's main.py: start the Bluetooth console, and run the last program.
BLUETOOTH_CODE = b"import os\nx = os.dupterm(None, 0)\nif x is None:\n import ble.blerepl\n"
RUN_PROGRAM_CODE = b"with open('/%s') as exfile:\n exec(exfile.read())\nimport XRPLib.resetbot"


@pytest.fixture
def create_board(monkeypatch):
    limit_firmware_modules(monkeypatch)
    return lambda *arguments, **keywords: attach_board(monkeypatch, FakeBoard(*arguments, **keywords))


@pytest.mark.parametrize(
    "main",
    [
        BLUETOOTH_CODE,
        RUN_PROGRAM_CODE % b"maze.py",
        BLUETOOTH_CODE + RUN_PROGRAM_CODE % b"maze.py",
        RUN_PROGRAM_CODE % b"old/gone.py",
    ],
)
def test_the_xrpcode_main_is_backed_up_and_its_program_is_preserved(create_board, capsys, main):
    xrp = create_board({"main.py": main, "maze.py": b"from XRPLib.defaults import *"})
    assert invoke_cli(*FLASH_XRP) == 0
    assert (xrp.fs.files["main.py"], xrp.fs.files["main.py.bak"]) == (MAIN_PY.read_bytes(), main)
    assert xrp.fs.files["maze.py"] == b"from XRPLib.defaults import *"
    output = capsys.readouterr().out
    assert "XRPCode" in output and "main.py.bak" in output
    assert ("/maze.py" in output, "Bluetooth" in output) == (b"maze" in main, b"ble" in main)


@pytest.mark.parametrize(
    "main", [BLUETOOTH_CODE + RUN_PROGRAM_CODE % b"lab/square.py", BLUETOOTH_CODE + b"import my_dance\n"]
)
def test_the_xrpcode_main_is_preserved_if_it_runs_trundle_or_has_user_code(create_board, capsys, main):
    xrp = create_board({"main.py": main, "lab/square.py": b"import trundle"})
    invoke_cli(*FLASH_XRP)
    assert xrp.fs.files["main.py"] == main
    output = capsys.readouterr().out
    assert "XRPCode" in output and "power-on" in output and "--replace-main" in output
    invoke_cli(*FLASH_XRP, "--replace-main")
    assert xrp.fs.files["main.py.bak"] == main


@pytest.mark.parametrize("main", [b"import os\nimport time", b"import ble.blerepl (", b"\xff\x00"])
def test_another_main_is_not_detected_as_xrpcode(create_board, main):
    xrp = create_board({"main.py": main})
    invoke_cli(*FLASH_XRP)
    assert xrp.fs.files["main.py"] == main


FLASH_POLOLU = ("flash", "--board", "pololu-3pi-2040")
THREE_PI_MACHINE = "Pololu 3pi+ 2040 Robot with RP2040"


@pytest.fixture
def mounts_file(tmp_path, monkeypatch):
    """A fake sysfs with the robot and a flash drive on separate USB ports. Returns /proc/mounts."""
    usb = tmp_path / "sys/devices/usb1"
    links = {
        "tty/fake/device": usb / "1-1/1-1:1.0",
        "block/sdb1": usb / "1-1/1-1:1.2/host3/block/sdb/sdb1",
        "block/sdc1": usb / "1-10/1-10:1.0/host4/block/sdc/sdc1",
    }
    for name, target in links.items():
        target.mkdir(parents=True)
        (tmp_path / "sys/class" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "sys/class" / name).symlink_to(target)
    (usb / "1-1/idVendor").write_text("1ffb\n")
    (tmp_path / "proc").mkdir()
    monkeypatch.setattr("trundle_tools.device.usb_drive._ROOT", tmp_path)
    return tmp_path / "proc/mounts"


def test_a_board_with_a_mounted_drive_is_not_modified(create_board, mounts_file, capsys):
    robot = create_board(machine=THREE_PI_MACHINE)
    other_mounts = "proc /proc proc rw 0 0\n/dev/sdc1 /media/stick vfat rw,nosuid 0 0\n"
    mounts_file.write_text(other_mounts + "/dev/sdb1 /media/me/NO\\040NAME vfat rw,flush 0 0\n")
    with pytest.raises(UserError, match=r"/media/me/NO NAME.*udisksctl unmount -b /dev/sdb1"):
        invoke_cli(*FLASH_POLOLU)
    assert robot.fs.change_count == 0
    mounts_file.write_text(other_mounts)
    assert invoke_cli(*FLASH_POLOLU) == 0
    assert "before you open its drive" in capsys.readouterr().out


@pytest.mark.parametrize("ejected", [True, False])
def test_the_user_is_asked_when_the_mount_state_is_unknown(create_board, monkeypatch, ejected):
    robot = create_board(machine=THREE_PI_MACHINE)
    monkeypatch.setattr("trundle_tools.device.terminal.is_interactive", lambda: True)
    monkeypatch.setattr("typer.confirm", lambda question: "eject" in question and ejected)
    if ejected:
        assert invoke_cli(*FLASH_POLOLU) == 0
    else:
        with pytest.raises(UserError, match="Nothing was changed"):
            invoke_cli(*FLASH_POLOLU)
    assert bool(robot.fs.change_count) == ejected


@pytest.mark.parametrize("machine", [THREE_PI_MACHINE, "Raspberry Pi Pico with RP2040"])
def test_a_non_interactive_flash_warns_only_for_a_board_with_a_drive(create_board, capsys, machine):
    create_board(machine=machine)
    assert invoke_cli(*FLASH_POLOLU) == 0
    assert ("USB drive" in capsys.readouterr().out) == (machine == THREE_PI_MACHINE)


def test_the_mpremote_requirement_excludes_versions_without_socket_support(pytestconfig):
    project = tomllib.loads((pytestconfig.rootpath / "pyproject.toml").read_text("utf-8"))["project"]
    (mpremote,) = (Requirement(line) for line in project["dependencies"] if "mpremote" in line)
    assert list(mpremote.specifier.filter(["1.25.0", "1.26.0", "1.26.1", "1.27.0"])) == ["1.27.0"]


@pytest.fixture
def released_setup(tmp_path):
    """A released robot.json, and flash arguments for a board file that has a new section."""
    config = json.loads((RELEASE_DIRECTORY / "robot.json").read_bytes())
    (tmp_path / "new.json").write_text(json.dumps(config | {"gyro": {"sda": 18, "scl": 19}}))
    return config, ("flash", "--board", tmp_path / "new.json")


def test_keys_missing_from_a_released_robot_json_are_not_edits(create_board, released_setup, capsys):
    config, flash_arguments = released_setup
    robot = create_board({"robot.json": json.dumps(config).encode()})
    assert invoke_cli(*flash_arguments) == 0
    assert "edits" not in capsys.readouterr().out
    assert json.loads(robot.fs.files["robot.json"]) == load_board(flash_arguments[-1])
    assert json.loads(robot.fs.files["robot.json.bak"]) == config


def test_only_user_edits_of_a_released_robot_json_are_listed(create_board, released_setup, capsys):
    config, flash_arguments = released_setup
    config["control"]["rate_hz"] = 100
    files = {"robot.json": json.dumps(config).encode()}
    robot = create_board(files | {MANIFEST_PATH: (RELEASE_DIRECTORY / "flashed.json").read_bytes()})
    invoke_cli(*flash_arguments)
    differences = [line for line in capsys.readouterr().out.splitlines() if line.startswith("  ")]
    assert differences == ["  control.rate_hz = 100 (board file: 200)"]
    assert files.items() <= robot.fs.files.items()


@pytest.mark.parametrize(
    ("edit", "differences"),
    [({"gyro": None}, "[gyro] is removed"), ({"battery": {"pin": 28, "divider": 4}}, "[battery] is added")],
)
def test_a_section_that_the_user_removed_or_added_is_an_edit(create_board, released_setup, capsys, edit, differences):
    robot = create_board()
    invoke_cli(*released_setup[1])
    edited = json.dumps(json.loads(robot.fs.files["robot.json"]) | edit).encode()
    robot.fs.files["robot.json"] = edited
    invoke_cli(*released_setup[1])
    assert differences in capsys.readouterr().out and robot.fs.files["robot.json"] == edited


def test_a_firmware_only_flash_preserves_edit_tracking(create_board, capsys):
    robot = create_board()
    invoke_cli(*FLASH_XRP)
    robot.fs.files["robot.json"] = robot.fs.files["robot.json"].replace(b"155.0", b"157.5")
    invoke_cli("flash")
    invoke_cli(*FLASH_XRP)
    assert b"157.5" in robot.fs.files["robot.json"] and "157.5" in capsys.readouterr().out


def test_a_robot_started_by_boot_py_is_stopped_before_any_write(create_board, monkeypatch):
    pico = create_board(INSTALLED_FILES | {"boot.py": b"import trundle\ntrundle.start().drive(99, 0)\n"})
    moving = []
    monkeypatch.setattr(pico.fs, "_count_change", lambda: moving.append(pico.robot.moving))
    assert invoke_cli(*FLASH_XRP) == 0
    assert set(moving) == {False} and not pico.robot.moving
