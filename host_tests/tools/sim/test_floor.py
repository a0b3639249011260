"""Tests of walls, floor lines, and the range and line sensors that detect them."""

import math

import pytest
from pytest import approx

from driving import make_board_config
from trundle_tools.logs.reader import parse_log
from trundle_tools.sim.floor import parse_segment_comments
from trundle_tools.sim.trace import Trace
from trundle_tools.sim.world import World


@pytest.fixture
def standalone_world():
    return World(make_board_config(geometry={"track_mm": 200}))


def test_range_is_from_the_outline_to_the_nearest_wall_along_the_bearing(standalone_world):
    for x in (900, 500, -300):
        standalone_world.add_wall(x, -600, x, 600)
    assert [standalone_world.range_mm(bearing) for bearing in (0, 180, 90)] == approx([400, 200, math.inf])
    assert standalone_world.range_mm(30) == approx(400 / math.cos(math.radians(30)))
    assert standalone_world.range_mm(55) == math.inf  # the ray passes beyond the walls' endpoints
    standalone_world.set_pose(0, 0, -90)
    assert standalone_world.range_mm(90) == approx(500 - 110)


def test_a_ray_hits_the_corner_where_two_walls_meet(standalone_world):
    standalone_world.add_wall(700, 0, 700, 700)
    standalone_world.add_wall(0, 700, 700, 700)
    assert standalone_world.range_mm(45) == approx(600 * math.sqrt(2))


def test_darkness_fades_across_the_edge_and_the_end_of_a_line(standalone_world):
    standalone_world.add_line(100, 0, 100, 500, width=20)
    standalone_world.set_pose(130, 200, 90)
    assert [standalone_world.darkness(50, left_mm) for left_mm in (0, 17.5, 20, 30, -30)] == approx(
        [0, 0.25, 0.5, 1, 0]
    )
    assert [standalone_world.darkness(ahead_mm, 30) for ahead_mm in (300, 310, 320)] == approx([1, 0.5, 0])


@pytest.mark.parametrize("endpoints", [(1, 2, 1, 2), (0, 0, math.nan, 1), (0, 0, "9", 1)])
@pytest.mark.parametrize("method_name", ["add_wall", "add_line"])
def test_invalid_endpoints_are_rejected(standalone_world, method_name, endpoints):
    with pytest.raises(ValueError, match=method_name):
        getattr(standalone_world, method_name)(*endpoints)


def test_the_base_world_warns_once_that_walls_are_not_solid(robot, world, capsys):
    world.add_wall(30, -100, 30, 100)
    robot.straight(25)
    assert not capsys.readouterr().err
    robot.straight(20)
    robot.straight(-20)
    assert capsys.readouterr().err.count("drove through a wall") == 1


@pytest.mark.parametrize("name", ["mass_kg", "slope_deg", "grip", "backlash_deg", "rolling_resistance", "battery_v"])
def test_the_base_world_rejects_unsupported_attributes_but_a_subclass_can_set_them(standalone_world, name):
    with pytest.raises(AttributeError, match=rf"world\.{name} .*only"):
        setattr(standalone_world, name, 3)

    class CustomWorld(World):
        pass

    custom_world = CustomWorld(make_board_config())
    setattr(custom_world, name, 3)
    assert getattr(custom_world, name) == 3


def test_a_sensor_polling_loop_advances_simulated_time(robot, world):
    world.add_line(20, -100, 20, 100)
    robot.straight(100, wait=False)
    assert any(world.darkness() > 0.5 for _ in range(5000))


def test_a_log_records_the_walls_and_lines(sim):
    trace = Trace(sim)
    for y in range(500):
        sim.world.add_wall(-1000.5, y, 1000, y + 0.5)
    sim.world.add_line(1, 2, 3, 4)
    log = parse_log(trace.finish_csv(), "run")
    assert parse_segment_comments("wall", log.comments) == [list(wall) for wall in sim.world.walls]
    assert parse_segment_comments("line", log.comments) == [[1, 2, 3, 4]]
