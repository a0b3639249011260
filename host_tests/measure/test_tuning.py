import math
import random

import pytest

import trundle
from driving import assert_near, compute_arc_end, count_oscillations, is_powered, sample_each_step, start_simulation


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("seed", range(50))
def test_a_tuned_random_robot_drives_an_arc_without_oscillation(seed):
    rng = random.Random(seed)
    gain_factor, tau_factor = (3 ** rng.uniform(-1, 1) for _ in range(2))
    if seed < 4:  # the four extreme combinations of gain and time constant
        gain_factor, tau_factor = (3.0 if seed & bit else 1 / 3 for bit in (1, 2))
    dead_band, driver_fraction = 0.3 if seed < 4 else rng.uniform(0, 0.3), rng.random()
    with start_simulation("pico-drv8833" if seed % 5 == 4 else "xrp-beta") as sim:
        world = sim.world
        for wheel in (world.left, world.right):
            wheel.gain_mm_s *= gain_factor * rng.uniform(0.9, 1.1)
            wheel.time_constant_s *= tau_factor
            wheel.dead_band, wheel.friction = dead_band * driver_fraction, dead_band * (1 - driver_fraction)
        positions = sample_each_step(sim, lambda: (world.x_mm, world.y_mm))
        sim.robot.tune()
        assert world.time_s < 20
        assert all(max(axis) - min(axis) < 500 for axis in zip(*positions, strict=True))
        fitted = sim.robot._drivetrain.config["left"]
        assert fitted["dead_band"] == pytest.approx(dead_band, abs=0.03)
        assert fitted["top_speed_mm_s"] == pytest.approx(world.left.gain_mm_s * (1 - dead_band), rel=0.05)
        assert fitted["time_constant_s"] == pytest.approx(world.left.time_constant_s, rel=0.15, abs=0.008)

        start_pose = world.pose()
        headings = sample_each_step(sim, lambda: math.degrees(world.heading_rad))
        sim.robot.arc(200, 90)
        assert_near(world.pose(), compute_arc_end(start_pose, 200, 90))
        assert count_oscillations(headings, 0.3) <= 1


@pytest.mark.parametrize("fault", ["encoder_dead", "encoder_reversed", "blocked"])
def test_tuning_a_miswired_robot_stops_and_saves_nothing(sim, robot, world, fault):
    setattr(world.right, fault, True)
    with pytest.raises(trundle.Fault, match=r"the right wheel .* robot.check\(\)"):
        robot.tune()
    assert not is_powered(world) and not (sim.files / "calibration.json").exists()


def test_tuning_into_a_wall_saves_nothing(sim, robot, world):
    sim.chip.on_step = lambda: [setattr(wheel, "blocked", world.x_mm > 120) for wheel in (world.left, world.right)]
    with pytest.raises(trundle.Fault, match="hit something"):
        robot.tune()
    assert not (sim.files / "calibration.json").exists()
