"""An occupancy grid, and exact distances to its obstacles."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, sqrt
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from trundle.kinematics import to_body, to_world

Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Point = tuple[float, float]

_CORNER_OFFSETS = np.array([(-0.5, -0.5), (-0.5, 0.5), (0.5, -0.5), (0.5, 0.5)])


@dataclass(frozen=True)
class Grid:
    """Square cells, indexed [x, y]. Cell coordinates are integers at cell centres."""

    free: Mask
    unknown: Mask  # unknown cells, like obstacles, are False in `free`
    cell_mm: float
    origin: tuple[float, float, float] = (0, 0, 0)  # cell [0, 0]'s outer corner: mm, mm, radians
    sources: tuple[Path, ...] = ()  # the files that the grid was read from

    def to_cells(self, point_mm: Point) -> Floats:
        return np.array([mm / self.cell_mm - 0.5 for mm in to_body(self.origin, point_mm)])

    def convert_cells_to_mm(self, cells: ArrayLike) -> Point:
        x, y = ((np.asarray(cells) + 0.5) * self.cell_mm).tolist()
        return to_world(self.origin, (x, y))

    def contains_point(self, point_mm: Point) -> bool:
        position = self.to_cells(point_mm) + 0.5
        return bool(((position >= 0) & (position < self.free.shape)).all())

    def coarsen_cells(self, tile_size: int) -> "Grid":
        """Merge each square of `tile_size` cells a side into one, which is free if all are free."""
        free = np.asarray(split_into_tiles(self.free, tile_size).all((1, 3)))
        unknown = ~free & split_into_tiles(self.free | self.unknown, tile_size).all((1, 3))
        return replace(self, free=free, unknown=unknown, cell_mm=self.cell_mm * tile_size)

    def crop_to_free_cells(self) -> "Grid":
        """Crop to the bounding box of the free cells, plus a one-cell border for the walls."""
        xs, ys = (np.flatnonzero(self.free.any(axis)) for axis in (1, 0))
        x, y = max(xs[0] - 1, 0), max(ys[0] - 1, 0)
        crop_slices = np.s_[x : xs[-1] + 2, y : ys[-1] + 2]
        origin = (*self.convert_cells_to_mm((x - 0.5, y - 0.5)), self.origin[2])
        return replace(self, free=self.free[crop_slices], unknown=self.unknown[crop_slices], origin=origin)

    @cached_property
    def _blocked(self) -> Mask:
        """Mask of non-free cells, padded by one cell because the map's edge is an obstacle."""
        return np.pad(~self.free, 1, constant_values=True)

    @cached_property
    def _boundary_cells(self) -> Mask:
        """Mask of blocked cells adjacent to a free cell; no other can be the nearest obstacle."""
        adjacent_to_free: Mask = ndimage.binary_dilation(~self._blocked, np.ones((3, 3)))
        return self._blocked & adjacent_to_free

    @cached_property
    def clearance_mm(self) -> Floats:
        """Distance from each cell's centre to the nearest side or corner of a non-free cell."""
        # The nearest obstacle point always lies on a lattice with half-cell spacing.
        lattice = np.zeros([2 * length + 1 for length in self._blocked.shape], bool)
        lattice[1::2, 1::2] = self._blocked
        lattice = ndimage.binary_dilation(lattice, np.ones((3, 3)))
        distances_half_cells: Floats = ndimage.distance_transform_edt(~lattice)
        return distances_half_cells[3:-3:2, 3:-3:2] * (self.cell_mm / 2)

    @cached_property
    def _y_distances(self) -> NDArray[np.int32]:
        """For each cell of `_blocked`, the distance in cells along y to the nearest blocked cell."""
        ys = np.arange(self._blocked.shape[1], dtype=np.int32)
        y_distances = np.empty(self._blocked.shape, np.int32)
        for x, blocked in enumerate(self._blocked):
            below = np.maximum.accumulate(np.where(blocked, ys, 0))
            above = np.minimum.accumulate(np.where(blocked, ys, ys[-1])[::-1])[::-1]
            y_distances[x] = np.minimum(ys - below, above - ys)
        return y_distances

    def compute_clear_mask(self, required_mm: float) -> Mask:
        """Return `clearance_mm >= required_mm` in 1/20 of the memory. `required_mm` must be > 0."""
        required_cells, width = required_mm / self.cell_mm, len(self.free)
        if 2 * required_cells > min(self.free.shape):
            return np.zeros_like(self.free)
        clear_mask = np.ones_like(self._blocked)
        for dx in range(ceil(required_cells + 0.5)):
            y_distance = sqrt(required_cells**2 - max(dx - 0.5, 0) ** 2)
            is_clear = self._y_distances >= ceil(y_distance + 0.5)
            clear_mask[dx:] &= is_clear[: width + 2 - dx]
            clear_mask[: width + 2 - dx] &= is_clear[dx:]
        return clear_mask[1:-1, 1:-1]

    def compute_cell_clearances_mm(self, cells: Indices, max_clearance_mm: float) -> Floats:
        """Return `clearance_mm` for `cells` only, capped at `max_clearance_mm`."""
        x, y = cells.T + 1
        clearances_mm = np.full(len(cells), float(max_clearance_mm))
        radius_cells = ceil(max_clearance_mm / self.cell_mm)
        for dx in range(-radius_cells, radius_cells + 1):
            y_distance = self._y_distances[(x + dx).clip(0, len(self._y_distances) - 1), y] - 0.5
            distances = np.hypot(max(abs(dx) - 0.5, 0), y_distance.clip(0))
            clearances_mm = np.minimum(clearances_mm, distances * self.cell_mm)
        return clearances_mm

    def compute_line_clearance_mm(self, start: Floats, end: Floats, max_clearance_mm: float) -> float:
        """Return the clearance of the segment `start` to `end`, capped at `max_clearance_mm`.

        Both points are in cell coordinates, and `start` must be in a free cell.
        """
        radius_cells = max_clearance_mm / self.cell_mm + 0.5
        low = np.maximum(np.minimum(start, end) - radius_cells + 1, 0).astype(int)
        high = (np.maximum(start, end) + radius_cells + 2).astype(int)
        walls = np.argwhere(self._boundary_cells[low[0] : high[0], low[1] : high[1]]) + (low - 1 - start)
        line = end - start
        centre_distances = _compute_segment_distances(walls, line)
        walls = walls[centre_distances < radius_cells + 0.25]
        if not len(walls):
            return max_clearance_mm
        in_bounding_box = (abs(walls - line / 2) <= abs(line) / 2 + 0.5).all(1)
        intersects_line = abs(walls @ (line[1], -line[0])) <= abs(line).sum() / 2
        if (in_bounding_box & intersects_line).any():
            return 0.0
        # A segment and a square that do not intersect are nearest at a vertex of either.
        corner_distances = _compute_segment_distances((walls[:, None] + _CORNER_OFFSETS).reshape(-1, 2), line)
        endpoint_offsets = np.maximum(abs(np.concatenate([walls, walls - line])) - 0.5, 0)
        min_distance = min(corner_distances.min(), np.hypot(*endpoint_offsets.T).min())
        return min(max_clearance_mm, float(min_distance) * self.cell_mm)


def split_into_tiles(cells: Mask, tile_size: int) -> Mask:
    """Reshape `cells` to [tile x, x offset, tile y, y offset], padding with False."""
    padded = np.pad(cells, [(0, -length % tile_size) for length in cells.shape])
    return padded.reshape(len(padded) // tile_size, tile_size, -1, tile_size)


def _compute_segment_distances(points: Floats, line: Floats) -> Floats:
    """Return the distance from each of `points` to the segment from the origin to `line`."""
    fraction = (points @ line / (line @ line or 1)).clip(0, 1)
    distances: Floats = np.hypot(*(points - fraction[:, None] * line).T)
    return distances
