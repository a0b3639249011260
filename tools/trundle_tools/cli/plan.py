"""The `trundle plan` command."""

import json
import sys
from math import isfinite
from pathlib import Path
from typing import Annotated

import typer

from trundle_tools.errors import UserError, print_warning
from trundle_tools.outputs import check_outputs, report_write_errors

app = typer.Typer()


@app.command("plan")
def run_planner(
    map_file: Annotated[Path, typer.Argument(metavar="MAP", help="A ROS map's .yaml file, or a plain image.")],
    start: Annotated[str, typer.Option(metavar="X,Y", help="In mm, in the map's frame.")],
    goal: Annotated[str, typer.Option(metavar="X,Y", help="In mm, in the map's frame.")],
    radius: Annotated[float, typer.Option(min=0, help="From between the wheels to the furthest part, in mm.")] = 120,
    margin: Annotated[float, typer.Option(min=0, help="Extra room in mm, for robot.follow to round corners in.")] = 30,
    resolution: Annotated[float | None, typer.Option(help="For a plain image: mm per pixel.")] = None,
    allow_unknown: Annotated[bool, typer.Option("--allow-unknown", help="Treat unknown cells as free.")] = False,
    penalty: Annotated[
        float, typer.Option(help="The cost of a move along an obstacle's edge, in cells of travel.")
    ] = 50,
    slip: Annotated[float, typer.Option(help="The chance that a move veers, 0 to 0.5.")] = 0.1,
    out: Annotated[Path | None, typer.Option(help="Write the waypoints here, instead of printing them.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the values and the route here.")] = None,
) -> None:
    """Plan a route across a map, as waypoints for robot.follow."""
    from trundle_tools.planning.maps import read_map
    from trundle_tools.planning.route import is_plausible_in_metres, plan_route

    start_mm, goal_mm = _parse_point("--start", start), _parse_point("--goal", goal)
    grid = read_map(map_file, resolution, allow_unknown=allow_unknown, warn=print_warning)
    check_outputs(grid.sources, out, plot)
    route = plan_route(grid, start_mm, goal_mm, radius + margin, penalty=penalty, slip=slip)
    endpoints_in_metres = is_plausible_in_metres(grid, start_mm) and is_plausible_in_metres(grid, goal_mm)
    is_too_short = route.length_mm > 0 and (endpoints_in_metres or route.length_mm < 20)
    if is_too_short or any(0 < length_mm < 1 for length_mm in (radius, margin)):
        print_warning("--start, --goal, --radius and --margin are in mm, but one looks like metres")
    text = json.dumps(
        [
            [int(coordinate) if coordinate == int(coordinate) else coordinate for coordinate in waypoint]
            for waypoint in route.waypoints_mm
        ]
    )
    if out is None:
        print(text)
    else:
        with report_write_errors(out):
            out.write_text(text + "\n", encoding="utf-8")
    if plot is not None:
        from trundle_tools.planning.plot import plot_route

        plot_route(route, plot)
    print(
        f"{len(route.waypoints_mm)} waypoints over {route.length_mm:.0f} mm, for a robot of "
        f"radius {radius:g} mm with {margin:g} mm to spare.",
        file=sys.stderr,
    )


def _parse_point(option: str, text: str) -> tuple[float, float]:
    try:
        x, y = map(float, text.strip("()[] ").replace(",", " ").split())
        if isfinite(x) and isfinite(y):
            return x, y
    except ValueError:
        pass
    raise UserError(f"{option} must be X,Y in mm, such as 300,-450.5, not {text!r}")
