"""Distinguishes decimal separators from thousands separators: 1,200 may be 1.2 or 1200."""

import re

import numpy as np

from trundle_tools.errors import UserError
from trundle_tools.logs.log import WHEEL_FIELDS, Floats
from trundle_tools.logs.tables.names import Column

# Each pattern matches a separator that can only be decimal, as in 0.125, 1234.567 and 1.25.
_DECIMAL_PATTERNS = {
    separator: re.compile(rf"(?:(?<!\d)0?|\d{{4}})[{separator}]\d|\d[{separator}](?:\d\d?|\d{{4,}})(?!\d)")
    for separator in ".,"
}
_SEPARATOR_ADVICE = "Save the numbers with no mark between thousands"


class SeparatorDetector:
    """Records the separators seen, and whether any number proves that they are decimal."""

    def __init__(self) -> None:
        self.seen_separators: set[str] = set()
        self.are_decimal = False
        # Line number and text of each column's first cell that contains a separator.
        self.first_cells: dict[Column, tuple[int, str]] = {}

    def observe_cell(self, cell: str, column: Column, line_number: int) -> None:
        if "." in cell or "," in cell:
            self.seen_separators.add("." if "." in cell else ",")
            self.observe_text(cell)
            self.first_cells.setdefault(column, (line_number, cell.strip()))

    def observe_text(self, text: str) -> None:
        self.are_decimal = self.are_decimal or any(
            _DECIMAL_PATTERNS[separator].search(text) for separator in self.seen_separators
        )

    def collect_warnings(self, fields: dict[str, Floats], name: str) -> list[str]:
        """Return at most one warning about an ambiguous separator.

        Raise UserError if adjacent values look like 900 and 1.100, which implies thousands.
        """
        warnings = []
        for column, (line_number, cell) in {} if self.are_decimal else self.first_cells.items():
            is_length = column.field in ("truth", "odometry") and column.component < 2
            is_subsecond_unit = column.field == "time_s" and column.scale < 1
            if not (is_length or is_subsecond_unit or column.field in WHEEL_FIELDS):
                continue
            location = f"{name}, line {line_number}: {cell!r}"
            magnitudes = np.abs(fields[column.field][:, column.component]) / column.scale
            pairs = np.sort(np.c_[magnitudes[:-1], magnitudes[1:]])
            if ((pairs[:, 0] >= 1) & (pairs[:, 0] < 10) & (pairs[:, 1] >= 100)).any():
                raise UserError(f"{location} seems to mark thousands, not decimals. {_SEPARATOR_ADVICE}")
            # Metres and radians often have three decimals, and seldom reach a thousand.
            if "," in cell or is_subsecond_unit or (column.scale == 1 and column.field != "wheel_rad"):
                warnings.append(f"{location} is read as a decimal, but may mark thousands. {_SEPARATOR_ADVICE}")
        return warnings[:1]
