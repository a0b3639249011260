"""The `trundle replay` and `trundle plot` commands."""

import json
import math
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trundle.core.geometry import Geometry
from trundle_tools.boards import find_board_file
from trundle_tools.cli.options import DEFAULT_BOARD
from trundle_tools.errors import UserError, print_warning
from trundle_tools.outputs import check_outputs

if TYPE_CHECKING:
    from trundle_tools.logs import Log
    from trundle_tools.logs.geometry import GeometryFlags
    from trundle_tools.logs.log import Floats

app = typer.Typer()


def _make_geometry_option(*flags: str, metavar: str, help: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(
        *flags, metavar=metavar, help=help, rich_help_panel="Geometry (wins over the log's own)"
    )
    return option


LogPath = Annotated[Path, typer.Argument(metavar="LOG", help="A recorded run: a table, or a ROS bag.")]
LogBoard = Annotated[str | None, _make_geometry_option("--board", "-b", metavar="B", help="A board's name or file.")]
Diameter = Annotated[float | None, _make_geometry_option(metavar="MM", help="Both wheels' diameter.")]
OneDiameter = Annotated[float | None, _make_geometry_option(metavar="MM", help="One wheel's diameter.")]
Track = Annotated[float | None, _make_geometry_option(metavar="MM", help="Distance between the wheels.")]
CountsPerTurn = Annotated[
    float | None, _make_geometry_option(metavar="N", help="Counts per turn of a wheel, after any gears.")
]
Columns = Annotated[
    str | None,
    typer.Option(
        metavar="NAMES",
        help="All in order, as in time,x,y,heading,right,left (s, m and rad); "
        "or picked from the header, as in left=enc_a,right=enc_b.",
    ),
]
Deltas = Annotated[bool, typer.Option("--deltas", help="Counts are per row, not running totals.")]
NoGyro = Annotated[bool, typer.Option("--no-gyro", help="Go by the wheels alone, though the log has a gyro.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def load_logs(
    paths: list[Path],
    columns: str | None,
    deltas: bool,
    flags: "GeometryFlags",
    keep_control: bool = False,
    use_gyro: bool = False,
) -> "tuple[list[Log], Geometry]":
    """Return the logs at `paths` and their common geometry. Print notes and warnings to stderr.

    `keep_control` keeps the setpoints and duties, which only plots use. `use_gyro` keeps the gyro
    rates.
    """
    from trundle_tools.logs import read_log, shapes
    from trundle_tools.logs.geometry import describe_geometry
    from trundle_tools.logs.jumps import reject_jumps
    from trundle_tools.logs.replay import collect_warnings

    logs = [read_log(path, columns, deltas, keep_control) for path in paths]
    recorded_geometries: list[Geometry | None] = [log.geometry for log in logs if log.geometry]
    recorded_geometries = recorded_geometries or [None]
    geometry, *other_geometries = (flags.resolve_geometry(recorded, DEFAULT_BOARD) for recorded in recorded_geometries)
    if any(
        not math.isclose(other.counts_per_turn, geometry.counts_per_turn, rel_tol=1e-5) for other in other_geometries
    ):
        raise UserError(
            "the logs were recorded with different counts per turn: give the right one with --counts-per-turn"
        )
    needs_default = flags.needs_default(recorded_geometries[0], any(log.counts is not None for log in logs))
    logs = [log.convert_to_counts(geometry) for log in logs]
    if needs_default and any(log.counts is not None for log in logs):
        print_warning(
            f"the log and the flags do not give the whole geometry, so {DEFAULT_BOARD} fills in: "
            + describe_geometry(geometry)
        )
    for log in logs:
        for note in log.notes:
            print(f"trundle: {note}", file=sys.stderr)
        # Print these warnings before `reject_jumps`, as they may explain its error.
        print_warning(*log.warnings, *shapes.collect_warnings(log, geometry))
        print_warning(*reject_jumps(log, geometry), *collect_warnings(log, geometry, use_gyro))
    return [log if use_gyro else replace(log, gyro_deg_s=None) for log in logs], geometry


def _replay_and_report_gyro(log: "Log", geometry: Geometry) -> "Floats":
    from trundle_tools.logs import gyro
    from trundle_tools.logs.replay import replay_log

    poses = replay_log(log, geometry)
    if gyro.has_gyro(log):
        print(f"trundle: {gyro.describe_gyro(log)}", file=sys.stderr)
    return poses


@app.command("replay")
def run_replay(
    log_path: LogPath,
    board: LogBoard = None,
    wheel_diameter: Diameter = None,
    left_diameter: OneDiameter = None,
    right_diameter: OneDiameter = None,
    track: Track = None,
    counts_per_turn: CountsPerTurn = None,
    columns: Columns = None,
    deltas: Deltas = False,
    as_json: Json = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the run into this picture.")] = None,
    tum: Annotated[Path | None, typer.Option(help="Write the poses as a TUM trajectory.")] = None,
    no_gyro: NoGyro = False,
) -> None:
    """Run a log's counts through the firmware's odometry, and print where they end."""
    from trundle_tools.logs.geometry import GeometryFlags
    from trundle_tools.logs.replay import compute_position_errors_mm, write_tum

    flags = GeometryFlags(board, wheel_diameter, left_diameter, right_diameter, track, counts_per_turn)
    (log,), geometry = load_logs(
        [log_path], columns, deltas, flags, keep_control=plot is not None, use_gyro=not no_gyro
    )
    check_outputs([log_path, find_board_file(board or DEFAULT_BOARD)], plot, tum)
    poses = _replay_and_report_gyro(log, geometry)
    if tum:
        write_tum(log, poses, tum)
    if plot:
        from trundle_tools.plots import plot_log

        plot_log(replace(log, odometry=poses, geometry=geometry), plot)

    x_mm, y_mm, heading_deg = poses[-1, 0], poses[-1, 1], math.degrees(poses[-1, 2])
    result = {"x_mm": x_mm, "y_mm": y_mm, "heading_deg": heading_deg, "rows": len(poses)}
    text = f"Ends at x {x_mm:z.1f} mm, y {y_mm:z.1f} mm, heading {heading_deg:z.2f} deg"
    if math.isfinite(log.truth[-1, 0]):
        errors_mm = compute_position_errors_mm(log, poses)
        final_mm, worst_mm = errors_mm[-1], errors_mm.max()
        result |= {"final_error_mm": final_mm, "worst_error_mm": worst_mm}
        text += f"\nFrom the truth: {final_mm:.1f} mm at the end, {worst_mm:.1f} mm at worst"
    print(json.dumps(result) if as_json else text)


@app.command("plot")
def run_plot(
    log_path: LogPath,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="The picture; by default LOG as .png.")] = None,
    board: LogBoard = None,
    wheel_diameter: Diameter = None,
    left_diameter: OneDiameter = None,
    right_diameter: OneDiameter = None,
    track: Track = None,
    counts_per_turn: CountsPerTurn = None,
    columns: Columns = None,
    deltas: Deltas = False,
    no_gyro: NoGyro = False,
) -> None:
    """Draw a log: its path against the truth, and its wheel speeds against their setpoints."""
    from trundle_tools.logs.geometry import GeometryFlags
    from trundle_tools.logs.gyro import has_gyro
    from trundle_tools.logs.replay import detect_pose_jump
    from trundle_tools.plots import plot_log

    flags = GeometryFlags(board, wheel_diameter, left_diameter, right_diameter, track, counts_per_turn)
    (log,), geometry = load_logs([log_path], columns, deltas, flags, keep_control=True, use_gyro=not no_gyro)
    out = out or log_path.with_suffix(".png")
    check_outputs([log_path], out)
    if log.counts is not None and (
        log.odometry is None
        or flags != GeometryFlags()
        or no_gyro
        or (has_gyro(log) and not detect_pose_jump(log))  # a replayed path omits `set_pose` jumps
    ):
        log = replace(log, odometry=_replay_and_report_gyro(log, geometry))
    plot_log(replace(log, geometry=geometry), out)
    print(f"Wrote {out}")
