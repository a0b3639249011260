"""Open-loop tests of the rigid-body world against closed-form solutions."""

import math
import sys

import pytest
from pytest import approx

from driving import assert_near, make_board_config
from trundle_tools.errors import UserError
from trundle_tools.resources import BOARDS_DIR
from trundle_tools.sim.motor import compute_pulsed_current
from trundle_tools.sim.physics import CARPET, PhysicsWorld
from trundle_tools.sim.world import World

G_MM_S2 = 9810
TYRE_LOAD_FRACTION = 0.9


def make_world(name="xrp-beta", **settings):
    world = PhysicsWorld(make_board_config(name))
    vars(world).update(settings)
    return world


def apply_duty(world, duty, seconds):
    """Apply `duty` (None coasts) for `seconds`, and return the final mean wheel speed in mm/s."""
    for wheel in (world.left, world.right):
        wheel.duty, wheel.coasting = duty or 0.0, duty is None
    step_count = math.ceil(seconds / 0.005)
    for _ in range(step_count):
        world.step(seconds / step_count)
    return (world.left.speed_mm_s + world.right.speed_mm_s) / 2


def measure_time_constant_s(world, settle_s):
    """Measure a step from 80% to 100% duty, which is too small to make the tyres slip."""
    top_mm_s, start_mm_s = apply_duty(world, 1, settle_s), apply_duty(world, 0.8, settle_s)
    start_s = world.time_s
    while apply_duty(world, 1, 0.002) < top_mm_s - (top_mm_s - start_mm_s) / math.e:
        assert world.time_s < start_s + settle_s
    return world.time_s - start_s


def assert_matches_config(config):
    wheel, world = config["left"], PhysicsWorld(config)
    settle_s = 7 * wheel["time_constant_s"]
    apply_duty(world, wheel["dead_band"], 0.1)
    assert world.x_mm == approx(0, abs=0.001)
    assert apply_duty(world, 1.25 * wheel["dead_band"], 0.1) > 0.5
    assert apply_duty(world, 1, settle_s) == approx(wheel["top_speed_mm_s"], rel=0.02)
    assert measure_time_constant_s(world, settle_s) == approx(wheel["time_constant_s"], rel=0.15)


@pytest.mark.parametrize("name", sorted(path.stem for path in BOARDS_DIR.glob("*.toml")))
def test_each_board_matches_its_configured_top_speed_dead_band_and_time_constant(name):
    assert_matches_config(make_board_config(name))


def test_a_large_slow_robot_matches_its_configured_motor_parameters():
    motor = {"top_speed_mm_s": 1800, "dead_band": 0.08, "time_constant_s": 0.5}
    geometry = {"left_diameter_mm": 250, "right_diameter_mm": 250, "track_mm": 550}
    assert_matches_config(make_board_config(geometry=geometry, left=motor, right=motor))


def test_tripling_the_mass_doubles_the_time_constant():
    assert measure_time_constant_s(make_world(mass_kg=1.5), 1) == approx(
        2 * measure_time_constant_s(make_world(), 1), rel=0.05
    )


def test_acceleration_with_slipping_tyres_is_limited_by_grip():
    world = make_world(grip=0.1)
    apply_duty(world, 1, 0.2)
    caster_drag = 0.18 * (1 - TYRE_LOAD_FRACTION)
    assert world.x_mm == approx((0.1 * TYRE_LOAD_FRACTION - caster_drag) * G_MM_S2 * 0.2**2 / 2, rel=0.03)
    assert world.left.travel_mm > 2 * world.x_mm


@pytest.mark.parametrize("heading", [0, 90, 180])
def test_locked_wheels_slide_only_when_the_slope_exceeds_their_grip(heading):
    world = make_world(slope_deg=15, grip=0.3)
    world.set_pose(0, 0, heading)
    world.left.blocked = world.right.blocked = True
    world.step(600)
    assert_near(world.pose(), (0, 0, heading), mm=0.001, degrees=0.001)
    world.slope_deg, slope = 25, math.radians(25)
    apply_duty(world, 0, 0.3)
    friction = 0.3 * TYRE_LOAD_FRACTION + 0.18 * (1 - TYRE_LOAD_FRACTION)
    slide_mm = (math.sin(slope) - friction * math.cos(slope)) * G_MM_S2 * 0.3**2 / 2
    assert world.x_mm == approx(-slide_mm, rel=0.05)


