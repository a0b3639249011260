import contextlib
import dataclasses
import math
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from synthetic_logs import HEADER, SIGNATURE, make_segment, make_trundle_log
from trundle_tools.errors import UserError
from trundle_tools.logs import parse_log, read_log, reader

TRUNDLE_LOG = make_trundle_log(make_segment(100, 30))
ROWS = "0,0,0,0,1000,2000\n0.5,0.01,-0.002,0.1,1030,2020\n1,0.02,0,0.2,1060,2040\n"
COLUMN_NAMES = "time,x,y,heading,right,left"
GENERIC_LOG = f"{COLUMN_NAMES}\n{ROWS}"


def assert_logs_equal(log, expected):
    for field in dataclasses.fields(log):
        if field.name not in ("name", "line_numbers", "geometry", "comments"):
            np.testing.assert_array_equal(getattr(log, field.name), getattr(expected, field.name))
    assert (log.geometry and vars(log.geometry)) == (expected.geometry and vars(expected.geometry))


def test_a_plain_header_means_seconds_metres_radians_and_ground_truth():
    log = parse_log(GENERIC_LOG, "run")
    assert log.time_s.tolist() == [0, 0.5, 1]
    assert log.counts.tolist() == [[0, 0], [20, 30], [40, 60]]
    assert log.truth[1].tolist() == [10, -2, 0.1]
    assert log.odometry is None
    assert_logs_equal(parse_log(ROWS, "run", COLUMN_NAMES), log)


def test_trundle_log_poses_are_odometry_and_its_first_line_is_the_geometry():
    log = parse_log(make_trundle_log(make_segment(100, 30), truth=None), "run")
    assert log.odometry[-1, 2] == pytest.approx(math.radians(30), abs=0.01)
    assert len(log.find_truth_rows()) == 0
    assert (log.geometry.track_mm, log.geometry.counts_per_turn) == (155, 585)
    assert log.duty[0].tolist() == [0.5, 0.5]


def test_ground_truth_on_only_the_last_row_is_accepted():
    text = make_trundle_log(make_segment(100, 30), truth="last").rstrip()
    log = parse_log(text, "run")
    assert log.find_truth_rows().tolist() == [len(log.line_numbers) - 1]
    no_heading = parse_log(text.rpartition(",")[0], "run")
    assert no_heading.truth[-1, :2].tolist() == log.truth[-1, :2].tolist()
    assert not log.warnings + no_heading.warnings


def test_the_first_rows_deltas_are_not_motion():
    log = parse_log("9,a,7\n1,b,2\n3,c,4\n", "run", "right,skip,left", deltas=True)
    assert log.counts.tolist() == [[0, 0], [2, 1], [6, 4]]


def make_line_transform(transform):
    return lambda text: "".join(transform(line) + "\n" for line in text.splitlines())


FORMAT_VARIANTS = {
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "  "),
    "padding": lambda text: text.replace(",", " , "),
    "comma and tab": lambda text: text.replace(",", ",\t"),
    "semicolons, decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs, decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "quotes, decimal commas": make_line_transform(
        lambda line: '"' + line.replace(",", '"|"').replace(".", ",").replace("|", ",") + '"'
    ),
    "upper case": str.upper,
    "title": lambda text: "Kitchen, run 3, left and right squares\n\n" + text,
    "comments": lambda text: text.replace("\n", "\n# bumped, twice\n"),
    "blank rows": lambda text: text.replace("\n", "\n\n,,,\n"),
    "trailing commas": make_line_transform(lambda line: line + ",,"),
    "no last line break": str.rstrip,
    "minus signs": lambda text: text.replace(",-", ",−"),
    "REPL": lambda text: f"MicroPython v1.25\n>>> dump(1, 2)\n{text}>>> 2 + 2\n4\n>>> ",
    "REPL prompts on the rows": lambda text: f"\x1b[K>>> {text.rstrip()}>>> ",
}


@pytest.mark.parametrize("variant", FORMAT_VARIANTS)
@pytest.mark.parametrize(
    ("text", "columns"), [(TRUNDLE_LOG, None), (GENERIC_LOG, None), (ROWS, COLUMN_NAMES)], ids=["own", "plain", "bare"]
)
def test_format_variants_parse_identically(variant, text, columns):
    assert_logs_equal(parse_log(FORMAT_VARIANTS[variant](text), "run", columns), parse_log(text, "run", columns))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_common_encodings_are_decoded(tmp_path, encoding):
    (tmp_path / "run.csv").write_text("Essai numéro 2\n" + TRUNDLE_LOG, encoding)
    assert_logs_equal(read_log(tmp_path / "run.csv"), parse_log(TRUNDLE_LOG, "run"))


def test_header_units_are_applied_and_unknown_columns_are_reported():
    log = parse_log("Time (ms),Left Counts,Right Counts,Note\n0,0,0,go\n50,3,4,\n", "run")
    assert (log.time_s[1], log.counts[1].tolist()) == (0.05, [3, 4])
    assert log.warnings == ("run, line 1: ignored the unknown columns 'Note'",)


