"""How long `trundle plan` takes to find a route: `python -m bench.planning`."""

import random
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

from bench.usage import Usage, measure_command, report_usage
from trundle_tools.planning.grid import Grid, Mask
from trundle_tools.planning.route import plan_route

CELL_MM = 100
NAV2_WAREHOUSE = Path(__file__).resolve().parents[3] / "shared/maps/nav2-warehouse/warehouse.yaml"


def make_warehouse(width: int = 100, height: int = 50) -> Mask:
    """Return the free-cell mask of a map with rows of shelves between aisles."""
    free = np.ones((width, height), bool)
    for x in range(12, width - 12, 16):
        for y in range(10, height - 20, 40):
            free[x : x + 4, y : y + 30] = False
    return free


def make_clutter(size: int, obstacle_fraction: float) -> Mask:
    free = np.random.default_rng(1).random((size, size)) > obstacle_fraction
    free[:8, :8] = free[-8:, -8:] = True
    return free


def make_switchbacks(size: int, corridor: int) -> Mask:
    """Return a map of one serpentine corridor, which gives the longest possible route."""
    free = np.ones((size, size), bool)
    for count, x in enumerate(range(corridor, size - corridor, corridor + 1)):
        free[x, slice(corridor, None) if count % 2 else slice(-corridor)] = False
    return free


def make_maze(size: int, corridor: int) -> Mask:
    """Return a maze with one path between any two cells, from a seeded depth-first search."""
    pitch, choose = corridor + 1, random.Random(1).choice
    free = np.zeros((size, size), bool)
    unvisited = {(x, y) for x in range(0, size, pitch) for y in range(0, size, pitch)} - {(0, 0)}
    stack = [(0, 0)]
    while stack:
        x, y = stack[-1]
        neighbors = ((x + pitch, y), (x - pitch, y), (x, y + pitch), (x, y - pitch))
        if options := [cell for cell in neighbors if cell in unvisited]:
            to_x, to_y = choose(options)
            unvisited.remove((to_x, to_y))
            stack.append((to_x, to_y))
            free[min(x, to_x) : max(x, to_x) + corridor, min(y, to_y) : max(y, to_y) + corridor] = 1
        else:
            stack.pop()
    return free


def measure_large_maps() -> bool:
    """Measure the whole command on maps large enough to be downsampled for planning."""
    within_limit, limit = True, Usage(15, 500)
    if NAV2_WAREHOUSE.exists():
        usage = measure_command("plan", NAV2_WAREHOUSE, "--start=-12000,-22000", "--goal=12000,22000")
        within_limit &= report_usage("plan: Nav2's warehouse, 1006 × 1674", usage, limit)
    else:
        print("Nav2's warehouse is not in ../shared/maps, so it is left out")
    with TemporaryDirectory() as directory:
        path = Path(directory, "map.png")
        for width, height, bound in ((1000, 1700, limit), (5000, 5000, None)):
            shelves = make_warehouse(width // 10, height // 10).repeat(10, 0).repeat(10, 1)
            Image.fromarray(shelves.T[::-1]).save(path)
            goal = f"--goal={width * 30 - 900},{height * 30 - 900}"
            usage = measure_command("plan", path, "--resolution=30", "--start=900,900", goal)
            within_limit &= report_usage(f"plan: shelves, {width} × {height}", usage, bound)
    return within_limit


def main() -> bool:
    """Print a table, and return whether every map met its limit."""
    cases = [  # name, free cells, clearance in mm, limit in seconds
        ("warehouse", make_warehouse(), 150, 1),
        ("warehouse", make_warehouse(500, 500), 150, 15),
        ("open floor", np.ones((500, 500), bool), 150, 15),
        ("scattered posts", make_clutter(500, 0.004), 150, 15),
        ("dense clutter", make_clutter(500, 0.05), 40, 15),
        ("maze, corridors of 9", make_maze(500, 9), 150, 15),
        ("maze, corridors of 1", make_maze(500, 1), 40, 15),
        ("switchbacks of 9", make_switchbacks(500, 9), 150, 15),
        ("switchbacks of 1", make_switchbacks(500, 1), 40, 15),
    ]
    print(f"{'map':22}{'cells':>10}{'route, m':>10}{'waypoints':>11}{'CPU, s':>9}{'limit':>7}")
    within_limit = True
    for name, free, clearance_mm, limit_s in cases:
        # The start and the goal are in opposite corners.
        grid = Grid(free, np.zeros_like(free), CELL_MM)
        clear_cells = np.argwhere(grid.clearance_mm >= clearance_mm)
        start, goal = grid.convert_cells_to_mm(clear_cells[0]), grid.convert_cells_to_mm(clear_cells[-1])
        start_s = time.process_time()
        route = plan_route(grid, start, goal, clearance_mm, penalty=50, slip=0.1)
        seconds = time.process_time() - start_s
        within_limit &= seconds < limit_s
        size = "{} × {}".format(*free.shape)
        print(f"{name:22}{size:>10}{route.length_mm / 1000:10.0f}{len(route.waypoints_mm):11}{seconds:9.2f}{limit_s:7}")
    return measure_large_maps() and within_limit


if __name__ == "__main__":
    raise SystemExit(not main())
