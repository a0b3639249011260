"""The results, and their plain ASCII form for a bug report."""

import enum
import textwrap
from dataclasses import dataclass, field

_LINE_WIDTH = 100


class Outcome(enum.Enum):
    PASSED = "ok"
    FAILED = "FAIL"
    INFORMATIONAL = "-"  # no limit applies
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Result:
    name: str
    outcome: Outcome
    measured: str = "-"
    manual: str = "-"
    limit: str = "-"
    note: str = ""  # what the measurement includes, or why it failed


@dataclass
class Report:
    header: dict[str, str] = field(default_factory=dict)
    results: list[Result] = field(default_factory=list)
    is_interrupted: bool = False

    def get_names(self, outcome: Outcome) -> list[str]:
        return [result.name for result in self.results if result.outcome is outcome]


def format_quantity(value: float, unit: str) -> str:
    return f"{value:.3f} {unit}" if unit == "deg/s" else f"{value:,.0f} {unit}"


def compare_with_limit(
    name: str, value: float, manual: float, limit: float | None, unit: str, note: str = ""
) -> Result:
    """Fails if `value` exceeds `limit`."""
    measured_text, manual_text = format_quantity(value, unit), format_quantity(manual, unit)
    if limit is None:
        return Result(name, Outcome.INFORMATIONAL, measured_text, manual_text, note=note)
    outcome = Outcome.PASSED if value <= limit else Outcome.FAILED
    return Result(name, outcome, measured_text, manual_text, format_quantity(limit, unit), note)


def format_report(report: Report) -> str:
    """In a Markdown code block, so that the columns survive pasting."""
    rows = [("Measurement", "Measured", "Manual", "Limit", "Result")]
    rows += [
        (result.name, result.measured, result.manual, result.limit, result.outcome.value) for result in report.results
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    header = [_wrap_text(f"{key}: {value}") for key, value in report.header.items()]
    names_by_note: dict[str, list[str]] = {}
    for result in report.results:
        if result.note:
            names_by_note.setdefault(result.note, []).append(result.name)
    notes = [_wrap_text(f"{'; '.join(names)}: {note}") for note, names in names_by_note.items()]
    sections = (header, table, notes, [_wrap_text(_format_summary(report))])
    text = "\n\n".join("\n".join(lines) for lines in sections if lines)
    return f"```text\n{text}\n```".encode("ascii", "backslashreplace").decode()


def _wrap_text(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _format_summary(report: Report) -> str:
    if failed_names := report.get_names(Outcome.FAILED):
        summary = f"FAILED: {'; '.join(failed_names)}."
    elif skipped_names := report.get_names(Outcome.SKIPPED):
        summary = f"No failures, with {len(skipped_names)} skipped."
    else:
        summary = "No failures." if report.is_interrupted else "PASSED."
    return summary + " Interrupted before the end." * report.is_interrupted
