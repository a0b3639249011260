"""Plots of recorded runs. No display is required."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from trundle_tools.errors import UserError
from trundle_tools.logs.log import Floats, Log
from trundle_tools.outputs import report_write_errors
from trundle_tools.sim.floor import parse_segment_comments

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
_ARROW_COUNT = 16
_SMOOTHING_WINDOW_S = 0.1


def plot_log(log: Log, out_path: str | Path) -> None:
    """Plot the data present in `log`: paths with heading arrows, and wheel speeds and setpoints."""
    has_path = log.odometry is not None or len(log.find_truth_rows()) > 0
    has_speeds = (
        log.time_s is not None
        and log.time_s[-1] > log.time_s[0]
        and (log.counts is not None or log.setpoints_mm_s is not None)
    )
    panels = [draw_panel for draw_panel, has_data in ((_draw_paths, has_path), (_draw_speeds, has_speeds)) if has_data]
    if not panels:
        raise UserError(f"{log.name} has nothing to draw: no poses, and no counts with times")
    figure = Figure(figsize=(6 * len(panels), 5), layout="constrained")
    figure.suptitle(Path(log.name).name, parse_math=False)
    for draw_panel, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw_panel(axes, log)
        add_legend(axes)
    save_figure(figure, out_path)


def save_figure(figure: Figure, out_path: str | Path) -> None:
    """Write `figure` in the format of the extension of `out_path`, or as PNG if it has none."""
    image_format = Path(out_path).suffix.lower().lstrip(".") or "png"
    if image_format not in ("png", "svg", "pdf", "jpg", "jpeg"):
        raise UserError(f"cannot write {out_path}: end its name in .png, .svg, .pdf or .jpg")
    with report_write_errors(out_path):
        figure.savefig(out_path, format=image_format, dpi=120)


def configure_map_axes(axes: Axes) -> None:
    """Label `axes` as x and y in mm, with an equal aspect ratio and a grid."""
    axes.set(xlabel="x (mm)", ylabel="y (mm)")
    axes.set_aspect("equal", adjustable="datalim")
    axes.grid(alpha=0.3)


def add_legend(axes: Axes) -> None:
    """Add a legend above `axes`, so that it covers no data."""
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize=9)


def _draw_paths(axes: Axes, log: Log) -> None:
    configure_map_axes(axes)
    truth = log.truth[log.find_truth_rows()]
    if 2 * len(truth) > len(log.truth):
        axes.plot(*truth.T[:2], color=BLUE, linewidth=3, alpha=0.6, label="true path")
        if log.odometry is None:
            _draw_headings(axes, truth, BLUE)
        axes.plot(*truth[-1, :2], "s", color=BLUE)
    elif len(truth):
        axes.plot(*truth.T[:2], "s", color=BLUE, label="true position")
    if log.odometry is not None:
        axes.plot(*log.odometry.T[:2], "--", color=ORANGE, linewidth=1.3, label="odometry")
        axes.plot(*log.odometry[-1, :2], "s", color=ORANGE, markersize=4)
        _draw_headings(axes, log.odometry, ORANGE)
    start = truth[0] if log.odometry is None else log.odometry[0]
    axes.plot(*start[:2], "o", color="black", fillstyle="none", markersize=11, label="start")
    lines, walls = parse_segment_comments("line", log.comments), parse_segment_comments("wall", log.comments)
    _draw_segments(axes, lines, color="0.8", linewidth=7, label="line", zorder=1)
    _draw_segments(axes, walls, color="black", linewidth=2.5, label="wall")


def _draw_segments(axes: Axes, segments: list[list[float]], **style: Any) -> None:
    if not segments:
        return
    axes.add_collection(LineCollection([(segment[:2], segment[2:]) for segment in segments], capstyle="round", **style))
    axes.autoscale_view()


def _draw_headings(axes: Axes, poses: Floats, colour: str) -> None:
    """Draw heading arrows at equal intervals of translation plus rotation, not of time."""
    poses = poses[np.isfinite(poses[:, 2])]
    if not len(poses):
        return
    size_mm = max(np.ptp(poses[:, :2], axis=0).max(), 100)
    steps = np.diff(np.c_[poses[:, :2], np.unwrap(poses[:, 2]) * size_mm / 20], axis=0)
    cumulative_motion = np.r_[0, np.cumsum(np.linalg.norm(steps, axis=1))]
    x, y, heading = poses[np.searchsorted(cumulative_motion, np.linspace(0, cumulative_motion[-1], _ARROW_COUNT))].T
    direction = np.cos(heading), np.sin(heading)
    axes.quiver(x, y, *direction, color=colour, scale=18, width=0.005, zorder=3)
    axes.update_datalim(np.c_[x + direction[0] * size_mm / 12, y + direction[1] * size_mm / 12])


def compute_wheel_speeds(time_s: Floats, travel: Floats) -> Floats:
    """Return each wheel's mean speed over `_SMOOTHING_WINDOW_S`, to filter quantisation noise."""
    window_start_s = np.maximum(time_s - _SMOOTHING_WINDOW_S / 2, time_s[0])
    window_end_s = np.minimum(time_s + _SMOOTHING_WINDOW_S / 2, time_s[-1])
    is_last_at_time = np.diff(time_s, append=np.inf) > 0  # of rows with equal timestamps
    window_travel = [
        np.interp(window_end_s, time_s[is_last_at_time], wheel)
        - np.interp(window_start_s, time_s[is_last_at_time], wheel)
        for wheel in travel[is_last_at_time].T
    ]
    speeds: Floats = (np.array(window_travel) / (window_end_s - window_start_s)).T
    return speeds


def _draw_speeds(axes: Axes, log: Log) -> None:
    assert log.time_s is not None
    time_s = log.time_s - log.time_s[0] if log.time_s[0] > 1e6 else log.time_s
    axes.set(xlabel="time (s)", ylabel="wheel speed (mm/s)")
    axes.grid(alpha=0.3)
    # Include 0 in the y range, or autoscaling magnifies the rounding noise of a constant speed.
    axes.axhline(0, color="0.6", linewidth=0.8)
    speeds = None
    if log.counts is not None:
        assert log.geometry
        speeds = compute_wheel_speeds(time_s, log.counts * log.geometry.count_mm)
    for side, (name, colour) in enumerate((("left", GREEN), ("right", PURPLE))):
        if speeds is not None:
            axes.plot(time_s, speeds[:, side], color=colour, linewidth=1.8, alpha=0.7, label=name)
        if log.setpoints_mm_s is not None:
            setpoints = log.setpoints_mm_s[:, side]
            line_style = "--" if side else ":"
            axes.plot(time_s, setpoints, line_style, color="black", lw=0.9, label=f"{name} setpoint")
