"""Parses a row of units adjacent to the header, such as `ms,ticks,ticks` or `[s];[mm];[mm]`."""

import math

from trundle_tools.errors import UserError
from trundle_tools.logs.log import WHEEL_FIELDS
from trundle_tools.logs.tables.columns import normalize_name, recognize_column
from trundle_tools.logs.tables.names import (
    COUNT_WORDS,
    MILLIMETRES,
    RADIANS,
    SECONDS,
    TIME_FIELDS,
    Column,
    infer_column,
)

COUNTS = dict.fromkeys((*COUNT_WORDS, "cnts", "cts", "increments", "step", "n", "raw"), 1.0)
_DEG_S = {"deg_s": 1.0, "dps": 1.0, "rad_s": math.degrees(1)}
_KNOWN_UNITS = {*SECONDS, *MILLIMETRES, *RADIANS, *COUNTS, *_DEG_S}


def is_unit_row(cells: list[str]) -> bool:
    """Whether `cells` is a row of units. A dash or a blank denotes a column with no unit."""
    units = [normalize_name(cell) for cell in cells if normalize_name(cell)]
    has_number = any(map(str.isdigit, "".join(units)))
    is_mostly_known = 2 * sum(unit in _KNOWN_UNITS for unit in units) >= len(units)
    return (is_mostly_known or units[0] in SECONDS) and not has_number


def append_units(names: list[str], units: list[str]) -> list[str]:
    """Append the unit to each name that is recognised only with one, such as `left_distance`."""
    return [
        full_name if not recognize_column(name) and infer_column(full_name := f"{name} {unit}") else name
        for name, unit in zip(names, units + [""] * len(names), strict=False)
    ]


def apply_units(columns: list[Column | None], units: list[str], location: str) -> list[Column | None]:
    return [
        column and _apply_unit(column, unit, f"{location}: the unit {unit!r} of column {column_number}")
        for column_number, (column, unit) in enumerate(zip(columns, units + [""] * len(columns), strict=False), 1)
    ]


def _apply_unit(column: Column, text: str, subject: str) -> Column:
    unit = normalize_name(text)
    if column.field in WHEEL_FIELDS:
        scales = {"counts": COUNTS, "travel_mm": MILLIMETRES, "wheel_rad": RADIANS}
    elif column.field in ("truth", "odometry"):
        scales = {column.field: MILLIMETRES if column.component < 2 else RADIANS}
    elif column.field in (*TIME_FIELDS, "gyro_deg_s"):
        scales = {column.field: SECONDS if column.field in TIME_FIELDS else _DEG_S}
    else:
        return column
    for field, scale in scales.items():
        if unit in scale:
            stated_column = Column(field, column.component, scale[unit])
            if column.has_unit and stated_column != column:
                raise UserError(f"{subject} disagrees with the column's name: mend one of them")
            return stated_column
    if unit and not column.has_unit and ":" not in text:  # accept a format such as hh:mm:ss
        known_units = "s, ms, us, ns, counts, mm, cm, m, inches, rad or deg"
        raise UserError(f"{subject} is not one that Trundle reads there. It knows {known_units}")
    return column
