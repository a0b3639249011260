"""Infers time and wheel columns from third-party names such as `/robot/left_ticks/data`."""

import math
import re
from typing import NamedTuple


class Column(NamedTuple):
    field: str  # name of the `Log` field
    component: int
    scale: float = 1  # factor that converts to seconds, millimetres or radians
    has_unit: bool = True  # False if the name states no unit, as with `time` and `left`


def _expand_spellings(spellings: dict[str, float]) -> dict[str, float]:
    return {word: value for words, value in spellings.items() for word in words.split()}


# `extra_time_s` is the second column of a split timestamp, such as `sec`, `nanosec`.
TIME_FIELDS = ("time_s", "extra_time_s")
SECONDS = _expand_spellings(
    {
        "s sec secs second seconds": 1,
        "ms msec msecs millis millisec millisecond milliseconds": 1e-3,
        "us µs μs usec usecs micros microsec microsecond microseconds": 1e-6,
        "ns nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds": 1e-9,
    }
)
MILLIMETRES = _expand_spellings(
    {
        "m meter meters metre metres": 1000,
        "cm centimeters centimetres": 10,
        "mm millimeter millimeters millimetre millimetres": 1,
        "inch inches": 25.4,
    }
)
RADIANS = _expand_spellings({"rad radian radians": 1, "deg degree degrees": math.pi / 180})
_TIME_WORDS = {"t", "time", "timestamp", "stamp", "ts", "clock", "elapsed", "uptime", "datetime"}
_TIME_STOP_WORDS = {"field", "header", "in", "unix", "epoch", "ros", "date", "utc", "host", "ticks"}
_TIME_STOP_WORDS |= {"tv"}
_SIDES = {"left": 0, "l": 0, "right": 1, "r": 1}
COUNT_WORDS = {"count", "counts", "counter", "cnt", "tick", "ticks", "pulse", "pulses", "steps"}
_UNIT_WORDS = {*COUNT_WORDS, *MILLIMETRES, *RADIANS}
COUNT_WORDS |= {"enc", "encoder", "encoders"}
_LENGTH_WORDS = {"distance", "dist", "travel"}
_WHEEL_STOP_WORDS = {"wheel", "wheels", "pos", "position", "total", "raw", "data", "value", "field"}
_WHEEL_STOP_WORDS |= {"joint", "odom", "front", "rear"}
# A topic's namespace is ignored, unless it matches this pattern of values that are not totals.
_NON_TOTAL_PATTERN = re.compile(r"vel|speed|rpm|rate|pwm|duty|cmd|command|target|setpoint|delta|error")
_COMPOUND_WORD = re.compile(
    r"(left|right|l|r)(wheel|enc|encoder|ticks?|counts?|pos)|(enc|encoder|ticks?|counts?)(left|right|l|r)"
)


def infer_column(name: str) -> Column | None:
    """Return the column for `name`, or None if any word is unknown, as in `left_ticks_per_s`."""
    segments = [_split_words(segment) for segment in name.split("/")]
    return _infer_wheel_column(segments) or _infer_time_column(name, [word for words in segments for word in words])


def _split_words(name: str) -> list[str]:
    words = []
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).replace("°", " deg ")
    for word in re.findall(r"[^\W_]+", spaced.lower()):
        compound = _COMPOUND_WORD.fullmatch(word)
        words += [part for part in compound.groups() if part] if compound else [word]
    return words


def _infer_time_column(name: str, words: list[str]) -> Column | None:
    if name.strip() == "%time":  # from `rostopic echo -p`
        return Column("time_s", 0, 1e-9)
    if "header" in words:
        words = words[words.index("header") :]
    significant_words = [word for word in words if word not in _TIME_STOP_WORDS]
    units = [SECONDS[word] for word in significant_words if word in SECONDS]
    if (
        not significant_words
        or len(units) > 1
        or not all(word in _TIME_WORDS or word in SECONDS for word in significant_words)
    ):
        return None
    return Column("time_s", 0, units[0] if units else 1, bool(units))


def _infer_wheel_column(segments: list[list[str]]) -> Column | None:
    side_indices = [i for i, words in enumerate(segments) if _SIDES.keys() & words]
    if not side_indices:
        return None
    namespace_words = [word for words in segments[: side_indices[0]] for word in words]
    words = [word for words in segments[side_indices[0] :] for word in words]
    sides = {_SIDES[word] for word in words if word in _SIDES}
    all_words = {*namespace_words, *words}
    if len(sides) > 1 or _NON_TOTAL_PATTERN.search(" ".join(namespace_words)):
        return None
    if set(namespace_words) - _WHEEL_STOP_WORDS - {"in"} and not all_words & {*COUNT_WORDS, "wheel", "wheels", "joint"}:
        return None  # such as /sonar/left
    side, unit = sides.pop(), words[-1]
    remaining_words = set(words) - _SIDES.keys() - _WHEEL_STOP_WORDS - COUNT_WORDS
    if all_words & _UNIT_WORDS:  # `left in mm`; with no other unit, "in" may be inches
        remaining_words -= {"in"}
    if all_words & COUNT_WORDS:
        remaining_words -= {"motor", "sensor", "state"}
    if unit in MILLIMETRES and remaining_words <= {unit, *_LENGTH_WORDS}:
        return Column("travel_mm", side, MILLIMETRES[unit])
    if len(units := remaining_words & RADIANS.keys()) == 1 and remaining_words <= {*units, "angle"}:
        return Column("wheel_rad", side, RADIANS[units.pop()])
    if not remaining_words and "joint" in all_words and unit == "position":
        return Column("wheel_rad", side)  # as in a ROS JointState
    return None if remaining_words else Column("counts", side, 1, bool(all_words & COUNT_WORDS))
