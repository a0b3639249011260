"""Reads and writes calibration.json, which holds the results of `check`, `tune` and `calibrate`.

Each group stores the board file's values that it replaced, under "replaces". If the board file no
longer has those values, the group is ignored.
"""

from trundle.compat import TYPE_CHECKING
from trundle.hal import storage
from trundle.measure.groups import (
    GROUPS,
    LENGTH_KEYS,
    MOTOR_KEYS,
    get_group_values,
    list_values,
    merge_groups,
    store_board_values,
)

if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

    from trundle.config import Config


def _get_format_version(saved: "Config") -> int:
    """Return 2 if `saved` has a wiring group, which a format 1 reader would silently ignore."""
    return 2 if "wiring" in saved else 1


def _read_calibration(config: "Config") -> "tuple[Config, Config, Config]":
    """Return (file contents, groups that still apply, `config` merged with those groups).

    Raise ValueError if the file is unusable.
    """
    try:
        saved = storage.read_json(storage.CALIBRATION_FILE)
    except OSError:
        return {}, {}, config
    if not isinstance(saved, dict) or saved.get("format") != _get_format_version(saved):
        raise ValueError("its format is not one that this version knows")
    groups = {}
    try:
        for group in GROUPS:
            if group in saved:
                replaces = saved[group]["replaces"]
                if not 0 < len(list_values(saved[group], group)) <= len(replaces):
                    raise ValueError("it is damaged")
                for key in LENGTH_KEYS + MOTOR_KEYS:
                    # the validator would substitute the default
                    if saved[group].get(key, 0) is None:
                        raise ValueError(key + " is null")
                if all(
                    _is_same_value(saved_value, board_value)
                    for saved_value, board_value in zip(replaces, config["board"][group])
                ):
                    groups[group] = saved[group]
        return saved, groups, merge_groups(config, groups)
    except (KeyError, TypeError):
        raise ValueError("it is damaged")


def _is_same_value(saved_value: "Any", board_value: "Any") -> bool:
    """Compare two values, tolerating the JSON round trip of single-precision floats."""
    if type(saved_value) in (int, float) and type(board_value) in (int, float):
        return bool(abs(saved_value - board_value) <= 2e-6 * abs(board_value))
    return bool(saved_value == board_value)


def load_calibration(config: "Config") -> None:
    """Merge the saved values into `config`. An unusable file is reported and not modified."""
    store_board_values(config)
    try:
        saved, groups, updated = _read_calibration(config)
    except ValueError as error:
        print(
            f"Trundle is not using {storage.CALIBRATION_FILE} ({error}): "
            + "check(ask=True), tune and calibrate again."
        )
        return
    if groups:
        config.update(updated)
    config["calibrated"] = tuple(sorted(groups))
    if "wiring" in saved and list_values(saved["wiring"], "wiring") != list_values(
        get_group_values(config, "wiring"), "wiring"
    ):
        print(
            "Trundle: the board file's wiring was edited, so it replaces what check() saved. "
            + "Run robot.check(ask=True) again."
        )


def write_calibration(config: "Config", groups: "Iterable[str]") -> None:
    """Update `groups` in calibration.json from `config`, and preserve the other groups."""
    try:
        saved = _read_calibration(config)[0]
    except ValueError:
        storage.back_up_file(storage.CALIBRATION_FILE)
        saved = {}
    for group in groups:
        saved.pop(group, None)
        if group in config["calibrated"]:
            saved[group] = get_group_values(config, group)
            saved[group]["replaces"] = config["board"][group]
    if saved:
        saved["format"] = _get_format_version(saved)
        storage.write_json(storage.CALIBRATION_FILE, saved)
