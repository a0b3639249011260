"""Locates the table in a log's text, after any titles and prompts, and detects its layout."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

from trundle.core.geometry import Geometry
from trundle_tools.errors import UserError
from trundle_tools.logs.log import WHEEL_FIELDS
from trundle_tools.logs.tables import columns, summaries, units
from trundle_tools.logs.tables.columns import ColumnSpec
from trundle_tools.logs.tables.lines import MAX_TITLE_LINES, Batch, Line
from trundle_tools.logs.tables.names import TIME_FIELDS, Column, infer_column

FORMAT_VERSION = 1
_GEOMETRY_KEYS = ("left_diameter_mm", "right_diameter_mm", "track_mm", "counts_per_turn")
_SIGNATURE = re.compile(r"[\W_]*trundle-log\b(?=.*=)", re.IGNORECASE)
_UNITS_LABEL = re.compile(r"^[#\s]*units? *[:=](?=.*\w)", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_VALUE = re.compile(rf"{_NUMBER.pattern}|[-+]?(nan|inf)", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    columns: list[Column | None]
    geometry: Geometry | None
    metadata: dict[str, float]
    comments: tuple[str, ...]
    header: str | None = None
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    has_monitor_timestamp: bool = False  # the first column is a serial monitor's timestamp
    is_sparse: bool = False  # each row holds a reading of only one wheel
    has_summaries: bool = True  # False if data rows start with a label such as "total"


def split_line(text: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return text.split()
    if '"' in text:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return text.split(delimiter)


def _detect_delimiter(text: str) -> str:
    text = re.sub(r'"[^"]*"', "0", text).strip().replace(",\t", ",")
    if re.fullmatch(r"(\S*[^\s,] +)+[^\s,]\S*", text) and all(map(_NUMBER.fullmatch, text.split())):
        return " "  # any commas are decimal separators
    return next((delimiter for delimiter in ";\t," if delimiter in text), " ")


def split_cells(text: str) -> list[str]:
    return [cell.strip() for cell in split_line(text, _detect_delimiter(text))]


def is_row(text: str, column_count: int = 0) -> bool:
    """Whether at least half of the cells of `text` are numbers, as in a possibly corrupt row."""
    cells = [cell for cell in split_cells(text) if cell]
    number_count = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return len(cells) > 1 and 2 * number_count >= max(len(cells), column_count)


def matches_columns(text: str, expected_columns: list[Column | None]) -> bool:
    """Whether `text` has one cell per entry of `expected_columns`, numeric unless that is None."""
    cells = split_cells(text)
    return len(cells) == len(expected_columns) > 0 and all(
        _VALUE.fullmatch(cell) for cell, column in zip(cells, expected_columns, strict=True) if column
    )


def _is_table_start(text: str, column_count: int) -> bool:
    """Whether `text` can be the first row. A row with nan or blank cells is not a title."""
    cells = split_cells(text)
    return is_row(text, column_count) or (len(cells) == column_count and bool(_VALUE.fullmatch(cells[0])))


def is_header(text: str) -> bool:
    known_count = sum(bool(columns.lookup_column(cell)) for cell in split_cells(text))
    # A prose title can contain "left" and "right", so if space-delimited, every word must be known.
    required_count = len(text.lstrip("# ").split()) if _detect_delimiter(text) == " " else 0
    return known_count >= max(2, required_count)


def _split_names(text: str) -> list[str]:
    names = split_cells(text)
    return names[1:] if names[0] == "#" else names


def _find_foreign_header(lines_above: list[Line], row: Line, selected_columns: dict[str, Column]) -> int | None:
    """Return the index of the last of `lines_above` that names a wheel column, in any spelling."""
    for index, line in reversed(list(enumerate(lines_above))):
        names, delimiter = _split_names(line.text), _detect_delimiter(line.text)
        if len(names) < 2 or delimiter != _detect_delimiter(row.text):
            continue
        if selected_columns.keys() & names:
            return index
        inferred = [columns.recognize_column(name) for name in names]
        is_prose = delimiter == " " and any(
            name.isalpha() and not column for name, column in zip(names, inferred, strict=True)
        )
        if not is_prose and any(column and column.field in WHEEL_FIELDS for column in inferred):
            return index
    return None


def _find_header(
    leading_lines: list[Line], in_order: list[Column | None], selected_columns: dict[str, Column]
) -> int | None:
    for index, line in enumerate(leading_lines):
        if is_header(line.text) and not matches_columns(line.text, in_order):
            return index
    if in_order:
        return None
    # A title such as "Run 4" can satisfy `is_row`, so try each sequence of rows. The second
    # predicate accepts rows that are mostly text.
    for row_predicate in (is_row, lambda text: any(map(_NUMBER.fullmatch, split_cells(text)))):
        row_flags = [row_predicate(line.text) for line in leading_lines]
        for start in (i for i in range(1, len(leading_lines)) if row_flags[i] and not row_flags[i - 1]):
            if (
                header_index := _find_foreign_header(leading_lines[:start], leading_lines[start], selected_columns)
            ) is not None:
                return header_index
    return None


def find_table(
    lines: Iterator[Line | Batch], name: str, column_spec: ColumnSpec | None
) -> tuple[Layout, Iterator[Line | Batch]]:
    """Return the table's layout, and an iterator over `lines` from the first data row."""
    leading_lines = [line for line in islice(lines, MAX_TITLE_LINES) if isinstance(line, Line)]
    in_order, selected_columns = column_spec or ([], {})
    header_index = _find_header(leading_lines, in_order, selected_columns)
    column_count = len(in_order) if header_index is None else len(split_cells(leading_lines[header_index].text))
    first_row_index = _find_first_row(leading_lines, column_count, in_order)
    lines_above = leading_lines[: first_row_index if header_index is None else header_index]
    metadata, geometry = {}, None
    for line in lines_above:
        if _SIGNATURE.match(line.text):
            metadata = _parse_metadata(line.text)
            geometry = _parse_geometry(metadata, f"{name}, line {line.number}")
    comments = tuple(line.text for line in lines_above if line.is_comment)
    layout = Layout(",", in_order, geometry, metadata, comments)

    if header_index is not None:
        if any(is_row(line.text, 2 * column_count - 1) for line in lines_above):
            raise UserError(
                f"{name}, line {leading_lines[header_index].number}: there are rows above this header; keep one "
                "run to a file"
            )
    elif first_row_index is None:
        raise UserError(f"{name} is not a log: it does not start with rows of numbers")
    elif not in_order:
        raise _make_no_header_error(name, lines_above, leading_lines[first_row_index])
    if header_index is not None:
        rows = leading_lines[header_index + 1 :]
        unit_row = _find_unit_row(rows[:1])
        rows = rows[bool(unit_row) :]
        layout = _apply_header(layout, leading_lines[header_index], unit_row, selected_columns, name)
        if not unit_row and (units_above_header := _find_unit_row(lines_above[-1:], column_count)):
            try:
                layout = _apply_unit_row(layout, units_above_header, name)
            except UserError as error:  # a line above the header may be a title, not units
                warning = f"{error}. The line is left out"
                layout = replace(layout, warnings=(*layout.warnings, warning))
    else:
        rows = leading_lines[first_row_index:]
        unit_row = _find_unit_row(lines_above[-1:], column_count)
        warnings = _list_header_overrides(lines_above, rows[0], in_order, name)
        layout = replace(layout, delimiter=_detect_delimiter(rows[0].text), warnings=warnings)
    if unit_row:
        layout = _apply_unit_row(layout, unit_row, name)
    return _refine_layout(layout, rows), chain(rows, lines)


