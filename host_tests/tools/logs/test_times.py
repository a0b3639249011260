"""Timestamps split over two columns, and clocks that are coarser than the row interval."""

import numpy as np
import pytest
from pytest import approx

from synthetic_logs import format_table, run_replay
from trundle_tools.logs import parse_log
from trundle_tools.plots import compute_wheel_speeds

ROWS = np.arange(3, 34)
SEC, NANOSEC = 1_700_000_000 + ROWS // 10, ROWS % 10 * 10**8


@pytest.mark.parametrize(
    ("names", "times", "columns"),
    [
        ("sec,nanosec", (SEC, NANOSEC), None),
        ("nsecs,secs", (NANOSEC, SEC), None),
        ("header.stamp.sec,header.stamp.nanosec", (SEC, NANOSEC), None),
        ("tv_sec,tv_usec", (SEC, NANOSEC // 1000), None),
        ("time_s,time_ms", (SEC, NANOSEC // 10**6), None),
        ("time,ms", ([f"12:00:0{row // 10}" for row in ROWS], NANOSEC // 10**6), None),
        ("a,b", (SEC, NANOSEC), "sec=a,nanosec=b"),
        ("a,b", (SEC, NANOSEC), "sec,nanosec,left_ticks,right_ticks"),
    ],
)
def test_whole_and_fractional_seconds_are_added(names, times, columns):
    log = parse_log(format_table(f"{names},left_ticks,right_ticks", *times, ROWS, ROWS), "run", columns)
    assert np.diff(log.time_s) == approx(0.1, abs=1e-6) and not log.warnings


@pytest.mark.parametrize("extra_times", [ROWS * 100, 20 + ROWS % 3, ["n/a"] * len(ROWS)])
def test_unrelated_second_time_column_is_ignored(extra_times):
    log = parse_log(format_table("seconds,millis,left,right", ROWS / 10, extra_times, ROWS, ROWS), "run")
    assert log.time_s == approx(ROWS / 10) and "ignored column 2" in log.warnings[0]


def test_gyro_integration_uses_both_time_columns(saved):
    turning = (ROWS > 7) & (ROWS <= 23)
    counts = np.rint(np.cumsum(turning) * 37.8).astype(int)
    text = format_table("sec,nanosec,left,right,gyro_deg_s", SEC, NANOSEC, -counts, counts, 90 * turning)
    assert run_replay(saved(text))[0][2] == approx(144, abs=0.3)


@pytest.mark.parametrize("deltas", [False, True])
@pytest.mark.parametrize("first_row", [0, 3])
def test_rows_with_equal_timestamps_are_spaced_evenly(first_row, deltas):
    rows = np.arange(first_row, 22)
    travel_mm = np.full(len(rows), 20) if deltas else 20 * rows
    text = format_table("time_s,left_mm,right_mm", rows // 5, travel_mm, travel_mm)
    log = parse_log(text, "run", None, deltas)
    assert compute_wheel_speeds(log.time_s, log.travel_mm) == approx(100)
    assert "share a time stamp" in log.warnings[0]


def test_rows_are_not_spread_over_a_logging_pause():
    timestamps, counts = [0, 0, 1, 1, 2, 2, 60, 60, 61], range(9)
    log = parse_log(format_table("time,left,right", timestamps, counts, counts), "run")
    assert log.time_s.tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 60, 60.5, 61]


def test_single_wheel_rows_remain_paired_when_timestamps_are_spread():
    rows = "".join(f"{i // 5},{20 * i},\n{i // 5},,{20 * i}\n" for i in range(21))
    log = parse_log("time,left_mm,right_mm\n" + rows, "run")
    assert log.travel_mm[:, 0] == approx(log.travel_mm[:, 1])
    assert compute_wheel_speeds(log.time_s, log.travel_mm) == approx(100)


def test_timestamp_repeated_for_the_other_wheel_is_unchanged():
    rows = "".join(f"{i},{100 * i},{100 * i - 100}\n{i},{100 * i},{100 * i}\n" for i in range(5))
    log = parse_log("time,left_mm,right_mm\n" + rows, "run")
    assert log.time_s.tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4] and not log.warnings
    assert compute_wheel_speeds(log.time_s, log.travel_mm) == approx(100)
