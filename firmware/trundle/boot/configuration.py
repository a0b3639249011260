"""Reads and validates the configuration, and applies the saved calibration to it."""

from trundle import _chips as chips
from trundle.compat import TYPE_CHECKING
from trundle.config import validate_config
from trundle.errors import ConfigError
from trundle.hal import storage
from trundle.hal.port import MACHINE_NAME

if TYPE_CHECKING:
    from typing import Any

    from trundle.config import Config


def load_config(source: "Config | str | None") -> "Config":
    config = _read_config(source)
    if storage.has_file(storage.CALIBRATION_FILE):
        from trundle.measure.calibration_file import load_calibration

        load_calibration(config)
    return config


def _read_config(source: "Config | str | None") -> "Config":
    if source is not None and not isinstance(source, str):
        return _validate_config(source)
    file_name = source or storage.CONFIG_FILE
    remedy = "Run `trundle flash --board NAME` to write it."
    try:
        raw_config: Any = storage.read_json(file_name)
    except OSError:
        raise ConfigError(f"{file_name} is missing. {remedy}")
    except (ValueError, MemoryError):
        raise ConfigError(f"{file_name} is not valid JSON. {remedy}")
    try:
        return _validate_config(raw_config)
    except ConfigError as error:
        raise ConfigError(f"{file_name}: {error}")


def _validate_config(raw_config: "Any") -> "Config":
    """Checks `chip` first: pin errors for the wrong chip would be misleading."""
    chip = raw_config.get("chip") if isinstance(raw_config, dict) else None
    if chip in chips.NAMES and not chips.matches_machine(chip, MACHINE_NAME):
        raise ConfigError(f'chip = "{chip}", but this is a {MACHINE_NAME}')
    return validate_config(raw_config, machine_name=MACHINE_NAME)
