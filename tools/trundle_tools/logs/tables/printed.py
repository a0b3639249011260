"""Rewrites `print` output, such as `(0, 0)` or `left=0 right=0`, as a delimited table."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from trundle_tools.errors import UserError
from trundle_tools.logs.log import WHEEL_FIELDS
from trundle_tools.logs.tables.columns import recognize_column
from trundle_tools.logs.tables.layout import split_cells
from trundle_tools.logs.tables.lines import MAX_TITLE_LINES, Batch, Line
from trundle_tools.logs.tables.names import MILLIMETRES, RADIANS, SECONDS, infer_column
from trundle_tools.logs.tables.units import COUNTS

# Omits count words such as `encoder`, which in `t=5 encoder left=9` starts the next label.
_UNIT_WORDS = (*SECONDS, *MILLIMETRES, *RADIANS, "ticks", "counts", "pulses", "steps")
_UNIT = rf"(?:(?:{'|'.join(_UNIT_WORDS)})(?:/s)?\b|°)"
_UNIT_IN_BRACKETS = re.compile(rf"[(\[]({_UNIT})[)\]]")
_WORD = r"[^\W\d][\w./]*+"
_NUMBER = r"[-+]?\.?\d(?:[\d.]|[:,]\d|[eE][-+]?\d)*+"
_LABELLED = re.compile(
    rf"\b(?P<name>{_WORD}(?: +{_WORD}){{0,3}})\s*[:=]\s*"
    rf"(?:(?P<number>{_NUMBER})(?: ?(?P<unit>{_UNIT})(?!\s*[:=]))?(?![^\s,;|])"
    r"|(?P<word>[^\s,;|:=]++)(?!\s*[:=]))"
    rf"|(?<![^\s,;|])(?P<bare>{_NUMBER})"
)
_GROUP_LABEL = re.compile(r"\b([^\W\d]\w*+)\]?\s*[:=(]")
_TUPLE = re.compile(r"[(\[]\s*[^()\[\]:,\s]++[,\s][^()\[\]:]*[)\]]")
_ITEM = re.compile(r"'[^']*'|[^\s,()\[\]]+")
_PAIR_OF_COUNTS = re.compile(r"-?\d+,-?\d+")
_LONE_NUMBER = re.compile(r"(?<![\w.])\d[\d.]*")


class RewrittenTable(NamedTuple):
    table_lines: Iterator[Line]
    warnings: tuple[str, ...] = ()


def rewrite_as_table(items: Iterable[Line | Batch], name: str, has_columns: bool) -> RewrittenTable | None:
    """Return `items` as a table, or None unless most leading rows have labels or tuples."""
    lines = (line for item in items for line in ([item] if isinstance(item, Line) else item.iter_lines()))
    leading_lines = list(islice(lines, MAX_TITLE_LINES))
    numeric_lines = [line for line in leading_lines if re.search(r"\d", line.text) and not _is_comment_or_code(line)]

    label_counts = Counter(label for line in numeric_lines for label, _ in _parse_labelled_values(line.text))
    recurring_labels = {label for label, count in label_counts.items() if count > 1}
    rows = [line for line in numeric_lines if recurring_labels & dict(_parse_labelled_values(line.text)).keys()]
    if 2 * len(rows) > len(numeric_lines):
        labelled = _convert_labelled_lines(rows, recurring_labels, chain(leading_lines, lines), name)
        return RewrittenTable(labelled, _detect_skipped_row(leading_lines, rows[0], name))

    rows = [line for line in numeric_lines if _is_tuple(line)]
    if 2 * len(rows) <= len(numeric_lines):
        return None
    first_row_index = leading_lines.index(rows[0])
    skip_warnings = _detect_skipped_row(leading_lines, rows[0], name)
    lines_above = leading_lines[: first_row_index - len(skip_warnings)]
    table = map(_convert_tuple_line, chain(leading_lines[first_row_index:], lines))
    is_named = has_columns
    if lines_above and not _is_comment_or_code(lines_above[-1]):
        header = [cell.strip("()[]' ") for cell in split_cells(lines_above[-1].text)]
        lines_above[-1] = lines_above[-1]._replace(text=",".join(header))
        is_named = has_columns or any(map(recognize_column, header))
    if is_named or not _PAIR_OF_COUNTS.fullmatch(_convert_tuple_line(rows[0]).text):
        return RewrittenTable(chain(lines_above, table), skip_warnings)
    default_columns_warning = (
        f"{name}: no header names the two columns, so they are taken as the left and right counts. "
        "Say which they are with --columns left,right"
    )
    return RewrittenTable(
        chain(lines_above, [Line(rows[0].number, "left,right")], table), (default_columns_warning, *skip_warnings)
    )


def _detect_skipped_row(leading_lines: list[Line], first_row: Line, name: str) -> tuple[str, ...]:
    """Return a warning if the line above `first_row` may be a corrupt row and not a title."""
    return tuple(
        f"{name}, line {line.number}: left out this line, which is not printed like the rows below"
        for line in leading_lines[: leading_lines.index(first_row)][-1:]
        if not _is_comment_or_code(line)
        and len(_LONE_NUMBER.findall(line.text)) == len(_LONE_NUMBER.findall(first_row.text))
    )


def _is_comment_or_code(line: Line) -> bool:
    return line.is_comment or line.is_code


def _parse_labelled_values(text: str) -> list[tuple[str, str]]:
    """Return the (label, value) pairs in `text`. An unlabelled number is labelled "column N"."""
    text = _UNIT_IN_BRACKETS.sub(r" \1", re.sub("['\"]", "", text))
    matches = list(_LABELLED.finditer(re.sub(r"[(){}\[\]]", ",", text)))
    if not any(match["name"] for match in matches):
        return []
    pairs, group_label, end = [], "", 0
    for position, match in enumerate(matches, 1):
        group_label = [group_label, *_GROUP_LABEL.findall(text[end : match.start()])][-1]
        end = match.end()
        label = f"{match['name']} {match['unit'] or ''}".strip() if match["name"] else f"column {position}"
        # Append trailing words, so that `left: 9 rpm` is not read as counts.
        if match["number"] and recognize_column(label):
            next_start = matches[position].start() if position < len(matches) else len(text)
            label = " ".join([label, *_parse_trailing_words(text[end:next_start])])
        column = infer_column(label)
        # Prefix the group label, so that `speed: left=9` is not read as counts.
        if group_label and column and column.field in WHEEL_FIELDS:
            label = f"{group_label}/{label}"
        value = match["number"] or match["word"] or match["bare"]
        if len(matches) == 1 and not column:  # `counts: 9,9` is a list
            value, *remaining_items = value.split(",")
            return [(label, value), *((f"column {i}", item) for i, item in enumerate(remaining_items, 2))]
        pairs.append((label, value))
    return pairs


def _parse_trailing_words(trailing_text: str) -> list[str]:
    """Return the words that qualify a number, from the text between it and the next label."""
    qualifier = _GROUP_LABEL.sub("", re.split(r"[,;|)}\]]", trailing_text)[0]).replace("%", " percent")
    return ["counts" if word in COUNTS else word for word in re.findall(rf"{_WORD}|°", qualifier)]


def _convert_labelled_lines(
    first_rows: list[Line], recurring_labels: set[str], lines: Iterator[Line], name: str
) -> Iterator[Line]:
    """Yield a header and rows. A row may span several lines, and ends when a label repeats."""
    header = list(dict.fromkeys(label for line in first_rows for label, _ in _parse_labelled_values(line.text)))
    row_start = first_rows[0]
    cells: dict[str, str] = {}

    def build_row(first_line: Line) -> Line:
        text = ";".join(cells.get(label, "") for label in header).rstrip(";")
        return first_line._replace(text=text or ";", after_prompt=False)

    for line in lines:
        if line.number < first_rows[0].number:
            if line.is_comment:
                yield line
            continue
        if line.number == first_rows[0].number:
            yield Line(line.number, ";".join(header))
        pairs = [] if _is_comment_or_code(line) else _parse_labelled_values(line.text)
        # Truncated within a label.
        if pairs and not line.is_terminated and pairs[-1][0] not in recurring_labels:
            pairs = _parse_labelled_values(re.sub(rf"{_WORD}\s*$", "", line.text))
        values = dict(pairs)
        if len(values) < len(pairs):
            raise UserError(f"{name}, line {line.number}: a name comes twice; is it two rows?")
        is_row = bool(recurring_labels & values.keys())
        if cells and (not is_row or cells.keys() & values.keys()):
            yield build_row(row_start)
            cells = {}
        if is_row:
            row_start = row_start._replace(is_terminated=line.is_terminated) if cells else line
            cells |= values
        else:
            yield line
    if cells:
        yield build_row(row_start)


def _is_tuple(line: Line) -> bool:
    """Whether `line` is a printed tuple or list, and not a delimited row with a list in a cell."""
    return bool(_TUPLE.search(line.text)) and not re.search('[";]', line.text)


def _convert_tuple_line(line: Line) -> Line:
    cells = [cell.strip("'").replace(",", " ") for cell in _ITEM.findall(line.text)]
    if _is_comment_or_code(line):
        return line
    if _is_tuple(line):  # the closing bracket shows that the line is complete
        return line._replace(text=",".join(cells), after_prompt=False, is_terminated=True)
    if line.text.lstrip()[0] in "([" and len(cells) > 1 and not re.search(r"[)\]]", line.text):
        return line._replace(text=",".join(cells[:-1]))  # the last cell may be truncated
    return line
