"""Plots the value function with the route overlaid."""

from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.transforms import Affine2D

from trundle_tools.memory import report_memory_errors
from trundle_tools.planning.route import Route
from trundle_tools.plots import save_figure

_BACKGROUND_COLOURS = {"too close, or cut off": "#e4e4e4", "unknown": "#999999", "obstacle": "black"}


@report_memory_errors("draw this map", "leave out --plot")
def plot_route(route: Route, path: Path) -> None:
    grid = route.grid
    figure = Figure(figsize=(9, 6.5), layout="compressed")
    axes = figure.subplots()
    width, height = grid.free.shape
    cell_to_map = Affine2D().scale(grid.cell_mm).rotate(grid.origin[2]).translate(*grid.origin[:2])
    cell_classes = np.select([grid.free, grid.unknown], [0, 1], 2)
    background_colormap = ListedColormap(list(_BACKGROUND_COLOURS.values()))
    for layer, colours, limits in ((cell_classes, background_colormap, (0, 2)), (route.values, "viridis", None)):
        image = axes.imshow(
            layer.T,
            colours,
            clim=limits,
            origin="lower",
            extent=(0, width, 0, height),
            interpolation="nearest",
            transform=cell_to_map + axes.transData,
        )
    figure.colorbar(image, label="value")
    x, y = np.transpose(route.waypoints_mm)
    lines = [
        *axes.plot(x, y, ".-", color="red", label="route"),
        *axes.plot(x[0], y[0], "o", color="white", mec="black", ms=9, label="start"),
        *axes.plot(x[-1], y[-1], "*", color="white", mec="black", ms=15, label="goal"),
    ]
    corners = cell_to_map.transform([(0, 0), (width, 0), (0, height), (width, height)])
    low, high = corners.min(0), corners.max(0)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel="x (mm)", ylabel="y (mm)")
    axes.set_title(f"{len(x)} waypoints, {route.length_mm:.0f} mm")
    patches = [Patch(color=colour, label=label) for label, colour in _BACKGROUND_COLOURS.items()]
    figure.legend(handles=[*lines, *patches], loc="outside lower center", ncols=6)
    save_figure(figure, path)
