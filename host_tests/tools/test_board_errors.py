"""A board file error is reported with its line and its fix."""

import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trundle_tools.boards import load_board, read_board_text
from trundle_tools.errors import UserError

TOML = read_board_text("pico-drv8833")
JSON = json.dumps(load_board("pico-drv8833"), indent=1)
MISTYPED_VALUES = [
    ("invert_motor", "True", "true"),
    ("track_mm", "110,5", "110.5"),
    ("track_mm", "110mm", "110"),
    ("gear_ratio", "1:50", "50"),
    ("gear_ratio", "51.45:1", "51.45"),
]


@pytest.fixture(scope="module")
def board_loader(tmp_path_factory):
    directory = tmp_path_factory.mktemp("boards")

    def load_text(text, file_type="toml"):
        (directory / f"robot.{file_type}").write_text(text, "utf-8")
        return load_board(directory / f"robot.{file_type}")

    return load_text


def get_load_error(board_loader, text, file_type="toml"):
    with pytest.raises(UserError) as error_info:
        board_loader(text, file_type)
    return str(error_info.value)


def find_line_number(text, prefix):
    return next(line_number for line_number, line in enumerate(text.split("\n"), 1) if line.strip().startswith(prefix))


def replace_line(text, prefix, line):
    lines = text.split("\n")
    lines[find_line_number(text, prefix) - 1] = line
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("file_type", "text", "prefix_format"), [("toml", TOML, "{} = "), ("json", JSON, '"{}": ')], ids=["toml", "json"]
)
@pytest.mark.parametrize(("key", "typed", "corrected"), MISTYPED_VALUES)
def test_the_suggested_correction_of_a_mistyped_value_loads(
    board_loader, file_type, text, prefix_format, key, typed, corrected
):
    prefix = prefix_format.format(key)
    suffix = "," * text.split("\n")[find_line_number(text, prefix) - 1].endswith(",")
    message = get_load_error(board_loader, replace_line(text, prefix, prefix + typed + suffix), file_type)
    assert f"line {find_line_number(text, prefix)}: {prefix}{typed}" in message
    assert re.search(r"Write: (.*)$", message)[1] == prefix + corrected
    board_loader(replace_line(text, prefix, prefix + corrected + suffix), file_type)


@pytest.mark.parametrize(
    ("line", "advice"),
    [("track_mm = 1,100", "track_mm = 1100  or  track_mm = 1.1"), ("track_mm = 5000.0", "from 30 to 1500")],
)
def test_ambiguous_and_out_of_range_values_report_their_line(board_loader, line, advice):
    message = get_load_error(board_loader, replace_line(TOML, "track_mm", line))
    assert f"line {find_line_number(TOML, 'track_mm')}: " in message and message.endswith(advice)


@pytest.mark.parametrize("anchor", ["[left]", "[right]", "[motors]", "format", "backend"])
def test_a_dotted_key_in_any_section_reports_the_line_to_change(board_loader, anchor):
    lines = TOML.split("\n")
    lines.insert(find_line_number(TOML, anchor), "left.invert_motor = true")
    text = "\n".join(lines)
    message = get_load_error(board_loader, text)
    assert f"line {find_line_number(text, 'left.invert_motor')}" in message
    assert f"line {find_line_number(text, 'invert_motor')}, under [left], to: invert_motor = true" in message


@pytest.mark.parametrize(
    ("pasted", "advice"),
    [
        ("left.invert_motor = true and left.invert_encoder = true", "to: invert_encoder = true"),
        ("motors.pwm_hz = 1000", f"on line {find_line_number(TOML, '[motors]')}, add: pwm_hz = 1000"),
        ("control.rate_hz = 100", "add a line [control], and under it: rate_hz = 100"),
        ("invert_motor = true", "under [left] or [right], in place of"),
    ],
)
def test_an_appended_setting_reports_its_correct_section(board_loader, pasted, advice):
    message = get_load_error(board_loader, TOML + pasted)
    assert f"line {TOML.count(chr(10)) + 1}: " in message and advice in message


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("track_mm: 110", "column 9: Expected '=' after a key in a key/value pair"),
        ("track_mm =", "column 11: Invalid value"),
        ("track_mm = 11 cm", "column 15: Expected newline or end of document after a statement"),
        ("track_mm = 1:50", "column 13: Expected newline or end of document after a statement"),
    ],
)
def test_a_syntax_error_without_a_safe_hint_has_the_parsers_position(board_loader, line, message):
    error = get_load_error(board_loader, replace_line(TOML, "track_mm", line))
    assert error.endswith(f"line {find_line_number(TOML, 'track_mm')}: {line}\n    {message}")


def test_json_rejects_a_key_repeated_with_another_value(board_loader):
    error = get_load_error(board_loader, JSON.replace("110.0,", '110.0, "track_mm": 120,'), "json")
    assert f"line {find_line_number(JSON, chr(34) + 'track_mm')}: " in error
    assert "geometry.track_mm is already set" in error


def test_json_may_repeat_a_key_with_the_same_value(board_loader):
    assert board_loader(JSON.replace("110.0,", '110.0, "track_mm": 110,'), "json") == board_loader(TOML)


@settings(max_examples=60)
@given(st.booleans(), st.floats(0, 1), st.integers(0, 9), st.text("[]{}\"'=:,.#\n\\ 09e-x", max_size=5))
def test_a_corrupted_file_loads_or_raises_user_error(
    board_loader, is_json, position_ratio, deleted_count, inserted_text
):
    text = JSON if is_json else TOML
    offset = int(position_ratio * len(text))
    try:
        config = board_loader(
            text[:offset] + inserted_text + text[offset + deleted_count :], "json" if is_json else "toml"
        )
    except UserError as error:
        assert len(str(error).splitlines()) > 1
    else:
        assert config["chip"] == "rp2040"


def make_board_text(diameter_mm, counts):
    text = re.sub(r"diameter_mm = \S+", f"diameter_mm = {diameter_mm}", TOML)
    text = replace_line(text, "counts_per_motor_turn", f"counts_per_motor_turn = {counts}")
    return replace_line(text, "gear_ratio", "")


@pytest.mark.parametrize(("diameter_mm", "counts"), [(65, 80), (165, 90)])
def test_a_coarse_encoder_is_accepted(board_loader, diameter_mm, counts):
    assert board_loader(make_board_text(diameter_mm, counts))["geometry"]["counts_per_motor_turn"] == counts


def test_an_encoder_below_the_minimum_resolution_is_rejected(board_loader):
    assert re.search(r"one count 6.48 mm.*too coarse", get_load_error(board_loader, make_board_text(165, 80)))


def test_a_missing_encoder_b_error_explains_why_two_channels_are_needed(board_loader):
    message = get_load_error(board_loader, replace_line(TOML, "encoder_b", ""))
    assert re.search(r"left.encoder_b is missing.*Two channels.*forwards from backwards", message)


def test_an_unclosed_value_reports_the_last_line(board_loader):
    with pytest.raises(UserError, match="line 2 or above: "):
        board_loader('chip = "rp2040"\nx = [1,\n\n')


def test_an_invisible_character_is_shown(board_loader):
    with pytest.raises(UserError, match=r"line 1: format\\xa0= 1"):
        board_loader("format\xa0= 1\n")
