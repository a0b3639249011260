"""Value iteration over the cells that the robot's centre may occupy.

V(x) = max over moves a of R(x, a) + sum of P(x' | x, a) V(x'), with V(goal) = GOAL_REWARD.

Each move costs its length, and there is no discount. On a long route a discount reduces the goal's
reward to almost zero, so the optimal policy would avoid a doorway's penalty and never arrive.
Without a discount, every cell but the goal has a neighbour of greater value, so greedy ascent
always reaches the goal.
"""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from trundle_tools.planning.grid import Floats, Indices, Mask

GOAL_REWARD = 100.0
# Ordered by angle, so a slip replaces a move with an adjacent entry.
_MOVES = ((1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1))
_MOVE_LENGTHS = np.hypot(*np.transpose(_MOVES))
_CONVERGENCE_TOLERANCE = 0.01  # maximum value change in the final sweep, in cells of travel
_SWEEPS_PER_ROUND = 6


def find_reachable_cells(allowed: Mask, goal: Indices) -> Mask:
    """Return the mask of `allowed` cells that are connected to `goal`."""
    labels = ndimage.label(allowed)[0]
    connected: Mask = labels == labels[tuple(goal)]
    return connected


def iterate_values(allowed: Mask, goal: Indices, penalty: float, slip: float) -> Floats:
    """Return each cell's value, or NaN where `goal` is unreachable.

    A move from a cell adjacent to an obstacle costs an extra `penalty`. With probability `slip` a
    move deviates 45° to either side; if that direction is blocked, the robot stays in its cell.
    """
    cells = find_reachable_cells(allowed, goal)
    model = _MarkovModel(cells, goal, penalty, slip)
    values, moves = model.solve_without_slip()
    max_change = np.inf
    while max_change > _CONVERGENCE_TOLERANCE:
        # A sweep propagates values by one cell, and a maze route can be 100,000 cells long. Exact
        # policy evaluation propagates them over the whole route; sweeps then improve `moves`.
        values = model.evaluate_policy(moves, values)
        for _ in range(_SWEEPS_PER_ROUND):
            action_values = model.compute_action_values(values)
            values, previous = action_values.max(0), values
            max_change = (values - previous).max()
            if max_change <= _CONVERGENCE_TOLERANCE:
                break
        moves = action_values.argmax(0)
    result = np.full(cells.shape, np.nan)
    result[cells] = values
    return result


def ascend_values(values: Floats, start: Indices, slip: float) -> Indices:
    """Return the cells (one per row) from `start` to the goal, by the best value-raising moves."""
    cells = np.isfinite(values)
    cell_indices, cell_values = _index_cells(cells), values[cells]
    targets = _compute_targets(cells)
    action_values = _compute_expected_values(cell_values[targets], slip) - _MOVE_LENGTHS[:, None]
    action_values[cell_values[targets] <= cell_values] = -np.inf
    next_cells = np.take_along_axis(targets, action_values.argmax(0)[None], 0)[0]
    path, goal_index = [cell_indices[tuple(start)]], cell_values.argmax()
    while path[-1] != goal_index:
        path.append(next_cells[path[-1]])
    return np.argwhere(cells)[path]


def _get_slip_probabilities(slip: float) -> dict[int, float]:
    """Return the probability of each direction offset, in units of 45°."""
    return {-1: slip / 2, 0: 1 - slip, 1: slip / 2}


def _compute_expected_values(neighbour_values: Floats, slip: float) -> Floats:
    """Return the expected value after each [move, cell], from the value in each direction."""
    slip_matrix = np.sum(
        [
            probability * np.roll(np.eye(8), direction_offset, 1)
            for direction_offset, probability in _get_slip_probabilities(slip).items()
        ],
        0,
    )
    # Use einsum because the BLAS threads behind `@` stall on a heavily loaded host.
    expected: Floats = np.einsum("md,dc->mc", slip_matrix, neighbour_values)
    return expected


def _index_cells(cells: Mask) -> Indices:
    return np.where(cells, cells.cumsum().reshape(cells.shape) - 1, -1)


def _compute_targets(cells: Mask) -> Indices:
    """Return each [move, cell]'s destination: the same cell if blocked or cutting a corner."""
    cell_indices = np.pad(_index_cells(cells), 1, constant_values=-1)
    x, y = np.nonzero(cell_indices >= 0)
    targets = np.array([cell_indices[x + dx, y + dy] for dx, dy in _MOVES])
    legal = targets >= 0
    legal[1::2] &= legal[::2] & np.roll(legal[::2], -1, 0)
    return np.where(legal, targets, cell_indices[x, y])


class _MarkovModel:
    """Rewards and transitions, as arrays indexed [move, cell]."""

    def __init__(self, cells: Mask, goal: Indices, penalty: float, slip: float) -> None:
        self.goal = _index_cells(cells)[tuple(goal)]
        self.targets = _compute_targets(cells)
        self.cell_indices = np.arange(self.targets.shape[1])
        blocked = self.targets == self.cell_indices
        self.rewards = np.where(blocked, -np.inf, -_MOVE_LENGTHS[:, None] - penalty * blocked.any(0))
        self.slip = slip

    def compute_action_values(self, values: Floats) -> Floats:
        """Return the Bellman backup of `values` for each [move, cell], before maximising."""
        action_values = _compute_expected_values(values[self.targets], self.slip)
        action_values += self.rewards
        action_values[:, self.goal] = GOAL_REWARD
        return action_values

    def solve_without_slip(self) -> tuple[Floats, Indices]:
        """Return the optimal (values, moves) for zero slip: an initial policy that terminates."""
        move, cell = np.nonzero(np.isfinite(self.rewards))
        reverse_graph = sparse.csr_matrix(
            (-self.rewards[move, cell], (self.targets[move, cell], cell)), [len(self.cell_indices)] * 2
        )
        values = GOAL_REWARD - dijkstra(reverse_graph, indices=self.goal)
        return values, (self.rewards + values[self.targets]).argmax(0)

    def evaluate_policy(self, moves: Indices, estimate: Floats) -> Floats:
        """Return the exact values of the policy `moves`. `estimate` only orders the equations."""
        rewards = self.rewards[moves, self.cell_indices]
        rewards[self.goal] = GOAL_REWARD
        # Sorted by descending value, the matrix is nearly triangular, so LU has little fill-in.
        order = np.argsort(rewards - estimate)
        rank = np.argsort(order)
        non_goal_cells = np.delete(self.cell_indices, self.goal)
        equations = sparse.identity(len(order), format="csc")
        for direction_offset, probability in _get_slip_probabilities(self.slip).items():
            next_cells = self.targets[(moves[non_goal_cells] + direction_offset) % 8, non_goal_cells]
            entries = (np.full(len(non_goal_cells), probability), (rank[non_goal_cells], rank[next_cells]))
            equations -= sparse.csc_matrix(entries, equations.shape)
        factors = splu(equations, permc_spec="NATURAL", diag_pivot_thresh=0)
        values: Floats = factors.solve(rewards[order])[rank]
        return values
