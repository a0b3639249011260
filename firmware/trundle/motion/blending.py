"""Blends consecutive queued moves, at the highest speed that each junction allows."""

import math

from trundle.compat import TYPE_CHECKING
from trundle.core.profile import ACCEL, CRUISE, DECEL, ENTRY_LIMIT, EXIT_SPEED, LENGTH, RATIO, Profile

if TYPE_CHECKING:
    from array import array
    from collections.abc import Sequence

_JUNCTION_STEP_S = 0.06  # at a junction, a wheel's speed may step by acceleration x this time


def compute_junction_speed(old_ratios: "Sequence[float]", new_ratios: "Sequence[float]", accel: float) -> float:
    """Return the speed limit between two moves. A ratio is a wheel's travel / the move's length."""
    limit = 1e30
    for old_ratio, new_ratio in zip(old_ratios, new_ratios):
        if old_ratio * new_ratio < 0 and abs(new_ratio - old_ratio) > 0.5:  # a wheel reverses
            return 0
        if old_ratio != new_ratio:
            limit = min(limit, accel * _JUNCTION_STEP_S / abs(new_ratio - old_ratio))
    return limit


def get_reachable_speed(speed: float, accel: float, length: float) -> float:
    """The speed after accelerating from `speed` over `length`, or before braking to `speed`."""
    return math.sqrt(speed * speed + 2 * accel * length)


def _get_ratios(ring: "array[int]", move: int) -> "tuple[float, float]":
    return ring[move + RATIO] / (1 << 24), ring[move + RATIO + 1] / (1 << 24)


def blend_last_move(profile: Profile) -> None:
    """Blend the newest move with its predecessor. `EXIT_SPEED` only rises, so no lock is needed."""
    ring, move, previous_move = profile.ring, profile.get_move_offset(0), profile.get_move_offset(1)
    accel = min(ring[move + ACCEL], ring[move + DECEL], ring[previous_move + ACCEL], ring[previous_move + DECEL])
    limit = compute_junction_speed(_get_ratios(ring, previous_move), _get_ratios(ring, move), accel * 1024.0)
    ring[move + ENTRY_LIMIT] = int(min(limit, ring[move + CRUISE], ring[previous_move + CRUISE]))

    for depth in range(1, profile.get_queue_length()):
        previous_move = profile.get_move_offset(depth)
        decel = ring[move + DECEL] * 1024.0
        max_entry_speed = get_reachable_speed(float(ring[move + EXIT_SPEED]), decel, ring[move + LENGTH])
        speed = min(ring[move + ENTRY_LIMIT], int(max_entry_speed))
        if speed <= ring[previous_move + EXIT_SPEED]:
            return
        ring[previous_move + EXIT_SPEED] = speed
        move = previous_move
