import json
import re
import tomllib

import pytest

from driving import assert_near, compute_arc_end, make_board_config, run_trundle
from micropython32 import run_on_micropython
from trundle import _chips as chips
from trundle.config import SCHEMA, validate_config
from trundle.errors import ConfigError
from trundle_tools.boards import find_board_file, list_shipped_boards, load_board
from trundle_tools.errors import UserError
from trundle_tools.sim.machine_names import GENERIC_BUILDS, MachineNames
from trundle_tools.sim.simulation import Simulation
from trundle_tools.sim.world import World

INVALID_CASES = [
    ("xrp-beta", "geometry.trak_mm", 1, "geometry.trak_mm is not a known key: did you mean track_mm?"),
    ("xrp-beta", "left.invert", True, "did you mean invert_"),
    ("xrp-beta", "motors.rate_hz", 100, "move it under [control]"),
    ("xrp-beta", "geomtry", {}, "did you mean geometry?"),
    ("xrp-beta", "geometry.track_mm", None, "geometry.track_mm is missing: add a number from 30"),
    ("xrp-beta", "geometry.track_mm", 0.155, "metres? In millimetres that is 155"),
    ("xrp-beta", "geometry.track_mm", "155", "must be a number from 30 to 1500"),
    ("xrp-beta", "geometry.left_diameter_mm", 30, "differ by over 25%"),
    ("xrp-beta", "geometry.gear_ratio", 1, "make one count 15.7 mm"),
    ("xrp-beta", "left.pwm", 7.5, "left.pwm = 7.5 must be a whole number"),
    ("xrp-beta", "left.pwm", True, "left.pwm = True must be a whole number"),
    ("xrp-beta", "left.invert_motor", 1, "must be true or false"),
    ("xrp-beta", "left.driver", "l298", 'one of "pwm_dir", "pwm_two_dir", "two_pwm"'),
    ("xrp-beta", "left.dir", None, 'left.dir is missing: driver "pwm_dir" needs that pin'),
    ("xrp-beta", "left.in1", 0, "left.in1 is not a pin of driver"),
    ("xrp-beta", "right.dir", 4, "right.dir = 4 is already left.encoder_a: use another pin"),
    ("xrp-beta", "right.pwm", 23, "right.pwm = 23 shares PWM slice 3 and its duty with left.pwm"),
    ("xrp-beta", "right.pwm", 30, "does not exist on the rp2040"),
    ("xrp-beta", "left", 3, "left must be a [left] table"),
    ("xrp-beta", "format", 2, "upgrade Trundle"),
    ("xrp-v1", "right.in1", 42, "shares PWM slice 9"),
    ("xrp-v1", "encoders.backend", "irq", "GP30 and up"),
    ("esp32-tb6612", "left.pwm", 34, "left.pwm = 34 is input-only"),
    ("esp32-tb6612", "left.encoder_a", 6, "belongs to the flash memory"),
    ("esp32-tb6612", "motors.standby_pin", 3, "belongs to the serial REPL"),
    ("pico-l298n", "gyro", {"sda": 16}, "gyro.scl is missing"),
    ("pico-l298n", "gyro", True, "gyro must be a [gyro] table"),
    ("pico-l298n", "gyro", {"sda": 17, "scl": 16}, "are they exchanged?"),
    ("pico-l298n", "gyro", {"sda": 16, "scl": 19}, "not the pins of one I2C bus"),
    ("pico-l298n", "gyro", {"sda": 16, "scl": 17, "bus": 1}, "those pins are on bus 0"),
    ("pico-l298n", "gyro", {"sda": 4, "scl": 5}, "gyro.sda = 4 is already left.in2"),
    ("pico-l298n", "gyro", {"sda": 16, "scl": 17, "up": "+z"}, 'must be one of "x"'),
    ("esp32-tb6612", "gyro", {"sda": 34, "scl": 23}, "gyro.sda = 34 is input-only"),
    ("esp32-tb6612", "gyro", {"sda": 23, "scl": 23}, "gyro.scl = 23 is already gyro.sda"),
    ("pico-l298n", "battery", {}, "pin and divider, or an INA219's sda and scl"),
    ("pico-l298n", "battery", {"pin": 26}, "battery.divider is missing"),
    ("pico-l298n", "battery", {"pin": 26, "divider": 0.25}, "must be a number from 1 to 30"),
    ("pico-l298n", "battery", {"pin": 26, "divider": 3, "sda": 0}, "battery.sda is for an INA219"),
    ("pico-l298n", "battery", {"pin": 22, "divider": 3}, "use one of 26 to 29"),
    ("esp32-tb6612", "battery", {"pin": 14, "divider": 3}, "use one of 32 to 39"),
    ("xrp-v1", "battery", {"pin": 26, "divider": 3}, "use one of 40 to 47"),
    ("pico-l298n", "battery", {"sda": 16}, "battery.scl is missing"),
    ("xrp-beta", "left.dir", 25, "left.dir = 25 belongs to the radio of this board"),
    ("xrp-v1", "left.encoder_a", 26, "radio of this board, which takes GP26, 27, 28, 29"),
    ("inventor-2040-w", "motors.standby_pin", 23, "If it has no radio, delete the radio line"),
    ("nanoxrp", "battery", {"pin": 29, "divider": 3}, "or leave [battery] out"),
    ("nanoxrp", "gyro", {"sda": 24, "scl": 21}, "gyro.sda = 24 belongs to the radio"),
    ("xrp-beta", "right.gear_ratio", 50, "multiply right_diameter_mm by the left's over"),
    ("xrp-beta", "left.counts_per_motor_turn", 14, "both wheels share counts_per_motor_turn"),
    ("xrp-beta", "geometry.right_gear_ratio", 50, "both wheels share gear_ratio"),
    ("xrp-beta", "right.wheel_diameter_mm", 60, "set right_diameter_mm under [geometry]"),
    ("xrp-beta", "right.left_diameter_mm", 60, "set left_diameter_mm under [geometry]"),
]


