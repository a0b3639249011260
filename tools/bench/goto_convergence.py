"""`goto` on random robots from all over the validator's range, at every loop rate."""

import math
import random
from concurrent.futures import ProcessPoolExecutor

from bench.control import generate_robot_config
from trundle.errors import Fault
from trundle_tools.sim.simulation import Simulation

ROBOT_COUNT = 300
_RATES_HZ = (50, 50, 70, 100, 200, 500)


def measure_goto_error_mm(seed: int) -> float:
    """Return the largest position error over three goals, or infinity after a fault."""
    rng, config = random.Random(seed), generate_robot_config(seed)
    config["control"]["rate_hz"] = rng.choice(_RATES_HZ)
    with Simulation(config) as sim:
        errors_mm = []
        for style in ("turns", "arcs", "turns"):
            goal = rng.uniform(-200, 200), rng.uniform(-200, 200)
            try:
                sim.robot.goto(*goal, rng.uniform(-180, 180), style, rng.random() < 0.3)
            except Fault as fault:
                print(f"{seed}: {fault}")
                return math.inf
            errors_mm.append(math.dist(sim.robot.pose()[:2], goal))
        return max(errors_mm)


def main() -> None:
    with ProcessPoolExecutor() as pool:
        errors_mm = list(pool.map(measure_goto_error_mm, range(ROBOT_COUNT)))
    finite_errors_mm = sorted(error_mm for error_mm in errors_mm if error_mm < math.inf)
    print(
        f"goto arrives on {len(finite_errors_mm)} of {ROBOT_COUNT} robots: "
        f"half within {finite_errors_mm[len(finite_errors_mm) // 2]:.1f} mm, and all within {finite_errors_mm[-1]:.1f}"
    )
    if len(finite_errors_mm) < ROBOT_COUNT:
        raise SystemExit("failed")


if __name__ == "__main__":
    main()
