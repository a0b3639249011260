"""The schema and validator for both board files on the host and robot.json on the board.

The modules are small because a source installation recompiles them while `tune` is loaded.
"""

from trundle._wiring import DRIVER_PINS, SIDES
from trundle.compat import TYPE_CHECKING, const
from trundle.config.schema import FORMAT, REQUIRED, SCHEMA
from trundle.errors import ConfigError

if TYPE_CHECKING:
    from typing import Any

    from trundle.config.schema import Config as Config

__all__ = ["DRIVER_PINS", "FORMAT", "SCHEMA", "SIDES", "validate_config"]

_OPTIONAL_SECTIONS = const(("gyro", "battery"))  # sections that get no defaults if omitted
_SHARED_KEYS = const(("gear_ratio", "counts_per_motor_turn"))
_COUNT_RANGE_MM = const((0.002, 6))  # (min, max) wheel travel per encoder count
_TWO_CHANNELS_ADVICE = (
    "add the pin of the encoder's second channel. Two channels are needed, because one alone "
    "cannot tell forwards from backwards, so it would miscount every stop and push"
)


def validate_config(raw: "Any", is_measured: bool = False, check_pins: bool = True, machine_name: str = "") -> "Config":
    """Return a copy of `raw` with defaults, or raise a ConfigError naming each bad key and its fix.

    If `is_measured`, the distance per count may be up to 30% outside the board file's limits. If
    not `check_pins`, `config.pins` is not imported, which leaves heap for a measurement tool.
    `machine_name` is `os.uname().machine`, which identifies boards that have a radio.
    """
    if not isinstance(raw, dict):
        raise ConfigError("the configuration must be a table of keys, as `trundle init` writes")
    if isinstance(raw.get("format"), int) and raw["format"] > FORMAT:
        raise ConfigError(f"format = {raw['format']} is newer than {FORMAT}: upgrade Trundle")
    problems: list[str] = []
    config = _validate_section("", {key: value for key, value in raw.items() if not key or key not in SCHEMA}, problems)
    for name in SCHEMA:
        if name and (name not in _OPTIONAL_SECTIONS or raw.get(name) is not None):
            config[name] = _validate_section(name, raw.get(name, {}), problems)
    if not problems:
        problems = _find_geometry_problems(config, is_measured)
        if check_pins:
            from trundle.config.pins import find_pin_problems

            problems += find_pin_problems(config, machine_name)
    if problems:
        raise ConfigError("\n".join(problems))
    return config


def _validate_section(name: str, raw_section: "Any", problems: "list[str]") -> "Config":
    if not isinstance(raw_section, dict):
        problems.append(f"{name} must be a [{name}] table")
        return {}
    prefix = name + "." if name else ""
    rules = SCHEMA[name]
    for key in raw_section:
        if key not in rules:
            problems.append(f"{prefix}{key} is not a known key: {_suggest_key_fix(name, str(key))}")
    section = {}
    for key, rule in rules.items():
        value = raw_section.get(key)
        if value is None:
            value = rule[0]
            if value is REQUIRED and key == "encoder_b" and "encoder_a" in raw_section:
                problems.append(f"{prefix}{key} is missing: {_TWO_CHANNELS_ADVICE}")
            elif value is REQUIRED:
                problems.append(f"{prefix}{key} is missing: add {_describe_rule(rule)}")
        elif not _is_valid_value(value, rule):
            is_in_metres = "_mm" in key and type(value) is float and _is_valid_value(value * 1000, rule)
            hint = f" (metres? In millimetres that is {value * 1000:g})" if is_in_metres else ""
            problems.append(f"{prefix}{key} = {value!r} must be {_describe_rule(rule)}{hint}")
        section[key] = value
    return section


def _is_valid_value(value: "Any", rule: "Any") -> bool:
    value_type = rule[1]
    if isinstance(value_type, tuple):
        return value in value_type
    if type(value) is not value_type and not (value_type is float and type(value) is int):
        return False
    return len(rule) == 2 or bool(rule[2] <= value <= rule[3])


def _describe_rule(rule: "Any") -> str:
    value_type = rule[1]
    if isinstance(value_type, tuple):
        return "one of " + ", ".join(f'"{choice}"' for choice in value_type)
    if len(rule) == 2:
        return "true or false" if value_type is bool else "text in quotes"
    return f"a {'whole ' if value_type is int else ''}number from {rule[2]} to {rule[3]}"


def _suggest_key_fix(section: str, key: str) -> str:
    if section in SIDES and "diam" in key:
        side = next((side for side in SIDES if side in key), section)
        return f"delete it, and set {side}_diameter_mm under [geometry]"
    for shared_key in _SHARED_KEYS:
        if shared_key in key and any(side in section + key for side in SIDES):
            # Only the distance per count matters, so a diameter can compensate for the gear ratio.
            return (
                f"delete it, since both wheels share {shared_key} under [geometry]. If they differ, "
                + "give the left's there, and multiply right_diameter_mm by the left's over the "
                + "right's. If they differ by over 25%, fit matching motors"
            )
    sections_with_key = sorted(name for name in SCHEMA if key in SCHEMA[name])
    if sections_with_key:
        return f"move it under [{sections_with_key[0]}]" if sections_with_key[0] else "move it to the top of the file"
    known_keys = sorted(SCHEMA[section]) + ([] if section else sorted(name for name in SCHEMA if name))
    nearest = min(known_keys, key=lambda name: _compute_edit_distance(key.lower()[:40], name))
    return f"did you mean {nearest}?"


def _compute_edit_distance(typed: str, known: str) -> int:
    """Return the edit distance, or 0 if `typed` is a prefix of `known` longer than 2 characters."""
    if len(typed) > 2 and known.startswith(typed):
        return 0
    row = list(range(len(known) + 1))
    for typed_char in typed:
        previous_row, row = row, [row[0] + 1]
        for i, known_char in enumerate(known):
            row.append(min(previous_row[i] + (typed_char != known_char), previous_row[i + 1] + 1, row[i] + 1))
    return row[-1]


def _find_geometry_problems(config: "Config", is_measured: bool) -> "list[str]":
    geometry = config["geometry"]
    min_diameter_mm, max_diameter_mm = sorted(geometry[side + "_diameter_mm"] for side in SIDES)
    if max_diameter_mm > 1.25 * min_diameter_mm:
        return ["geometry.left_diameter_mm and right_diameter_mm differ by over 25%: measure both"]
    count_mm = 3.1416 * max_diameter_mm / (geometry["counts_per_motor_turn"] * geometry["gear_ratio"])
    tolerance_factor = 1.3 if is_measured else 1.0001
    if not _COUNT_RANGE_MM[0] / tolerance_factor <= count_mm <= _COUNT_RANGE_MM[1] * tolerance_factor:
        return [
            f"geometry.counts_per_motor_turn and gear_ratio make one count {count_mm:.3g} mm, "
            + f"outside {_COUNT_RANGE_MM[0]} to {_COUNT_RANGE_MM[1]} mm: count all four edges of each pulse, "
            + "and give the ratio as motor turns per wheel turn"
            + (". If both are so, the encoder is too coarse" if count_mm > _COUNT_RANGE_MM[1] else "")
        ]
    return []
