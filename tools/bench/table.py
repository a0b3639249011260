"""Compares the benchmark results with their limits."""

import math
from collections import defaultdict
from dataclasses import dataclass

from bench.experiments import Results

_KB = 1024


@dataclass(frozen=True)
class Row:
    """The field names are the JSON keys. `must` is the required limit, and `aim` the target."""

    measure: str
    unit: str
    value: float
    baseline: float | None = None
    must: float | None = None
    aim: float | None = None
    outcome: str = ""


def _check_limits(
    measure: str, unit: str, value: float, must: float, aim: float | None, baseline: float | None = None
) -> Row:
    def meets_limit(limit: float) -> bool:
        return value >= limit if unit in ("edges/s", "Hz", "bytes free") else value <= limit

    outcome = "aim met" if aim is not None and meets_limit(aim) else "met" if meets_limit(must) else "MISSED"
    return Row(measure, unit, value, baseline, must, aim, outcome)


def _check_against_baseline(
    measure: str, unit: str, value: float, baseline: float | None, must: float, aim: float
) -> Row:
    """Build a row whose limits are multiples of a `baseline` from the same run."""
    if baseline is None:
        return Row(measure, unit, value, outcome="no baseline")
    return _check_limits(measure, unit, value, must * baseline, aim * baseline, baseline)


def _build_memory_rows(results: Results) -> list[Row]:
    """Limits apply to the compiled Pico W build. The other two only have to finish the workload."""
    return [
        Row("after start", "bytes free", results["pico_w_started_bytes"]),
        _check_limits("after the workload", "bytes free", results["pico_w_free_bytes"], 47 * _KB, 64 * _KB),
        _check_limits("of that in one piece", "bytes free", results["pico_w_contiguous_bytes"], 16 * _KB, None),
        _check_limits("the same over Wi-Fi", "bytes free", results["pico_w_wifi_free_bytes"], 36 * _KB, 56 * _KB),
        Row("the same from source", "bytes free", results["pico_w_source_free_bytes"]),
        Row("the same on the XRP's image", "bytes free", results["xrp_free_bytes"]),
        _check_limits("from reset to ready", "s", results["pico_w_ready_s"], 3, 1),
        Row("from reset to ready from source", "s", results["pico_w_source_ready_s"]),
    ]


def build_rows(measured: Results) -> list[Row]:
    """A result that no experiment produced is NaN."""
    results: Results = defaultdict(lambda: math.nan, measured)
    allocated = results["allocated_auto_bytes"] + results["allocated_irq_bytes"]
    table = [
        _check_against_baseline(
            "whole tick on an arc (XRPLib)", "µs", results["tick_us"], results.get("xrplib_tick_us"), 1 / 4, 1 / 5
        ),
        _check_against_baseline(
            "whole tick with gyro and battery (XRPLib)",
            "µs",
            results["sensors_tick_us"],
            results.get("xrplib_tick_us"),
            1 / 2,
            2 / 5,
        ),
        _check_against_baseline(
            "a command's first tick (ordinary)", "µs", results["first_tick_us"], results["tick_us"], 2, 1.5
        ),
        _check_against_baseline(
            "odometry step (floats)", "µs", results["step_us"], results["float_step_us"], 1 / 6, 1 / 10
        ),
        _check_against_baseline(
            "edge by interrupt (Hinch)", "µs", results["trundle_edge_us"], results.get("hinch_edge_us"), 1 / 2, 1 / 3
        ),
        _check_against_baseline(
            "exact by interrupt (Hinch)", "edges/s", results["trundle_rate"], results.get("hinch_rate"), 2, 3
        ),
        _check_limits("exact by interrupt, driving", "edges/s", results["driving_rate_irq"], 15_000, None),
        _check_limits("exact by PIO, driving", "edges/s", results["driving_rate_auto"], 200_000, None),
        _check_limits("allocated by 1,000 ticks", "bytes", allocated, 0, None),
        _check_limits("loop rate with no overrun", "Hz", results["loop_rate_hz"], 1000, 2000),
        _check_limits("longest between motor updates, blocking", "ms", results["max_update_interval_ms"], 15, 6),
    ]
    for call in ("drive()", "wheels()"):
        table += [
            _check_limits(f"{call} with whole numbers", "µs", results[f"{call}_us"], 300, 150),
            _check_limits(f"allocated by {call}", "bytes", results[f"{call}_bytes"], 0, None),
        ]
    for activity in ("idle", "busy"):
        table.append(
            _check_limits(f"allocated by serve(), {activity}", "bytes", results[f"serve_{activity}_bytes"], 0, None)
        )
    for call in ("pose()", "angle()"):
        table += [
            Row(call, "µs", results[f"{call}_us"]),
            Row(f"allocated by {call}", "bytes", results[f"{call}_bytes"]),
        ]
    table += _build_memory_rows(results)
    for load, name in (("idle", "idle program"), ("churn", "heap churn")):
        table += [
            Row(f"worst tick, {name}", "µs", results[f"worst_tick_{load}_us"]),
            Row(f"jitter rms, {name}", "µs", results[f"jitter_rms_{load}_us"]),
            Row(f"jitter worst, {name}", "µs", results[f"jitter_worst_{load}_us"]),
        ]
    stages = sorted((name for name in results if name.startswith("part: ")), key=lambda name: -results[name])
    return table + [Row(f"tick {name}", "µs", results[name]) for name in stages]


def format_markdown(table: list[Row]) -> str:
    def format_cell(value: float | None) -> str:
        if value is not None and math.isnan(value):
            return "not measured"
        return "" if value is None else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"

    lines = [("measure (baseline)", "unit", "Trundle", "baseline", "must", "aim", "outcome")]
    lines += [
        (
            row.measure,
            row.unit,
            format_cell(row.value),
            format_cell(row.baseline),
            format_cell(row.must),
            format_cell(row.aim),
            row.outcome,
        )
        for row in table
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines]
    return "\n".join([text[0], "|" + "|".join("-" * (width + 2) for width in widths) + "|", *text[1:]])
