"""Plans a short list of waypoints from a map, a start and a goal."""

from dataclasses import dataclass
from math import dist, isfinite

import numpy as np

from trundle_tools.errors import UserError
from trundle_tools.memory import report_memory_errors
from trundle_tools.planning import large
from trundle_tools.planning.grid import Floats, Grid, Indices, Mask, Point
from trundle_tools.planning.values import ascend_values, find_reachable_cells, iterate_values

MAX_SCORED_CELLS = 1_000_000  # larger maps are searched by tiles first
_MAX_COORDINATE_M = 200  # assumed limit of a map's extent from its origin
_EPSILON_MM = 1e-6
# A shortcut preserves up to this much of the extra clearance that `penalty` and `slip` produce.
_EXTRA_CLEARANCE_CELLS = 3
_APPROACH_CELLS = 8


@dataclass(frozen=True)
class Route:
    waypoints_mm: list[Point]  # from the start to the goal, both included
    grid: Grid  # the searched region of the map; one cell per tile if the map is large
    values: Floats  # value of each cell of `grid`; NaN where unreachable

    @property
    def length_mm(self) -> float:
        return sum(map(dist, self.waypoints_mm, self.waypoints_mm[1:]))


@report_memory_errors("plan on this map", "crop the image")
def plan_route(
    grid: Grid, start_mm: Point, goal_mm: Point, clearance_mm: float, *, penalty: float, slip: float
) -> Route:
    """Return a route whose every point is at least `clearance_mm` from every non-free cell."""
    _check_settings(clearance_mm, penalty, slip)
    full_grid, endpoints = grid, (("start", start_mm), ("goal", goal_mm))
    required_mm = max(clearance_mm - _EPSILON_MM, _EPSILON_MM)
    try:
        for name, point in endpoints:
            _check_in_free_cell(grid, name, point)
        grid = grid.crop_to_free_cells()
        is_large = grid.free.size > MAX_SCORED_CELLS
        allowed = grid.compute_clear_mask(required_mm) if is_large else grid.clearance_mm >= required_mm
        start, goal = (_find_entry_cell(grid, allowed, name, point, required_mm) for name, point in endpoints)
    except UserError as error:
        raise UserError(f"{error}{_format_metres_hint(full_grid, endpoints)}") from None
    if not find_reachable_cells(allowed, goal)[tuple(start)]:
        raise UserError(_explain_no_route(grid, start, goal, clearance_mm))
    max_clearance_mm = required_mm + _EXTRA_CLEARANCE_CELLS * grid.cell_mm
    if is_large:
        cells, values = large.find_cell_path(allowed, start, goal, penalty, slip)
        value_grid = grid.coarsen_cells(large.compute_tile_size(allowed))
        clearances_mm = grid.compute_cell_clearances_mm(cells, max_clearance_mm)
    else:
        values = iterate_values(allowed, goal, penalty, slip)
        cells = ascend_values(values, start, slip)
        value_grid, clearances_mm = grid, grid.clearance_mm[tuple(cells.T)]
    points = np.vstack([grid.to_cells(start_mm), cells, grid.to_cells(goal_mm)])
    path_points = _simplify_path(grid, points, clearances_mm, required_mm, max_clearance_mm)
    corners = [grid.convert_cells_to_mm(point) for point in path_points[1:-1]]
    rounded = [(round(x, 1), round(y, 1)) for x, y in corners]
    return Route([start_mm, *rounded, goal_mm], value_grid, values)


def is_plausible_in_metres(grid: Grid, point: Point) -> bool:
    """Return whether `point` is small enough to be in metres, and on the map if read as metres."""
    return max(map(abs, point)) < _MAX_COORDINATE_M and grid.contains_point((point[0] * 1000, point[1] * 1000))


def _format_metres_hint(grid: Grid, endpoints: tuple[tuple[str, Point], ...]) -> str:
    corrected_flags = [
        f"--{name} {x * 1000:.10g},{y * 1000:.10g}"
        for name, (x, y) in endpoints
        if (x or y) and is_plausible_in_metres(grid, (x, y))
    ]
    if not corrected_flags:
        return ""
    return f".\nThese look like metres, but positions are in mm: try {' '.join(corrected_flags)}"


def _check_settings(clearance_mm: float, penalty: float, slip: float) -> None:
    if not (clearance_mm >= 0 and isfinite(clearance_mm)):
        raise UserError(f"the radius and margin must be finite and 0 or more, not {clearance_mm:g}")
    if not 0 <= penalty <= 1000:
        raise UserError(f"the penalty must be from 0 to 1000, not {penalty:g}")
    if not 0 <= slip <= 0.5:
        raise UserError(f"the slip must be from 0 to 0.5, not {slip:g}")


def _format_endpoint(name: str, point_mm: Point) -> str:
    return f"the {name} ({point_mm[0]:g}, {point_mm[1]:g})"


