"""Logs from `print` output, and spreadsheet exports with unit and summary rows."""

import pytest
from pytest import approx

from synthetic_logs import run_replay
from trundle_tools.errors import UserError
from trundle_tools.logs import parse_log

COUNTS = [[0, 0], [40, -30], [80, -60], [120, -90], [160, -120]]


def format_rows(template, rows=COUNTS):
    lines = (template.replace("<t>", str(100 * i)) for i in range(len(rows)))
    return "".join(
        line.replace("<l>", str(left)).replace("<r>", str(right)) + "\n"
        for line, (left, right) in zip(lines, rows, strict=True)
    )


COLUMNS_BY_TEMPLATE = {
    "left:<l>,right:<r>": None,
    "right=<r> left=<l> ms=<t>": None,
    "L: <l> | R: <r>": None,
    "Left ticks = <l>, Right ticks = <r>, mode = run": None,
    "Encoders: left=<l>\tright=<r>": None,
    "t=<t>ms left=<l> ticks right=<r> ticks": None,
    "{'left': <l>, 'right': <r>}": None,
    '{"millis":<t>,"encL":<l>,"encR":<r>}': None,
    "Counts(left=<l>, right=<r>)": None,
    ">left:<l>\n>right:<r>": None,
    "12:00:00.<t> -> left=<l> right=<r>": None,
    "PWM: left=9 right=9\nTicks: left=<l> right=<r>": None,
    "{'speed': {'left': 9, 'right': 9}, 'counts': {'left': <l>, 'right': <r>}}": None,
    "enc: <l>,<r>": "left,right",
    "enc: <l>, <r>": "left,right",
    "a=<l> b=<r>": "left=a,right=b",
    "<t> a=<l> b=<r>": "time_ms,left,right",
    "(<l>, <r>)": None,
    "[<r>, <l>]": "right,left",
    "<t> (<l>, <r>)": "time_ms,left,right",
    "('go on', <t>, (<l>, <r>))": "skip,time_ms,left,right",
    "M <t> <l> a a <r> a a": "skip,time_ms,left,skip,skip,right,skip,skip",
    "left,<l>,right,<r>": "skip,left,skip,right",
    "left: <l> right: <r>": "skip,left,skip,right",
    "total <l> <r>": "skip,left,right",
}


@pytest.mark.parametrize("wrapper", ["{}", "MicroPython v1.25\n>>> go(1, left=2, right=3)\n{}>>> "])
@pytest.mark.parametrize("template", COLUMNS_BY_TEMPLATE)
def test_print_formats_are_parsed(template, wrapper):
    log = parse_log(wrapper.format(format_rows(template)), "run", COLUMNS_BY_TEMPLATE[template])
    assert log.counts.tolist() == COUNTS
    assert "<t>" not in template or log.time_s[-1] - log.time_s[0] == approx(0.4)


@pytest.mark.parametrize(
    "ending",
    [
        "KeyboardInterrupt: \nMicroPython v1.25.0 on 2025-04-15; Pico W\n>>> ",
        "OSError: [Errno 5] EIO\n",
        "    wheels(left=9, right=9)\nValueError: left=9 is not in (0, 1)\n",
    ],
    ids=["Ctrl-C", "an error", "with source"],
)
@pytest.mark.parametrize("template", COLUMNS_BY_TEMPLATE)
def test_trailing_traceback_is_ignored(template, ending):
    traceback = 'Traceback (most recent call last):\n  File "<stdin>", line 9, in <module>\n'
    log = parse_log(format_rows(template) + traceback + ending, "run", COLUMNS_BY_TEMPLATE[template])
    assert log.counts.tolist() == COUNTS


@pytest.mark.parametrize("template", ["left=<l> right=<r>", "(<l>, <r>)", "M <l> a a <r>"])
def test_truncated_last_printed_line_is_dropped_with_a_warning(template):
    text = format_rows(template, [[left + 9000, right - 9000] for left, right in COUNTS])
    columns = "skip,left,skip,skip,right" if template[0] == "M" else None
    for truncated_count in range(2, len(text.splitlines()[-1]) - 5):
        log = parse_log(text[:-truncated_count], "run", columns)
        assert log.counts.tolist() == COUNTS[:-1] and "cut short" in " ".join(log.warnings)


@pytest.mark.parametrize(
    ("first_line", "template", "expects_warning"),
    [
        ("LEFT:0,RIGHT:0", "left:<l>,right:<r>", True),
        ("0, 0)", "(<l>, <r>)", True),
        ("Robot 2 is ready", "left:<l>,right:<r>", False),
        (">>> go(1, 2)", "(<l>, <r>)", False),
    ],
)
def test_corrupt_first_row_is_skipped_with_a_warning(first_line, template, expects_warning):
    log = parse_log(f"{first_line}\n{format_rows(template)}", "run")
    assert log.counts.tolist() == COUNTS
    assert any("line 1: left out" in warning for warning in log.warnings) == expects_warning


