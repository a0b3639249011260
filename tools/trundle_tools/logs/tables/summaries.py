"""Detects the summary rows, such as totals and averages, below a spreadsheet's table."""

import re

import numpy as np

from trundle_tools.logs.log import Floats

SUMMARY_LABELS = ("total", "sum", "average", "mean", "median", "max", "min")
_LABEL_PATTERN = re.compile(
    rf"^\W*(?:grand |sub-?)?(?:{'|'.join(SUMMARY_LABELS)})(?:s|imum)?\b|[,;\t]\W*total\W*$", re.IGNORECASE
)
_MIN_SUMMED_ROWS = 4  # 50, 100, 150 is steady motion, although 150 = 50 + 100


def has_summary_label(text: str) -> bool:
    return bool(_LABEL_PATTERN.search(text))


def is_sum(value: float, previous_values: Floats) -> bool:
    """Whether `value` is the sum of `previous_values`, ignoring any trailing summary rows."""
    if len(previous_values) < _MIN_SUMMED_ROWS or not abs(value) > 1.5 * abs(previous_values[-1]):
        return False
    return any(
        np.count_nonzero(rows) >= _MIN_SUMMED_ROWS and np.isclose(value, rows.sum(), rtol=1e-4, atol=0)
        for rows in (previous_values[:end] for end in range(len(previous_values), 0, -1)[: len(SUMMARY_LABELS)])
    )


def find_trailing_sums(column: Floats) -> set[int]:
    """Return the negative indices of the last rows of `column` that equal the sum of prior rows."""
    last_rows = range(-min(len(SUMMARY_LABELS), len(column)), 0)
    return {row for row in last_rows if is_sum(column[row], column[:row])}