def _apply_unit_row(layout: Layout, unit_row: Line, name: str) -> Layout:
    location = f"{name}, line {unit_row.number}"
    resolved_columns = units.apply_units(layout.columns, _split_units(unit_row), location)
    columns.validate_columns(resolved_columns, location)
    return replace(layout, columns=resolved_columns)


def _split_units(line: Line) -> list[str]:
    return _split_names(_UNITS_LABEL.sub("", line.text))


def _find_unit_row(lines: list[Line], column_count: int | None = None) -> Line | None:
    for line in lines:
        cells = _split_units(line)
        is_prose = line.is_comment and _detect_delimiter(line.text) == " "
        if units.is_unit_row(cells) and column_count in (None, len(cells)) and not is_prose:
            return line
    return None


def _find_first_row(leading_lines: list[Line], column_count: int, in_order: list[Column | None]) -> int | None:
    def is_timestamped_row(line: Line) -> bool:
        """With --columns time,left,right, a serial monitor's timestamp counts as a column."""
        return bool(line.timestamp) and _is_table_start(line.text, column_count - 1)

    starts = (
        i
        for i, line in enumerate(leading_lines)
        if _is_table_start(line.text, column_count)
        or is_timestamped_row(line)
        or (matches_columns(line.text, in_order) and not line.is_comment)
    )
    return next(chain(starts, (i for i, line in enumerate(leading_lines) if is_row(line.text))), None)


def _make_no_header_error(name: str, lines_above: list[Line], row: Line) -> UserError:
    if lines_above and len(names := _split_names(lines_above[-1].text)) == len(split_cells(row.text)):
        return UserError(
            f"{name}, line {lines_above[-1].number}: cannot tell which columns are the wheels"
            + columns.format_columns_hint(names)
        )
    return UserError(
        f"{name}, line {row.number}: no header names these columns. Name them in "
        "order, as in --columns time,x,y,heading,right,left"
    )


