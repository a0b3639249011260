"""Checks backward compatibility with each release's public names and stored files."""

import json
import shutil
import sys
from pathlib import Path

import pytest

from driving import assert_near, is_powered, run_trundle
from fake_board import FakeBoard, attach_board, invoke_cli, limit_firmware_modules
from surface import get_surface
from trundle.starter import split_boot
from trundle_tools.boards import load_board
from trundle_tools.device.bundle import build_bundle
from trundle_tools.device.changes import MANIFEST_PATH
from trundle_tools.sim.fakes.radio import build_radio_modules
from trundle_tools.sim.simulation import Simulation
from trundle_tools.wifi.keys import load_key
from wifi_user import WifiClient

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
WIFI_RELEASES = [release for release in RELEASES if (release / "wifi.json").exists()]
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
each_wifi_release = pytest.mark.parametrize("release", WIFI_RELEASES, ids=lambda path: path.name)
# The true track width of each release's robot, and the end pose from that release's replay.
TRACK_MM = {"f33f2ff": 175, "a46d287": 165, "5a2d6cd": 165}
LOG_ENDS = {
    "f33f2ff": "x 200.1 mm, y 200.1 mm, heading 90.01 deg",
    "a46d287": "x 199.5 mm, y 200.7 mm, heading 90.00 deg",
    "5a2d6cd": "x 200.0 mm, y 200.0 mm, heading 89.96 deg",
}


def load_release_json(release, name):
    return json.loads((release / name).read_text("utf-8"))


def contains_values(actual, expected):
    """Return whether `actual` has every key and value of `expected`, recursively."""
    if isinstance(expected, dict):
        return all(key in actual and contains_values(actual[key], value) for key, value in expected.items())
    return actual == expected


def boot_release(sim, release):
    """Soft-reset, then run the release's boot.py and main.py. Returns their globals."""
    sim.soft_reset(run_main=False)
    names = {}
    with pytest.MonkeyPatch.context() as patch:
        if release in WIFI_RELEASES:
            # Copied after the reset, so that only the release's boot.py can start the link.
            shutil.copy(release / "wifi.json", sim.files)
            settings = load_release_json(release, "wifi.json")
            sim.network.name, sim.network.password = settings["network"], settings["password"]
            for name, module in build_radio_modules(sim.network).items():
                patch.setitem(sys.modules, name, module)
        exec((release / "boot.py").read_text(), names)
    exec((release / "main.py").read_text(), names)
    return names


@each_release
def test_every_released_name_argument_flag_and_key_is_still_there(release):
    expected, actual = load_release_json(release, "surface.json"), get_surface()
    for name, parameters in expected["members"].items():
        assert name in actual["members"]
        if parameters is not None:
            leading = actual["members"][name][: len(parameters)]
            for old, new in zip(parameters, leading, strict=True):
                if old == "_":  # only its position is released
                    assert not new.startswith("*"), name
                else:  # it may have become optional
                    assert old in (new, new.partition("=")[0]), name
            added = actual["members"][name][len(parameters) :]
            assert all("=" in parameter for parameter in added), name
    for name, command in expected["commands"].items():
        assert actual["commands"][name]["argument_count"] >= command["argument_count"], name
        assert set(command["flags"]) <= set(actual["commands"][name]["flags"]), name
    for name, keys in expected["keys"].items():
        assert set(keys) <= set(actual["keys"][name]), name


@pytest.mark.parametrize("name", ["robot.toml", "robot.json"])
@each_release
def test_released_board_file_loads_with_every_value(release, name):
    assert contains_values(load_board(release / name), load_release_json(release, "robot.json"))


@each_release
def test_a_board_with_released_files_boots_and_drives_as_calibrated(release, capsys):
    with Simulation(load_board(release / "robot.toml")) as sim:
        for name in ("robot.json", "calibration.json"):
            shutil.copy(release / name, sim.files)
        saved = load_release_json(release, "calibration.json")
        del saved["format"]
        sim.world.track_mm = TRACK_MM[release.name]
        # The fault that check() had corrected.
        sim.world.left.encoder_reversed = "wiring" in saved
        robot = boot_release(sim, release)["robot"]
        assert robot.status()["calibrated"] == tuple(sorted(saved))
        for group, values in saved.items():
            del values["replaces"]
            for key, value in values.items():
                section, _, name = key.rpartition(".")
                assert robot._drivetrain.config[section or group][name] == value, key
        robot.arc(200, 90)
        assert_near(sim.world.pose(), (200, 200, 90))
    assert capsys.readouterr().out == ""


@each_wifi_release
def test_released_wifi_settings_start_a_link_that_accepts_only_its_key(release, monkeypatch, capsys):
    monkeypatch.setattr("typer.get_app_dir", lambda _name: release)
    key = load_key(bytes.fromhex(load_release_json(release, "wifi.json")["identity"]))
    with Simulation(load_board(release / "robot.toml")) as sim:
        boot_release(sim, release)
        sim.run(3.2)  # joining the network takes 3 s
        assert not WifiClient(sim, key[::-1]).is_authenticated
        sim.run(2)
        computer = WifiClient(sim, key)
        assert computer.is_authenticated
        computer.type_keys(b"robot")
        assert sim.chip.stdin == b"robot"
    assert capsys.readouterr().out == ""


