"""`bumped()` and `push()` on the rigid-body world, for every shipped board, tuned or not."""

import contextlib
import io
import itertools
import math
import random
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import cast

from bench.physics import simulate_with_physics
from trundle_tools.boards import list_shipped_boards
from trundle_tools.sim.physics import CARPET, HARD_FLOOR, PhysicsWorld
from trundle_tools.sim.simulation import Simulation

MAX_DELAY_S = 0.3
MAX_MISALIGNMENT_DEG = 1
# (rolling resistance, slope in degrees).
FLOORS = ((HARD_FLOOR, 0), (CARPET, 0), (HARD_FLOOR, 3))


@dataclass
class Result:
    delay_s: float
    false_bumps: int
    misalignment_deg: float

    def is_within_limits(self) -> bool:
        return self.delay_s <= MAX_DELAY_S and not self.false_bumps and self.misalignment_deg <= MAX_MISALIGNMENT_DEG


def position_facing_wall(sim: Simulation, distance_mm: float, angle_deg: float) -> None:
    """Position the robot `distance_mm` from contact with a wall, which is behind it if negative."""
    world, wall_slope = sim.world, math.tan(math.radians(angle_deg))
    world.walls.clear()
    world.set_pose(0, 0, 0)
    sim.robot.set_pose(0, 0, 0)
    # The body is 1 track width long and 1.1 track widths wide.
    x_mm = distance_mm + math.copysign(world.track_mm * (0.5 + 0.55 * abs(wall_slope)), distance_mm)
    world.add_wall(x_mm - 2000 * wall_slope, 2000, x_mm + 2000 * wall_slope, -2000)


def measure_bump_delay_s(sim: Simulation, speed_mm_s: float, angle_deg: float) -> float:
    """Return the time from 1 mm before the wall until `bumped()`; infinite if early or never."""
    distance_mm, world, contact_times_s, detection_times_s = max(60, 0.7 * speed_mm_s), sim.world, [], []

    def has_bumped() -> bool:
        if world.x_mm > distance_mm - 1:
            contact_times_s.append(world.time_s)
        if sim.robot.bumped():
            detection_times_s.append(world.time_s)
        return bool(detection_times_s)

    position_facing_wall(sim, distance_mm, angle_deg)
    sim.robot.straight(distance_mm + speed_mm_s, speed_mm_s, until=has_bumped)
    world.walls.clear()
    return detection_times_s[0] - contact_times_s[0] if contact_times_s and detection_times_s else math.inf


def count_false_bumps(sim: Simulation, move_count: int, seed: int = 0) -> int:
    """Count `bumped()` reports in random lines, turns and arcs, on each of `FLOORS` in order."""
    robot, world, rng = sim.robot, cast(PhysicsWorld, sim.world), random.Random(seed)
    default_mm_s, bump_count = robot.settings()["speed"], 0
    for move in range(move_count):
        world.rolling_resistance, world.slope_deg = FLOORS[move * len(FLOORS) // move_count]
        speed_mm_s = default_mm_s * rng.choice((1 / 3, 1))
        robot.settings(speed=speed_mm_s)
        wheel_mm = rng.choice((-1, 1)) * rng.uniform(0.1, 1.5) * speed_mm_s
        radius_mm = rng.choice((None, 0, rng.uniform(20, 400)))
        if radius_mm is None:
            robot.straight(wheel_mm)
        else:
            angle_deg = math.degrees(wheel_mm / (radius_mm + world.track_mm / 2))
            robot.arc(radius_mm, angle_deg, reverse=rng.random() < 0.5)
        bump_count += robot.bumped()
    world.rolling_resistance, world.slope_deg = FLOORS[0]
    robot.settings(speed=default_mm_s)
    return bump_count


def measure_push_misalignment_deg(sim: Simulation, speed_mm_s: float, angle_deg: float = 15) -> float:
    position_facing_wall(sim, math.copysign(20, speed_mm_s), angle_deg)
    sim.robot.push(speed_mm_s, 1 + (20 + 0.5 * sim.world.track_mm) / abs(speed_mm_s))
    sim.world.walls.clear()
    return abs(sim.world.pose()[2] - angle_deg)


def run_trial(board: str, tuned: bool, move_count: int = 100) -> Result:
    with simulate_with_physics(board) as sim:
        if tuned:
            with contextlib.redirect_stdout(io.StringIO()):
                sim.robot.tune(save=False)
        speeds = [sim.robot.settings()["speed"] * fraction for fraction in (1 / 3, 1)]
        return Result(
            max(measure_bump_delay_s(sim, speed, angle) for speed in speeds for angle in (0, 30)),
            count_false_bumps(sim, move_count),
            max(measure_push_misalignment_deg(sim, speed) for speed in (-speeds[0], speeds[1])),
        )


def main() -> None:
    cases = list(itertools.product(list_shipped_boards(), (False, True)))
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(run_trial, *zip(*cases, strict=True)))
    print(
        f"at worst: bumped() after {max(result.delay_s for result in results):.2f} s; "
        f"{max(result.misalignment_deg for result in results):.2f}° askew after push(); "
        f"{sum(result.false_bumps for result in results)} false bumps in {100 * len(cases)} moves"
    )
    failed = [(case, result) for case, result in zip(cases, results, strict=True) if not result.is_within_limits()]
    if failed:
        raise SystemExit(f"failed: {failed}")


if __name__ == "__main__":
    main()
