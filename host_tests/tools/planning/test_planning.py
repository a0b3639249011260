from itertools import pairwise, product
from math import hypot

import numpy as np
import pytest
from pytest import approx

from bench.planning import make_maze, make_switchbacks, make_warehouse
from synthetic_maps import make_grid, plan_test_route, sample_clearances_mm
from trundle_tools.errors import UserError
from trundle_tools.planning.values import ascend_values, iterate_values

DIRECTIONS = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]


@pytest.mark.parametrize("slip", [0, 0.1, 0.5])
def test_ascending_values_from_any_warehouse_cell_reaches_the_goal(slip):
    values = plan_test_route(make_grid(make_warehouse()), (250, 250), (9050, 4550), slip=slip).values
    assert np.array_equal(np.isfinite(values), make_grid(make_warehouse()).clearance_mm >= 150)
    padded = np.pad(np.nan_to_num(values, nan=-np.inf), 1, constant_values=-np.inf)
    best_neighbour = np.max([np.roll(padded, move, (0, 1)) for move in DIRECTIONS], 0)[1:-1, 1:-1]
    assert np.argwhere(values >= best_neighbour).tolist() == [[90, 45]]
    assert values[90, 45] == 100


def test_values_match_reference_value_iteration():
    free = np.random.default_rng(3).random((9, 8)) > 0.08
    free[4, 4] = True
    values = iterate_values(free, np.array((4, 4)), 50, 0.2)
    reference_values = dict.fromkeys(map(tuple, np.argwhere(np.isfinite(values))), 0.0)

    def get_next_cell(x, y, move):
        dx, dy = DIRECTIONS[move % 8]
        is_clear = all(cell in reference_values for cell in product((x, x + dx), (y, y + dy)))
        return (x + dx, y + dy) if is_clear else (x, y)

    transitions = {cell: [get_next_cell(*cell, move) for move in range(8)] for cell in reference_values}
    for _ in range(300):
        for cell, next_cells in transitions.items():
            reference_values[cell] = -50 * (cell in next_cells) + max(
                0.8 * reference_values[next_cells[action]]
                + 0.1 * (reference_values[next_cells[action - 1]] + reference_values[next_cells[(action + 1) % 8]])
                - hypot(*DIRECTIONS[action])
                for action in range(8)
                if next_cells[action] != cell
            )
            reference_values[4, 4] = 100
    assert len(reference_values) > 60
    assert [values[cell] for cell in reference_values] == approx(list(reference_values.values()), abs=0.05)


def test_penalty_and_slip_each_increase_the_route_clearance():
    grid, clearances_mm = make_grid(make_warehouse()), []
    for penalty, slip in ((0, 0), (50, 0), (50, 0.2)):
        route = plan_test_route(grid, (650, 2550), (8550, 2550), penalty=penalty, slip=slip)
        clearances_mm.append(sample_clearances_mm(grid, route.waypoints_mm).min())
        assert len(route.waypoints_mm) <= 12
    assert clearances_mm[0] >= 149.9
    assert clearances_mm[0] + 50 < clearances_mm[1] < clearances_mm[2] - 50


def test_a_start_beside_a_wall_does_not_reduce_mid_route_clearance():
    grid = make_grid(make_warehouse())
    points = np.array(plan_test_route(grid, (150, 150), (9850, 4850)).waypoints_mm)
    path = np.concatenate([np.linspace(*endpoints, 40) for endpoints in pairwise(points)])
    middle = path[np.linalg.norm(path[:, None] - points[[0, -1]], axis=2).min(1) > 800]
    assert sample_clearances_mm(grid, middle, samples=2).min() > 300


def test_a_route_of_twenty_thousand_cells_is_found():
    cells = ascend_values(
        iterate_values(make_switchbacks(201, 1), np.array((200, 200)), 50, 0.1), np.zeros(2, int), 0.1
    )
    assert len(cells) == 101 * 201 + 100


def test_a_maze_route_has_the_required_clearance():
    grid = make_grid(make_maze(30, 4))
    route = plan_test_route(grid, (200, 200), (2700, 2700))
    assert sample_clearances_mm(grid, route.waypoints_mm).min() >= 149.9


@pytest.mark.slow
def test_routes_have_the_required_clearance_on_random_maps():
    rng, route_count = np.random.default_rng(1), 0
    for _ in range(150):
        free = rng.random((24, 17)) > rng.choice((0.01, 0.04, 0.2))
        grid = make_grid(free, 40, tuple(rng.uniform(-3, 3, 3) * (1000, 1000, 1)))
        clearance_mm = rng.choice((1, 10, 20, 35, 50))
        start, goal = (grid.convert_cells_to_mm(rng.uniform(1, 15, 2)) for _ in range(2))
        endpoint_clearances_mm = sample_clearances_mm(grid, (start, goal), samples=2)
        try:
            route = plan_test_route(grid, start, goal, clearance_mm, penalty=rng.choice((0, 50)))
        except UserError as error:
            assert (endpoint_clearances_mm.min() < clearance_mm) or "gap" in str(error) or "no route" in str(error)
            continue
        route_count += 1
        assert (route.waypoints_mm[0], route.waypoints_mm[-1]) == (start, goal)
        assert sample_clearances_mm(grid, route.waypoints_mm).min() >= clearance_mm - 0.1
    assert route_count > 75


def test_clearances_agree_with_brute_force():
    rng = np.random.default_rng(2)
    grid = make_grid(rng.random((14, 11)) > 0.06)
    cells = np.argwhere(grid.free)
    for _ in range(60):
        first, second = rng.choice(cells, 2)
        start, end = first + rng.uniform(-0.5, 0.5, 2), second + 0.0
        clearances_mm = sample_clearances_mm(
            grid, (grid.convert_cells_to_mm(start), grid.convert_cells_to_mm(end)), samples=800
        )
        assert grid.clearance_mm[tuple(second)] == approx(clearances_mm[-1])
        assert grid.compute_line_clearance_mm(start, end, 130) == approx(min(130, clearances_mm.min()), abs=1)


@pytest.mark.parametrize(("size", "goal"), [(30, (2710, 1830)), (30, (150, 150)), (3, (150, 150))])
def test_an_empty_map_needs_no_intermediate_waypoint(size, goal):
    route = plan_test_route(make_grid(np.ones((size, size), bool)), (150, 150), goal)
    assert route.waypoints_mm == [(150, 150), goal]


def test_values_are_computed_only_for_the_free_region_of_a_map():
    free = np.ones((1001, 1000), bool)
    free[:990] = False
    endpoints = [(99500, 500), (99500, 900)]
    route = plan_test_route(make_grid(free), *endpoints)
    assert (route.waypoints_mm, route.values.shape) == (endpoints, (12, 1000))
