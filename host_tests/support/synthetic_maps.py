"""Helpers that build planning grids and check a route's clearance by brute force."""

from itertools import pairwise

import numpy as np

from trundle_tools.planning.grid import Grid
from trundle_tools.planning.route import plan_route


def make_grid(free, cell_mm=100, origin=(0, 0, 0)):
    return Grid(free, np.zeros_like(free), cell_mm, origin)


def plan_test_route(grid, start, goal, clearance_mm=150, penalty=50, slip=0.1):
    return plan_route(grid, start, goal, clearance_mm, penalty=penalty, slip=slip)


def sample_clearances_mm(grid, points_mm, samples=60):
    """Return each path sample's distance to the nearest blocked cell or the map's edge."""
    blocked = np.argwhere(np.pad(~grid.free, 1, constant_values=True)) - 1
    lines = [np.linspace(*endpoints, samples) for endpoints in pairwise(map(grid.to_cells, points_mm))]
    axis_distances = np.maximum(abs(np.concatenate(lines)[:, None] - blocked) - 0.5, 0)
    return np.linalg.norm(axis_distances, axis=2).min(1) * grid.cell_mm