def _check_in_free_cell(grid: Grid, name: str, point_mm: Point) -> None:
    position, size = grid.to_cells(point_mm) + 0.5, grid.free.shape
    if not grid.contains_point(point_mm):
        x, y = np.transpose([grid.convert_cells_to_mm((i - 0.5, j - 0.5)) for i in (0, size[0]) for j in (0, size[1])])
        raise UserError(
            f"{_format_endpoint(name, point_mm)} is off the map, whose corners span x {x.min():.0f} to "
            f"{x.max():.0f} and y {y.min():.0f} to {y.max():.0f} mm"
        )
    cell = tuple(position.astype(int))
    if grid.unknown[cell]:
        raise UserError(f"{_format_endpoint(name, point_mm)} is in unknown space: move it, or pass --allow-unknown")
    if not grid.free[cell]:
        raise UserError(f"{_format_endpoint(name, point_mm)} is inside an obstacle (positions are in mm)")


def _find_entry_cell(grid: Grid, allowed: Mask, name: str, point_mm: Point, required_mm: float) -> Indices:
    """Return the nearest `allowed` cell that a line from `point_mm` reaches with `required_mm`."""
    point = grid.to_cells(point_mm)
    clearance_mm = grid.compute_line_clearance_mm(point, point, min(required_mm, grid.cell_mm * grid.free.size))
    if clearance_mm < required_mm:
        raise UserError(
            f"{_format_endpoint(name, point_mm)} is {clearance_mm:.1f} mm from an obstacle, unknown space or the "
            f"map's edge, and needs {required_mm:.1f}: move it, or lower --radius or --margin"
        )
    low = np.maximum(point - 1, 0).astype(int)
    nearby_cells: Indices = np.argwhere(allowed[low[0] : low[0] + 4, low[1] : low[1] + 4]) + low
    for cell in sorted(nearby_cells, key=lambda cell: dist(cell, point)):
        if grid.compute_line_clearance_mm(point, cell, required_mm) >= required_mm:
            return np.asarray(cell)
    raise UserError(
        f"{_format_endpoint(name, point_mm)} is in a gap too tight for cells of {grid.cell_mm:g} mm: "
        "move it, or lower --radius or --margin"
    )


def _explain_no_route(grid: Grid, start: Indices, goal: Indices, clearance_mm: float) -> str:
    if find_reachable_cells(grid.free, goal)[tuple(start)]:
        return (
            f"no route: no gap leaves {clearance_mm:g} mm on each side of the robot's centre. "
            "Lower --radius or --margin if the robot does fit"
        )
    if find_reachable_cells(grid.free | grid.unknown, goal)[tuple(start)]:
        return "no route: unknown space lies in the way. Pass --allow-unknown to cross it"
    return "no route: obstacles wall the goal off from the start"


def _simplify_path(
    grid: Grid, points: Floats, cell_clearances_mm: Floats, required_mm: float, max_clearance_mm: float
) -> Floats:
    """Replace runs of `points` by straight lines with at least the run's (capped) clearance."""
    clearances_mm = np.pad(cell_clearances_mm, 1)
    for end in (0, -1):
        clearances_mm[end] = grid.compute_line_clearance_mm(points[end], points[end], max_clearance_mm)
    clearances_mm = (clearances_mm - _EPSILON_MM).clip(required_mm, max_clearance_mm)
    bend_indices = np.flatnonzero(np.diff(points, 2, axis=0).any(1)) + 1
    candidates = [0, *bend_indices.tolist(), len(points) - 1]

    def is_shortcut_clear(first: int, last: int) -> bool:
        start, end = points[first], points[last]
        if not _has_clearance(grid, start, end, clearances_mm[first : last + 1]):
            return False
        # Low clearance at the start or goal must not permit low clearance in mid-line.
        head_cells, tail_cells = _APPROACH_CELLS * (first == 0), _APPROACH_CELLS * (last == candidates[-1])
        length = dist(start, end)
        if not 0 < head_cells + tail_cells < min(length, last - first):
            return True
        step = (end - start) / length
        middle_clearances_mm = clearances_mm[first + head_cells : last + 1 - tail_cells]
        return _has_clearance(grid, start + head_cells * step, end - tail_cells * step, middle_clearances_mm)

    selected = [0]
    while selected[-1] < len(candidates) - 1:
        # Find the furthest candidate with a clear shortcut: exponential search, then bisection.
        current = selected[-1]
        last_clear, first_blocked = current + 1, len(candidates)
        while last_clear + 1 < first_blocked:
            probe = min(2 * last_clear - current, (last_clear + first_blocked) // 2)
            if is_shortcut_clear(candidates[current], candidates[probe]):
                last_clear = probe
            else:
                first_blocked = probe
        selected.append(last_clear)
    return points[[candidates[index] for index in selected]]


def _has_clearance(grid: Grid, start: Floats, end: Floats, clearances_mm: Floats) -> bool:
    clearance_mm = float(clearances_mm.min())
    return grid.compute_line_clearance_mm(start, end, clearance_mm) >= clearance_mm
