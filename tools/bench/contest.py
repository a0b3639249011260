"""`follow(seconds=)` on the rigid-body world: every shipped board, untuned, on seeded courses."""

import math
import random
import re
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

from bench.physics import simulate_with_physics
from trundle_tools.boards import list_shipped_boards
from trundle_tools.sim.simulation import Simulation

MAX_ERROR_S, MAX_ERROR_MM = 0.2, 15
_GRID_MM = 500
_SEED_COUNT = 10
_ARRIVED_MM = 1  # distance from the final position that counts as arrival

Point = tuple[int, int]


@dataclass
class Result:
    """Times are relative to the requested arrival time; positive is late."""

    returned_s: float
    arrived_s: float
    error_mm: float


def generate_course(rng: random.Random) -> list[Point]:
    """Generate a course of 5 to 15 m on a 5 x 5 grid, with occasional reversals."""
    points, (x, y), (dx, dy) = [], (0, 0), (1, 0)
    for _ in range(rng.randint(10, 30)):
        directions = [(dx, dy)] * 4 + [(-dy, dx), (dy, -dx)] * 3 + [(-dx, -dy)]
        dx, dy = rng.choice(
            [direction for direction in directions if 0 <= x + direction[0] <= 4 and abs(y + direction[1]) <= 2]
        )
        x, y = x + dx, y + dy
        points.append((x * _GRID_MM, y * _GRID_MM))
    return points


def get_min_duration_s(sim: Simulation, points: list[Point]) -> float:
    """Return the minimum duration, parsed from the error that `follow(seconds=0)` raises."""
    try:
        sim.robot.follow(points, seconds=0)
    except ValueError as error:
        if match := re.search(r"at least ([\d.]+)", str(error)):
            return float(match[1])
        raise
    raise AssertionError("follow(seconds=0) did not raise ValueError")


def run_timed_course(sim: Simulation, points: list[Point], seconds: float) -> Result:
    world, trajectory = sim.world, []
    sim.chip.on_step = lambda: trajectory.append((world.time_s, world.pose()[:2]))
    deadline_s = world.time_s + seconds
    sim.robot.follow(points, seconds=seconds)
    returned_s = world.time_s - deadline_s
    sim.robot.wait()
    sim.chip.on_step = None
    end = world.pose()[:2]
    arrived_s = max(time_s for time_s, position in trajectory if math.dist(position, end) > _ARRIVED_MM)
    return Result(returned_s, arrived_s - deadline_s, math.dist(end, points[-1]))


def run_trial(board: str, seed: int) -> Result:
    """Seeds 0 and 1 use the shortest and the longest duration, both with the weakest battery."""
    rng = random.Random(f"{board} {seed}")
    duration_factor, battery_fraction = rng.uniform(1.4, 4), rng.uniform(0.8, 1.1)
    duration_factor, battery_fraction = {0: (1.4, 0.8), 1: (4, 0.8), 2: (1.4, 1.1)}.get(
        seed, (duration_factor, battery_fraction)
    )
    with simulate_with_physics(board) as sim:
        sim.world.battery_share = battery_fraction
        sim.run(1)
        points = generate_course(rng)
        return run_timed_course(sim, points, duration_factor * get_min_duration_s(sim, points))


def main() -> None:
    failed_boards = []
    with ProcessPoolExecutor() as pool:
        for board in list_shipped_boards():
            results = list(pool.map(run_trial, [board] * _SEED_COUNT, range(_SEED_COUNT)))
            returned_s = max(abs(result.returned_s) for result in results)
            arrived_s = max(abs(result.arrived_s) for result in results)
            error_mm = max(result.error_mm for result in results)
            print(
                f"{board}: at worst, it arrives {arrived_s:.2f} s from its time and "
                f"{error_mm:.1f} mm from its end, and the call ends {returned_s:.2f} s from it",
                flush=True,
            )
            if max(returned_s, arrived_s) > MAX_ERROR_S or error_mm > MAX_ERROR_MM:
                failed_boards.append(board)
    if failed_boards:
        raise SystemExit(f"beyond {MAX_ERROR_S} s or {MAX_ERROR_MM} mm: {', '.join(failed_boards)}")


if __name__ == "__main__":
    main()