def test_long_printed_log_is_parsed():
    rows = [[i, -i] for i in range(3000)]
    assert parse_log(format_rows("left=<l> right=<r>", rows), "run").counts.tolist() == rows


def test_unlabelled_pairs_default_to_left_and_right_with_a_warning(saved):
    end_pose, stderr = run_replay(saved("Starting up\n(0, 0)\n(40, 40)\n(80, 80)\n"))
    assert end_pose[0] == approx(25.8, abs=0.05) and "warning" in stderr and "left and right" in stderr
    for header in ("right left", "('R', 'L')"):
        log = parse_log(f"{header}\n{format_rows('(<r>, <l>)')}", "run")
        assert log.counts.tolist() == COUNTS and not log.warnings


def test_header_is_found_above_mostly_non_numeric_rows():
    log = parse_log("a,b,c,encL,encR\n" + format_rows("on,up,ok,<l>,<r>"), "run")
    assert log.counts.tolist() == COUNTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (format_rows("left=<l> right=<r>").replace("=80", "=8o"), "line 3: '8o' in column 1"),
        (format_rows("left=<l> right=<r>").replace("left=80", ""), "line 3: '' in column 1"),
        (format_rows("left=<l> right=<r>").replace("-30\n", "-30 "), "line 2: a name comes twice"),
        (format_rows("a=<l> b=<r>"), "cannot tell which columns are the wheels"),
        (format_rows("Speed: left=<l> right=<r>"), "cannot tell which .* 'Speed/left'"),
        (format_rows("(<t>, <l>, <r>)"), "no header names these columns"),
        (format_rows("(<l>, <r>)").replace("-60)", "-6"), "line 3: 1 values"),
        ("t,left,right\ns,in,in\n0,0,0\n", "line 2: the unit 'in' of column 2 is not one"),
        ("t,left_m,right_m\ns,mm,mm\n0,0,0\n", "line 2: the unit 'mm' of column 2 disagrees"),
        ('left_mm,right_mm\n0,0\n600,600\n"1,200","1,200"\n', "line 4: '1,200' seems to mark"),
        ("left_mm;right_mm\n900;900\n1.100;1.100\n", "line 3: '1.100' seems to mark thousands"),
        ("left\tright\n0\t0\n500\t500\n1,000\t1,000\n", "line 4: '1,000' seems to mark thousands"),
    ],
    ids=lambda value: value[-30:],
)
def test_ambiguous_input_is_rejected(text, message):
    with pytest.raises(UserError, match=message):
        parse_log(text, "run")


@pytest.mark.parametrize(
    ("text", "expects_warning"),
    [
        ("left_mm;right_mm\n0;0\n21,200;21,200\n", True),
        ("left_mm;right_mm\n0,000;0,000\n21,200;21,200\n", False),
        ("time;left_mm;right_mm\n0;0;0\n0,5;21,200;21,200\n", False),
        ("left_m,right_m\n1.125,1.125\n21.200,21.200\n", False),
    ],
)
def test_three_decimals_produce_a_warning_unless_another_number_disambiguates(text, expects_warning):
    assert any("may mark thousands" in warning for warning in parse_log(text, "run").warnings) == expects_warning


@pytest.mark.parametrize(
    ("header_lines", "columns"),
    [
        ("time_ms,left_cm,right_cm,true_x_mm,true_y_mm\n-,-,-,-,-", None),
        ("time,left,right,x,y\nms,cm,cm,mm,mm", None),
        ("Time,Left distance,Right distance,x,y\n[ms],[cm],[cm],[mm],[mm]", None),
        ("time_ms,left,right,true_x_mm,y\n,(cm),(cm),,(mm)", None),
        ("a,b,c,d,e\nms,cm,cm,mm,mm", "time,left,right,x,y"),
        ("a,b,c,d,e\nms,cm,cm,mm,mm", "time=a,left=b,right=c,x=d,y=e"),
        ("ms,cm,cm,mm,mm\ntime,left,right,x,y", None),
        ("# Units: ms, cm, cm, mm, mm\ntime,left,right,x,y", None),
        ("time,left,right,x,y\n# units: ms, cm, cm, mm, mm", None),
    ],
)
def test_a_units_row_sets_the_units(header_lines, columns):
    log = parse_log(f"{header_lines}\n0,0,0,0,0\n500,4,5,45,1\n", "run", columns)
    actual = [log.time_s[1], *log.travel_mm[1], *log.truth[1, :2]]
    assert actual == [0.5, 40, 50, 45, 1] and not log.warnings


