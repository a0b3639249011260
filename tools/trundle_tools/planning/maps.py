"""Reads ROS map files and plain images."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from math import inf, isfinite, nan
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

from trundle_tools.errors import UserError
from trundle_tools.memory import report_memory_errors
from trundle_tools.planning.grid import Floats, Grid, Mask
from trundle_tools.text import read_text

MAX_PIXELS = 25_000_000
_MAX_YAML_BYTES = 100_000
_CELL_RANGE_MM = (0.1, 10_000)
_MODES = ("trinary", "scale", "raw")
_OPTIONAL_KEYS = ("negate", "mode", "free_thresh", "occupied_thresh")
_BOOLEAN_VALUES = {"0": False, "false": False, "no": False, "1": True, "true": True, "yes": True}
_ROS_UNKNOWN_GREY = 205


@dataclass(frozen=True)
class _Settings:
    """Map settings. The defaults apply to plain images and to keys omitted from a YAML file."""

    image: Path
    cell_mm: float
    origin: tuple[float, float, float] = (0, 0, 0)
    free_thresh: float = 0.196
    occupied_thresh: float = 0.65
    negate: bool = False
    mode: str = "trinary"


@report_memory_errors("read this map", "crop the image")
def read_map(
    path: Path,
    cell_mm: float | None = None,
    *,
    allow_unknown: bool = False,
    warn: Callable[[str], None] = warnings.warn,
) -> Grid:
    """Read `path`: a ROS map's YAML file, or a plain image whose pixels are `cell_mm` wide."""
    settings = _read_settings(path, cell_mm, warn)
    levels, white_level, opaque = _read_image(settings.image)
    # Classify each grey level once, because a float per pixel would take gigabytes.
    grey_levels = np.arange(white_level + 1) / (white_level // 255)
    is_free, is_known = _classify_grey_levels(grey_levels, settings)
    free, known = is_free[levels] & opaque, is_known[levels] & opaque
    freed_unknown = is_free & (grey_levels == _ROS_UNKNOWN_GREY)
    if allow_unknown:
        free, known = free | ~known, np.ones_like(known)
    elif settings.mode == "trinary" and (freed_unknown[levels] & opaque).any():
        warn(
            f"{path}: free_thresh {settings.free_thresh:g} makes grey 205 free, though ROS saves "
            "unknown space in that grey. Set it to 0.196 to keep the robot out"
        )
    return Grid(free, ~known, settings.cell_mm, settings.origin, (path, settings.image))


def _classify_grey_levels(grey_levels: Floats, settings: _Settings) -> tuple[Mask, Mask]:
    """Return the (free, known) masks for `grey_levels`, which range from 0 to 255."""
    if settings.mode == "raw":
        occupancy, known = grey_levels.round() / 100, grey_levels.round() <= 100
    else:
        occupancy = (grey_levels if settings.negate else 255 - grey_levels) / 255
        known = np.ones_like(grey_levels, bool)
    if settings.mode == "trinary":
        known = (occupancy < settings.free_thresh) | (occupancy > settings.occupied_thresh)
    return known & ((occupancy < settings.free_thresh) | (occupancy == 0)), known


def _read_settings(path: Path, cell_mm: float | None, warn: Callable[[str], None]) -> _Settings:
    if path.suffix.lower() in (".yaml", ".yml"):
        if cell_mm is not None:
            raise UserError(f"{path} gives its own resolution: leave out --resolution")
        return _read_yaml(path, warn)
    if cell_mm is None:
        raise UserError(f"{path} is not a ROS map's .yaml file. For a plain image, give --resolution in mm per pixel")
    return _Settings(path, _parse_number(cell_mm, "--resolution (mm per pixel)", *_CELL_RANGE_MM))


def _read_yaml(path: Path, warn: Callable[[str], None]) -> _Settings:
    try:
        # BaseLoader leaves values as strings; other loaders misread 5e-2 (string) and 010 (octal).
        text = read_text(path, _MAX_YAML_BYTES)
        document = yaml.load(text, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise UserError(f"{path} is not valid YAML: {error}") from None
    for key in ("image", "resolution", "origin"):
        if not isinstance(document, dict) or not document.get(key):
            raise UserError(f"{path} has no `{key}:` line, which a ROS map needs")
    for key in document:
        if len(re.findall(rf"^{re.escape(key)} *:", text, re.MULTILINE)) > 1:
            warn(f"{path}: `{key}:` is given more than once, and the last is used")
        for suggested_key in get_close_matches(key.lower(), _OPTIONAL_KEYS, 1, 0.7):
            if suggested_key not in document:
                warn(f"{path}: ignored `{key}:`. Should it be `{suggested_key}:`?")
    if not isinstance(document["origin"], list) or len(document["origin"]) != 3:
        raise UserError(f"{path}: origin must be [x, y, yaw], not {document['origin']}")
    # map_saver writes NaN for no rotation.
    if str(document["origin"][2]).lower().lstrip("+-.") == "nan":
        warn(f"{path}: the origin's yaw is {document['origin'][2]}, so the map is taken as not rotated")
        document["origin"][2] = 0
    x_m, y_m, yaw = (_parse_number(coordinate, f"{path}: each part of origin") for coordinate in document["origin"])
    min_cell_m, max_cell_m = (limit / 1000 for limit in _CELL_RANGE_MM)
    cell_m = _parse_number(document["resolution"], f"{path}: resolution (m per pixel)", min_cell_m, max_cell_m)
    free_thresh, occupied_thresh = (
        _parse_number(document.get(key, getattr(_Settings, key)), f"{path}: {key}", 0, 1)
        for key in ("free_thresh", "occupied_thresh")
    )
    if free_thresh > occupied_thresh:
        raise UserError(f"{path}: free_thresh {free_thresh:g} is above occupied_thresh {occupied_thresh:g}")
    return _Settings(
        path.parent / str(document["image"]),
        cell_m * 1000,
        (x_m * 1000, y_m * 1000, yaw),
        free_thresh,
        occupied_thresh,
        _BOOLEAN_VALUES[_parse_choice(document.get("negate", "0"), f"{path}: negate", tuple(_BOOLEAN_VALUES))],
        _parse_choice(document.get("mode", "trinary"), f"{path}: mode", _MODES),
    )


def _parse_number(value: Any, name: str, minimum: float = -inf, maximum: float = inf) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = nan
    if not (isfinite(number) and minimum <= number <= maximum):
        range_text = f" from {minimum:g} to {maximum:g}" if isfinite(minimum) else ""
        raise UserError(f"{name} must be a number{range_text}, not {value!r}")
    return number


def _parse_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    choice = str(value).lower()
    if choice not in choices:
        raise UserError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return choice


def _read_image(path: Path) -> tuple[NDArray[np.uint16], int, Mask]:
    """Return (pixel levels, white level, opaque mask). The arrays are indexed [x, y] with y up."""
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path) as image,
        ):
            if image.width * image.height > MAX_PIXELS:
                raise Image.DecompressionBombError
            levels, white_level, opaque = _extract_levels(ImageOps.exif_transpose(image) or image)
    except Image.DecompressionBombError:
        raise UserError(f"{path} is over the limit of {MAX_PIXELS:,} pixels: crop or shrink it") from None
    except UnidentifiedImageError:
        raise UserError(f"{path} is not an image: save the map as PGM or PNG") from None
    except (OSError, ValueError, SyntaxError) as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or unsupported ({error})"
        raise UserError(f"cannot read the image {path}: {reason}") from None
    return np.ascontiguousarray(levels[::-1].T), white_level, np.ascontiguousarray(opaque[::-1].T)


def _extract_levels(image: Image.Image) -> tuple[NDArray[np.uint16], int, Mask]:
    if image.mode == "F":
        raise ValueError("floating-point pixels have no fixed white")
    if image.mode.startswith("I"):  # 16 bits, which convert() would clip and not scale
        levels = np.asarray(image)
        opaque = levels != image.info.get("transparency", -1)
        return levels.clip(0, 65535).astype(np.uint16), 65535, opaque
    colours = image.convert("RGBA")
    channel_sum = np.zeros((image.height, image.width), np.uint16)
    for channel in "RGB":
        channel_sum += np.asarray(colours.getchannel(channel))
    return channel_sum, 3 * 255, np.asarray(colours.getchannel("A")) == 255