def test_slope_and_carpet_reduce_speed_in_proportion_to_their_force():
    level_mm_s = apply_duty(make_world(), 0.7, 0.6)
    # The body is half of the inertia that gives the 0.06 s time constant.
    mm_s_per_g = G_MM_S2 * 0.06 / 2
    uphill_mm_s = apply_duty(make_world(slope_deg=6), 0.7, 0.6)
    assert level_mm_s - uphill_mm_s == approx(math.sin(math.radians(6)) * mm_s_per_g, rel=0.1)
    extra_drag = (CARPET - 0.015) * (TYRE_LOAD_FRACTION + 2 * (1 - TYRE_LOAD_FRACTION))
    carpet_mm_s = apply_duty(make_world(rolling_resistance=CARPET), 0.7, 0.6)
    assert level_mm_s - carpet_mm_s == approx(extra_drag * mm_s_per_g, rel=0.1)


def test_a_brake_slows_a_roll_downhill_and_coasting_does_not():
    world = make_world(slope_deg=15)
    braked_mm_s = apply_duty(world, 0, 0.6)
    assert braked_mm_s < -10 and apply_duty(world, 0, 0.3) == approx(braked_mm_s, rel=0.01)
    assert apply_duty(world, None, 0.6) < 5 * braked_mm_s


def test_a_robot_that_reached_standstill_within_one_long_step_restarts():
    world = make_world()
    for duty in (0.5, 0, 0.5):
        world.left.duty, world.left.coasting = duty, False
        world.step(0.5)
    assert world.left.speed_mm_s > 50


def test_the_encoder_turns_through_the_backlash_before_the_wheel_does():
    world = make_world("pico-l298n", backlash_deg=6)
    wheel = world.left
    apply_duty(world, 0.4, 0.5)
    count, travel_mm = wheel.count, wheel.travel_mm
    apply_duty(world, -0.4, 0.7)
    motor_deg = abs(wheel.count - count) / wheel.counts_per_turn * 360
    wheel_deg = abs(wheel.travel_mm - travel_mm) / (math.pi * wheel.diameter_mm) * 360
    assert motor_deg - wheel_deg == approx(6, abs=0.3)


def test_a_wall_added_mid_run_aligns_a_light_robot_and_its_tyres_slip():
    world = make_world("pico-drv8833")
    world.set_pose(0, 0, 15)
    apply_duty(world, 0.7, 0.2)
    world.add_wall(200, -900, 200, 900)
    assert apply_duty(world, 0.7, 1.5) > 100
    assert world.range_mm() == approx(0, abs=0.1) and world.pose()[2] == approx(0, abs=0.1)
    assert world.x_mm == approx(200 - world.track_mm / 2, abs=1)


def test_an_initially_distant_wall_among_thousands_is_solid():
    world = make_world()
    for x_mm in range(-500, 1500):
        world.add_wall(x_mm, 200, x_mm + 1, 200)
    world.add_wall(700, -900, 700, 200)
    apply_duty(world, 1, 3.5)
    assert world.x_mm == approx(700 - world.track_mm / 2, abs=1)
    world.set_pose(-400, 0, 90)
    apply_duty(world, 1, 1)
    assert world.y_mm == approx(200 - world.track_mm / 2, abs=1)


def test_a_pose_that_overlaps_a_wall_warns(capsys):
    world = make_world()
    world.add_wall(40, -900, 40, 900)
    world.step(0.001)
    assert "stands in a wall" in capsys.readouterr().err


@pytest.mark.parametrize("world_class", [World, PhysicsWorld])
def test_a_knock_rotates_gradually_without_encoder_counts_or_heading_wraparound(world_class):
    world = world_class(make_board_config())
    world.set_pose(0, 0, 170)
    world.step(0.2)
    world.knock(20)
    assert world.pose()[2] == approx(170)
    world.step(0.01)
    assert world.pose()[2] == approx(173)
    world.step(0.2)
    assert math.degrees(world.heading_rad) == approx(190) and world.get_counts() == (0, 0)