@pytest.mark.parametrize("title", ["s,rev,rev", "clock,encoder,encoder"])
def test_unknown_units_above_the_header_are_ignored_with_a_warning(title):
    log = parse_log(f"{title}\ntime,left,right\n" + format_rows("<t>,<l>,<r>"), "run")
    assert log.counts.tolist() == COUNTS and "line 1: the unit" in log.warnings[0]


@pytest.mark.parametrize(
    ("header", "template", "summary_rows"),
    [
        ("time_ms,left,right", "<t>,<l>,<r>", "Total,400,-300\nAverage,80,-60"),
        ("time_ms,left,right", "<t>,<l>,<r>", ",400,-300"),
        ("skip,left,right", "ok,<l>,<r>", '"TOTALS:",160,-120'),
        ("skip,left,right", "ok,<l>,<r>", "Max,160,0\nMin,0,-120"),
        ("left,right,skip", "<l>,<r>,", "160,-120,total"),
    ],
)
def test_summary_row_is_skipped_with_a_warning(header, template, summary_rows):
    log = parse_log(f"{format_rows(template)}{summary_rows}\n", "run", header)
    assert log.counts.tolist() == COUNTS and "line 6: left out" in log.warnings[0]


def test_row_with_its_own_timestamp_is_not_a_summary():
    log = parse_log(format_rows("<t>,<l>,<r>") + "500,400,-300\n", "run", "time_ms,left,right")
    assert log.counts[-1].tolist() == [400, -300] and not log.warnings


@pytest.mark.parametrize(
    ("text", "line_number", "expected_total"),
    [
        ("left,right\n0,0\n" + "100,100\n" * 4 + "400,400\n", 7, 800),
        ("left,right\n" + "10,10\n" * 100 + "1000,1000\n10,10\n", 102, 2000),
        ("left,right\n" + "10,10\n" * 100 + "10,10\n10,10\n1000,1000\n", 104, 2010),
        ("time_ms,left,right\n" + format_rows("<t>,<l>,<r>") + "1000,400,-300\n", 7, 800),
    ],
    ids=["last", "then an average", "after averages", "timed"],
)
def test_unlabelled_row_equal_to_the_sum_is_kept_with_a_warning(text, line_number, expected_total):
    log = parse_log(text, "run", deltas=True)
    (warning,) = log.warnings
    assert log.counts[-1, 0] == expected_total and f"line {line_number}:" in warning and "delete it" in warning


UNIT_TEMPLATES = [
    "left: <l> {0}, right: <r> {0}",
    "Left=<l> {0}  Right=<r> {0}",
    "left: <l> ({0}) | right: <r> ({0})",
    "left: <l> {0}\nright: <r> {0}",
]


@pytest.mark.parametrize("template", UNIT_TEMPLATES)
@pytest.mark.parametrize(
    ("unit", "field", "expected_total"),
    [
        ("degrees", "wheel_rad", 2.7925),
        ("°", "wheel_rad", 2.7925),
        ("inches", "travel_mm", 4064),
        ("centimetres", "travel_mm", 1600),
        ("pulses", "counts", 160),
    ],
)
def test_printed_unit_is_applied(template, unit, field, expected_total):
    log = parse_log(format_rows(template.format(unit)), "run")
    assert getattr(log, field)[-1, 0] == approx(expected_total, rel=1e-4) and not log.warnings


@pytest.mark.parametrize("template", UNIT_TEMPLATES)
@pytest.mark.parametrize("word", ["mm/s", "rpm", "in", "rev", "%", "ticks/s", "mm per second"])
def test_unsupported_unit_after_a_wheel_value_is_rejected(template, word):
    with pytest.raises(UserError):
        parse_log(format_rows(template.format(word)), "run")


@pytest.mark.parametrize("name", ["{} (in)", "{}_in", "{} encoder [in]"])
def test_ambiguous_unit_in_requires_explicit_columns(name):
    left, right = name.format("left"), name.format("right")
    text = f"time_ms,{left},{right}\n0,0,0\n100,10,10\n"
    with pytest.raises(UserError, match="left_inches="):
        parse_log(text, "run")
    log = parse_log(text, "run", f"left_inches={left},right_inches={right}")
    assert log.travel_mm[-1].tolist() == [254, 254]


@pytest.mark.parametrize(("unit", "field"), [("in mm", "travel_mm"), ("in ticks", "counts"), ("(°)", "wheel_rad")])
def test_alternative_unit_spellings_are_recognised(unit, field):
    assert getattr(parse_log(f"left {unit},right {unit}\n0,0\n50,50\n", "run"), field).any()
