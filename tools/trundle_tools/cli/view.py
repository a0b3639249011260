"""`trundle view`."""

import importlib
from functools import partial
from math import inf
from pathlib import Path
from typing import Annotated

import typer

from trundle_tools.boards import load_board
from trundle_tools.cli.options import DEFAULT_BOARD, Board, Port
from trundle_tools.errors import UserError, print_warning

app = typer.Typer()


@app.command("view")
def start_viewer(
    script: Annotated[Path | None, typer.Argument(help="A program to run once the page is open.")] = None,
    port: Port = None,
    sim: Annotated[bool, typer.Option("--sim", help="Use a simulated --board.")] = False,
    map_file: Annotated[
        Path | None, typer.Option("--map", help="A ROS map's .yaml file, or a plain image, to plan routes on.")
    ] = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the page's address.")] = False,
    board: Board = DEFAULT_BOARD,
    physics: Annotated[
        bool, typer.Option("--physics", help="With --sim: add mass and slip, and make walls solid.")
    ] = False,
    radius: Annotated[
        float, typer.Option(help="With --map: from between the wheels to the furthest part, in mm.")
    ] = 120,
    resolution: Annotated[float | None, typer.Option(help="For a --map that is a plain image: mm per pixel.")] = None,
) -> None:
    """Watch and drive the robot, live in a browser."""
    from trundle_tools.device.program import read_program
    from trundle_tools.view import command
    from trundle_tools.view.sim_link import connect_simulator

    if sim and port is not None:
        raise UserError("give --port or --sim, not both")
    if not sim and (physics or board != DEFAULT_BOARD):
        raise UserError("--board and --physics go with --sim: a real board has its own robot.json")
    if map_file is None and resolution is not None:
        raise UserError("--resolution goes with --map")
    if not 0 <= radius < inf:
        raise UserError(f"--radius must be in mm, and 0 or more, not {radius:g}")
    read_program(script, None)  # report an unreadable script here, not in the browser
    if physics:  # likewise for a missing MuJoCo, which would crash the simulator process
        importlib.import_module("trundle_tools.sim.physics")
    floor_map = None
    if map_file is not None:
        from trundle_tools.planning.maps import read_map
        from trundle_tools.view.floor_map import FloorMap

        floor_map = FloorMap(read_map(map_file, resolution, warn=print_warning), radius)
    connect: command.Connector
    if sim:
        script_directory = script.parent if script else Path()
        walls = floor_map.compute_walls() if floor_map and physics else []
        if floor_map and physics and floor_map.is_solid_at((0, 0)):
            print_warning(
                "the robot starts at (0, 0), inside one of the map's walls: move it with "
                "world.set_pose(x, y, heading), and tell it so with robot.set_pose"
            )
        connect = partial(connect_simulator, load_board(board), physics, script_directory, walls)
    else:
        connect = command.create_board_connector(port)
    command.serve_view(connect, script, floor_map, not no_browser)
