"""Third-party logs: column names, units, counter wraps and resets."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from synthetic_logs import COUNT_MM, format_table, run_replay, run_trundle
from trundle.core.geometry import Geometry
from trundle_tools.errors import UserError
from trundle_tools.logs import parse_log
from trundle_tools.logs.jumps import reject_jumps
from trundle_tools.logs.replay import replay_log
from trundle_tools.logs.tables.names import infer_column

XRP_GEOMETRY = Geometry(60, 60, 155, 585)
COUNTER_RANGES = {"u16": (0, 2**16), "i16": (-(2**15), 2**16), "u32": (0, 2**32), "i32": (-(2**31), 2**32)}


def format_wheel_log(left, right=None, timed=False):
    columns = [left, left if right is None else right]
    if timed:
        return format_table("time,left,right", [row / 10 for row in range(len(left))], *columns)
    return format_table("left,right", *columns)


def parse_and_validate(text, *options):
    log = parse_log(text, "run", *options).convert_to_counts(XRP_GEOMETRY)
    reject_jumps(log, XRP_GEOMETRY)
    return log


STEPS = np.arange(7)
COUNTS = 50 * STEPS
SERIAL_MONITOR_LOG = "".join(f"12:00:00.{i}00 -> {50 * i},{50 * i}\n" for i in STEPS)
SPARSE_LOG = "".join(f"0.{i},{50 * i},\n0.{i}01,,{50 * i}\n" for i in STEPS)
METRES = np.round(COUNTS * COUNT_MM / 1000, 7)


@pytest.mark.parametrize(
    ("text", "flags", "expected_text"),
    [
        (format_wheel_log((65400 + COUNTS) % 2**16, 1000 + COUNTS), "", "16-bit counter wraps at line 5"),
        (format_wheel_log((32600 + COUNTS).astype(np.int16), COUNTS, True), "", "wraps at line 6"),
        (format_table("stamp,left_ticks,right_ticks", STEPS / 10, COUNTS, COUNTS), "", "as left counts"),
        (format_table("time,left,right", 17 * 10**17 + STEPS * 10**8, COUNTS, COUNTS), "", "nanoseconds"),
        (format_table("left (meters),right (meters)", METRES, METRES), "", "left travel in m"),
        ("__time,/left/data,/right/data\n" + SPARSE_LOG, "", "one wheel each"),
        (SERIAL_MONITOR_LOG, "--columns time,left,right", ""),
        (SERIAL_MONITOR_LOG, "--columns left,right", ""),
    ],
    ids=["u16", "i16", "ticks", "nanoseconds", "metres", "sparse", "monitor", "unnamed clock"],
)
def test_short_logs_in_common_formats_replay_without_warnings(saved, text, flags, expected_text):
    end_pose, stderr = run_replay(saved(text), flags)
    assert end_pose == approx([96.66, 0, 0], abs=0.005)
    assert expected_text in stderr and "warning" not in stderr


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("counter", COUNTER_RANGES)
@settings(max_examples=50)
@given(st.data(), st.booleans())
def test_counters_unwrap_from_any_start_in_either_direction(counter, data, timed):
    low, modulus = COUNTER_RANGES[counter]
    row_count, totals, readings = data.draw(st.integers(1, 30)), [], []
    for _ in range(2):
        counts_per_row = data.draw(st.integers(-800, 800) if row_count < 6 else st.integers(-12_000, 12_000))
        jitter = np.random.default_rng(abs(counts_per_row)).integers(-20, 21, row_count)
        total = np.r_[0, np.cumsum(counts_per_row + jitter)]
        # Start at any value, or at a value that guarantees a wrap.
        start = data.draw(st.integers(0, modulus - 1) | st.sampled_from(sorted(-total)))
        totals.append(total)
        readings.append((total + start) % modulus + low)
    log = parse_and_validate(format_wheel_log(*readings, timed))
    assert log.counts.T.tolist() == np.array(totals).tolist()
    has_wrapped = (np.diff(readings) != np.diff(totals)).any()
    assert ["unwrapped" in note for note in log.notes] == [True] * int(has_wrapped)


@pytest.mark.parametrize("counter", COUNTER_RANGES)
def test_a_wheel_may_dither_across_the_wrap(counter):
    low, modulus = COUNTER_RANGES[counter]
    total = np.array([0, -1, 0, -1, -1, 0, 1, -2])
    assert parse_and_validate(format_wheel_log(total % modulus + low)).counts[:, 0].tolist() == total.tolist()


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(
    "counts",
    [
        [0, 40000],
        [0, 40000, 0],
        [0, 20000, 60000],
        [0, 3000, 45000, 48000],
        [0, 3000, 3378, 3000, 0, 10],
        [0, 1, 0, 1, 0, 300, 301, 300],
        [100, 50, 0, -50, -100],
        [0, *[0] * 50, 3000, *[3000] * 50, 6000],
    ],
    ids=str,
)
def test_plausible_long_steps_are_not_unwrapped(counts, timed):
    log = parse_and_validate(format_wheel_log(counts, timed=timed))
    assert (log.counts[:, 0] + counts[0]).tolist() == counts
    assert not log.notes


def test_a_table_of_moves_may_have_a_long_straight_among_small_turns():
    log = parse_log(format_wheel_log([0, -60, -120, -180, 5820], [0, 60, 120, 180, 6180]), "run")
    assert "line 6" in reject_jumps(log, XRP_GEOMETRY)[0]


def test_millimetres_with_thousands_separators_produce_a_warning():
    log = parse_log("left_mm;right_mm\n1.000;1.000\n1.050;1.050\n", "run")
    assert "mark thousands" in log.warnings[0]


def test_step_that_may_be_motion_or_a_wrap_produces_a_note():
    assert "could also be a wrap of the 16-bit" in parse_and_validate(format_wheel_log([0, 60000])).notes[0]


def test_a_gap_in_time_explains_a_long_step_but_may_hide_a_wrap():
    times = [0, 0.1, 0.2, 80.2, 80.3]
    counts = np.array([0, 50, 100, 40100, 40150])
    assert parse_and_validate(format_table("time,left,right", times, counts, counts)).counts[-1, 0] == 40150
    counts = (counts + 65500) % 2**16
    assert "line 5: the gap" in parse_and_validate(format_table("time,left,right", times, counts, counts)).notes[1]


def test_long_step_after_a_stalled_counter_is_accepted():
    counts = [0, 50, 100, *[100] * 40, 2150, 2200, 2250]
    for timed in (False, True):
        assert parse_and_validate(format_wheel_log(counts, timed=timed)).counts[-1, 0] == 2250


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("count_before_reset", [400, 9100, -9100, 40_000, 65_000, 5_000_000, 2**32 - 9000])
def test_reset_is_rejected_with_its_line_number(count_before_reset, timed):
    counts = [count_before_reset - 100, count_before_reset - 50, count_before_reset, 0, 50, 100]
    with pytest.raises(UserError, match=r"line 5: .* probably reset") as exception_info:
        parse_and_validate(format_wheel_log(counts, timed=timed))
    assert "--deltas" not in str(exception_info.value)


def test_reset_is_rejected_after_standstill_in_travel_columns_and_in_sparse_rows(saved):
    counts = [9000, 9050, 9100, *[9100] * 300, 0, 0, 50]
    with pytest.raises(UserError, match=r"line 305: .* probably reset"):
        run_trundle("replay", saved(format_wheel_log(counts, timed=True)))
    with pytest.raises(UserError, match=r"line 5: .* probably reset"):
        parse_and_validate(format_table("left_m,right_m", *[[3, 3.02, 3.04, 0, 0.02]] * 2))
    rows = "".join(f"{i},{count},\n{i}.5,,{count}\n" for i, count in enumerate([900, 950, 1000, 0, 50]))
    with pytest.raises(UserError, match=r"line 8: .* probably reset"):
        parse_and_validate("time,left,right\n" + rows)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize(
    "right", [[0, 50, 100, 20150, 20200], [0, 50, 100, 7150, 200], [4100, 4150, 4200, -9000, -8950]]
)
def test_jump_that_is_not_a_reset_is_rejected(right, timed):
    with pytest.raises(UserError, match=r"line 5: the right wheel jumps .* no wrap"):
        parse_and_validate(format_wheel_log([0, 50, 100, 150, 200], right, timed))


@pytest.mark.parametrize(
    "header",
    [
        "timestamp,left_ticks,right_ticks",
        "Time [s],Encoder L,Encoder R",
        "t,encL,encR",
        "seconds,leftCount,rightCount",
        "elapsed,lwheel,rwheel",
        "stamp,field.left_ticks,field.right_ticks",
        "__time,/bot/left_ticks/data,/bot/right_ticks/data",
        "__time,/bot/encoders/left,/bot/encoders/right",
        "# time_s,L,R",
    ],
)
def test_common_column_names_are_inferred_and_reported(header):
    log = parse_log(f"Run 4\n{header}\n0,10,20\n0.5,13,24\n", "run")
    assert (log.time_s.tolist(), log.counts[1].tolist()) == ([0, 0.5], [3, 4])
    assert f"{header.split(',')[1]!r} as left counts" in log.notes[0]


@pytest.mark.parametrize(
    "name",
    [
        *("left_speed", "left_ticks_per_s", "left_m/s", "left_pwm", "left_motor", "left_delta"),
        *("left_distance", "/sonar/left/data", "/wheel_vel/left", "left_right", "dt", "time_left"),
    ],
)
def test_unrelated_column_names_are_not_inferred(name):
    assert infer_column(name) is None


def test_rostopic_export_is_parsed():
    header = "%time,field.header.seq,field.header.stamp,field.header.frame_id,field.right,field.left"
    rows = "".join(f"170000000{i}000000000,{i},0,base_link,{2 * i}.0,{i}.0\n" for i in range(3))
    log = parse_log(f"{header}\n{rows}", "run")
    assert np.diff(log.time_s) == approx([1, 1]) and log.counts[-1].tolist() == [2, 4]


@pytest.mark.parametrize(
    "header", ["t,enc1,enc2,c,d", "t,front_left_ticks,front_right_ticks,rear_left_ticks,rear_right_ticks"]
)
def test_ambiguous_header_is_quoted_and_columns_can_be_selected_by_name(header):
    text, (_, first, second, *_) = f"{header}\n0,0,0,0,0\n1,2,3,4,5\n", header.split(",")
    with pytest.raises(UserError, match=f"line 1: .*'{first}', '{second}'.* left=NAME,right=NAME"):
        parse_log(text, "run")
    log = parse_log(text, "run", f"left={second},right={first}")
    assert (log.time_s[1], log.counts[1].tolist()) == (1, [3, 2])
    log = parse_log(text, "run", f"left_cm={first}, right_m={second}, time_ms=t")
    assert (log.time_s[1], log.travel_mm[1].tolist()) == (0.001, [20, 3000])
    with pytest.raises(UserError, match="no columns are called 'enc9'"):
        parse_log(text, "run", f"left={first},right=enc9")


def test_positional_columns_override_inferred_columns_with_a_warning():
    log = parse_log("stamp,left_ticks,right_ticks\n0,0,0\n1,2,3\n", "run", "time,right,left")
    assert log.counts[1].tolist() == [3, 2] and "'left_ticks' suggests" in log.warnings[0]


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("millis", "1000 1250"),
        ("time (µs)", "0 250000"),
        ("stamp_ns", "0 250000000"),
        ("time", "1700000000000 1700000000250"),
        ("time", "1700000000000000 1700000000250000"),
        ("time", "1700000000000000000 1700000000250000000"),
        ("time", "9:59:59.9 10:00:00.15"),
        ("time", "23:59:59.900 00:00:00.150"),
        ("time", "11:59:59.9PM 12:00:00.15AM"),
        ("time", "59:58.9 59:59.15"),
        ("datetime", "2024-12-31T23:59:59.9Z 2025-01-01T01:00:00.15+01:00"),
    ],
)
def test_time_in_any_unit_is_converted_to_seconds(name, times):
    log = parse_log(format_table(f"{name},left,right", times.split(), [0, 1], [0, 1]), "run")
    assert np.diff(log.time_s) == approx([0.25], abs=1e-6)


def test_ambiguous_times_are_seconds_unless_the_unit_is_specified():
    text = format_table("time,left,right", *[[0, 100, 200, 300]] * 3)
    log = parse_log(text, "run")
    assert log.time_s[1] == 100 and "time_ms" in log.notes[0]
    assert parse_log(text, "run", "time_ms,left,right").time_s[1] == 0.1


@pytest.mark.parametrize(
    ("preamble", "row", "columns", "step_s"),
    [
        ("", "{n},{n}", "left,right", 1),
        ("", "{n} {n}", "time,left,right", 1),
        ("", "{n} {n}", "skip,skip,left,right", 1),
        ("", "{n},{n},{n}", "time_ms,left,right", 0.05),
        ("11:59:59.000 -> Ready\n11:59:59.000 -> L,R\n", "{n},{n}", None, 1),
    ],
)
def test_serial_monitor_timestamp_is_the_default_time_column(preamble, row, columns, step_s):
    rows = "".join(f"12:00:0{i}.000 -> {row.format(n=50 * i)}\n" for i in range(3))
    log = parse_log(preamble + rows, "run", columns)
    assert np.diff(log.time_s) == approx([step_s] * 2) and log.counts[-1].tolist() == [100, 100]


@pytest.mark.parametrize(
    ("name", "unit_mm"), [("{}_m", 1000), ("{} distance (mm)", 1), ("/joint_states/{}_wheel_joint/position", 30)]
)
def test_travel_is_not_rounded_to_counts(name, unit_mm):
    angles = np.linspace(0, math.pi / 2, 200)
    left, right = (angles * (200 + offset) / unit_mm for offset in (-77.5, 77.5))
    log = parse_and_validate(format_table(f"{name.format('left')},{name.format('right')}", left, right))
    x, y, heading = replay_log(log, XRP_GEOMETRY)[-1]
    assert (x, y) == approx((200, 200), abs=COUNT_MM / 10)
    assert heading == approx(math.pi / 2, abs=2e-4)


@pytest.mark.parametrize("deltas", [False, True])
@pytest.mark.parametrize("time", ["time", "skip"])
def test_rows_of_one_wheel_are_paired(time, deltas):
    counts = [50] * 4 if deltas else [65450, 65500, 14, 64]
    rows = "".join(f"{i},{count},\n{i}.01,,{count}\n" for i, count in enumerate(counts))
    log = parse_log(rows, "run", f"{time},left,right", deltas)
    assert log.counts.T.tolist() == [[0, 0, 50, 50, 100, 100, 150, 150]] * 2


def test_wheels_sent_at_their_own_rates_are_interpolated_in_time():
    rows = "0,0,0\n1,10,\n1.5,,30\n2,20,\n2.5,,\n3,30,60\n"
    log = parse_log("time,left,right\n" + rows, "run")
    assert log.counts.T.tolist() == [[0, 10, 15, 20, 25, 30], [0, 20, 30, 40, 50, 60]]
    with pytest.raises(UserError, match="line 3: one wheel has two rows running"):
        parse_log("0,0,\n\n1,5,\n2,,0\n", "run", "skip,left,right")
    with pytest.raises(UserError, match="right wheel's column is blank"):
        parse_log("time,left,right\n0,0,\n1,1,\n2,2,\n", "run")


def test_wrap_on_an_unterminated_last_line_is_not_truncation():
    log = parse_log(format_wheel_log([65400, 65450, 65500, 14]).rstrip(), "run")
    assert log.counts[-1].tolist() == [150, 150] and not log.warnings