def load_with_override(name, path, value):
    raw = tomllib.loads(find_board_file(name).read_text())
    *sections, key = path.split(".")
    table = raw.setdefault(sections[0], {}) if sections else raw
    table.pop(key) if value is None else table.update({key: value})
    return raw


@pytest.mark.parametrize(("name", "path", "value", "expected_message"), INVALID_CASES)
def test_an_invalid_value_is_reported_with_its_fix(name, path, value, expected_message):
    with pytest.raises(ConfigError, match=re.escape(expected_message)):
        validate_config(load_with_override(name, path, value))


@pytest.mark.slow
def test_micropython_reports_the_same_config_errors():
    configs_json = json.dumps([load_with_override(*case[:3]) for case in INVALID_CASES])
    lines = run_on_micropython(f"""
import json
from trundle import _chips as chips
from trundle.config import validate_config
for raw in json.loads({configs_json!r}):
    try:
        validate_config(raw)
    except ValueError as error:
        print(str(error).replace("\\n", " "))
""").splitlines()
    assert [case[3] for case, line in zip(INVALID_CASES, lines, strict=True) if case[3] not in line] == []


@pytest.mark.parametrize("name", list_shipped_boards())
def test_shipped_boards_cite_a_source_and_round_trip_through_json(name):
    config = load_board(name)
    assert config["name"] == name and "Source" in find_board_file(name).read_text()
    assert validate_config(json.loads(json.dumps(config))) == config


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_board_file_loads_in_any_common_encoding(tmp_path, encoding):
    text = "# Größe\n" + find_board_file("xrp-beta").read_text()
    (tmp_path / "mine.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_board(tmp_path / "mine.toml") == load_board("xrp-beta")


@pytest.mark.parametrize(
    ("machine", "chip"),
    [
        ("Generic ESP32 module with SPIRAM with ESP32", "esp32"),
        ("TinyPICO with ESP32-PICO-D4", "esp32"),
        ("ProS3 with ESP32-S3", "esp32s3"),
        ("LOLIN_C3_MINI with ESP32-C3FH4", "esp32c3"),
        ("Generic ESP32S2 module with ESP32S2", None),
        ("Raspberry Pi Pico2 with RP2350-RISCV", "rp2350a"),
    ],
)
def test_the_chip_is_identified_from_the_machine_name(machine, chip):
    assert next((name for name in chips.NAMES if chips.matches_machine(name, machine)), None) == chip


def test_unreadable_board_files_raise_user_error(tmp_path):
    (tmp_path / "bad.toml").write_text("chip = rp2040\n")
    for name, expected_message in (
        ("xrp_beta", "Did you mean xrp-beta"),
        (tmp_path / "bad.toml", "line 1"),
        (tmp_path, "cannot read"),
    ):
        with pytest.raises(UserError, match=expected_message):
            load_board(name)


def test_init_writes_a_copy_once(tmp_path):
    assert run_trundle("init", "--board", "pico-l298n", cwd=tmp_path).returncode == 0
    assert load_board(tmp_path / "robot.toml") == load_board("pico-l298n")
    second_run = run_trundle("init", cwd=tmp_path)
    assert second_run.returncode == 1 and "already exists" in second_run.stderr
    assert load_board(tmp_path / "robot.toml")["name"] == "pico-l298n"


def test_boards_lists_all_twelve():
    assert [line.split()[0] for line in run_trundle("boards").stdout.splitlines()] == list_shipped_boards()
    assert len(list_shipped_boards()) == 12


def test_the_manual_explains_every_key(pytestconfig):
    manual = (pytestconfig.rootpath / "docs" / "boards.md").read_text()
    assert [key for rules in SCHEMA.values() for key in rules if f"`{key}`" not in manual] == []


def test_init_does_not_write_toml_under_a_json_name(tmp_path):
    assert ".json" in run_trundle("init", "robot.json", cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())


def test_sensors_are_absent_unless_configured():
    config = validate_config(load_board("pico-l298n") | {"gyro": None})
    assert not {"gyro", "battery"} & config.keys()


def test_two_sensors_share_a_bus_only_on_the_same_pins():
    raw = load_board("esp32-tb6612") | {"gyro": {"sda": 16, "scl": 17}}
    assert validate_config(raw | {"battery": {"sda": 16, "scl": 17}})["battery"]["sda"] == 16
    assert validate_config(raw | {"battery": {"sda": 23, "scl": 14, "bus": 1}})["battery"]["bus"] == 1
    with pytest.raises(ConfigError, match="both on I2C bus 0"):
        validate_config(raw | {"battery": {"sda": 23, "scl": 14}})
    with pytest.raises(ConfigError, match="already gyro"):
        validate_config(raw | {"battery": {"sda": 16, "scl": 17, "bus": 1}})


@pytest.mark.parametrize(
    ("machine", "rejected_pins"),
    [
        ("Raspberry Pi Pico with RP2040", []),
        ("Raspberry Pi Pico2 with RP2350", []),
        ("Raspberry Pi Pico W with RP2040", [23, 24, 25, 29]),
        ("Raspberry Pi Pico 2 W with RP2350-RISCV", [23, 24, 25, 29]),
        ("SparkFun XRP Controller (Beta) with RP2040", [23, 24, 25, 29]),
        ("Cytron NanoXRP Controller with RP2040", [23, 24, 25, 29]),
        ("SparkFun XRP Controller with RP2350", [26, 27, 28, 29]),
    ],
)
def test_validation_rejects_only_the_radio_pins_of_the_running_board(machine, rejected_pins):
    for pin in range(14, 30):
        raw = load_with_override("pico-drv8833", "motors.standby_pin", pin)
        if pin in rejected_pins:
            with pytest.raises(ConfigError, match=f"= {pin} belongs to the radio of this "):
                validate_config(raw, machine_name=machine)
        else:
            validate_config(raw, machine_name=machine)


def test_a_pico_file_on_a_pico_w_does_not_start_on_the_radios_pin(monkeypatch, capsys):
    pico_w = "Raspberry Pi Pico W with RP2040"
    monkeypatch.setitem(GENERIC_BUILDS, "rp2040", MachineNames(pico_w, pico_w))
    with Simulation(make_board_config("pico-l298n", left={"encoder_a": 24})) as sim:
        assert "radio of this Raspberry Pi Pico W" in capsys.readouterr().out
        assert not sim.robot and not sim.chip.pwm_channels


@pytest.mark.parametrize(
    ("key", "left", "right"), [("gear_ratio", 50, 62), ("gear_ratio", 50, 40.5), ("counts_per_motor_turn", 28, 24)]
)
def test_a_scaled_diameter_compensates_for_unequal_gearing(key, left, right):
    config = make_board_config("pico-drv8833", geometry={key: left})
    world = World(config)
    world.right.counts_per_turn *= right / left
    world.right.gain_mm_s *= left / right if key == "gear_ratio" else 1
    config["geometry"]["right_diameter_mm"] *= left / right
    with Simulation(validate_config(config), world=world) as sim:
        sim.robot.straight(1000)
        sim.robot.arc(200, 90)
        assert_near(world.pose(), compute_arc_end((1000, 0, 0), 200, 90))


def test_a_psram_build_rejects_the_pins_that_it_reserves():
    config = load_board("waveshare-general-driver")
    validate_config(config, machine_name="Generic ESP32 module with ESP32")
    with pytest.raises(ConfigError, match=r"left\.in2 = 17 is already used by this board's PSRAM"):
        validate_config(config, machine_name="Generic ESP32 module with SPIRAM with ESP32")
