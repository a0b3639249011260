"""Every shipped board on a mixed course, on the rigid-body world, before and after `tune()`."""

import contextlib
import io
import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

from trundle_tools.boards import list_shipped_boards, load_board
from trundle_tools.sim.physics import CARPET, PhysicsWorld
from trundle_tools.sim.simulation import Simulation

MAX_RIPPLE = 0.07
CONDITIONS: dict[str, Callable[[PhysicsWorld], None]] = {
    "plain": lambda world: None,
    "6° of backlash": lambda world: setattr(world, "backlash_deg", 6),
    "three times the mass": lambda world: setattr(world, "mass_kg", 3 * world.mass_kg),
    "70% battery": lambda world: setattr(world, "battery_share", 0.7),
    "carpet": lambda world: setattr(world, "rolling_resistance", CARPET),
    "6° slope": lambda world: setattr(world, "slope_deg", 6),
}


@dataclass
class Result:
    error_mm: float
    error_deg: float
    ripple: float
    gain_level: int


@contextlib.contextmanager
def simulate_with_physics(board: str, condition: str = "plain") -> Iterator[Simulation]:
    config = load_board(board)
    world = PhysicsWorld(config)
    CONDITIONS[condition](world)
    with Simulation(config, world=world) as sim:
        yield sim


def measure_steady_ripple(sim: Simulation, speed_mm_s: float) -> float:
    """Return the larger of the wheels' rms duty deviations, at constant speed."""
    sim.robot.drive(speed_mm_s, timeout=60)
    sim.run(0.6 + abs(speed_mm_s - sim.robot.velocity()[0]) / sim.robot.settings()["accel"])
    duties = []
    for _ in range(140):
        sim.run(0.005)
        duties.append((sim.world.left.duty, sim.world.right.duty))
    return float(max(statistics.pstdev(wheel_duties) for wheel_duties in zip(*duties, strict=True)))


def run_course(sim: Simulation) -> Result:
    """Drive lines, arcs and turns both ways, then at constant speed. Any fault propagates."""
    robot, world = sim.robot, sim.world
    robot.set_pose(0, 0, 0)
    world.set_pose(0, 0, 0)
    robot.straight(200)
    robot.arc(150, 90)
    robot.turn(90)
    robot.straight(150, wait=False)
    robot.arc(100, -90, reverse=True)
    robot.turn(-90)
    x_mm, y_mm, heading_deg = world.pose()
    ripple = max(measure_steady_ripple(sim, speed) for speed in (robot.settings()["speed"], -120))
    robot.drive(0)
    robot.wait()
    error_mm = math.hypot(x_mm - 300, y_mm - 50)
    return Result(error_mm, abs(heading_deg), ripple, robot.status()["softened"])


def run_before_and_after_tuning(board: str, condition: str) -> tuple[Result, Result]:
    with simulate_with_physics(board, condition) as sim:
        before = run_course(sim)
        with contextlib.redirect_stdout(io.StringIO()):
            sim.robot.tune(save=False)
        return before, run_course(sim)


def main() -> None:
    boards, within_limit = list_shipped_boards(), True
    with ProcessPoolExecutor() as pool:
        for condition in CONDITIONS:
            pairs = list(pool.map(run_before_and_after_tuning, boards, itertools.repeat(condition)))
            for name, results in zip(("untuned", "tuned"), zip(*pairs, strict=True), strict=True):
                ripple = max(result.ripple for result in results)
                within_limit &= ripple < MAX_RIPPLE
                print(
                    f"{condition}, {name}: at worst {max(result.error_mm for result in results):.1f} mm, "
                    f"{max(result.error_deg for result in results):.1f}°, ripple {ripple:.3f}; "
                    f"{sum(bool(result.gain_level) for result in results)} reduced their gains"
                )
    if not within_limit:
        raise SystemExit(f"the ripple passed {MAX_RIPPLE}")


if __name__ == "__main__":
    main()
