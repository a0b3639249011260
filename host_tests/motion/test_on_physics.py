"""The firmware on the rigid-body world. `make bench-host` runs every board in every condition."""

import math

import pytest

import trundle
from driving import is_powered, sample_each_step

pytest.importorskip("mujoco", reason="the physics extra is not installed")
from bench import bumps, physics

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize("condition", physics.CONDITIONS)
@pytest.mark.parametrize("board", ["xrp-beta", "pico-l298n", "pololu-3pi-2040", "pico-drv8833"])
def test_a_mixed_course_has_low_ripple_before_and_after_tuning(board, condition):
    for result in physics.run_before_and_after_tuning(board, condition):
        assert result.ripple < physics.MAX_RIPPLE and not result.gain_level


def test_tuning_a_coasting_driver_with_backlash_gives_low_ripple():
    with physics.simulate_with_physics("pico-l298n", "6° of backlash") as sim:
        sim.robot.tune()
        assert physics.measure_steady_ripple(sim, 120) < 0.07


@pytest.mark.parametrize("slope_deg", [10, -10])
def test_position_hold_is_steady_on_a_slope(slope_deg):
    with physics.simulate_with_physics("pico-l298n") as sim:
        world = sim.world
        world.mass_kg, world.slope_deg = 1.5, slope_deg
        sim.robot.settings(hold=True)
        sim.robot.straight(200)
        samples = sample_each_step(sim, lambda: (world.x_mm, world.left.duty))
        sim.run(3)
        assert max(abs(x_mm - 200) for x_mm, _ in samples) < 3
        assert len({duty for _, duty in samples[300:]}) == 1, "the duty oscillates"
        sim.robot.straight(-50)
        assert world.x_mm == pytest.approx(150, abs=3)


def test_a_slope_too_steep_to_hold_is_a_fault():
    with physics.simulate_with_physics("xrp-beta", "three times the mass") as sim:
        sim.robot.settings(hold=True)
        sim.world.slope_deg = 30
        sim.world.left.strength = sim.world.right.strength = 0.5
        sim.run(2)
        with pytest.raises(trundle.Fault, match="overpowered"):
            sim.robot.wait()
        assert not is_powered(sim.world)


def test_spinning_tyres_at_a_wall_are_a_bump():
    with physics.simulate_with_physics("pololu-3pi-2040") as sim:
        bumps.position_facing_wall(sim, 150, 0)
        sim.robot.straight(800)
        assert sim.robot.bumped() and math.dist(sim.robot.pose()[:2], (150, 0)) > 600
        assert bumps.measure_bump_delay_s(sim, 300, 0) <= 0.3


def test_backing_into_a_wall_aligns_the_robot():
    with physics.simulate_with_physics("xrp-beta") as sim:
        assert bumps.measure_push_misalignment_deg(sim, -80, 10) <= 1


@slow
@pytest.mark.parametrize("tuned", [False, True])
@pytest.mark.parametrize("board", ["xrp-beta", "pico-l298n", "pololu-3pi-2040"])
def test_bumps_are_detected_in_time_with_no_false_positives(board, tuned):
    result = bumps.run_trial(board, tuned, 36)
    assert result.is_within_limits(), result
