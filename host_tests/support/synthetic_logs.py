"""Synthetic logs of a robot of known geometry, computed independently of the code under test."""

import cmath
import json
import math

import numpy as np
from typer.testing import CliRunner

from trundle_tools.cli.main import app

SIGNATURE = "# trundle-log format=1 left_diameter_mm=60.0 right_diameter_mm=60.0 track_mm=155.0 counts_per_turn=585.0"
HEADER = (
    "time_s,left_counts,right_counts,x_mm,y_mm,heading_deg,left_setpoint_mm_s,right_setpoint_mm_s,left_duty,right_duty"
)
TRUTH_HEADER = ",true_x_mm,true_y_mm,true_heading_deg"
NOMINAL_GEOMETRY = (60, 60, 155)
COUNT_MM = math.pi * 60 / 585
OPTIODOM_FLAGS = "--wheel-diameter 84 --track 200 --counts-per-turn 2796.8 --deltas"
OPTIODOM_COLUMNS = "time,x,y,heading,right,left"


def run_trundle(*arguments):
    """Run the CLI, splitting str `arguments` at whitespace.

    A UserError propagates to the caller.
    """
    argv = [part for argument in arguments for part in (argument.split() if type(argument) is str else [argument])]
    result = CliRunner().invoke(app, [str(part) for part in argv], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def run_replay(*arguments):
    """Run `trundle replay` with the `xrp-beta` board. Return the end [x, y, heading] and stderr."""
    result = run_trundle("replay --json --board xrp-beta", *arguments)
    return list(json.loads(result.stdout).values())[:3], result.stderr


def capture_plot(monkeypatch, log_path):
    """Run `trundle plot`, and return its figure without writing a file."""
    figures = []
    monkeypatch.setattr("trundle_tools.plots.save_figure", lambda figure, path: figures.append(figure))
    run_trundle("plot", log_path)
    return figures[0]


def get_legend_labels(figure):
    return [label.get_text() for axes in figure.axes for label in axes.get_legend().texts]


def format_table(header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


def make_segment(distance_mm, angle_deg):
    """Return a one-segment path: [(left, right)] wheel travel in mm, with the nominal geometry."""
    turn_travel_mm = math.radians(angle_deg) * NOMINAL_GEOMETRY[2] / 2
    return [(distance_mm - turn_travel_mm, distance_mm + turn_travel_mm)]


def make_square(side_mm, turn_deg):
    return (make_segment(side_mm, 0) + make_segment(0, turn_deg)) * 4


def _format_poses(travel_mm, track_mm, start):
    position, heading = complex(*start[:2]), math.radians(start[2])
    for left, right in travel_mm:
        turn = (right - left) / track_mm
        chord = (left + right) / 2 * (math.sin(turn / 2) / (turn / 2) if turn else 1)
        position += chord * cmath.exp(1j * (heading + turn / 2))
        heading += turn
        heading_deg = math.remainder(math.degrees(heading), 360)
        yield f"{position.real:.3f},{position.imag:.3f},{heading_deg:.4f}"


def make_trundle_log(segments, true_geometry=NOMINAL_GEOMETRY, truth="all", start=(0, 0, 0), noise_mm=0, seed=0):
    """Return CSV text in Trundle's format.

    `truth` selects the ground-truth rows: "all", "last" or None.
    """
    rows = [np.zeros((1, 2))]
    for travel_mm in segments:
        row_count = math.ceil(max(map(abs, travel_mm)) / 10)
        rows.append(np.tile(np.array(travel_mm) / row_count, (row_count, 1)))
    commanded_mm = np.vstack(rows)
    counts = np.round(np.cumsum(commanded_mm, axis=0) / COUNT_MM).astype(int)
    travel_mm = np.diff(counts, axis=0, prepend=0) * COUNT_MM
    slips_mm = np.random.default_rng(seed).normal(0, noise_mm * np.sqrt(abs(travel_mm) / 1000))
    odometry_poses = _format_poses(travel_mm, NOMINAL_GEOMETRY[2], start)
    true_poses = _format_poses(travel_mm * true_geometry[:2] / 60 + slips_mm, true_geometry[2], start)
    lines = [SIGNATURE, HEADER + (TRUTH_HEADER if truth else "")]
    for row, (odometry, true_pose) in enumerate(zip(odometry_poses, true_poses, strict=True)):
        (left, right), speeds = counts[row] + (12345, -678), commanded_mm[row] / 0.05
        line = f"{row * 0.05:.3f},{left},{right},{odometry},{speeds[0]:.1f},{speeds[1]:.1f},0.5,0.5"
        has_truth = truth == "all" or (truth == "last" and row == len(counts) - 1)
        lines.append(line + ("," + true_pose if has_truth else ""))
    return "\n".join(lines) + "\n"
