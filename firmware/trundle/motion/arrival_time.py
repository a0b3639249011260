"""`follow(seconds=)`: limits the speed along a course, so that it ends at a given time.

Speeds and lengths are those of the wheel with the longer travel, as in `core.profile`.
"""

import math
import time
from array import array

from trundle.compat import TYPE_CHECKING, const
from trundle.core.critical_section import do_nothing, take_snapshot
from trundle.core.profile import (
    CRUISE,
    EXIT_SPEED,
    LENGTH,
    NO_LIMIT,
    PATH_SPEED,
    PATH_SPEED_LIMIT,
    PROGRESS,
    TIME_UNIT_S,
)
from trundle.motion.blending import compute_junction_speed, get_reachable_speed
from trundle.motion.drivetrain import MIN_CRUISE_SPEED, Drivetrain

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from trundle.motion.drivetrain import Move
    from trundle.motion.until import Until

_UPDATE_INTERVAL_MS = const(100)
_PLANNING_PASSES = const(6)
_LATE_WARNING_S = 0.2


class ArrivalTimeController:
    """Models the remaining time as distance / speed, plus the delays of corners and stops.

    The delays are planned once. The speed is recomputed every `_UPDATE_INTERVAL_MS`.
    """

    def __init__(self, drivetrain: Drivetrain, moves: "Iterable[Move]", seconds: float, called_ms: int) -> None:
        """Raises ValueError if the moves need longer than `seconds`."""
        self._drivetrain, self._seconds, self._called_ms = drivetrain, seconds, called_ms
        self._accel, self._decel = drivetrain.accel_mm_s2, drivetrain.decel_mm_s2
        self._subcounts_per_mm = sum(drivetrain.subcounts_per_mm) / 2
        self._lengths_mm, cruise_speeds, junction_speeds = self._build_segments(moves)
        self._unqueued_mm = self._planned_mm = sum(self._lengths_mm)
        self._delays_s = self._lengths_mm[:]
        self._next_segment = 0  # index of the first planned segment after the running move

        self._speed = drivetrain.max_speed_mm_s
        self._min_duration_s = self._plan_delays(cruise_speeds, junction_speeds)
        self.check_time(0)
        for _ in range(_PLANNING_PASSES):
            self._choose_speed(self._planned_mm, self._planned_delay_s)
            self._plan_delays(cruise_speeds, junction_speeds)

    def check_time(self, elapsed_s: float) -> None:
        needed_s = math.ceil((elapsed_s + self._min_duration_s) * 10) / 10
        if self._seconds < elapsed_s + self._min_duration_s:
            raise ValueError(
                f"this course needs at least {needed_s:.1f} seconds, not {self._seconds}. That "
                + "depends on the top speed, tolerance=, accel, decel and any moves before it"
            )

    def _build_segments(self, moves: "Iterable[Move]") -> "tuple[array[float], array[float], array[float]]":
        """Return the segments' lengths and cruise speeds, and the speed limits at junctions."""
        lengths, cruise_speeds, junction_speeds = array("f"), array("f"), array("f")
        old_ratios, reachable = (0.0, 0.0), 0.0
        for left_mm, right_mm, seconds in moves:
            length = max(abs(left_mm), abs(right_mm))
            if length:
                new_ratios, cruise = (left_mm / length, right_mm / length), length / seconds
                junction_speed = min(
                    reachable, cruise, compute_junction_speed(old_ratios, new_ratios, min(self._accel, self._decel))
                )
                lengths.append(length)
                cruise_speeds.append(cruise)
                junction_speeds.append(junction_speed)
                old_ratios = new_ratios
                reachable = min(cruise, get_reachable_speed(junction_speed, self._accel, length))
        junction_speeds.append(0)
        for i in range(len(lengths) - 1, -1, -1):
            junction_speeds[i] = min(
                junction_speeds[i], get_reachable_speed(junction_speeds[i + 1], self._decel, lengths[i])
            )
        return lengths, cruise_speeds, junction_speeds

    def _plan_delays(self, cruise_speeds: "array[float]", junction_speeds: "array[float]") -> float:
        """Store each segment's delay at `_speed` in `_delays_s`. Returns the total duration."""
        for i, length_mm in enumerate(self._lengths_mm):
            entry_speed = min(junction_speeds[i], self._speed)
            self._delays_s[i] = self._compute_delay_s(length_mm, entry_speed, cruise_speeds[i], junction_speeds[i + 1])
        self._planned_delay_s = sum(self._delays_s)
        return self._planned_mm / self._speed + self._planned_delay_s

    def _compute_delay_s(self, length_mm: float, entry_speed: float, cruise: float, exit_speed: float) -> float:
        """Return how much longer a segment takes than it would at a constant `_speed`."""
        accel, decel, exit_speed = self._accel, self._decel, min(exit_speed, self._speed)
        squared = 2 * accel * decel * length_mm + decel * entry_speed * entry_speed + accel * exit_speed * exit_speed
        peak = min(self._speed, cruise, math.sqrt(squared / (accel + decel)))
        lost_mm = (peak - entry_speed) ** 2 / (accel if peak > entry_speed else -decel) / 2
        lost_mm += (peak - exit_speed) ** 2 / decel / 2
        return (length_mm + lost_mm) / peak - length_mm / self._speed

    def get_elapsed_s(self) -> float:
        return time.ticks_diff(time.ticks_ms(), self._called_ms) / 1000

    def _choose_speed(self, distance_mm: float, delay_s: float) -> None:
        max_speed = self._drivetrain.max_speed_mm_s
        cruising_s = self._seconds - self.get_elapsed_s() - delay_s
        self._speed = max_speed if cruising_s * max_speed <= distance_mm else distance_mm / cruising_s
        self._speed = max(self._speed, MIN_CRUISE_SPEED / self._subcounts_per_mm / TIME_UNIT_S)

    def run_moves(self, moves: "Iterable[Move]", until: "Until | None") -> None:
        """Drive `moves`, which may differ slightly from the planned moves.

        Returns on arrival: waiting for the wheels to settle would make the call 0.3 s late.
        """
        drivetrain, loop = self._drivetrain, self._drivetrain.loop
        self._cancel_generation = loop.cancel_generation
        try:
            self._apply_speed_limit()
            drivetrain.on_wait_poll = self._update_speed
            drivetrain.run_moves(self._count_queued_distance(moves), True, 1, until, settle=False)
        finally:
            drivetrain.on_wait_poll = do_nothing
            loop.profile.state[PATH_SPEED_LIMIT] = NO_LIMIT
        late_s = self.get_elapsed_s() - self._seconds
        if late_s > _LATE_WARNING_S and loop.cancel_generation == self._cancel_generation and not (until and until.met):
            print(f"Trundle: follow arrived {late_s:.1f} s late, as the robot was slow or blocked.")

    def _count_queued_distance(self, moves: "Iterable[Move]") -> "Iterator[Move]":
        for move in moves:
            yield move
            self._unqueued_mm = max(0, self._unqueued_mm - max(abs(move[0]), abs(move[1])))
        self._unqueued_mm = 0

    def _apply_speed_limit(self) -> None:
        self._updated_ms = time.ticks_ms()
        self._drivetrain.loop.profile.state[PATH_SPEED_LIMIT] = int(self._speed * self._subcounts_per_mm * TIME_UNIT_S)

    def _update_speed(self) -> None:
        loop, profile = self._drivetrain.loop, self._drivetrain.loop.profile
        if time.ticks_diff(time.ticks_ms(), self._updated_ms) < _UPDATE_INTERVAL_MS:
            return
        queued, state = profile.get_queue_length(), take_snapshot(profile.state)
        if not queued or queued != profile.get_queue_length() or loop.cancel_generation != self._cancel_generation:
            return
        ring = profile.ring
        move = profile.get_move_offset(queued - 1)
        speed_scale = self._subcounts_per_mm * TIME_UNIT_S
        queued_length = sum(ring[profile.get_move_offset(depth) + LENGTH] for depth in range(queued - 1))
        beyond_mm = queued_length / self._subcounts_per_mm + self._unqueued_mm
        self._drop_started_segments(beyond_mm)
        remaining_mm = (ring[move + LENGTH] - state[PROGRESS]) / self._subcounts_per_mm
        cruise, exit_speed = ring[move + CRUISE] / speed_scale, ring[move + EXIT_SPEED] / speed_scale
        delay_s = self._compute_delay_s(remaining_mm, state[PATH_SPEED] / speed_scale, cruise, exit_speed)
        self._choose_speed(remaining_mm + beyond_mm, delay_s + self._planned_delay_s)
        self._apply_speed_limit()

    def _drop_started_segments(self, beyond_mm: float) -> None:
        """Drop started segments from the plan, by distance, as the moves may differ from it."""
        lengths = self._lengths_mm
        while self._next_segment < len(lengths) and self._planned_mm - lengths[self._next_segment] / 2 > beyond_mm:
            self._planned_mm -= lengths[self._next_segment]
            self._planned_delay_s -= self._delays_s[self._next_segment]
            self._next_segment += 1
