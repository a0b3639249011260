"""Validates the arguments of `robot` methods, before any motion starts."""

from trundle.compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

MIN_SPEED = 0.1
MAX_SPEED = const(100000)  # a speed above the robot's maximum is clamped to that maximum
MAX_DEGREES = const(1000000)
MAX_SECONDS = const(86400)
MAX_MOVE_MM = const(500000)
MAX_POSITION_MM = const(10000000)
_NUMBER_TYPES = (int, float)  # built once, because `check_number` must not allocate


def check_number(name: str, value: object, minimum: float, maximum: float, unit: str) -> float:
    if isinstance(value, _NUMBER_TYPES) and not isinstance(value, bool):
        if minimum <= value <= maximum:  # NaN fails this comparison too
            return value
        error_type: type[Exception] = ValueError
    else:
        error_type = TypeError
    raise error_type(f"{name} must be a number from {minimum} to {maximum} ({unit}), not {value!r}")


def check_velocity(name: str, value: object, unit: str) -> float:
    return check_number(name, value, -MAX_SPEED, MAX_SPEED, unit)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, (bool, int)) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_rows(name: str, rows: "Iterable[Sequence[float]]", shape: str) -> "list[Sequence[float]]":
    """Return `rows` as a list, if each row has as many fields as `shape`, such as "(x, y)"."""
    try:
        row_list = rows if isinstance(rows, list) else list(rows)
        if all(len(row) == shape.count(",") + 1 and not isinstance(row, dict) for row in row_list):
            return row_list
    except TypeError:
        pass
    raise TypeError(f"{name} must be a list of {shape}")


def check_position(name: str, value: object) -> float:
    return check_number(name, value, -MAX_POSITION_MM, MAX_POSITION_MM, "mm")


def check_degrees(name: str, value: object) -> float:
    return check_number(name, value, -MAX_DEGREES, MAX_DEGREES, "degrees")


def resolve_speed(default_mm_s: float, speed: object) -> float:
    return default_mm_s if speed is None else check_number("speed", speed, MIN_SPEED, MAX_SPEED, "mm/s")


def check_travel(left_mm: float, right_mm: float) -> float:
    """Return the longer wheel travel in mm. Raises ValueError if it exceeds `MAX_MOVE_MM`."""
    longer_mm = max(abs(left_mm), abs(right_mm))
    if longer_mm > MAX_MOVE_MM:
        raise ValueError(f"a wheel may go at most {MAX_MOVE_MM} mm in one move: split it up")
    return longer_mm
