"""Rotates a simulated robot by hand or by vibration, with no wheel turning."""

import contextlib
import io
import math
import random
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

from trundle_tools.boards import load_board
from trundle_tools.sim.i2c_chips import GyroChip, Lsm6dso, Mpu6050, Qmi8658
from trundle_tools.sim.simulation import Simulation

AngleFunction = Callable[[float], float]  # maps a time in seconds to an angle in degrees
GYROS: tuple[tuple[type[GyroChip], int], ...] = ((Lsm6dso, 0x6B), (Mpu6050, 0x68), (Qmi8658, 0x6B))
TRIAL_COUNT = 200
MAX_ERROR_DEG = 2


def make_sinusoid(deg_s: float, hz: float, phase_rad: float = 0) -> AngleFunction:
    """Return a sinusoidal rotation with a peak rate of `deg_s`."""
    return lambda time_s: deg_s / (math.tau * hz) * math.sin(math.tau * hz * time_s + phase_rad)


def generate_hand_motion(rng: random.Random) -> AngleFunction:
    """Return hand-held motion of 0.2 to 10 deg/s. Half have no tremor, which is easy to detect."""
    deg_s = 0.2 * 50 ** rng.random()
    sinusoids = [
        make_sinusoid(deg_s / (1 + i), 0.15 * 10 ** rng.random(), rng.uniform(0, math.tau))
        for i in range(rng.randint(1, 3))
    ]
    if rng.random() < 0.5:
        sinusoids.append(make_sinusoid(deg_s * rng.random(), rng.uniform(7, 12)))
    return lambda time_s: sum(sinusoid(time_s) for sinusoid in sinusoids)


@contextlib.contextmanager
def apply_rotation(sim: Simulation, angle: AngleFunction) -> Iterator[None]:
    """Within the context, add the rotation `angle` to the heading, independently of the wheels."""
    world, step, start_s = sim.world, sim.world.step, sim.world.time_s

    def step_with_rotation(dt_s: float) -> None:
        time_s = world.time_s - start_s
        world.heading_rad += math.radians(angle(time_s + dt_s) - angle(time_s))
        step(dt_s)

    with mock.patch.object(world, "step", step_with_rotation):
        yield


def power_on_while_rotating(sim: Simulation, hand_motion: AngleFunction, seconds: float) -> None:
    """Power-cycle the robot, rotate it by `hand_motion` for `seconds`, then put it at the origin."""
    with apply_rotation(sim, hand_motion):
        sim.power_cycle()
        sim.run(seconds)
    sim.world.set_pose(0, 0, 0)


def measure_line_error_deg(seed: int, gyro_index: int, hand_motion: AngleFunction | None = None) -> float:
    """Return the heading error of a 2 m line after 1 s at standstill. Without a gyro it is 7°."""
    rng, (gyro_class, address) = random.Random(seed), GYROS[gyro_index]
    with Simulation(load_board("xrp-beta")) as sim, contextlib.redirect_stdout(io.StringIO()):
        sim.onboard.fit_gyro(gyro_class(address, seed))
        sim.world.left.diameter_mm *= 1.01
        power_on_while_rotating(sim, hand_motion or generate_hand_motion(rng), rng.uniform(0, 6))
        sim.run(1)
        sim.robot.straight(2000)
        return abs(sim.world.pose()[2])


def main() -> None:
    with ProcessPoolExecutor() as pool:
        for gyro_index, (gyro_class, _) in enumerate(GYROS):
            worst_deg = max(pool.map(measure_line_error_deg, range(TRIAL_COUNT), [gyro_index] * TRIAL_COUNT))
            print(f"{gyro_class.__name__}: after {TRIAL_COUNT} hands, a 2 m line is {worst_deg:.2f}° out at worst")
            if worst_deg > MAX_ERROR_DEG:
                raise SystemExit(f"that is over {MAX_ERROR_DEG}°")


if __name__ == "__main__":
    main()