@each_release
def test_flashing_removes_release_source_modules_that_the_firmware_no_longer_has(release, monkeypatch):
    files = {f"lib/{name}": b"released" for name in (release / "modules.txt").read_text().split()}
    limit_firmware_modules(monkeypatch)
    board = attach_board(monkeypatch, FakeBoard(files))
    assert invoke_cli("flash", "--board", "xrp-beta") == 0
    assert not files.keys() & board.fs.files.keys()


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize(("old", "source"), [(".mpy", False), (".py", False), (".py", True)])
@each_release
def test_flashing_over_release_leaves_no_stale_module_and_keeps_the_users_files(release, old, source, monkeypatch):
    modules = (release / "modules.txt").read_text().split()
    files = {f"lib/{name.removesuffix('.py')}{old}": b"released" for name in modules}
    for name in ("boot.py", "main.py", "robot.json"):
        files[name] = (release / name).read_bytes()
    files[MANIFEST_PATH] = (release / "flashed.json").read_bytes()
    user_files = {"calibration.json": (release / "calibration.json").read_bytes()}
    user_files |= {"lib/sonar.py": b"pass", "lib/trundle/mine.py": b"pass", "run.csv": b"1,2"}
    if release in WIFI_RELEASES:  # the flash keeps the line that starts the link
        user_files |= {name: (release / name).read_bytes() for name in ("wifi.json", "boot.py")}
    board = attach_board(monkeypatch, FakeBoard(files | user_files))
    # A different board file replaces robot.json without a prompt only if flashed.json is parsed.
    assert invoke_cli("flash", "--board", "pico-drv8833", *["--source"] * source) == 0
    del board.fs.files[MANIFEST_PATH]
    assert board.fs.files == build_bundle(load_board("pico-drv8833"), not source) | user_files


@pytest.mark.parametrize("has_manifest", [True, False])
@each_release
def test_flashing_a_released_board_file_reports_no_edits(release, has_manifest, monkeypatch, capsys):
    files = {"robot.json": (release / "robot.json").read_bytes()}
    if has_manifest:
        files[MANIFEST_PATH] = (release / "flashed.json").read_bytes()
    limit_firmware_modules(monkeypatch)
    board = attach_board(monkeypatch, FakeBoard(files))
    for arguments in ((), ("--board", release / "robot.toml")):
        assert invoke_cli("flash", *arguments) == 0
    assert json.loads(board.fs.files["robot.json"]) == load_board(release / "robot.toml")
    assert "robot.json" not in capsys.readouterr().out


@each_release
def test_flashing_over_release_needs_no_capacity_for_both_versions(release, monkeypatch):
    bundle = build_bundle(load_board("xrp-beta"))
    modules = (release / "modules.txt").read_text().split()
    capacity_bytes = sum(map(len, bundle.values())) + 4096
    old = {f"lib/{name}": bytes(capacity_bytes // len(modules) - 40) for name in modules}
    board = attach_board(monkeypatch, FakeBoard(old))
    board.fs.capacity_bytes = capacity_bytes
    assert invoke_cli("flash", "--board", "xrp-beta") == 0
    assert bundle.items() <= board.fs.files.items()


@each_release
def test_released_log_replays(release):
    result = run_trundle("replay", release / "log.csv")
    assert result.stdout == f"Ends at {LOG_ENDS[release.name]}\n"
    notes = result.stderr.splitlines()
    assert ["uses the gyro" in note for note in notes] == [True] * ("gyro" in load_release_json(release, "robot.json"))


@each_release
def test_released_serial_requests_get_the_same_replies(release, robot):
    class Uart:
        def __init__(self):
            self.rx_buffer, self.replies = b"e\rb\rr\ru 20:12:0:50\rm 0 0\ro 0 0\rx\r", b""

        def any(self):
            if not self.rx_buffer:
                raise KeyboardInterrupt
            return len(self.rx_buffer)

        def read(self, size):
            data, self.rx_buffer = self.rx_buffer[:size], self.rx_buffer[size:]
            return data

        def write(self, data):
            self.replies += bytes(data)

    with pytest.raises(KeyboardInterrupt):
        robot.serve(uart := Uart())
    assert uart.replies == b"0 0\r\n57600\r\n" + b"OK\r\n" * 4 + b"Invalid Command\r\n"


@each_release
def test_release_boot_py_turns_the_motors_off(release, sim, monkeypatch, tmp_path):
    boot_section, _ = split_boot((release / "boot.py").read_bytes())
    (tmp_path / "boot.py").write_bytes(boot_section)
    monkeypatch.setattr("trundle_tools.sim.simulation.BOOT_PY", tmp_path / "boot.py")
    sim.robot.drive(100)
    sim.run(0.3)
    assert is_powered(sim.world)
    sim.soft_reset(run_main=False)
    sim.run(0.01)
    assert not is_powered(sim.world)
