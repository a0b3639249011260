"""The groups of parameters that measurements can override, and their board file values."""

from trundle._wiring import MOTOR_PINS, SIDES
from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Any

    from trundle.config import Config
    from trundle.motion.drivetrain import Drivetrain

MOTOR_WIRING = ("driver",) + MOTOR_PINS + ("invert_motor",)
ENCODER_WIRING = ("encoder_a", "encoder_b", "invert_encoder")
MOTOR_KEYS = ("top_speed_mm_s", "dead_band", "time_constant_s")
LENGTH_KEYS = ("left_diameter_mm", "right_diameter_mm", "track_mm")
# Each group's keys. A key belongs to the board file section with the group's name, unless it is
# written "section.key". Append a new key at the END of its group, so that older files still apply.
GROUPS = {
    "geometry": LENGTH_KEYS + ("counts_per_motor_turn", "gear_ratio", "gyro.scale", "gyro.slant_deg"),
    "left": MOTOR_KEYS + ("battery.tuned_v",),
    "right": MOTOR_KEYS,
    "control": ("bandwidth_rad_s",),
    "wiring": tuple(side + "." + key for key in MOTOR_WIRING + ENCODER_WIRING for side in SIDES),
}


def _split_key(group: str, key: str) -> "tuple[str, str]":
    section, _, name = key.rpartition(".")
    return section or group, name


def get_group_values(config: "Config", group: str) -> "Config":
    """Return {key: value} for `group`, from `config`."""
    values = {}
    for key in GROUPS[group]:
        section, name = _split_key(group, key)
        if section in config:  # the gyro and battery sections are optional
            values[key] = config[section][name]
    return values


def get_board_values(config: "Config", group: str) -> "Config":
    """Return {key: value} for `group`, from the board file."""
    store_board_values(config)
    return dict(zip(GROUPS[group], config["board"][group]))


def get_board_track_mm(drivetrain: "Drivetrain") -> float:
    return float(get_board_values(drivetrain.config, "geometry")["track_mm"])


def store_board_values(config: "Config") -> None:
    """Store the uncalibrated values in `config["board"]`, on the first call only."""
    if "board" not in config:
        config["board"] = {group: list_values(get_group_values(config, group), group) for group in GROUPS}
        config["calibrated"] = ()


def list_values(values: "Config", group: str) -> "list[Any]":
    """Return `values` as a list in `GROUPS` order, since MicroPython dicts are unordered."""
    return [values[key] for key in GROUPS[group] if key in values]


def merge_groups(config: "Config", groups: "Config") -> "Config":
    """Return a validated copy of `config`, with the values in `groups` merged into it."""
    from trundle.config import validate_config

    raw = {key: value for key, value in config.items() if key not in ("calibrated", "board")}
    for group, values in groups.items():
        for key in GROUPS[group]:
            section, name = _split_key(group, key)
            if key in values and section in raw:
                raw[section] = dict(raw[section])
                raw[section][name] = values[key]
    updated = validate_config(raw, is_measured=True, check_pins="wiring" in groups)
    # boot.py turns off the motor pins named in robot.json, so the set of pins must not change.
    if _get_motor_pins(updated) != _get_motor_pins(config):
        raise ValueError("its motor pins are not the board file's")
    return updated


def _get_motor_pins(config: "Config") -> "set[int | None]":
    return {config[side][key] for side in SIDES for key in MOTOR_PINS}
