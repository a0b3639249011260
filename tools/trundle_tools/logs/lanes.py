"""Runs the firmware's odometry step vectorised over rows, bit-identical to row-by-row replay.

`step_odometry` is integer arithmetic, so it runs unchanged on arrays, with one SIMD-style lane per row.
Heading depends only on the total counts, so one long step gives each lane its initial heading.
"""

from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from trundle.core.geometry import Geometry
from trundle.core.odometry import COS_Q21, HEADING_Q26, SIN_Q21, SINES, X_MM, Y_MM, Odometry, step_odometry
from trundle_tools.logs.log import Floats

Integers = NDArray[np.int64]
Indices = NDArray[np.intp]
MAX_ROWS = 16_384  # at up to 2^14 counts per row, the total is below `_UNLIMITED_STEP_COUNTS`
_UNLIMITED_STEP_COUNTS = 2**30


class _BranchDivergence(Exception):
    """Raised at a branch that only some lanes take. The argument is the mask of those lanes."""


class _Lanes(np.ndarray[Any, np.dtype[np.int64]]):
    def __bool__(self) -> bool:
        taken = np.asarray(self) != 0
        if 0 < np.count_nonzero(taken) < len(taken):
            raise _BranchDivergence(taken)
        return bool(taken[0])


def advance_odometry(odometry: Odometry, geometry: Geometry, steps: Integers) -> Floats:
    """Apply each row of `steps` to `odometry` and return the poses.

    No step may exceed `geometry.max_step_counts`.
    """
    unlimited_geometry = copy(geometry)
    # The limit prevents 32-bit overflow, but lanes are 64-bit.
    unlimited_geometry.max_step_counts = _UNLIMITED_STEP_COUNTS
    odometry.set_geometry(unlimited_geometry)
    initial_state: list[Any] = list(odometry.state)
    state_before = _compute_heading_state(initial_state, *(np.cumsum(steps, axis=0) - steps).T)
    for axis in (X_MM, Y_MM):
        state_before[axis : axis + 3] = [0, 0, 0]
    state_before[COS_Q21] = state_before[SIN_Q21] = 0  # `step_odometry` only writes these fields
    state_after = _step_lanes(state_before, *steps.T)
    for index, field in enumerate(state_after):
        odometry.state[index] = field[-1] if isinstance(field, np.ndarray) else field
    odometry.set_geometry(geometry)

    poses = np.empty((len(steps), 3))
    for component, axis in enumerate((X_MM, Y_MM)):
        # The three limbs hold whole millimetres, then 21 and 10 fractional bits.
        mm, mid, low = (np.cumsum(state_after[limb]) + initial_state[limb] for limb in range(axis, axis + 3))
        mid += low >> 10
        limbs = mm + (mid >> 21), mid % 2**21, low % 2**10
        poses[:, component] = limbs[0] + limbs[1] / 2**21
        for index, limb in enumerate(limbs, axis):
            odometry.state[index] = limb[-1]
    heading = state_after[HEADING_Q26]
    poses[:, 2] = np.where(heading > 2**25, heading - 2**26, heading) * 360 / 2**26
    return poses


def _compute_heading_state(state: list[Any], left: Integers, right: Integers) -> list[Any]:
    """Run `step_odometry` until lanes diverge. It updates the heading and travel remainder before that."""
    fields = list(state)
    counts: list[Any] = [left.view(_Lanes), right.view(_Lanes)]
    with suppress(_BranchDivergence):
        step_odometry(fields, np.array(SINES, np.int64), *counts)
    return [np.asarray(field) if isinstance(field, np.ndarray) else field for field in fields]


def _step_lanes(state: list[Any], left: Integers, right: Integers) -> list[Any]:
    """Return `state` after `step_odometry`. Each field is an array of lanes, or a scalar for all lanes."""
    fields = [field.view(_Lanes) if isinstance(field, np.ndarray) else field for field in state]
    counts: list[Any] = [left.view(_Lanes), right.view(_Lanes)]
    try:
        step_odometry(fields, np.array(SINES, np.int64), *counts)
    except _BranchDivergence as divergence:
        (taken,) = divergence.args
        lane_groups = np.flatnonzero(taken), np.flatnonzero(~taken)
        taken_state, not_taken_state = (
            _step_lanes(
                [field[lane_indices] if isinstance(field, np.ndarray) else field for field in state],
                left[lane_indices],
                right[lane_indices],
            )
            for lane_indices in lane_groups
        )
        return [_merge_lanes(lane_groups, *pair) for pair in zip(taken_state, not_taken_state, strict=True)]
    return [np.asarray(field) if isinstance(field, np.ndarray) else field for field in fields]


def _merge_lanes(lane_groups: tuple[Indices, Indices], taken_value: Any, not_taken_value: Any) -> Any:
    if (
        not isinstance(taken_value, np.ndarray)
        and not isinstance(not_taken_value, np.ndarray)
        and taken_value == not_taken_value
    ):
        return taken_value
    field = np.empty(sum(map(len, lane_groups)), np.int64)
    field[lane_groups[0]], field[lane_groups[1]] = taken_value, not_taken_value
    return field
