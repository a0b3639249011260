import functools
import json
import re

import pytest

from fake_board import FakeBoard, attach_board, encode_mpy_code, invoke_cli, limit_firmware_modules
from trundle_tools.boards import load_board, read_board_text
from trundle_tools.device import bundle
from trundle_tools.device.changes import MANIFEST_PATH, InstallOptions
from trundle_tools.device.flash import flash_board
from trundle_tools.device.link import LinkError, connect
from trundle_tools.errors import UserError
from trundle_tools.resources import BOOT_PY, MAIN_PY

BOOT_SECTION, MAIN = BOOT_PY.read_bytes(), MAIN_PY.read_bytes()
FLASH_XRP = ("flash", "--board", "xrp-beta")
ESP32 = {"machine": "Generic ESP32 module with ESP32", "mpy": encode_mpy_code(10)}
USER_FILES = {
    "boot.py": b"import network  # caf\xe9\r\n" + b"# long enough for several reads\r\n" * 60,
    "main.py": b"import trundle\ntrundle.start().arc(100, 90)\n",
    "calibration.json": b'{"format": 1}',
    "calibration.tmp": b"{",
    "lib/sonar.py": b"pass",
    "lib/trundle/notes.txt": b"mine",
}
ALL_SOURCES = bundle.get_firmware_sources()


@pytest.fixture(autouse=True)
def small_firmware(monkeypatch):
    limit_firmware_modules(monkeypatch)


@pytest.fixture
def create_board(monkeypatch):
    return lambda *arguments, **keywords: attach_board(monkeypatch, FakeBoard(*arguments, **keywords))


@pytest.fixture
def wider_board_file(tmp_path):
    path = tmp_path / "wider.toml"
    path.write_text(read_board_text("xrp-beta").replace("155.0", "160.0"))
    return path


def get_track_mm(files):
    return json.loads(files["robot.json"])["geometry"]["track_mm"]


def edit_track_width(files):
    files["robot.json"] = files["robot.json"].replace(b"155.0", b"157.5")


def test_an_empty_board_receives_the_bundle_and_a_second_flash_writes_nothing(create_board, capsys):
    pico = create_board()
    assert invoke_cli(*FLASH_XRP) == 0
    files = dict(pico.fs.files)
    assert json.loads(files.pop(MANIFEST_PATH))["format"] == 1
    assert files == bundle.build_bundle(load_board("xrp-beta"))
    change_count = pico.fs.change_count
    invoke_cli(*FLASH_XRP)
    assert pico.fs.change_count == change_count
    assert "No file needed copying" in capsys.readouterr().out


def test_only_changed_files_are_copied(create_board, wider_board_file, capsys):
    pico = create_board()
    invoke_cli(*FLASH_XRP)
    pico.fs.files["lib/trundle/errors.mpy"] = b"older"
    invoke_cli("flash", "--board", wider_board_file)
    assert "Copied 2 of " in capsys.readouterr().out
    assert get_track_mm(pico.fs.files) == 160
    assert not [name for name in pico.fs.files if ".bak" in name]


def test_user_files_are_preserved_and_the_boot_section_is_prepended_once(create_board):
    pico = create_board(USER_FILES)
    invoke_cli(*FLASH_XRP)
    invoke_cli(*FLASH_XRP)
    preserved_files = {name: pico.fs.files[name] for name in USER_FILES}
    assert preserved_files == USER_FILES | {"boot.py": BOOT_SECTION + USER_FILES["boot.py"]}


@pytest.mark.parametrize(
    ("old_boot", "user_code", "backed_up"),
    [
        (b"a = 1\n" + BOOT_SECTION + b"b = 2", b"a = 1\nb = 2", False),
        (BOOT_SECTION.replace(b"\n", b"\r\n") + b"a = 1\r\n", b"a = 1\r\n", False),
        (b"\xef\xbb\xbf" + BOOT_SECTION + b"a = 1\n", b"a = 1\n", False),
        (b"# trundle: begin\na = 1\n" + BOOT_SECTION, b"# trundle: begin\na = 1\n", False),
        (b"a = 1\n# trundle: end\n", b"a = 1\n# trundle: end\n", False),
        (b"# trundle: begin\nmine = 1\n# trundle: end\na = 1\n", b"a = 1\n", True),
    ],
)
def test_a_moved_or_edited_boot_section_loses_no_user_code(create_board, old_boot, user_code, backed_up):
    pico = create_board({"boot.py": old_boot})
    invoke_cli(*FLASH_XRP)
    assert pico.fs.files["boot.py"] == BOOT_SECTION + user_code
    assert pico.fs.files.get("boot.py.bak") == (old_boot if backed_up else None)


