"""Tests random robots across the validator's range, as configured and after `tune()`."""

import contextlib
import io
import math
import random
import statistics
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from trundle.config import validate_config
from trundle.errors import Fault
from trundle_tools.boards import load_board
from trundle_tools.sim.simulation import Simulation

ROBOT_COUNT = 300
MAX_RIPPLE = 0.12
_CONSTANT_SPEED_S = 2


@dataclass
class Result:
    """`speed_error` and `arc_error` are fractions of their bounds."""

    speed_error: float
    ripple: float
    arc_error: float
    gain_level: int

    def is_within_limits(self) -> bool:
        return self.speed_error <= 1 and self.ripple < MAX_RIPPLE and self.arc_error <= 1


def generate_robot_config(seed: int) -> dict[str, Any]:
    """Seeds 0 to 15 give the corners of the parameter range."""
    rng = random.Random(seed)

    def sample_log_uniform(low: float, high: float, bit: int) -> float:
        return float(low * (high / low) ** (rng.random() if seed >= 16 else seed >> bit & 1))

    config = load_board("pico-l298n")
    motor = {
        "top_speed_mm_s": sample_log_uniform(100, 3000, 0),
        "time_constant_s": sample_log_uniform(0.01, 1, 1),
        "dead_band": 0.4 * (rng.random() if seed >= 16 else seed >> 2 & 1),
    }
    config["left"] |= motor
    config["right"] |= motor
    count_mm = sample_log_uniform(0.005, 5.999, 3)
    config["geometry"] |= {
        "counts_per_motor_turn": math.pi * 65 / count_mm,
        "gear_ratio": 1,
        "track_mm": rng.uniform(100, 400),
    }
    config["encoders"]["backend"] = "auto"
    return validate_config(config)


def measure_constant_speed(sim: Simulation, speed_mm_s: float) -> tuple[float, float]:
    """Return the larger wheel's mean speed error, as a fraction of its bound, and duty ripple."""
    robot, wheels = sim.robot, (sim.world.left, sim.world.right)
    count_mm = math.pi * wheels[0].diameter_mm / wheels[0].counts_per_turn
    robot.drive(speed_mm_s, timeout=600)
    sim.run(speed_mm_s / robot.settings()["accel"] + 1 + wheels[0].time_constant_s)
    start_mm, duties = [wheel.travel_mm for wheel in wheels], []
    for _ in range(200 * _CONSTANT_SPEED_S):
        sim.run(0.005)
        duties.append([wheel.duty for wheel in wheels])
    error_mm = max(
        abs(wheel.travel_mm - start - speed_mm_s * _CONSTANT_SPEED_S)
        for wheel, start in zip(wheels, start_mm, strict=True)
    )
    robot.stop()
    robot.wait()
    ripple = max(statistics.pstdev(wheel_duties) for wheel_duties in zip(*duties, strict=True))
    return error_mm / max(0.03 * speed_mm_s * _CONSTANT_SPEED_S, 2 * count_mm), ripple


def run_trial(sim: Simulation) -> Result:
    world, speed_mm_s = sim.world, 0.6 * sim.config["left"]["top_speed_mm_s"]
    count_mm = math.pi * world.left.diameter_mm / world.left.counts_per_turn
    speed_error, ripple = measure_constant_speed(sim, speed_mm_s)
    sim.run(0.5)
    world.set_pose(0, 0, 0)
    sim.robot.arc(200, 90, speed=speed_mm_s)
    x_mm, y_mm, heading_deg = world.pose()
    arc_error = max(
        math.hypot(x_mm - 200, y_mm - 200) / max(2, 2 * count_mm),
        abs(heading_deg - 90) / max(0.5, math.degrees(2 * count_mm / world.track_mm)),
    )
    return Result(speed_error, ripple, arc_error, sim.robot.status()["softened"])


def run_trials_for_seed(seed: int) -> tuple[Result, Result, str]:
    """Return the results before and after `tune()`, and the last line that `tune()` printed."""
    with Simulation(generate_robot_config(seed)) as sim:
        untuned = run_trial(sim)
        with contextlib.redirect_stdout(output := io.StringIO()):
            try:
                sim.robot.tune(save=False)
            except Fault as fault:
                print(f"Refused: {fault}")
        return untuned, run_trial(sim), output.getvalue().splitlines()[-1]


def main() -> None:
    with ProcessPoolExecutor() as pool:
        trials = list(pool.map(run_trials_for_seed, range(ROBOT_COUNT)))
    for i, name in enumerate(("as described", "after tune()")):
        results = [(untuned, tuned)[i] for untuned, tuned, _ in trials]
        print(
            f"{name}: {sum(result.is_within_limits() for result in results)} of {ROBOT_COUNT} pass. At worst, "
            f"speed {max(result.speed_error for result in results):.2f} and arc "
            f"{max(result.arc_error for result in results):.2f} of their bounds, "
            f"ripple {max(result.ripple for result in results):.3f}; "
            f"{sum(bool(result.gain_level) for result in results)} reduced their gains"
        )
    for prefix in ("Kept", "Refused"):
        print(f"tune(): {prefix.lower()} {sum(output.startswith(prefix) for _, _, output in trials)}")
    failed = [
        seed for seed, pair in enumerate(trials) if not (pair[0].is_within_limits() and pair[1].is_within_limits())
    ]
    if failed:
        raise SystemExit(f"failed: seeds {failed}")


if __name__ == "__main__":
    main()
