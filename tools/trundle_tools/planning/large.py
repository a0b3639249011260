"""Hierarchical planning for maps with too many cells for a single value iteration.

The map is split into square tiles. A component is a connected set of allowed cells within one tile,
so the component graph has the same connectivity as the cells, even at narrow doorways and thin
walls. Dijkstra's algorithm finds the cheapest chain of components, and value iteration finds the
cells along that chain.
"""

from math import ceil, sqrt

import numpy as np
from numpy.typing import NDArray
from rich.progress import track
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from trundle_tools.outputs import create_console
from trundle_tools.planning.grid import Floats, Indices, Mask, split_into_tiles
from trundle_tools.planning.values import GOAL_REWARD, ascend_values, iterate_values

_TARGET_TILE_COUNT = 250_000
_CORRIDOR_CELLS = 16  # corridor margin on each side of the chain
_SEGMENT_COMPONENTS = 64
# Each segment plans this far beyond its end, so that segments join smoothly.
_LOOK_AHEAD_COMPONENTS = 16
_PROGRESS_BAR_THRESHOLD = 50


def compute_tile_size(cells: Mask) -> int:
    return max(2, ceil(sqrt(cells.size / _TARGET_TILE_COUNT)))


def find_cell_path(allowed: Mask, start: Indices, goal: Indices, penalty: float, slip: float) -> tuple[Indices, Floats]:
    """Return the cell path from `start` to `goal` (which must be connected) and the tile values."""
    components = _TileComponents(allowed)
    start_component, goal_component = components.get_labels(np.array([start, goal]))
    costs, predecessors = dijkstra(components.build_graph(penalty), False, goal_component, return_predecessors=True)
    chain = [start_component]
    while chain[-1] != goal_component:
        chain.append(predecessors[chain[-1]])
    values = np.full(components.labels.shape[::2], np.nan)
    is_reachable = np.isfinite(costs)
    np.fmax.at(values, tuple(components.tiles[is_reachable].T), GOAL_REWARD - costs[is_reachable])
    return _plan_along_chain(components, np.array(chain), start, goal, penalty, slip), values


class _TileComponents:
    """Components, numbered from 1. `labels` is indexed [tile x, x offset, tile y, y offset]."""

    def __init__(self, allowed: Mask) -> None:
        self.allowed = allowed
        self.tile_size = compute_tile_size(allowed)
        # An empty row and column after each tile stop components from spanning tiles.
        padded_tiles = np.pad(split_into_tiles(allowed, self.tile_size), ((0, 0), (0, 1), (0, 0), (0, 1)))
        labels, self.component_count = ndimage.label(padded_tiles.reshape(len(padded_tiles) * (self.tile_size + 1), -1))
        self.labels: NDArray[np.int32] = labels.reshape(padded_tiles.shape)[:, :-1, :, :-1]
        self.tiles = np.zeros((self.component_count + 1, 2), int)
        for x, strip in enumerate(self.labels):
            self.tiles[strip, 0] = x
            self.tiles[strip, 1] = np.arange(strip.shape[1])[:, None]

    def get_labels(self, cells: Indices) -> NDArray[np.int32]:
        x, y = cells.T
        return np.asarray(self.labels[x // self.tile_size, x % self.tile_size, y // self.tile_size, y % self.tile_size])

    def get_first_cell(self, component: int) -> Indices:
        x, y = tile = self.tiles[component]
        cell: Indices = tile * self.tile_size + np.argwhere(self.labels[x, :, y] == component)[0]
        return cell

    def build_graph(self, penalty: float) -> sparse.csr_matrix:
        """Return the edge costs. A component with no interior cell incurs `penalty` per cell."""
        interior = ndimage.binary_erosion(self.allowed, np.ones((3, 3)))
        penalties = np.full(self.component_count + 1, penalty * self.tile_size / 2)
        penalties[self.labels[split_into_tiles(interior, self.tile_size)]] = 0
        labels = self.labels
        # Labels of the four cells around each tile corner, in anticlockwise order.
        corners = np.array(
            [labels[:-1, -1, :-1, -1], labels[1:, 0, :-1, -1], labels[1:, 0, 1:, 0], labels[:-1, -1, 1:, 0]]
        )
        corners = corners[:, corners.all(0)]
        graph = sparse.csr_matrix((self.component_count + 1,) * 2)
        for from_labels, to_labels, length in (
            (labels[:-1, -1], labels[1:, 0], 1),
            (labels[:, :, :-1, -1], labels[:, :, 1:, 0], 1),
            (corners[:2], corners[2:], sqrt(2)),
        ):
            both_allowed = (from_labels > 0) & (to_labels > 0)
            pairs = (from_labels[both_allowed], to_labels[both_allowed])
            adjacent_pairs = sparse.csr_matrix((both_allowed[both_allowed], pairs), graph.shape).nonzero()
            costs = length * self.tile_size + penalties[adjacent_pairs[0]] + penalties[adjacent_pairs[1]]
            graph += sparse.csr_matrix((costs, adjacent_pairs), graph.shape)
        return graph


def _plan_along_chain(
    components: _TileComponents, chain: Indices, start: Indices, goal: Indices, penalty: float, slip: float
) -> Indices:
    """Return the cell path along `chain`, planned one segment at a time to bound memory use."""
    chain_indices = np.full(components.component_count + 1, -1)
    chain_indices[chain] = np.arange(len(chain))
    segments, current_cell, chain_index = [], start, 0
    segment_ends = range(_SEGMENT_COMPONENTS, len(chain) - _LOOK_AHEAD_COMPONENTS, _SEGMENT_COMPONENTS)
    for end in track(
        segment_ends,
        "Planning",
        console=create_console(),
        transient=True,
        disable=len(segment_ends) <= _PROGRESS_BAR_THRESHOLD,
    ):
        if chain_index < end:
            subchain = chain[chain_index : end + _LOOK_AHEAD_COMPONENTS]
            cells = _plan_segment(
                components, subchain, current_cell, components.get_first_cell(subchain[-1]), penalty, slip
            )
            visited_indices = chain_indices[components.get_labels(cells)]
            cut_index = np.argmax(visited_indices >= end)
            segments.append(cells[:cut_index])
            current_cell, chain_index = cells[cut_index], visited_indices[cut_index]
    return np.vstack([*segments, _plan_segment(components, chain[chain_index:], current_cell, goal, penalty, slip)])


def _plan_segment(
    components: _TileComponents, subchain: Indices, start: Indices, goal: Indices, penalty: float, slip: float
) -> Indices:
    corners = components.tiles[subchain] * components.tile_size
    lows = np.maximum(corners - _CORRIDOR_CELLS, 0)
    highs = corners + components.tile_size + _CORRIDOR_CELLS
    low, high = lows.min(0), highs.max(0)
    window = components.allowed[low[0] : high[0], low[1] : high[1]]
    corridor = np.zeros_like(window)
    for (x, y), (to_x, to_y) in zip(lows - low, highs - low, strict=True):
        corridor[x:to_x, y:to_y] = True
    values = iterate_values(window & corridor, goal - low, penalty, slip)
    cells: Indices = ascend_values(values, start - low, slip) + low
    return cells