def test_a_vendor_main_is_preserved_without_replace_main(create_board, capsys):
    pico = create_board({"main.py": b"import demo", "main.py.bak": b"older"})
    invoke_cli(*FLASH_XRP)
    assert "--replace-main" in capsys.readouterr().out
    assert pico.fs.files["main.py"] == b"import demo"
    invoke_cli(*FLASH_XRP, "--replace-main")
    main_files = [pico.fs.files["main.py" + suffix] for suffix in ("", ".bak", ".bak2")]
    assert main_files == [MAIN, b"older", b"import demo"]


def test_robot_json_edits_are_preserved_in_a_non_interactive_session(create_board, wider_board_file, capsys):
    pico = create_board()
    invoke_cli(*FLASH_XRP)
    edit_track_width(pico.fs.files)
    for _ in range(2):
        assert invoke_cli("flash", "--board", wider_board_file) == 0
        assert "geometry.track_mm = 157.5 (board file: 160.0)" in capsys.readouterr().out
        assert get_track_mm(pico.fs.files) == 157.5
    invoke_cli("flash", "--board", wider_board_file, "--replace-config")
    assert get_track_mm(pico.fs.files) == 160
    assert b"157.5" in pico.fs.files["robot.json.bak"]


@pytest.mark.parametrize(("answer", "expected_mm"), [(True, 155), (False, 157.5)])
def test_an_interactive_flash_asks_before_replacing_edits(create_board, monkeypatch, answer, expected_mm):
    pico = create_board()
    invoke_cli(*FLASH_XRP)
    edit_track_width(pico.fs.files)
    monkeypatch.setattr("trundle_tools.device.terminal.is_interactive", lambda: True)
    monkeypatch.setattr("typer.confirm", lambda question: "157.5" in question and answer)
    invoke_cli(*FLASH_XRP)
    assert get_track_mm(pico.fs.files) == expected_mm


def test_the_installed_config_is_used_without_a_board_file(create_board, wider_board_file):
    pico = create_board()
    invoke_cli("flash", "--board", wider_board_file)
    invoke_cli("flash")
    assert get_track_mm(pico.fs.files) == 160
    pico.fs.files["robot.json"] = b"{"
    with pytest.raises(UserError, match="--board"):
        invoke_cli("flash")


@pytest.mark.parametrize("corrupt_data", [b"", b'{"chip": "rp2040",}', b"\xff\xfe", b"[]"])
def test_an_invalid_robot_json_or_manifest_is_replaced(create_board, corrupt_data):
    pico = create_board({"robot.json": corrupt_data, MANIFEST_PATH: corrupt_data})
    invoke_cli(*FLASH_XRP)
    assert (get_track_mm(pico.fs.files), pico.fs.files["robot.json.bak"]) == (155, corrupt_data)


def test_files_that_shadow_the_firmware_are_renamed_or_removed(create_board):
    pico = create_board(
        {
            "trundle/log.csv": b"mine",
            "trundle.py": b"mine too",
            "lib/trundle/errors.py": b"from an older mip install",
            "lib/trundle/errors/__init__.mpy": b"once a package",
            "lib/trundle/core/odometry.mpy": b"older",
            "lib/trundle/core/odometry.py": b"my patch",
        }
    )
    invoke_cli(*FLASH_XRP)
    installed = {*bundle.build_bundle(load_board("xrp-beta")), MANIFEST_PATH}
    assert {name: data for name, data in pico.fs.files.items() if name not in installed} == {
        "trundle.bak/log.csv": b"mine",
        "trundle.py.bak": b"mine too",
        "lib/trundle/core/odometry.py.bak": b"my patch",
    }
    assert "lib/trundle/errors" not in pico.fs.directories


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [True, False])
def test_power_loss_at_any_step_loses_no_data_and_a_second_flash_repairs_it(create_board, wider_board_file, compiled):
    original_board = create_board(USER_FILES)
    invoke_cli(*FLASH_XRP)
    edit_track_width(original_board.fs.files)
    old_modules = {name: b"older" for name in original_board.fs.files if name.endswith(".mpy")}
    initial_files = original_board.fs.files | USER_FILES | old_modules
    options = InstallOptions(replace_main=True, replace_config=True)
    upgrade = functools.partial(flash_board, None, load_board(wider_board_file), None, options, compiled)
    reference_board = create_board(initial_files)
    upgrade()
    assert reference_board.fs.change_count > 30

    for step in range(reference_board.fs.change_count):
        pico = create_board(initial_files)
        pico.fs.power_cut_index = step
        with pytest.raises(LinkError, match="flash again"):
            upgrade()
        files = pico.fs.files
        if not old_modules.items() <= files.items() and hasattr(pico.load_trundle(), "start"):
            with pytest.raises(RuntimeError, match="interrupted"):
                pico.load_trundle().start()

        upgrade()
        files = pico.fs.files
        assert reference_board.fs.files.items() <= files.items(), step
        assert all(".bak" in name for name in files.keys() - reference_board.fs.files.keys()), step


