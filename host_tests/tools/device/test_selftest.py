"""`trundle selftest` without a chip: its argument checks, its report and its reference values."""

import importlib
import math
import re

import pytest

from fake_board import INSTALLED_FILES, FakeBoard, attach_board, invoke_cli
from manual import ROOT
from trundle_tools.device.bundle import compile_text
from trundle_tools.errors import UserError
from trundle_tools.selftest import reference
from trundle_tools.selftest.report import Outcome, Report, Result, compare_with_limit, format_report
from trundle_tools.selftest.session import PROBE_DIRECTORY, read_probe_source


def read_manual_row(page, label):
    """Return all but the first cell of the first table row in `page` that starts with `label`."""
    lines = (ROOT / "docs" / page).read_text("utf-8").splitlines()
    row = next(line for line in lines if line.startswith(f"| {label}"))
    return [cell.strip() for cell in row.split("|")[2:-1]]


def test_wifi_is_rejected():
    with pytest.raises(UserError, match="needs the USB cable"):
        invoke_cli("selftest", "--port", "wifi://127.0.0.1")


@pytest.mark.parametrize(("files", "message"), [({}, "is not on this board"), (INSTALLED_FILES, "has Trundle 0.0.1")])
def test_missing_or_different_firmware_is_rejected_with_no_reset(monkeypatch, files, message):
    class OlderBoard(FakeBoard):
        def load_trundle(self):
            module = super().load_trundle()
            module.__version__ = "0.0.1"
            return module

    board = attach_board(monkeypatch, OlderBoard(files))
    with pytest.raises(UserError, match=f"{message}.*run `trundle flash`"):
        invoke_cli("selftest")
    assert board.soft_reset_count == 0


def test_the_report_is_aligned_ascii_with_each_note_once():
    results = [
        compare_with_limit("Hang", 1251, 200, 250, "ms", "too slow."),
        compare_with_limit("Noise", 0.2, 0.04, 0.2, "deg/s"),
        compare_with_limit("Jitter", 9000, 89, None, "us"),
        Result("Left", Outcome.SKIPPED, note="needs motion."),
        Result("Right", Outcome.SKIPPED, note="needs motion."),
    ]
    assert format_report(Report({"Board": "zoë"}, results)).splitlines() == [
        "```text",
        "Board: zo\\xeb",
        "",
        "Measurement  Measured     Manual       Limit        Result",
        "Hang         1,251 ms     200 ms       250 ms       FAIL",
        "Noise        0.200 deg/s  0.040 deg/s  0.200 deg/s  ok",
        "Jitter       9,000 us     89 us        -            -",
        "Left         -            -            -            skipped",
        "Right        -            -            -            skipped",
        "",
        "Hang: too slow.",
        "Left; Right: needs motion.",
        "",
        "FAILED: Hang.",
        "```",
    ]


@pytest.mark.parametrize(
    ("outcome", "is_interrupted", "expected"),
    [
        (Outcome.PASSED, False, "PASSED."),
        (Outcome.PASSED, True, "No failures. Interrupted before the end."),
        (Outcome.SKIPPED, False, "No failures, with 1 skipped."),
    ],
)
def test_only_a_complete_run_is_summarized_as_passed(outcome, is_interrupted, expected):
    report = Report({}, [Result("Hang", outcome)], is_interrupted)
    assert format_report(report).splitlines()[-2] == expected


@pytest.mark.parametrize(
    ("label", "index", "value"),
    [
        ("Whole tick on an arc", 1, reference.TICK_US),
        ("Whole tick with gyro", 1, reference.TICK_WITH_SENSORS_US),
        ("Worst tick", 0, reference.WORST_TICK_US),
        ("Jitter, rms", 0, reference.JITTER_RMS_US),
        ("Jitter, worst", 0, reference.WORST_JITTER_US),
        ("Free after start", 0, reference.FREE_BYTES),
    ],
)
def test_the_performance_reference_values_match_the_manual(label, index, value):
    assert read_manual_row("performance.md", label)[index] == f"{value:,}"


def test_the_stop_times_match_the_manual():
    assert reference.CTRL_C_TICKS == 2
    assert read_manual_row("safety.md", "Ctrl-C")[1:] == ["Two ticks"] * 2
    rows = {"A soft reset": reference.SOFT_RESET_MS, "One long block": reference.HANG_MS}
    for label, times_ms in rows.items():
        expected = [f"{ms / 1000} s" if ms else "At once" for ms in times_ms.values()]
        assert read_manual_row("safety.md", label)[1:] == expected


def test_each_gyro_drivers_noise_is_in_the_reference_and_the_manual():
    text = " ".join((ROOT / "docs/troubleshooting.md").read_text("utf-8").split())
    paths = (ROOT / "firmware/trundle/sensors").glob("*.py")
    names = [path.stem for path in paths if re.search("^NOISE_DEG", path.read_text("utf-8"), re.M)]
    drivers = [importlib.import_module(f"trundle.sensors.{name}") for name in names]
    expected = {driver.NAME: round(driver.NOISE_DEG_S_RTHZ * math.sqrt(100), 2) for driver in drivers}
    assert expected == reference.GYRO_NOISE_DEG_S
    for name, noise_deg_s in expected.items():
        assert re.search(f"{noise_deg_s} for an? {name}", text)


@pytest.mark.parametrize("path", sorted(PROBE_DIRECTORY.glob("*.py")), ids=lambda path: path.stem)
def test_each_probe_is_small_and_only_one_uses_the_firmwares_private_names(path):
    source = read_probe_source(path.stem)
    assert len(source) < 4096 and compile_text(source, path.name, "armv6m")
    assert bool(re.search(r"trundle|robot\._", source)) == (path.stem == "internals")
