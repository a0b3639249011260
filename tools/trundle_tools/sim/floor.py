"""Geometry of the walls and lines on the simulated floor."""

import math
import re
from collections.abc import Iterable
from numbers import Real

Segment = tuple[float, float, float, float]  # x1, y1, x2, y2, in millimetres
Line = tuple[float, float, float, float, float]  # a Segment followed by its width in millimetres

MAX_COORDINATE_MM = 1e6
_NUMBER_PATTERN = r"(-?\d{1,7}\.\d)"
# The log reader limits both the count and the length of lines before the header.
_SEGMENTS_PER_COMMENT = 150
_SENSOR_SPOT_MM = 10  # width of floor that a line sensor samples


def validate_number(name: str, value: object, minimum: float, maximum: float) -> float:
    """Return `value` as a float, or raise ValueError unless it is from `minimum` to `maximum`."""
    if not isinstance(value, Real) or not minimum <= float(value) <= maximum:
        raise ValueError(f"{name} must be a number from {minimum:g} to {maximum:g}, not {value!r}")
    return float(value)


def validate_segment(function_name: str, *coordinates: float) -> Segment:
    x1, y1, x2, y2 = (
        validate_number(f"each end in {function_name}", coordinate, -MAX_COORDINATE_MM, MAX_COORDINATE_MM)
        for coordinate in coordinates
    )
    if (x1, y1) == (x2, y2):
        raise ValueError(f"{function_name}(x1, y1, x2, y2) needs two different points")
    return x1, y1, x2, y2


def get_outline_size_mm(track_mm: float) -> tuple[float, float]:
    """Return (length, width) of the robot's outline, a rectangle centred on its axle."""
    return track_mm, 1.1 * track_mm


def compute_darkness(x: float, y: float, lines: Iterable[Line]) -> float:
    """Return the largest fraction of the sensor spot at (x, y) that one of `lines` covers."""
    covered_mm = 0.0
    for x1, y1, x2, y2, width in lines:
        segment_fraction = ((x - x1) * (x2 - x1) + (y - y1) * (y2 - y1)) / ((x2 - x1) ** 2 + (y2 - y1) ** 2)
        segment_fraction = min(max(segment_fraction, 0), 1)
        distance_mm = math.hypot(x1 + segment_fraction * (x2 - x1) - x, y1 + segment_fraction * (y2 - y1) - y)
        covered_mm = max(covered_mm, min((width + _SENSOR_SPOT_MM) / 2 - distance_mm, width, _SENSOR_SPOT_MM))
    return covered_mm / _SENSOR_SPOT_MM


def cast_ray(x: float, y: float, dx: float, dy: float, walls: Iterable[Segment]) -> float:
    """Return the distance from (x, y) to the first wall in multiples of (dx, dy), or infinity."""
    nearest = math.inf
    for x1, y1, x2, y2 in walls:
        if cross := dx * (y2 - y1) - dy * (x2 - x1):
            ray_parameter = ((x1 - x) * (y2 - y1) - (y1 - y) * (x2 - x1)) / cross
            segment_fraction = ((x1 - x) * dy - (y1 - y) * dx) / cross
            # The tolerance stops a ray from passing between two walls at a corner.
            if 0 <= ray_parameter < nearest and -1e-9 <= segment_fraction <= 1 + 1e-9:
                nearest = ray_parameter
    return nearest


def format_segment_comments(kind: str, segments: Iterable[Iterable[float]]) -> list[str]:
    """Return log header comments for `segments`, such as `# wall=0.0:0.0:100.0:0.0`."""
    entries = [f"{kind}=" + ":".join(f"{coordinate:.1f}" for coordinate in segment) for segment in segments]
    return [
        "# " + " ".join(entries[i : i + _SEGMENTS_PER_COMMENT]) for i in range(0, len(entries), _SEGMENTS_PER_COMMENT)
    ]


def parse_segment_comments(kind: str, comments: Iterable[str]) -> list[list[float]]:
    """Return [x1, y1, x2, y2] for each segment of type `kind` in `comments`."""
    pattern = rf" {kind}={':'.join([_NUMBER_PATTERN] * 4)}\b"
    return [list(map(float, coordinates)) for coordinates in re.findall(pattern, "\n".join(comments))]
