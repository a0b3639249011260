"""Parses a log file or log text into a `Log`."""

import re
from collections.abc import Iterator
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import Any, TextIO

import numpy as np
from rich.progress import track

from trundle_tools.errors import UserError
from trundle_tools.logs import times
from trundle_tools.logs.bag import is_bag, read_bag
from trundle_tools.logs.counters import accumulate_readings
from trundle_tools.logs.log import LONG_LOG_ROWS, Diagnostics, Floats, Log
from trundle_tools.logs.tables import printed, summaries
from trundle_tools.logs.tables.columns import ColumnSpec, parse_columns_option
from trundle_tools.logs.tables.layout import Layout, find_table, is_header, is_row, matches_columns
from trundle_tools.logs.tables.lines import Batch, Line, iter_nonblank_lines
from trundle_tools.logs.tables.table import Table
from trundle_tools.memory import report_memory_errors
from trundle_tools.outputs import create_console
from trundle_tools.text import open_text, read_chunks

MAX_BYTES = 200_000_000
MAX_LINES = 2_000_000
_MIN_TRAVEL_MM = 20
_SPREADSHEET_ERROR = re.compile(r'[\s"]*#([\w/]+[!?]|N/A|NV|#+)"?\s*[,;\t]\s*"?-?\d')


def read_log(path: str | Path, columns: str | None = None, deltas: bool = False, keep_control: bool = True) -> Log:
    """Read the text log or ROS bag at `path`. `columns` and `deltas` are the command-line flags.

    If `keep_control` is False, the setpoints and duties are dropped to save memory.
    """
    if is_bag(Path(path)):
        return read_bag(Path(path), None if columns is None else parse_columns_option(columns), deltas)
    with open_text(Path(path), MAX_BYTES) as file:
        return _read_text_log(file, str(path), columns, deltas, keep_control)


def parse_log(text: str, name: str, columns: str | None = None, deltas: bool = False) -> Log:
    """Parse the log in `text`. `name` identifies the log in messages."""
    return _read_text_log(StringIO(text, newline=None), name, columns, deltas, keep_control=True)


@report_memory_errors("read this log", "split it")
def _read_text_log(file: TextIO, name: str, columns: str | None, deltas: bool, keep_control: bool) -> Log:
    column_spec = None if columns is None else parse_columns_option(columns)
    newline_counts = [chunk.count("\n") for chunk in read_chunks(file)]
    if sum(newline_counts) >= MAX_LINES:
        raise UserError(f"{name} is over the limit of {MAX_LINES:,} lines: split it")

    def iter_lines() -> Iterator[Line | Batch]:
        is_long = sum(newline_counts) > LONG_LOG_ROWS
        chunks = track(
            read_chunks(file),
            "Reading",
            len(newline_counts),
            console=create_console(),
            transient=True,
            disable=not is_long,
        )
        return iter_nonblank_lines(chunks, name, is_row)

    try:
        table = _fill_table(iter_lines(), name, column_spec, deltas, keep_control)
    except UserError:
        rewritten = printed.rewrite_as_table(
            iter_nonblank_lines(read_chunks(file), name, is_row), name, bool(column_spec)
        )
        if not rewritten:
            raise
        table = _fill_table(rewritten.table_lines, name, column_spec, deltas, keep_control)
        table.warnings += rewritten.warnings
    return _build_log(table)


def _fill_table(
    lines: Iterator[Line | Batch], name: str, column_spec: ColumnSpec | None, deltas: bool, keep_control: bool
) -> Table:
    layout, lines = find_table(lines, name, column_spec)
    if deltas and layout.geometry:
        raise UserError(f"{name} is a Trundle log, whose counts are totals: leave out --deltas")
    table = Table(name, layout, deltas, () if keep_control else ("setpoints_mm_s", "duty"))
    pending_line = None  # deferred, because the last line goes to `add_last_row`
    for item in lines:
        if isinstance(item, Line) and (_should_skip_line(item, layout) or _skip_if_summary(item, table)):
            continue
        if pending_line:
            table.add_row(pending_line)
        pending_line = None
        if isinstance(item, Line):
            pending_line = _reject_header(item, name, layout)
        elif not table.add_batch(item):
            for line in item.iter_lines():
                if not _skip_if_summary(line, table):
                    table.add_row(_reject_header(line, name, layout))
    if pending_line:
        table.add_last_row(pending_line)
    if not table.line_numbers:
        raise UserError(f"{name} has a header but no rows")
    return table