@pytest.mark.parametrize(
    ("board_options", "message"),
    [
        ({"version": (1, 24, 1)}, r"1\.24\.1.*needs MicroPython 1\.25.*micropython\.org"),
        ({"version": (9, 2, 0), "name": "circuitpython"}, "circuitpython.*needs MicroPython"),
        (ESP32, "xrp-beta is for an rp2040.*ESP32.*trundle boards"),
        ({"machine": "Raspberry Pi Pico2 with RP2350"}, "is for an rp2040.*RP2350"),
        ({"mpy": encode_mpy_code(0)}, "native code"),
    ],
)
def test_an_incompatible_board_is_not_modified(create_board, board_options, message):
    pico = create_board(USER_FILES, **board_options)
    with pytest.raises(UserError, match=message):
        invoke_cli(*FLASH_XRP)
    assert pico.fs.change_count == 0


@pytest.mark.parametrize(("suffix", "reported", "compiled"), [("", 7, 5), ("-RISCV", 11, 11)])
def test_an_rp2350_bundle_matches_the_reported_architecture(create_board, suffix, reported, compiled):
    xrp = create_board(machine="SparkFun XRP Controller with RP2350" + suffix, mpy=encode_mpy_code(reported))
    invoke_cli("flash", "--board", "xrp-v1")
    assert xrp.fs.files["lib/trundle/core/odometry.mpy"][2] >> 2 == compiled


def test_an_unknown_mpy_format_falls_back_to_source(create_board):
    pico = create_board(version=(2, 0, 0), mpy=encode_mpy_code(4, version=7, sub_version=0))
    invoke_cli(*FLASH_XRP)
    assert b"start_robot(" in pico.fs.files["lib/trundle/__init__.py"]
    assert not any(path.endswith(".mpy") for path in pico.fs.files)
    assert not [name for name in pico.fs.files if name.endswith(".mpy")]


def test_a_source_install_is_rejected_on_an_esp32_with_1_25(create_board):
    create_board(**ESP32)
    with pytest.raises(UserError, match="miscompiles"):
        invoke_cli("flash", "--board", "esp32-tb6612", "--source")
    assert invoke_cli("flash", "--board", "esp32-tb6612") == 0


@pytest.mark.parametrize(
    ("attribute", "value", "message"), [("capacity_bytes", 3000, "no room"), ("corrupt", True, "damaged")]
)
def test_a_full_or_corrupting_filesystem_preserves_user_files(create_board, attribute, value, message):
    pico = create_board(USER_FILES)
    setattr(pico.fs, attribute, value)
    with pytest.raises(UserError, match=message):
        invoke_cli(*FLASH_XRP)
    assert USER_FILES.items() <= pico.fs.files.items()


def test_firmware_that_does_not_start_fails_the_flash(create_board):
    create_board().robot = None
    with pytest.raises(UserError, match="does not start"):
        invoke_cli(*FLASH_XRP)


def test_an_output_directory_receives_the_same_files_as_a_board(create_board, tmp_path):
    pico = create_board(USER_FILES)
    invoke_cli(*FLASH_XRP)
    for name, data in USER_FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(data)
    invoke_cli(*FLASH_XRP, "--out", tmp_path, "--source")
    invoke_cli(*FLASH_XRP, "--out", tmp_path)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.relative_to(tmp_path).as_posix(): path.read_bytes() for path in files} == pico.fs.files


