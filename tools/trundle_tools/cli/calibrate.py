"""The `trundle calibrate` command."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from trundle_tools.cli import logs as options
from trundle_tools.errors import UserError, print_warning

app = typer.Typer()

_GEOMETRY_KEYS = ("left_diameter_mm", "right_diameter_mm", "track_mm")


class Method(StrEnum):
    LEAST_SQUARES = "least-squares"
    UMBMARK = "umbmark"


@app.command("calibrate")
def run_calibration(
    log_paths: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Runs with ground truth.")],
    board: options.LogBoard = None,
    wheel_diameter: options.Diameter = None,
    left_diameter: options.OneDiameter = None,
    right_diameter: options.OneDiameter = None,
    track: options.Track = None,
    counts_per_turn: options.CountsPerTurn = None,
    columns: options.Columns = None,
    deltas: options.Deltas = False,
    method: Annotated[
        Method, typer.Option(help="UMBmark takes only squares, driven both ways round.")
    ] = Method.LEAST_SQUARES,
    side: Annotated[
        float | None, typer.Option(metavar="MM", help="The squares' side, for UMBmark; by default as counted.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Fit both wheel diameters and the track to logs that have ground truth."""
    from trundle_tools.logs.calibrate import calibrate_geometry
    from trundle_tools.logs.geometry import GeometryFlags
    from trundle_tools.logs.replay import summarize_errors
    from trundle_tools.logs.squares import calibrate_umbmark

    if side is not None and method is not Method.UMBMARK:
        raise UserError("--side is only for --method umbmark")
    flags = GeometryFlags(board, wheel_diameter, left_diameter, right_diameter, track, counts_per_turn)
    logs, initial_geometry = options.load_logs(log_paths, columns, deltas, flags)
    initial_errors = summarize_errors(logs, initial_geometry)
    calibration = (
        calibrate_umbmark(logs, initial_geometry, side)
        if method is Method.UMBMARK
        else calibrate_geometry(logs, initial_geometry)
    )
    print_warning(*calibration.warnings)
    lengths_mm = (*calibration.geometry.diameters_mm, calibration.geometry.track_mm)
    standard_errors_mm = calibration.standard_errors_mm
    result: dict[str, Any] = dict(zip(_GEOMETRY_KEYS, lengths_mm, strict=True)) | {
        "standard_errors": standard_errors_mm and dict(zip(_GEOMETRY_KEYS, standard_errors_mm, strict=True)),
        "mean_diameter_fitted": not calibration.is_size_fixed,
        "before": initial_errors,
        "after": summarize_errors(logs, calibration.geometry),
    }
    print(
        json.dumps(result)
        if as_json
        else _format_report(result, (*initial_geometry.diameters_mm, initial_geometry.track_mm))
    )


def _format_report(result: dict[str, Any], initial_lengths_mm: tuple[float, ...]) -> str:
    lines = [f"{'Position error (mm)':20}{'before':>10}{'after':>10}"]
    labels = ("mean at the end", "worst at the end", "worst anywhere")
    for label, (key, before_mm) in zip(labels, result["before"].items(), strict=True):
        lines.append(f"  {label:18}{before_mm:10.1f}{result['after'][key]:10.1f}")
    standard_errors_mm = result["standard_errors"]
    lines += ["", f"{'Geometry':20}{'before':>10}{'after':>10}" + "  standard error" * bool(standard_errors_mm)]
    for key, before_mm in zip(_GEOMETRY_KEYS, initial_lengths_mm, strict=True):
        error_text = f"{standard_errors_mm[key]:16.3f}" if standard_errors_mm else ""
        lines.append(f"  {key:18}{before_mm:10.3f}{result[key]:10.3f}{error_text}")
    if not result["mean_diameter_fitted"]:
        lines.append("  The mean diameter is as given, not fitted.")
    lines += ["", "Put these lines under [geometry] in your board file:"]
    return "\n".join(lines + [f"{key} = {result[key]:.3f}" for key in _GEOMETRY_KEYS])