@pytest.mark.parametrize("ending", ["", ">>> "])
def test_truncated_last_line_is_dropped_with_a_warning(ending):
    last_line = "1.5,0.03,-0.001,0.3,1090,2060"
    for length in range(1, len(last_line)):
        log = parse_log(GENERIC_LOG + last_line[:length] + ending, "run")
        assert log.counts[-1].tolist() == [40, 60]
        assert log.warnings == ("run, line 5: dropped the last line, which is cut short",)


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        (GENERIC_LOG.replace("1030", "1o30"), None, "line 3: '1o30' in column 5 is not a number"),
        (GENERIC_LOG.replace("0.01", "nan"), None, "line 3: 'nan' in column 2 is not a number"),
        (GENERIC_LOG.replace("0.5,", "#REF!,"), None, "line 3: '#REF!' in column 1 is not a number"),
        (GENERIC_LOG.replace("1030", "1_030"), None, "line 3: '1_030' in column 5 is not a number"),
        (GENERIC_LOG.replace("1030", ""), None, "line 3: '' in column 5 is not a number"),
        (GENERIC_LOG.replace("2040", "oops"), None, "line 4: 'oops' in column 6 is not a number"),
        (GENERIC_LOG.replace("1030", "1e99"), None, "line 3: '1e99' in column 5 is too large"),
        (GENERIC_LOG.replace("1030", "10.5"), None, "line 3: '10.5' in column 5 is not a whole number"),
        (ROWS.replace("1000", "x"), COLUMN_NAMES, "line 1: 'x' in column 5 is not a number"),
        (GENERIC_LOG.replace("0.5,", "1.5,"), None, "line 4: time goes back, from 1.5 s to 1 s"),
        (GENERIC_LOG.replace(",2020", ""), None, "line 3: 5 values, but 6 columns"),
        (GENERIC_LOG.replace(".", ","), None, "line 3: 10 values, but 6 columns"),
        (GENERIC_LOG.replace(",", ";").replace("0.5", "0,5"), None, "line 3: '0.01' in column 2 is amb"),
        (GENERIC_LOG.replace("0.01", ""), None, "line 3: ground truth needs both x and y"),
        (GENERIC_LOG + GENERIC_LOG, None, "line 5: a second header"),
        (ROWS + GENERIC_LOG, None, "line 4: there are rows above this header"),
        (GENERIC_LOG + "The end\n", None, "line 5: 'The end' is not a row of numbers"),
        (ROWS, None, "line 1: no header names these columns"),
        (ROWS, "time,right,left", "line 1: 6 values, but 3 columns"),
        (GENERIC_LOG, "time,x,y,heading,left,right", "line 1: the header and --columns disagree"),
        (GENERIC_LOG.replace("right", "left"), None, "line 1: two columns are left_counts or left"),
        (GENERIC_LOG.replace("right", "rpm"), None, "line 1: left_counts or left needs a column right"),
        (TRUNDLE_LOG.replace("format=1", "format=2"), None, "line 1: this log is in format 2"),
        ("# trundle-log format=3\nall new\n", None, "line 1: this log is in format 3"),
        (TRUNDLE_LOG.replace("=155.0", "=wide"), None, "line 1: the trundle-log line needs track_mm="),
        (GENERIC_LOG + "1" * 20_000, None, "line 5: over the limit of 10,000 characters"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_invalid_or_ambiguous_input_is_rejected_with_file_and_line(text, columns, message):
    with pytest.raises(UserError, match=re.escape("run.csv, " + message)):
        parse_log(text, "run.csv", columns)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("", "run"), "run is not a log"),
        ((f"{SIGNATURE}\n{HEADER}\n", "run"), "a header but no rows"),
        ((TRUNDLE_LOG, "run", None, True), "leave out --deltas"),
        ((ROWS, "run", "time,lft"), "'lft' is not a column"),
        (("\n" * reader.MAX_LINES, "run"), "limit of 2,000,000 lines"),
    ],
)
def test_invalid_files_and_options_are_rejected(arguments, message):
    with pytest.raises(UserError, match=message):
        parse_log(*arguments)


@pytest.mark.parametrize("row", ["0,nan,nan", "NaN,NaN,NaN", "0,,", "0,None,None"])
def test_invalid_first_row_is_not_parsed_as_a_title(row):
    with pytest.raises(UserError, match=r"run, line 2: .* is not a number"):
        parse_log(f"Run 3, carpet, slow\n{row}\n0.2,5,5\n0.3,6,6\n", "run", "time,left,right")


def test_oversized_file_is_rejected_before_reading(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(reader.MAX_BYTES + 1)
    with pytest.raises(UserError, match="limit of 200 MB"):
        read_log(tmp_path / "huge.csv")


@given(st.integers(0, len(TRUNDLE_LOG)), st.integers(0, 40), st.text(',;\t"\n->#e. 1x', max_size=6))
def test_corrupt_log_is_parsed_or_raises_user_error(offset, deleted_count, noise):
    with contextlib.suppress(UserError):
        log = parse_log(TRUNDLE_LOG[:offset] + noise + TRUNDLE_LOG[offset + deleted_count :], "run")
        assert len(log.line_numbers) == len(log.truth) > 0