def test_an_invalid_output_directory_is_reported(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(UserError, match="cannot write to the folder"):
        invoke_cli(*FLASH_XRP, "--out", tmp_path / "file")
    with pytest.raises(UserError, match="not both"):
        invoke_cli(*FLASH_XRP, "--out", tmp_path, "--port", tmp_path / "port")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_robot_json_edits_are_preserved_in_any_unicode_encoding(create_board, encoding):
    edited = json.dumps(load_board("xrp-beta")).replace("155.0", "157.5").encode(encoding)
    pico = create_board({"robot.json": edited})
    invoke_cli(*FLASH_XRP)
    assert pico.fs.files["robot.json"] == edited


def test_a_boot_py_syntax_error_fails_the_flash_and_the_file_is_preserved(create_board):
    pico = create_board({"boot.py": b"def (\n"})
    with pytest.raises(UserError, match=r"boot\.py does not run"):
        invoke_cli(*FLASH_XRP)
    assert pico.fs.files["boot.py"] == BOOT_SECTION + b"def (\n"


def test_a_boot_py_that_never_returns_is_interrupted(create_board, monkeypatch):
    monkeypatch.setattr("trundle_tools.device.link._BOOT_TIMEOUT_S", 0.05)
    create_board({"boot.py": b"block()\n"})
    assert invoke_cli(*FLASH_XRP) == 0


def test_an_install_whose_stop_raises_can_be_reflashed(create_board):
    pico = create_board({"lib/trundle/__init__.py": b"def stop(): raise MemoryError"})
    with connect(None) as link:
        link.execute_code("import trundle")
    assert pico.soft_reset_count == 1
    assert invoke_cli(*FLASH_XRP) == 0


def test_a_symlink_to_the_firmware_source_is_rejected(tmp_path, monkeypatch):
    (tmp_path / "source").mkdir()
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib" / "trundle").symlink_to(tmp_path / "source")
    monkeypatch.setattr("trundle_tools.device.flash.FIRMWARE_PACKAGE_DIR", tmp_path / "source")
    with pytest.raises(UserError, match="own source"):
        invoke_cli(*FLASH_XRP, "--out", tmp_path)


def test_a_radio_pin_is_rejected_on_a_pico_w_but_not_on_a_pico(create_board, tmp_path):
    board_file = tmp_path / "mine.toml"
    board_file.write_text(read_board_text("pico-l298n") + "\n[battery]\npin = 29\ndivider = 3\n")
    pico_w = create_board(USER_FILES, machine="Raspberry Pi Pico W with RP2040")
    with pytest.raises(UserError, match=r"battery\.pin = 29 belongs to the radio of this .* W,"):
        invoke_cli("flash", "--board", str(board_file))
    assert pico_w.fs.change_count == 0
    create_board()
    assert invoke_cli("flash", "--board", str(board_file)) == 0


def test_a_program_is_installed_as_main_with_a_backup_and_persists_across_flashes(create_board, tmp_path):
    pico, program = create_board(), tmp_path / "course.py"
    invoke_cli(*FLASH_XRP)
    first, second = (f"import trundle\ntrundle.start().turn({angle_deg})  # °\n" for angle_deg in (1, 2))
    for text, encoding in ((first, "utf-8-sig"), (second, "utf-16"), (second, "utf-8")):
        program.write_text(text, encoding)
        invoke_cli(*FLASH_XRP, "--main", program)
    invoke_cli(*FLASH_XRP)
    main_files = {name: data.decode() for name, data in pico.fs.files.items() if "main.py" in name}
    assert main_files == {"main.py": second, "main.py.bak": first}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("import trundle\nif 1\n  pass\n", "course.py, line 2: SyntaxError"),
        ("match 1:\n  case 1: pass\n", "line 1: SyntaxError"),  # valid only in CPython
        ("robot.turn(90)\n", "must make for itself"),
        ("sim.press(22, 0.3)\n", "only the simulator has"),
        ("\nprint(\u201chi\u201d)\n", "line 2: invalid character"),
    ],
)
def test_an_invalid_program_is_rejected_before_any_write(create_board, tmp_path, text, message):
    pico = create_board(USER_FILES)
    (tmp_path / "course.py").write_text(text)
    with pytest.raises(UserError, match=message):
        invoke_cli(*FLASH_XRP, "--main", tmp_path / "course.py")
    assert pico.fs.files == USER_FILES


def test_an_imported_sibling_module_produces_a_warning(create_board, tmp_path, capsys):
    create_board()
    (tmp_path / "course.py").write_text("import time, lights\nfrom routes import COURSE\n")
    for name in ("lights", "routes", "unused"):
        (tmp_path / f"{name}.py").touch()
    invoke_cli(*FLASH_XRP, "--main", tmp_path / "course.py")
    assert re.findall(r"imports (\w+)", capsys.readouterr().err) == ["lights", "routes"]


def test_unmodified_source_beside_compiled_modules_is_not_backed_up(create_board):
    config = load_board("xrp-beta")
    pico = create_board(bundle.build_bundle(config) | bundle.build_bundle(config, compiled=False))
    invoke_cli(*FLASH_XRP)
    assert set(pico.fs.files) == {*bundle.build_bundle(config), MANIFEST_PATH}