def _skip_if_summary(line: Line, table: Table) -> bool:
    """Return whether `line` is a labelled summary row, and if so add a warning to `table`."""
    if is_summary := table.layout.has_summaries and summaries.has_summary_label(line.text):
        table.warn_skipped_summary(line)
    return is_summary


def _should_skip_line(line: Line, layout: Layout) -> bool:
    """Whether `line` is a comment or REPL text, and not a header."""
    is_repl_output = line.after_prompt and not (layout.delimiter in line.text and is_row(line.text))
    is_repl_output = line.is_code or (is_repl_output and not matches_columns(line.text, layout.columns))
    is_comment = line.text.lstrip(' \t"')[:1] == "#" and not _SPREADSHEET_ERROR.match(line.text)
    return (is_repl_output or is_comment) and not _is_header(line, layout)


def _is_header(line: Line, layout: Layout) -> bool:
    first_character = line.text.lstrip(' \t"')[:1]
    if (first_character.isdigit() or first_character == "-") and not line.after_prompt:
        return False
    if line.text == layout.header:
        return True
    return is_header(line.text) and not matches_columns(line.text, layout.columns)


def _reject_header(line: Line, name: str, layout: Layout) -> Line:
    if _is_header(line, layout):
        raise UserError(f"{name}, line {line.number}: a second header; keep one run to a file")
    return line


def _build_log(table: Table) -> Log:
    layout, name = table.layout, table.name
    fields: dict[str, Any] = table.build_fields()
    diagnostics = Diagnostics([*layout.warnings, *table.warnings], list(layout.notes))
    fields.setdefault("truth", np.broadcast_to(np.nan, (len(table.line_numbers), 3)))
    for field in fields.keys() & {"time_s", "extra_time_s", "gyro_deg_s"}:
        fields[field] = fields[field][:, 0]
    extra_time_s = fields.pop("extra_time_s", None)
    log = Log(
        name,
        np.frombuffer(table.line_numbers, np.intc),
        geometry=layout.geometry,
        metadata=layout.metadata,
        comments=layout.comments,
        **fields,
    )
    if log.time_s is not None:
        _normalize_time(log.time_s, extra_time_s, table, diagnostics)
        for row in np.flatnonzero(log.time_s[1:] < log.time_s[:-1])[:1]:
            raise UserError(
                f"{log.format_location(row + 1)}: time goes back, from {log.time_s[row]:.12g} s to "
                f"{log.time_s[row + 1]:.12g} s. If the logger restarted, split the log there"
            )
    has_x, has_y, has_heading = np.isfinite(log.truth).T
    for row in np.flatnonzero((has_x != has_y) | (has_heading & ~has_x))[:1]:
        raise UserError(f"{log.format_location(row)}: ground truth needs both x and y, or must be blank")
    log = accumulate_readings(log, diagnostics, table.deltas)
    is_in_mm = any(column.field == "travel_mm" and column.scale == 1 for _, column in table.used_columns)
    if is_in_mm and 0 < np.abs(fields["travel_mm"]).max() < _MIN_TRAVEL_MM:
        warning = f"{name}: neither wheel travels {_MIN_TRAVEL_MM} mm. Are these metres?"
        log = replace(log, warnings=(*log.warnings, warning))
    return log


def _normalize_time(time_s: Floats, extra_time_s: Floats | None, table: Table, diagnostics: Diagnostics) -> None:
    """Convert `time_s` to seconds in place, adding `extra_time_s` if the two form one timestamp."""
    has_unit = next(column.has_unit for _, column in table.used_columns if column.field == "time_s")
    if table.has_clock:
        times.unwrap_midnight(time_s)
    elif not has_unit and (note := times.convert_to_seconds(time_s)):
        diagnostics.notes.append(f"{table.name}: {note}")
    if extra_time_s is None:
        return
    if (joined_s := times.combine_time_columns(time_s, extra_time_s)) is not None:
        time_s[:] = joined_s
        diagnostics.notes.append(f"{table.name}: the time is the sum of its two columns")
    else:
        index = next(i for i, column in table.used_columns if column.field == "extra_time_s")
        diagnostics.warnings.append(
            f"{table.name}: ignored column {index + 1}, as the two time columns are not whole "
            "seconds and the rest of each"
        )
