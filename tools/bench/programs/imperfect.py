"""A shipped board at a random loop rate, with the imperfections of real hardware."""

import contextlib
import random
from collections.abc import Iterator

from bench.disturbances import GYROS, make_sinusoid
from trundle_tools.boards import list_shipped_boards, load_board
from trundle_tools.sim.i2c_chips import GyroChip, Lsm6dso
from trundle_tools.sim.physics import PhysicsWorld
from trundle_tools.sim.simulation import Simulation
from trundle_tools.sim.world import Wheel, World

# High rates are slow to simulate.
_RATE_WEIGHTS = {50: 5, 100: 5, 200: 8, 500: 2, 1000: 1, 2000: 0.5}
_PHYSICS_PROBABILITY = 0.25


def generate_edge_offsets(rng: random.Random, phase_deg: float, pole_error_fraction: float) -> list[float]:
    """Return edge offsets in counts (90° each) for six pole pairs.

    Each pole is displaced by up to `pole_error_fraction` of its width.
    """
    poles = [rng.uniform(-2, 2) * pole_error_fraction for _ in range(12)]
    return [poles[edge // 2] + phase_deg / 180 * (-1) ** edge for edge in range(24)]


def _perturb_wheel(wheel: Wheel, rng: random.Random) -> None:
    wheel.gain_mm_s *= rng.uniform(0.85, 1.15)
    wheel.time_constant_s *= rng.uniform(0.7, 1.5)
    wheel.dead_band *= rng.uniform(0.6, 1.4)
    wheel.friction *= rng.uniform(0.7, 1.8)  # also scales the stiction
    wheel.edge_offsets = generate_edge_offsets(rng, rng.uniform(0, 20), rng.uniform(0, 0.1))


def _add_vibration(sim: Simulation, gyro: GyroChip, rng: random.Random) -> None:
    """Add zero-mean chassis vibration to the gyro's input while a wheel turns."""
    sinusoids = (
        make_sinusoid(rng.uniform(0, 3), rng.uniform(6, 15)),
        make_sinusoid(rng.uniform(0, 3), rng.uniform(30, 90)),
    )
    move, vibration_s = gyro.integrate_rotation, [0.0]

    def move_with_vibration(dt_s: float, turn_deg: float) -> None:
        if sim.world.left.speed_mm_s or sim.world.right.speed_mm_s:
            turn_deg += sum(sinusoid(vibration_s[0] + dt_s) - sinusoid(vibration_s[0]) for sinusoid in sinusoids)
            vibration_s[0] += dt_s
        move(dt_s, turn_deg)

    vars(gyro)["integrate_rotation"] = move_with_vibration


@contextlib.contextmanager
def simulate_imperfect_robot(rng: random.Random) -> Iterator[tuple[Simulation, str]]:
    """Yield a simulation that has just been powered on, and a short description of it."""
    config = load_board(rng.choice(list_shipped_boards()))
    config["control"]["rate_hz"] = rng.choices([*_RATE_WEIGHTS], [*_RATE_WEIGHTS.values()])[0]
    world = (PhysicsWorld if rng.random() < _PHYSICS_PROBABILITY else World)(config)
    for wheel in (world.left, world.right):
        _perturb_wheel(wheel, rng)
    if "gyro" in config:
        world.track_mm *= rng.uniform(0.95, 1.1)
        # As `check()` saves it.
        config["gyro"]["slant_deg"] = rng.choice((0, rng.randint(5, 45)))
    description = f"{config['name']}, {config['control']['rate_hz']} Hz, {type(world).__name__}"
    with Simulation(config, world=world) as sim:
        if "gyro" in config:
            gyro_class, address = rng.choice(GYROS)
            sim.onboard.fit_gyro(gyro := gyro_class(address, rng.getrandbits(30)))
            gyro.bias_deg_s *= rng.uniform(-2, 2)
            gyro.drift_deg_s2 = rng.gauss(0, 0.0005)
            gyro.scale_error = rng.uniform(-1, 1) * (0.01 if gyro_class is Lsm6dso else 0.03)
            _add_vibration(sim, gyro, rng)
            description += f", {gyro_class.__name__}"
            sim.power_cycle()
        yield sim, description
