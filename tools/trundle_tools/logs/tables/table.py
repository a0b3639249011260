"""Parses a log's rows into numbers, and rejects ambiguous values."""

import math
from array import array
from contextlib import suppress
from functools import partial
from itertools import repeat

import numpy as np

from trundle_tools.errors import UserError
from trundle_tools.logs.log import WHEEL_FIELDS, Floats
from trundle_tools.logs.tables import summaries
from trundle_tools.logs.tables.layout import Layout, is_row, split_line
from trundle_tools.logs.tables.lines import TIMESTAMP_SEPARATOR, Batch, Line
from trundle_tools.logs.tables.marks import SeparatorDetector
from trundle_tools.logs.tables.names import TIME_FIELDS, Column
from trundle_tools.logs.times import parse_clock_s

_MAX_VALUE = 1e15  # counts stay exact in float64
_MAX_TIME = 1e19  # nanoseconds since 1970
_MAX_PENDING_VALUES = 100_000


class Table:
    """Accumulates rows as float64. Fields in `dropped_fields` are validated but not stored."""

    def __init__(self, name: str, layout: Layout, deltas: bool, dropped_fields: tuple[str, ...]) -> None:
        self.name, self.layout, self.deltas = name, layout, deltas
        self.used_columns = [(i, column) for i, column in enumerate(layout.columns) if column]
        self.optional_fields = ("truth", "gyro_deg_s", "extra_time_s", *WHEEL_FIELDS * layout.is_sparse)
        self.min_cell_count = max(
            (i + 1 for i, column in self.used_columns if column.field not in self.optional_fields), default=1
        )
        self.line_numbers = array("i")
        self.warnings: list[str] = []
        self.has_clock: bool | None = None
        self._buffers = {
            column.field: array("d") for _, column in self.used_columns if column.field not in dropped_fields
        }
        self._pending = array("d")  # row-major values not yet copied to `_buffers`
        self._separators = SeparatorDetector()
        self._last_cells: list[str] = []
        # The next three arrays have one element per entry of `used_columns`.
        self._limits = np.array([_get_value_limit(column) for _, column in self.used_columns])
        self._integer_mask = np.array([column.field == "counts" for _, column in self.used_columns])
        self._optional_mask = np.array([column.field in self.optional_fields for _, column in self.used_columns])
        self._may_be_blank = bool(self._optional_mask.any())

    def build_fields(self) -> dict[str, Floats]:
        """Return each field as a [row, component] array, in the units of `Log`."""
        self._flush_pending()
        self._warn_unlabelled_sums()
        row_count = len(self.line_numbers)
        fields = {key: np.frombuffer(buffer).reshape(row_count, -1) for key, buffer in self._buffers.items()}
        for _, column in self.used_columns:
            if column.field in fields and not (column.field == "time_s" and self.has_clock):
                fields[column.field][:, column.component] *= column.scale
        self.warnings += self._separators.collect_warnings(fields, self.name)
        return fields

    def _flush_pending(self) -> None:
        pending, self._pending = self._pending, array("d")
        self._store_values(np.frombuffer(pending).reshape(-1, len(self.used_columns)))

    def _store_values(self, values: Floats) -> None:
        for field, buffer in self._buffers.items():
            indices = {
                column.component: index for index, (_, column) in enumerate(self.used_columns) if column.field == field
            }
            components = np.full((len(values), 3 if field == "truth" else len(indices)), np.nan)
            components[:, list(indices)] = values[:, list(indices.values())]
            buffer.frombytes(components.tobytes())

    def _split_cells(self, line: Line) -> list[str]:
        return [line.timestamp] * self.layout.has_monitor_timestamp + split_line(line.text, self.layout.delimiter)

    def add_row(self, line: Line) -> None:
        cells = self._split_cells(line)
        width = len(self.layout.columns)
        if len(cells) < self.min_cell_count or "".join(cells[width:]).strip():
            raise self._make_line_error(line, self._describe_width_error(line, len(cells)))
        padded = cells + [""] * (width - len(cells))
        self._pending.extend([self._parse_cell(padded[i], i, column, line) for i, column in self.used_columns])
        self.line_numbers.append(line.number)
        self._last_cells = cells
        if len(self._pending) > _MAX_PENDING_VALUES:
            self._flush_pending()

    def add_batch(self, batch: Batch) -> bool:
        """Add all lines of `batch` at once. If any is irregular, add none and return False."""
        delimiter, text = self.layout.delimiter, "\n".join(batch.texts) + "\n"
        if self.layout.has_monitor_timestamp:
            text = text.replace(TIMESTAMP_SEPARATOR, delimiter)
        separators = self._separators.seen_separators | {
            separator for separator in ".," if separator != delimiter and separator in text
        }
        if len(separators) > 1 or '"' in text or (self._may_be_blank and "nan" in text.lower()):
            return False
        if self._may_contain_summary(text):
            return False
        is_plain = not self.layout.has_monitor_timestamp and "," not in separators
        normalized_text = text if delimiter == "," else text.replace(",", ".")
        try:
            values = self._parse_batch(normalized_text, batch.texts if is_plain else normalized_text[:-1].split("\n"))
        except ValueError:
            return False
        is_valid = (abs(values) < self._limits) & ((values == np.rint(values)) | ~self._integer_mask)
        if self._may_be_blank:
            is_blank = np.isnan(values) & self._optional_mask
            is_valid = (is_valid | is_blank) & ~is_blank.all(1, keepdims=True)
        if len(values) != len(batch.texts) or not is_valid.all():
            return False
        self._separators.seen_separators = separators
        self._separators.observe_text(text)
        if not self._separators.are_decimal and self._has_new_fractions(values):
            return False
        self._flush_pending()
        self._store_values(values)
        self.line_numbers.frombytes((np.arange(len(values)) + batch.number).astype(np.intc).tobytes())
        self._last_cells = split_line(text[:-1].rpartition("\n")[2], delimiter)
        return True

    def _may_contain_summary(self, text: str) -> bool:
        """Whether `text` may have a summary label in a skipped column, which is not parsed."""
        if all(self.layout.columns) or not self.layout.has_summaries:
            return False
        return any(map(text.lower().__contains__, summaries.SUMMARY_LABELS))

    def _has_new_fractions(self, values: Floats) -> bool:
        """Whether `values` has a column's first fraction, whose text `_separators` must observe."""
        fraction_counts = np.count_nonzero(values % 1 > 0, axis=0)
        return any(
            fraction_count and column.field not in TIME_FIELDS and column not in self._separators.first_cells
            for fraction_count, (_, column) in zip(fraction_counts, self.used_columns, strict=True)
        )

    def _parse_batch(self, text: str, texts: list[str]) -> Floats:
        """Return the used columns, with NaN for blanks.

        Raise ValueError if the rows are irregular.
        """
        delimiter = self.layout.delimiter
        clock_converters = {
            i: parse_clock_s for i, column in self.used_columns if column.field == "time_s" and self.has_clock
        }
        load_text = partial(
            np.loadtxt, delimiter=None if delimiter == " " else delimiter, converters=clock_converters or None, ndmin=2
        )
        if len(self.used_columns) == len(self.layout.columns) and text.strip():
            with suppress(ValueError):  # fast path: every cell is a number in a used column
                if (all_values := load_text(texts)).shape[1] == len(self.used_columns):
                    return np.asarray(all_values)
        if delimiter == " ":
            (cell_count,) = set(map(len, map(str.split, texts)))
        else:
            (delimiter_count,) = set(map(str.count, texts, repeat(delimiter)))
            cell_count = delimiter_count + 1
        extra_count = cell_count - len(self.layout.columns)
        if extra_count > 0 and (delimiter == " " or text.count(delimiter * extra_count + "\n") != len(texts)):
            raise ValueError("too many values")
        if cell_count < max(self.min_cell_count, 2):
            raise ValueError("too few values")
        if delimiter != " " and self._may_be_blank:
            text = "\n" + text
            for before, after in ((delimiter, delimiter), (delimiter, delimiter), (delimiter, "\n"), ("\n", delimiter)):
                text = text.replace(before + after, before + "nan" + after)
            texts = text[1:-1].split("\n")
        present_indices = [index for index, _ in self.used_columns if index < cell_count]
        values = np.full((len(texts), len(self.used_columns)), np.nan)
        values[:, : len(present_indices)] = load_text(texts, usecols=present_indices).reshape(len(texts), -1)
        return values

    def _describe_width_error(self, line: Line, cell_count: int) -> str:
        if not is_row(line.text) and line.text.strip()[0].isalpha():
            return f"{line.text.strip()[:40]!r} is not a row of numbers: delete it"
        problem = f"{cell_count} values, but {len(self.layout.columns)} columns are named"
        if cell_count > len(self.layout.columns):
            return problem + ". Name each, with skip for one to pass over; or are commas decimal?"
        return problem

    def _parse_cell(self, cell: str, index: int, column: Column, line: Line) -> float:
        if column.field in self.optional_fields and not cell.strip():
            return math.nan
        # Never rejected, as the column may not be part of the timestamp.
        if column.field == "extra_time_s":
            return _parse_float(cell)
        if column.field == "time_s":
            if self.has_clock is None:
                self.has_clock = ":" in cell
            if self.has_clock:
                if math.isnan(seconds := parse_clock_s(cell)):
                    raise self._make_cell_error(line, cell, index, "is not a time such as 12:00:00.250")
                return seconds
        value = _parse_float(cell)
        if not abs(value) < _get_value_limit(column) or "_" in cell:
            problem = "is too large" if abs(value) >= _get_value_limit(column) else "is not a number"
        elif column.field == "counts" and not value.is_integer():
            problem = (
                "is not a whole number of counts. Remove any marks between thousands. If these "
                "are lengths, call the columns left_m and right_m, or left_mm and right_mm"
            )
        else:
            self._separators.observe_cell(cell, column, line.number)
            if len(self._separators.seen_separators) < 2:
                return value
            problem = "is ambiguous: the file's numbers have both points and commas. Use one"
        raise self._make_cell_error(line, cell, index, problem)

    def add_last_row(self, line: Line) -> None:
        """Like `add_row`, but drop `line` with a warning if it is truncated or an untimed sum."""
        cells = [cell.strip() for cell in self._split_cells(line)]
        first_index = self.layout.has_monitor_timestamp
        starts_with_word = "".join(self._last_cells[first_index : first_index + 1]).strip()[:1].isalpha()
        is_text = cells[first_index][:1].isalpha() and not starts_with_word
        if self.line_numbers and self._is_untimed_sum(cells):
            self.warn_skipped_summary(line)
        elif self.line_numbers and not is_text and self._is_truncated(cells, line.is_terminated):
            self.warnings.append(f"{self.name}, line {line.number}: dropped the last line, which is cut short")
        else:
            self.add_row(line)

    def warn_skipped_summary(self, line: Line) -> None:
        self.warnings.append(f"{self.name}, line {line.number}: left out this row, which sums up the ones above")

    def _is_untimed_sum(self, cells: list[str]) -> bool:
        """Whether `cells` has a blank time and the sum of each wheel's column: a summary row."""
        self._flush_pending()
        cells_by_column = {column: "".join(cells[index : index + 1]) for index, column in self.used_columns}
        if [text for column, text in cells_by_column.items() if column.field == "time_s"] != [""]:
            return False
        wheels = [column for column in cells_by_column if column.field in WHEEL_FIELDS]
        return bool(wheels) and all(
            summaries.is_sum(_parse_float(cells_by_column[wheel]), self._get_column_values(wheel)) for wheel in wheels
        )

    def _warn_unlabelled_sums(self) -> None:
        """Warn of an unlabelled row that equals the column sums: it may be a total or motion."""
        summed_columns = [column for _, column in self.used_columns if column.field in (*WHEEL_FIELDS, "time_s")]
        if len(summed_columns) < 2:
            return
        rows = set.intersection(
            *(summaries.find_trailing_sums(self._get_column_values(column)) for column in summed_columns)
        )
        for row in sorted(rows)[:1]:
            self.warnings.append(
                f"{self.name}, line {self.line_numbers[row]}: this row equals the sum of the ones above, "
                "and is taken as motion. If it is a total, delete it and any averages beside it"
            )

    def _get_column_values(self, column: Column) -> Floats:
        components = np.frombuffer(self._buffers[column.field]).reshape(len(self.line_numbers), -1)
        values: Floats = components[np.isfinite(components[:, column.component]), column.component]
        return values

    def _is_truncated(self, cells: list[str], is_terminated: bool) -> bool:
        previous_cell_count = max((i + 1 for i, cell in enumerate(self._last_cells) if cell.strip()), default=0)
        if self.layout.is_sparse:
            previous_cell_count = 0
        if len(cells) < max(self.min_cell_count, previous_cell_count):
            return True
        # In a sparse log, any column can be a row's last.
        final_columns = [entry for entry in self.used_columns if self.layout.is_sparse and entry[0] == len(cells) - 1]
        index, column = (final_columns or self.used_columns)[-1]
        if index >= len(cells):
            return False
        cell = cells[index]
        if cell[-1:] in ("-", "+") or (cell[-1:] in ("e", "E") and cell[-2:-1].isdigit()):
            return True
        if is_terminated or index != len(cells) - 1:
            return False
        if not cell:
            return previous_cell_count > index
        if column.field == "time_s" or (column.field in WHEEL_FIELDS and not self.deltas):
            return self._has_truncated_digits(cell, index, column)
        return False

    def _has_truncated_digits(self, cell: str, index: int, column: Column) -> bool:
        """Whether `cell` is a truncated total: shorter than the previous cell, and an outlier."""
        self._flush_pending()
        previous_values = self._get_column_values(column)
        if len(previous_values) < 3:
            return False
        previous_cell = "".join(self._last_cells[index : index + 1]).strip() or f"{previous_values[-1]:.15g}"
        if len(cell) >= len(previous_cell):
            return False
        if math.isnan(value := _parse_float(cell)):
            return False
        if column.field == "time_s":
            return bool(value < previous_values[-1])
        steps = np.abs(np.diff(previous_values))
        if column.field != "counts":
            return bool(abs(value - previous_values[-1]) > 4 * steps.max())
        # Discount 16-bit and 32-bit wraps, on earlier rows or this row: they are not truncation.
        step, max_step = abs(value - previous_values[-1]), np.minimum(steps, abs(steps - 2**32)).max()
        if steps.max() < 2**16:
            max_step = np.minimum(steps, 2**16 - steps).max()
        return bool(min(step, abs(step - 2**16), abs(step - 2**32)) > 4 * max(1, max_step))

    def _make_cell_error(self, line: Line, cell: str, index: int, problem: str) -> UserError:
        return self._make_line_error(line, f"{cell.strip()[:40]!r} in column {index + 1} {problem}")

    def _make_line_error(self, line: Line, problem: str) -> UserError:
        return UserError(f"{self.name}, line {line.number}: {problem}")


def _parse_float(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _get_value_limit(column: Column) -> float:
    in_seconds = column.has_unit and column.scale == 1
    return _MAX_TIME if column.field in TIME_FIELDS and not in_seconds else _MAX_VALUE
