"""The floor map: its image, its wall segments, and route planning."""

import io
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from PIL import Image

from trundle_tools.planning.grid import Grid, Mask, Point
from trundle_tools.planning.route import plan_route
from trundle_tools.sim.floor import Segment

# The defaults of `trundle plan`.
_MARGIN_MM, _PENALTY, _SLIP = 30, 50, 0.1
_MAX_SIDE_PIXELS = 4096
# One grey level works in both the light and the dark theme. Only the alpha differs.
_GREY, _UNKNOWN_ALPHA, _OBSTACLE_ALPHA = 128, 70, 220


@dataclass(frozen=True)
class FloorMap:
    grid: Grid
    radius_mm: float

    def get_extent(self) -> dict[str, Any]:
        size_mm = [cell_count * self.grid.cell_mm for cell_count in self.grid.free.shape]
        return {"origin": self.grid.origin, "size": size_mm}

    @cached_property
    def png(self) -> bytes:
        """The map as a PNG image, whose row index increases with y."""
        alpha = np.full(self.grid.free.shape, _OBSTACLE_ALPHA, np.uint8)
        alpha[self.grid.unknown], alpha[self.grid.free] = _UNKNOWN_ALPHA, 0
        mask = Image.fromarray(alpha.T)
        mask.thumbnail((_MAX_SIDE_PIXELS, _MAX_SIDE_PIXELS))
        file = io.BytesIO()
        Image.merge("LA", (Image.new("L", mask.size, _GREY), mask)).save(file, "PNG")
        return file.getvalue()

    def _get_solid_mask(self) -> Mask:
        """Return the mask of obstacle cells. Unknown cells are not obstacles."""
        return ~(self.grid.free | self.grid.unknown)

    def compute_walls(self) -> list[Segment]:
        """Return the obstacles' outlines as segments, in mm."""
        grid = self.grid
        solid = self._get_solid_mask()
        along_y = [((x, start), (x, end)) for x, start, end in _find_edges(solid)]
        along_x = [((start, y), (end, y)) for y, start, end in _find_edges(solid.T)]
        corners = np.array(along_x + along_y, float).reshape(-1, 2, 2) - 0.5
        return [(*grid.convert_cells_to_mm(start), *grid.convert_cells_to_mm(end)) for start, end in corners]

    def is_solid_at(self, point_mm: Point) -> bool:
        cell = tuple(np.floor(self.grid.to_cells(point_mm) + 0.5).astype(int))
        return self.grid.contains_point(point_mm) and bool(self._get_solid_mask()[cell])

    def find_route(self, start_mm: Point, goal_mm: Point) -> list[Point]:
        clearance_mm = self.radius_mm + _MARGIN_MM
        route = plan_route(self.grid, start_mm, goal_mm, clearance_mm, penalty=_PENALTY, slip=_SLIP)
        return route.waypoints_mm


def _find_edges(solid: Mask) -> list[tuple[int, int, int]]:
    """Return (row, start, end) for each run of cells where a row differs from the previous row."""
    differs = np.diff(np.pad(solid, 1), axis=0)
    rows, columns = np.nonzero(np.diff(differs, axis=1))
    return list(zip(rows[::2].tolist(), columns[::2].tolist(), columns[1::2].tolist(), strict=True))
