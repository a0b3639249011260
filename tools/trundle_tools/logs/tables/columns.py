"""Maps a log's column names to the fields of `Log`."""

import math
import re
import shlex
from typing import NamedTuple

from trundle_tools.errors import UserError
from trundle_tools.logs.log import SIDES, WHEEL_FIELDS
from trundle_tools.logs.tables.names import TIME_FIELDS, Column, infer_column

_RAD_PER_DEG = math.pi / 180
# Trundle's own names come first, because `_get_column_name` uses the first matches in messages.
_SPELLINGS = {
    "time_s": Column("time_s", 0),
    "time t": Column("time_s", 0, has_unit=False),
    "left_counts": Column("counts", 0),
    "left": Column("counts", 0, has_unit=False),
    "right_counts": Column("counts", 1),
    "right": Column("counts", 1, has_unit=False),
    "x_mm": Column("odometry", 0),
    "y_mm": Column("odometry", 1),
    "heading_deg": Column("odometry", 2, _RAD_PER_DEG),
    "left_setpoint_mm_s": Column("setpoints_mm_s", 0),
    "right_setpoint_mm_s": Column("setpoints_mm_s", 1),
    "left_duty": Column("duty", 0),
    "right_duty": Column("duty", 1),
    "gyro_deg_s": Column("gyro_deg_s", 0),
    "true_x_mm": Column("truth", 0),
    "true_y_mm": Column("truth", 1),
    "true_heading_deg": Column("truth", 2, _RAD_PER_DEG),
    "time_ms": Column("time_s", 0, 0.001),
    "gyro_rad_s": Column("gyro_deg_s", 0, 1 / _RAD_PER_DEG),
    "x": Column("truth", 0, 1000, has_unit=False),
    "x_m": Column("truth", 0, 1000),
    "y": Column("truth", 1, 1000, has_unit=False),
    "y_m": Column("truth", 1, 1000),
    "heading theta": Column("truth", 2, has_unit=False),
    "heading_rad": Column("truth", 2),
}
_COLUMNS_BY_NAME = {name: column for names, column in _SPELLINGS.items() for name in names.split()}
_SKIP_NAMES = ("skip", "")
_GYRO_NAME_PATTERN = re.compile(r"(.*_)?(gz|gyro?(scope)?_?z?|angular_velocity_z|yaw_?rate)(_(?![xy])\w+)?")
# Every other field requires 2 components.
_REQUIRED_COMPONENTS = {"time_s": 1, "extra_time_s": 1, "gyro_deg_s": 1, "odometry": 3}


class ColumnSpec(NamedTuple):
    """The parsed --columns option: `in_order` (None skips a column), or else `by_name`."""

    in_order: list[Column | None]
    by_name: dict[str, Column]


def lookup_column(name: str) -> Column | None:
    """Return the known column for `name`, ignoring case and punctuation: "Time (s)" is time_s."""
    return _COLUMNS_BY_NAME.get(normalize_name(name))


def recognize_column(name: str) -> Column | None:
    """Return the known column for `name`, or else the inferred one."""
    return lookup_column(name) or infer_column(name)


