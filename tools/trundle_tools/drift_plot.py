"""Scatter plot of the end positions from `trundle drift`."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from trundle_tools.drift import DriftResult
from trundle_tools.logs.log import Floats
from trundle_tools.plots import BLUE, ORANGE, add_legend, configure_map_axes, save_figure

_MAX_POINTS = 5000
_CONFIDENCE_LEVEL = 0.95


def compute_confidence_ellipse(covariance: Floats) -> Floats:
    """Return points on the 95% ellipse of a zero-mean normal distribution with `covariance`."""
    variances, eigenvectors = np.linalg.eigh(covariance[:2, :2])
    radii = np.sqrt(-2 * math.log(1 - _CONFIDENCE_LEVEL) * np.maximum(variances, 0))
    angles = np.linspace(0, 2 * math.pi, 200)
    outline: Floats = (np.c_[np.cos(angles), np.sin(angles)] * radii) @ eigenvectors.T
    return outline


def plot_drift(result: DriftResult, out_path: str | Path) -> None:
    """Write a figure to `out_path`: the full path on the left, its end magnified on the right."""
    figure = Figure(figsize=(12, 5), layout="constrained")
    path_axes, detail_axes = figure.subplots(1, 2)
    end_points = result.end_poses[:_MAX_POINTS, :2].T
    outline = (result.path[-1, :2] + compute_confidence_ellipse(result.predicted_covariance)).T
    path_axes.plot(*result.path.T[:2], color="black", linewidth=1, label="path without noise")
    path_axes.plot(0, 0, "o", color="black", fillstyle="none", markersize=11, label="start")
    path_axes.scatter(*end_points, s=3, color=BLUE, alpha=0.4, linewidths=0)
    detail_axes.scatter(*end_points, s=7, color=BLUE, alpha=0.5, linewidths=0, label=f"{end_points.shape[1]} ends")
    detail_axes.plot(*outline, color=ORANGE, label=f"predicted to hold {_CONFIDENCE_LEVEL:.0%}")
    detail_axes.plot(*result.path[-1, :2], "+", color="black", markersize=12, label="end without noise")
    for axes in (path_axes, detail_axes):
        configure_map_axes(axes)
        add_legend(axes)
    detail_axes.ticklabel_format(useOffset=False)
    save_figure(figure, out_path)