def _apply_header(
    layout: Layout, header: Line, unit_row: Line | None, selected_columns: dict[str, Column], name: str
) -> Layout:
    location, names = f"{name}, line {header.number}", _split_names(header.text)
    layout = replace(layout, delimiter=_detect_delimiter(header.text), header=header.text)
    if layout.columns:
        for header_name, option_column in zip(names, layout.columns, strict=False):
            if (
                (header_column := columns.lookup_column(header_name))
                and option_column
                and not columns.is_compatible(header_column, option_column)
            ):
                raise UserError(
                    f"{location}: the header and --columns disagree about the column {header_name!r}; "
                    "leave out --columns, or mend the header"
                )
        return replace(layout, warnings=_list_name_conflicts(names, layout.columns, location))
    if unit_row and not selected_columns:
        names = units.append_units(names, _split_units(unit_row))
    resolved_columns, notes = columns.resolve_header(names, selected_columns, location)
    unknown_names = [
        header_name for header_name, column in zip(names, resolved_columns, strict=True) if header_name and not column
    ]
    while not names[len(resolved_columns) - 1]:
        resolved_columns.pop()
    ignored_warning = f"{location}: ignored the unknown columns {columns.quote_names(unknown_names, 12)}"
    warnings = (
        (ignored_warning, *columns.format_gyro_hint(unknown_names, location))
        if unknown_names and not selected_columns
        else ()
    )
    return replace(layout, columns=resolved_columns, warnings=warnings, notes=tuple(notes))


def _list_header_overrides(
    lines_above: list[Line], row: Line, option_columns: list[Column | None], name: str
) -> tuple[str, ...]:
    header_index = _find_foreign_header(lines_above, row, {})
    if header_index is None or len(names := _split_names(lines_above[header_index].text)) != len(option_columns):
        return ()
    return _list_name_conflicts(names, option_columns, f"{name}, line {lines_above[header_index].number}")


def _list_name_conflicts(names: list[str], option_columns: list[Column | None], location: str) -> tuple[str, ...]:
    return tuple(
        f"{location}: the name {name!r} suggests something other than --columns says, which wins"
        for name, column in zip(names, option_columns, strict=False)
        if column and (inferred := infer_column(name)) and not columns.is_compatible(inferred, column)
    )


def _refine_layout(layout: Layout, lines: list[Line]) -> Layout:
    """Return `layout` updated from the data rows: summary labels, timestamps and sparse wheels."""
    rows = [line for line in lines if _NUMBER.search(line.text) and not line.is_comment]
    rows = [line for line in rows if not line.after_prompt or matches_columns(line.text, layout.columns)]
    if rows and summaries.has_summary_label(rows[0].text):
        layout = replace(layout, has_summaries=False)
    if rows and rows[0].timestamp:
        resolved_columns = layout.columns
        # The header or --columns may include entries for the timestamp and its "->" separator.
        extra_count = max(len(resolved_columns) - len(split_cells(rows[0].text)), 0)
        if all(not column or column.field in TIME_FIELDS for column in resolved_columns[:extra_count]):
            resolved_columns = resolved_columns[extra_count:]
        if any(column and column.field == "time_s" for column in resolved_columns):
            layout = replace(layout, columns=resolved_columns)
        else:
            layout = replace(layout, columns=[Column("time_s", 0), *resolved_columns], has_monitor_timestamp=True)
    wheel_indices = [
        index - layout.has_monitor_timestamp
        for index, column in enumerate(layout.columns)
        if column and column.field in WHEEL_FIELDS
    ]
    cells = [split_line(line.text, layout.delimiter) for line in rows]
    complete_row_count = sum(all("".join(row[index : index + 1]).strip() for index in wheel_indices) for row in cells)
    return replace(layout, is_sparse=len(cells) > 2 and 2 * complete_row_count < len(cells))


def _parse_metadata(text: str) -> dict[str, float]:
    pairs = re.findall(rf"(\w+) *= *({_NUMBER.pattern})(?![\w.])", text.lower())
    return {pair[0]: float(pair[1].replace(",", ".")) for pair in pairs}


def _parse_geometry(metadata: dict[str, float], location: str) -> Geometry:
    if metadata.get("format", 0) > FORMAT_VERSION:
        raise UserError(
            f"{location}: this log is in format {metadata['format']:g}, and this Trundle reads only "
            f"format {FORMAT_VERSION}: upgrade Trundle"
        )
    for key in ("format", *_GEOMETRY_KEYS):
        if not metadata.get(key, 0) > 0:
            raise UserError(f"{location}: the trundle-log line needs {key}= and a positive number")
    try:
        return Geometry(*(metadata[key] for key in _GEOMETRY_KEYS))
    except ValueError as error:
        raise UserError(f"{location}: {error}") from None