@pytest.mark.parametrize("world_class", [World, PhysicsWorld])
def test_battery_voltage_sags_with_load_and_low_voltage_reduces_speed(world_class):
    world = world_class(make_board_config())
    world.nominal_battery_v, world.battery_share = 10, 0.7
    assert world.battery_v == approx(7)
    assert apply_duty(world, 1, 0.6) == approx(280 * (0.7 - 0.12) / (1 - 0.12), rel=0.02)
    running_v = world.battery_v
    world.left.blocked = world.right.blocked = True
    apply_duty(world, 1, 0.05)
    assert 6.4 < world.battery_v < 6.6 and 6.9 < running_v < 7
    with pytest.raises(AttributeError, match="battery_share"):
        world.battery_v = 5


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("strength", 0.6),
        ("blocked", True),
        ("motor_reversed", True),
        ("encoder_reversed", True),
        ("encoder_dead", True),
        ("gain_mm_s", 200),
        ("time_constant_s", 0.3),
        ("dead_band", 0.2),
        ("friction", 0.2),
        ("diameter_mm", 80),
        ("speed_mm_s", -100),
    ],
)
def test_a_wheel_setting_has_the_same_effect_as_in_the_base_world(name, value):
    base_world, physics_world, unmodified_world = World(make_board_config()), make_world(), World(make_board_config())
    for world in (base_world, physics_world, unmodified_world):
        apply_duty(world, 0.6, 0.4)
        for wheel in (world.left, world.right) if world is not unmodified_world else ():
            setattr(wheel, name, value)
        apply_duty(world, 0.9, 0.4)
    assert abs(base_world.left.count - unmodified_world.left.count) > 40
    assert physics_world.left.count == approx(base_world.left.count, abs=15)
    assert physics_world.x_mm == approx(base_world.x_mm, abs=5)


def test_external_wheel_travel_is_counted_and_a_wider_track_reduces_rotation():
    world = make_world(track_mm=310)
    world.left.add_travel(math.pi * 60)
    assert abs(world.left.count) == approx(world.left.counts_per_turn, abs=1)
    world.left.blocked = True
    apply_duty(world, 0.5, 0.5)
    assert world.heading_rad == approx(world.right.travel_mm / 310, rel=0.01)


@pytest.mark.parametrize("emf", [-0.5, 0, 0.3, 0.7])
@pytest.mark.parametrize("duty", [0.2, 0.6, 0.95])
def test_the_mean_pulsed_current_matches_a_numerically_integrated_winding(duty, emf):
    step_count, period, current = 2000, 3, 0.0
    for _ in range(4):
        total = 0.0
        for step in range(step_count):
            volts = (0.9 if step < duty * step_count else -1.1) - emf
            current = max(current + (volts - current) * period / step_count, 0)
            total += current
    assert compute_pulsed_current(duty, 0.9 - emf, 1.1 + emf, period) == approx(total / step_count, abs=0.002)


def test_coasting_between_pulses_depends_on_driver_pwm_frequency_and_inputs():
    assert make_world("pico-l298n").left.coasts_between_pulses
    assert not make_world("esp32-tb6612").left.coasts_between_pulses
    assert PhysicsWorld(make_board_config("esp32-tb6612", motors={"pwm_hz": 5000})).left.coasts_between_pulses
    config = make_board_config("pico-drv8833")
    wheel, pins = PhysicsWorld(config).left, config["left"]
    for levels, coasts in (((0.4, 0), True), ((1, 0.6), False)):
        wheel.read_pins(
            lambda pin, pin_levels=levels: {pins["in1"]: pin_levels[0], pins["in2"]: pin_levels[1]}.get(pin, 1)
        )
        assert abs(wheel.duty) == approx(0.4) and wheel.coasts_between_pulses is coasts


def test_a_coasting_driver_is_nonlinear_and_does_not_brake_at_low_duty():
    coasting_world, braking_world = make_world("pico-l298n"), make_world("pico-l298n")
    braking_world.left.coasts_between_pulses = braking_world.right.coasts_between_pulses = False
    assert apply_duty(braking_world, 0.5, 1) == approx(440 / 3, rel=0.03)
    assert apply_duty(coasting_world, 0.5, 1) > 1.8 * 440 / 3
    for world in (coasting_world, braking_world):
        apply_duty(world, 1, 0.5)
    assert apply_duty(coasting_world, 0.1, 0.15) > 250 and apply_duty(braking_world, 0.1, 0.15) < 30


@pytest.mark.parametrize("value", [-1, math.nan, "0.5", None])
def test_an_invalid_setting_is_named_in_the_error_and_can_be_corrected(value):
    world = make_world(grip=value)
    with pytest.raises(ValueError, match=r"world\.grip must be a number from 0"):
        world.step(0.001)
    world.grip = 0.5
    assert apply_duty(world, 0.5, 0.1) > 50


def test_the_physics_fixture_runs_the_firmware_in_a_physics_world(robot, world, physics):
    assert world is physics and isinstance(world, PhysicsWorld)
    robot.arc(100, 45)
    assert_near(world.pose(), (70.7, 29.3, 45))


def test_importing_without_mujoco_names_the_extra_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    monkeypatch.delitem(sys.modules, "trundle_tools.sim.rigid_body")
    monkeypatch.delitem(sys.modules, "trundle_tools.sim.physics")
    with pytest.raises(UserError, match=r"trundle\[physics\]"):
        __import__("trundle_tools.sim.physics")
