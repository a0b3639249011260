"""Tiled planning. Most tests lower the size limits so that small maps are tiled too."""

import numpy as np
import pytest
from pytest import approx

from bench.planning import make_maze, make_switchbacks, make_warehouse
from synthetic_maps import make_grid, plan_test_route, sample_clearances_mm
from trundle_tools.errors import UserError
from trundle_tools.planning import large, route
from trundle_tools.planning.maps import read_map
from trundle_tools.planning.plot import plot_route


def plan_tiled(monkeypatch, grid, *arguments, tile_size, **options):
    with monkeypatch.context() as patch:
        patch.setattr(route, "MAX_SCORED_CELLS", 0)
        patch.setattr(large, "compute_tile_size", lambda cells: tile_size)
        patch.setattr(large, "_SEGMENT_COMPONENTS", 6)
        patch.setattr(large, "_LOOK_AHEAD_COMPONENTS", 3)
        patch.setattr(large, "_CORRIDOR_CELLS", 4)
        return plan_test_route(grid, *arguments, **options)


def test_low_memory_clearances_match_the_distance_transform():
    rng = np.random.default_rng(4)
    for obstacle_fraction in (0, 0.005, 0.03, 0.3):
        grid = make_grid(rng.random((37, 29)) > obstacle_fraction)
        for required_mm in (1e-6, 49.999, 50.001, *rng.uniform(0, 1600, 20), 1e9):
            assert np.array_equal(grid.compute_clear_mask(required_mm), grid.clearance_mm >= required_mm)
        clearances_mm = grid.compute_cell_clearances_mm(np.argwhere(grid.free), 420)
        assert clearances_mm == approx(np.minimum(grid.clearance_mm[grid.free], 420))


@pytest.mark.slow
def test_tiled_planning_succeeds_exactly_when_untiled_does_and_preserves_clearance(monkeypatch):
    rng, route_count = np.random.default_rng(5), 0
    for _ in range(24):
        free = rng.random((41, 23)) > rng.choice((0.01, 0.04, 0.3))
        free[1:4, 1:4] = free[-4:-1, -4:-1] = True
        grid = make_grid(free, 40, tuple(rng.uniform(-3, 3, 3) * (1000, 1000, 1)))
        plan_arguments = (
            grid,
            grid.convert_cells_to_mm((2, 2.1)),
            grid.convert_cells_to_mm((38.1, 20)),
            rng.choice((1, 20, 35, 50)),
        )
        try:
            plan_test_route(*plan_arguments, slip=0)
        except UserError as error:
            with pytest.raises(UserError) as exception_info:
                plan_tiled(monkeypatch, *plan_arguments, tile_size=3)
            assert str(exception_info.value) == str(error)
            continue
        route_count += 1
        points = plan_tiled(monkeypatch, *plan_arguments, tile_size=rng.choice((2, 3, 7))).waypoints_mm
        assert (points[0], points[-1]) == plan_arguments[1:3]
        assert sample_clearances_mm(grid, points, samples=25).min() >= plan_arguments[3] - 0.1
    assert 12 < route_count < 24


@pytest.mark.parametrize("free", [make_maze(21, 1), make_switchbacks(21, 1)], ids=["maze", "switchbacks"])
def test_corridors_and_walls_thinner_than_a_tile_are_preserved(monkeypatch, free):
    plan_arguments = make_grid(free), (50, 50), (2050, 2050), 40
    tiled_route = plan_tiled(monkeypatch, *plan_arguments, tile_size=8)
    assert sample_clearances_mm(plan_arguments[0], tiled_route.waypoints_mm).min() >= 39.9
    assert tiled_route.length_mm == approx(plan_test_route(*plan_arguments).length_mm)


def test_a_tiled_route_is_within_5_percent_of_the_untiled_length_and_can_be_plotted(monkeypatch, tmp_path):
    plan_arguments = make_grid(make_warehouse()), (250, 250), (9050, 4550)
    tiled_route = plan_tiled(monkeypatch, *plan_arguments, tile_size=3)
    assert tiled_route.length_mm < 1.05 * plan_test_route(*plan_arguments).length_mm
    assert tiled_route.values.shape == tiled_route.grid.free.shape == (34, 17)
    assert tiled_route.values[30, 15] == np.nanmax(tiled_route.values) == 100
    plot_route(tiled_route, tmp_path / "route.png")


@pytest.mark.slow
def test_a_door_one_cell_wider_than_the_robot_is_found_on_a_large_map():
    free = np.ones((1500, 1000), bool)
    free[700] = False
    free[700, 901:932] = True
    grid = make_grid(free, 10)
    tiled_route = plan_test_route(grid, (1000, 1000), (14000, 1000))
    assert sample_clearances_mm(grid, tiled_route.waypoints_mm, samples=200).min() >= 149.9


@pytest.mark.slow
def test_the_nav2_warehouse_route_is_short_and_has_the_required_clearance(shared):
    grid = read_map(shared("maps/nav2-warehouse/warehouse.yaml"))
    tiled_route = plan_test_route(grid, (-12000, -22000), (12000, 22000))
    assert tiled_route.length_mm < 57_000 and len(tiled_route.waypoints_mm) < 20
    cells = [grid.to_cells(point) for point in tiled_route.waypoints_mm]
    assert min(map(grid.compute_line_clearance_mm, cells, cells[1:], [200] * 20)) >= 149.9
