"""Counters of any width, angles that wrap, and columns that are not running totals."""

import math

import numpy as np
import pytest
from pytest import approx

from synthetic_logs import SIGNATURE, format_table, run_replay
from trundle_tools.errors import UserError
from trundle_tools.logs import parse_log


def format_timed_log(left, right=None, names="left,right"):
    times = np.arange(len(left)) / 10
    return format_table(f"time,{names}", times, left, left if right is None else right)


@pytest.mark.parametrize("bits", range(8, 33))
def test_signed_and_unsigned_counters_of_any_width_unwrap_in_both_directions(bits):
    rng, modulus = np.random.default_rng(bits), 2**bits
    for low in (0, -modulus // 2):
        for step_size in (7, -7, 90, -90):
            totals = np.cumsum(step_size + rng.integers(-2, 3, 40))
            readings = (totals - totals[rng.integers(1, 39)]) % modulus + low
            log = parse_log(format_timed_log(readings, totals % 50), "run")
            assert log.counts[:, 0].tolist() == (totals - totals[0]).tolist()
            assert f"{bits}-bit" in log.notes[0] and not log.warnings


@pytest.mark.parametrize(
    ("text", "flags", "x_mm"),
    [
        (format_timed_log([2.5, 3, -2.783, -2.283], names="left_rad,right_rad"), "", 45),
        (format_timed_log([340, 350, 0, 10], names="left_deg,right_deg"), "", 15.7),
        (format_timed_log([100, 110, 120, -126, -116, -106]), "", 16.1),
        (
            format_timed_log([3300, 3600, 3900, 104, 404, 704], range(0, 1800, 300)),
            "--wheel-diameter 66 --counts-per-turn 4096",
            75.9,
        ),
    ],
    ids=["radians", "degrees", "8 bits", "12 bits"],
)
def test_single_wrap_in_a_short_log_is_unwrapped(saved, text, flags, x_mm):
    end_pose, stderr = run_replay(saved(text), flags)
    assert end_pose == approx([x_mm, 0, 0], abs=0.05) and "unwrapped" in stderr and "warning" not in stderr


@pytest.mark.parametrize("step_size", [0.4, -1.5])
@pytest.mark.parametrize(("low", "span"), [(0, 1), (-0.5, 1), (-1, 2)])
def test_angles_unwrap_for_each_range_convention(low, span, step_size):
    angles = step_size * np.arange(60)
    readings = np.round(angles % (span * math.tau) + low * math.tau, 3)
    log = parse_log(format_timed_log(readings, names="left_rad,right_rad"), "run")
    assert log.wheel_rad[:, 0] == approx(angles, abs=0.002)


@pytest.mark.parametrize(
    ("names", "values"),
    [
        ("left,right", [0, 250]),
        ("left,right", [0, 100, 200, 0]),
        ("left,right", [0, 200, 0, 200, 0]),
        ("left,right", [0, 996, 1910, 845]),
        ("left,right", [0, 20, 40, 900, 920]),
        ("left_rad,right_rad", [0, 6.283]),
        ("left_rad,right_rad", [0, 4, 8, 12]),
    ],
    ids=str,
)
def test_motion_within_a_counter_range_is_not_unwrapped(names, values):
    log = parse_log(format_timed_log(values, names=names), "run")
    assert (log.counts if log.wheel_rad is None else log.wheel_rad)[:, 0].tolist() == values


def test_trundle_log_totals_unwrap_at_30_bits_but_not_at_8():
    def parse_final_count(counts):
        return parse_log(f"{SIGNATURE}\n{format_timed_log(counts)}", "run").counts[-1, 0]

    assert parse_final_count([100, 110, 120, -126, -116]) == -216
    assert parse_final_count([2**29 - 20, 2**29 - 10, -(2**29), 10 - 2**29]) == 30


def test_reset_is_not_classified_as_a_narrow_counter_wrap(saved):
    with pytest.raises(UserError, match=r"line 5: .* probably reset"):
        run_replay(saved(format_timed_log([3700, 3750, 3800, 0, 50, 100])))


@pytest.mark.parametrize(
    "counts",
    [
        [*range(0, 1001, 20), *range(0, 1000, 20)],
        [*range(0, 241, 20), *range(0, 200, 20)],
        [*range(0, 241, 16), *range(0, 200, 16)],
        [*range(0, 2001, 40), *range(0, 400, 40)],
        [*range(0, 4001, 100), *range(0, 1000, 100)],
        [*range(0, 4001, 100), *range(15, 1000, 100)],
        np.arange(0, 8900, 90) % 1000,
        np.arange(8900, 0, -90) % 1000,
        np.cumsum(np.random.default_rng(0).integers(80, 101, 100)) % 1000,
    ],
    ids=["1000", "240", "steady step", "2000", "4000", "not to 0", "modulo", "backwards", "uneven"],
)
def test_reset_or_other_modulus_near_a_power_of_two_produces_a_warning(counts):
    assert "may be a reset" in parse_log(format_timed_log(counts), "run").warnings[0]


@pytest.mark.parametrize("bits", [8, 12, 16])
@pytest.mark.parametrize("stationary_rows", [0, 5])
def test_reversing_from_zero_is_not_a_reset(bits, stationary_rows):
    totals = np.array([0] * stationary_rows + [0, *range(-3, -200, -20)])
    assert not parse_log(format_timed_log(totals % 2**bits), "run").warnings


@pytest.mark.parametrize(
    ("text", "expected_text"),
    [
        (format_timed_log(np.arange(0, 4000, 170) % 700), "line 7: the left wheel leaps back"),
        (format_timed_log(np.arange(0, 900, 40) % 200, names="left_mm,right_mm"), "leaps back"),
        (format_timed_log(np.cumsum(np.arange(0, 150, 2)) % 256), "over half way round its counter"),
    ],
    ids=["no power of two", "travel", "too fast for 8 bits"],
)
def test_unrecoverable_wraps_produce_a_warning(saved, text, expected_text):
    assert expected_text in run_replay(saved(text))[1]


@pytest.mark.parametrize(
    "counts",
    [
        [0, 20, 40, 41, 39, 40, 20, 0],
        [0, 20, 40, 40, 40, 40, 40],
        [40, 40, 40, 40],
        [0] * 100 + [10, 20, 30, 30, 30, 20, 10] + [0] * 100,
    ],
    ids=["jitter", "up to speed", "steady", "mostly stationary"],
)
def test_undeclared_deltas_produce_a_hint(saved, counts):
    assert "add --deltas" in run_replay(saved(format_timed_log(counts)))[1]
    assert run_replay(saved(format_timed_log(counts)), "--deltas")[1] == ""


@pytest.mark.parametrize(
    ("row_interval_s", "counts"),
    [
        (None, [450] * 50),
        (None, [0, 450, 600, 603, 597, 600, 603, 600, 360, 0]),
        (1, [0, 1650, 1800, 1812, 1809, 1812]),
        (0.1, [*range(20), *[20, 20, 20, 20, 21, 20, 20] * 3]),
    ],
    ids=["untimed and steady", "untimed", "a row a second", "a long ramp"],
)
def test_undeclared_deltas_with_long_intervals_or_slow_ramps_produce_a_hint(saved, row_interval_s, counts):
    text = format_table("left,right", counts, counts)
    if row_interval_s:
        text = format_table("time,left,right", np.arange(len(counts)) * row_interval_s, counts, counts)
    assert "add --deltas" in run_replay(saved(text))[1]


@pytest.mark.parametrize(
    "counts",
    [[0, 40, 80, 120, 120], [0] * 9, [*range(0, 2000, 50), *range(2000, -1, -50)], [9000] * 9],
    ids=["short", "stationary", "out and back", "stationary at an offset"],
)
def test_running_totals_produce_no_deltas_hint(saved, counts):
    assert run_replay(saved(format_timed_log(counts)))[1] == ""


def test_short_spin_then_standstill_produces_no_deltas_hint(saved):
    counts = np.array([0] * 4 + [*range(0, 609, 38)] + [608] * 10)
    assert run_replay(saved(format_timed_log(-counts, counts)))[1] == ""