def normalize_name(name: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", name.lower().replace("°", " deg")))


def parse_columns_option(option: str) -> ColumnSpec:
    entries = [entry.partition("=") for entry in option.split(",")]
    columns = [recognize_column(key) for key, _, _ in entries]
    for (key, _, _), column in zip(entries, columns, strict=True):
        if not column and normalize_name(key) not in _SKIP_NAMES:
            raise UserError(
                f"--columns: {key.strip()!r} is not a column. Use time, x, y, heading, left and "
                "right, and skip for a column to pass over. To pick from a header, write "
                "left=NAME,right=NAME"
            )
    if "=" not in option:
        _mark_extra_time_column(columns, [""] * len(columns))
        validate_columns(columns, "--columns")
        return ColumnSpec(columns, {})
    names = [name.strip() for _, _, name in entries]
    by_name = {name: column for name, column in zip(names, columns, strict=True) if name and column}
    if len(by_name) < len(entries):
        raise UserError("--columns: give each its own name from the header: left=NAME,right=NAME")
    return ColumnSpec([], by_name)


def get_role(column: Column) -> tuple[str, int]:
    """Return a key that is equal for columns that hold the same quantity, in any unit."""
    return "counts" if column.field in WHEEL_FIELDS else column.field, column.component


def is_compatible(header_column: Column, option_column: Column) -> bool:
    return header_column[:3] == option_column[:3] or (
        get_role(header_column) == get_role(option_column) and not header_column.has_unit
    )


def resolve_header(
    names: list[str], selected_columns: dict[str, Column], location: str
) -> tuple[list[Column | None], list[str]]:
    """Return the column for each of `names`, and a note if any name is not a known spelling.

    `selected_columns` takes precedence over `lookup_column`, and that over `infer_column`.
    """
    columns: list[Column | None] = [None] * len(names)
    for name, column in selected_columns.items():
        indices = [i for i, other in enumerate(names) if other == name]
        indices = indices or [i for i, other in enumerate(names) if normalize_name(other) == normalize_name(name)]
        if len(indices) != 1:
            raise UserError(
                f"{location}: {len(indices) or 'no'} columns are called {name!r}{format_columns_hint(names)}"
            )
        header_column = lookup_column(names[indices[0]]) or infer_column(name)
        if header_column and not column.has_unit and get_role(header_column)[0] == get_role(column)[0]:
            column = header_column._replace(component=column.component)
        columns[indices[0]] = column
    for resolver in (lookup_column, infer_column):
        assigned_roles = {get_role(column) for column in columns if column}
        for index, name in enumerate(names):
            if not columns[index] and (resolved := resolver(name)) and get_role(resolved) not in assigned_roles:
                columns[index] = resolved
                if resolver is infer_column and resolved.field == "time_s":
                    # Use only the first inferred time column.
                    assigned_roles.add(get_role(resolved))
    _mark_extra_time_column(columns, names)
    try:
        validate_columns(columns, location)
    except UserError as error:
        raise UserError(f"{error}{format_columns_hint(names)}") from None
    used_columns = [(name, column) for name, column in zip(names, columns, strict=True) if column]
    if all(lookup_column(name) == column for name, column in used_columns):
        return columns, []
    description = ", ".join(f"{name!r} as {_describe_column(column)}" for name, column in used_columns)
    return columns, [f"{location}: took {description}"]


def _mark_extra_time_column(columns: list[Column | None], names: list[str]) -> None:
    """Mark as `extra_time_s` a time column in another unit, resolved or adjacent to the first."""
    time_columns = {i: column for i, column in enumerate(columns) if column and column.field == "time_s"}
    for first_index, time_column in list(time_columns.items())[:1]:
        adjacent_indices = (i for i in (first_index + 1, first_index - 1) if 0 <= i < len(columns) and not columns[i])
        for index, other in (time_columns | {i: infer_column(names[i]) for i in adjacent_indices}).items():
            if other and other.field == "time_s" and (other.scale == 1) != (time_column.scale == 1):
                columns[index] = other._replace(field="extra_time_s")
                return


def format_gyro_hint(unknown_names: list[str], location: str) -> tuple[str, ...]:
    """Suggest --columns for the first gyro-like name, which gives neither the unit nor the sign."""
    return tuple(
        f"{location}: to take the heading from {name!r}, add --columns "
        f"gyro_rad_s={shlex.quote(name)}, or gyro_deg_s= if it is in degrees a second"
        for name in unknown_names
        if _GYRO_NAME_PATTERN.fullmatch(normalize_name(name))
    )[:1]


def format_columns_hint(names: list[str]) -> str:
    """Return the suffix of an error message about an ambiguous header, listing `names`."""
    return (
        f". The header has {quote_names(names, 40)}. Pick from it with --columns left=NAME,right=NAME, "
        "and time=NAME if there is one; for travel, write left_m=, left_mm= or left_inches="
    )


def quote_names(names: list[str], max_count: int) -> str:
    suffix = f" and {len(names) - max_count} more" if len(names) > max_count else ""
    return ", ".join(map(repr, names[:max_count])) + suffix


def _describe_column(column: Column) -> str:
    if column.field == "gyro_deg_s":
        return "the gyro in " + ("deg/s" if column.scale == 1 else "rad/s")
    if column.field in TIME_FIELDS:
        unit = {1: "s", 1e-3: "ms", 1e-6: "µs", 1e-9: "ns"}[column.scale]
        return f"time in {unit}" if column.has_unit else "time"
    if column.field not in WHEEL_FIELDS:
        return (
            "the true " + ("x", "y", "heading")[column.component]
            if column.field == "truth"
            else _get_column_name(*column[:2])
        )
    side = SIDES[column.component]
    if column.field == "travel_mm":
        return f"{side} travel in " + {1.0: "mm", 10: "cm", 25.4: "inches", 1000: "m"}[column.scale]
    if column.field == "wheel_rad":
        return f"the {side} wheel's angle in " + ("radians" if column.scale == 1 else "degrees")
    return f"{side} counts"


def validate_columns(columns: list[Column | None], location: str) -> None:
    """Raise UserError if `columns` has a duplicate quantity, or lacks a required component."""
    roles = [get_role(column) for column in columns if column]
    if not any(field not in (*TIME_FIELDS, "gyro_deg_s") for field, _ in roles):
        raise UserError(f"{location}: no column holds counts or a pose")
    for field, component in roles:
        if roles.count((field, component)) > 1:
            raise UserError(f"{location}: two columns are {_get_column_name(field, component)}; keep one")
        # Only ground truth may leave out its heading.
        for other_component in range(_REQUIRED_COMPONENTS.get(field, 2)):
            if (field, other_component) not in roles:
                raise UserError(
                    f"{location}: {_get_column_name(field, component)} needs a column "
                    f"{_get_column_name(field, other_component)} too"
                )
    if len({column.field for column in columns if column} & {*WHEEL_FIELDS}) > 1:
        raise UserError(f"{location}: left and right must both be counts, or both be travel")


def _get_column_name(field: str, component: int) -> str:
    return " or ".join([name for name, column in _COLUMNS_BY_NAME.items() if column[:2] == (field, component)][:2])
