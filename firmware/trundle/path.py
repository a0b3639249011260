"""Rounds the corners of a polyline of waypoints, in radians and any one unit of length."""

import math

from trundle.compat import TYPE_CHECKING
from trundle.kinematics import wrap_angle

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator, Sequence

    from trundle.kinematics import Pose

_DUPLICATE_RATIO = 0.01  # points closer than this fraction of `tolerance` are duplicates


def round_corners(
    start: "Pose", points: "Iterable[Sequence[float]]", tolerance: float
) -> "Iterator[tuple[float, float]]":
    """Yield (length, turn) segments: a turn in place, then lines and the arcs that join them.

    An arc passes within `tolerance` of its corner, and replaces at most half of either line.
    """
    heading, remaining, previous_length = start[2], 0.0, 0.0
    for length, bearing in _iterate_legs(start, points, tolerance):
        turn = wrap_angle(bearing - heading)
        setback = 0.0
        if abs(turn) > 1e-6:
            # An arc that starts `setback` before the corner misses it by setback x tan(turn / 4).
            setback = min(tolerance / math.tan(abs(turn) / 4), previous_length / 2, length / 2)
            if remaining > setback:
                yield remaining - setback, 0.0
            yield max(0.0, setback * abs(turn) / math.tan(abs(turn) / 2)), turn
            heading = bearing
        elif remaining:
            yield remaining, 0.0
        remaining, previous_length = length - setback, length
    if remaining:
        yield remaining, 0.0


def _iterate_legs(
    start: "Pose", points: "Iterable[Sequence[float]]", tolerance: float
) -> "Iterator[tuple[float, float]]":
    """Yield (length, bearing) to each point, skipping duplicates of the previous position."""
    x, y = start[0], start[1]
    # Skip initial points within `tolerance` of `start`, which could need a needless half turn.
    min_length = tolerance
    length = bearing = 0.0
    for point in points:
        dx, dy = point[0] - x, point[1] - y
        length, bearing = math.sqrt(dx * dx + dy * dy), math.atan2(dy, dx)
        if length > min_length:
            yield length, bearing
            x, y, min_length, length = point[0], point[1], tolerance * _DUPLICATE_RATIO, 0
    if length > tolerance * _DUPLICATE_RATIO:  # the last point is skipped only as a duplicate
        yield length, bearing
