"""The control loop on robots that differ widely from the shipped boards and their own config."""

import importlib
import math
import random
import statistics

import pytest

import trundle
from bench import control, margins
from driving import assert_near, is_powered, make_board_config, sample_each_step, start_simulation
from trundle_tools.sim.simulation import Simulation


def build_simulation(top_speed_mm_s, motor_tau_s, count_mm, dead_band=0.08, **control):
    motor = {"top_speed_mm_s": top_speed_mm_s, "time_constant_s": motor_tau_s, "dead_band": dead_band}
    geometry = {"counts_per_motor_turn": math.pi * 65 / count_mm, "gear_ratio": 1}
    return Simulation(make_board_config("pico-l298n", left=motor, right=motor, geometry=geometry, control=control))


def measure_speed_range(sim, speed_mm_s, after_s):
    sim.robot.drive(speed_mm_s, timeout=60)
    sim.run(after_s)
    speeds = sample_each_step(sim, lambda: sim.world.left.speed_mm_s)
    sim.run(1)
    sim.chip.on_step = None
    return min(speeds), max(speeds)


@pytest.mark.parametrize(
    ("mismatch", "phase_deg", "gain"),
    [("as configured", 45, 4), ("gain or lag halved or doubled", 30, 2), ("both", 5, 1.2)],
)
def test_stability_margins_are_met_over_the_valid_config_range(mismatch, phase_deg, gain):
    actual_margins = margins.compute_worst_margins(margins.MISMATCHES[mismatch])
    assert actual_margins[0] >= phase_deg and actual_margins[1] >= gain


@pytest.mark.parametrize("seed", [7, 9, 16, 23, *(pytest.param(n, marks=pytest.mark.slow) for n in range(24, 60))])
def test_a_random_robot_tracks_speed_and_completes_an_arc_tuned_or_not(seed):
    untuned, tuned, _ = control.run_trials_for_seed(seed)
    assert untuned.is_within_limits() and tuned.is_within_limits(), (untuned, tuned)


@pytest.mark.parametrize(("gain_factor", "tau_factor"), [(0.5, 1), (2, 1), (1, 0.5), (1, 2)])
@pytest.mark.parametrize("seed", [19, *(pytest.param(n, marks=pytest.mark.slow) for n in (*range(16), 17, 18))])
def test_loop_is_stable_with_half_or_twice_the_gain_or_time_constant(seed, gain_factor, tau_factor):
    with Simulation(control.generate_robot_config(seed)) as sim:
        for wheel in (sim.world.left, sim.world.right):
            wheel.gain_mm_s *= gain_factor
            wheel.time_constant_s *= tau_factor
        sim.robot.drive(0.3 * sim.config["left"]["top_speed_mm_s"], timeout=60)
        sim.run(6)
        error, ripple = control.measure_constant_speed(sim, 0.3 * sim.config["left"]["top_speed_mm_s"])
        assert error <= 1 and ripple < control.MAX_RIPPLE
        assert sim.robot.status()["softened"] == 0
        sim.robot.turn(90)


def test_a_loaded_robot_is_stable_after_tuning():
    with start_simulation("pico-l298n") as sim:
        sim.world.left.time_constant_s = sim.world.right.time_constant_s = 0.3
        sim.robot.tune()
        assert measure_speed_range(sim, 300, 2.5) == pytest.approx((300, 300), rel=0.03)


@pytest.mark.parametrize("overrides", [{}, {"bandwidth_rad_s": 100, "accel_mm_s2": 10000}])
def test_a_heavy_robot_with_a_high_resolution_encoder_tracks_its_speed(overrides):
    with build_simulation(1800, 0.5, 0.19, **overrides) as sim:
        assert measure_speed_range(sim, 1000, 3) == pytest.approx((1000, 1000), rel=0.03)


@pytest.mark.parametrize("motor_tau_s", [0.02, 0.5])
def test_an_unreachable_setpoint_saturates_at_a_steady_speed(motor_tau_s):
    with build_simulation(600, motor_tau_s, 0.05) as sim:
        sim.world.left.strength = sim.world.right.strength = 0.6
        slowest, fastest = measure_speed_range(sim, 500, 5)
        assert slowest > 280 and fastest - slowest < 0.05 * fastest


@pytest.mark.parametrize("count_mm", [math.pi * 65 / 80, math.pi * 165 / 90])
def test_moves_complete_with_a_low_resolution_encoder(count_mm):
    with build_simulation(440, 0.08, count_mm) as sim:
        sim.robot.arc(200, 90)
        assert_near(sim.world.pose(), (200, 200, 90), 2 * count_mm, math.degrees(count_mm / 85))
        sim.robot.goto(0, 0, 0)
        assert_near(sim.robot.pose(), (0, 0, 0), 3 * count_mm, math.degrees(3 * count_mm / 170))


@pytest.mark.parametrize(("configured_s", "true_s"), [(0.2, 0.015), (0.02, 0.3)])
def test_oscillation_reduces_the_gains(configured_s, true_s):
    with build_simulation(600, configured_s, 0.02) as sim:
        sim.world.left.time_constant_s = sim.world.right.time_constant_s = true_s
        assert measure_speed_range(sim, 200, 8) == pytest.approx((200, 200), rel=0.05)
        duties = sample_each_step(sim, lambda: sim.world.left.duty)
        sim.run(1)
        assert sim.robot.status()["softened"] and statistics.pstdev(duties) < 0.05


def test_oscillation_at_the_lowest_gains_raises_a_fault():
    with build_simulation(100, 1, 0.005) as sim:
        for wheel in (sim.world.left, sim.world.right):
            wheel.time_constant_s, wheel.gain_mm_s = 0.005, 3000
        sim.robot.drive(50, timeout=5)
        with pytest.raises(trundle.Fault, match="oscillate"):
            sim.robot.wait()
        assert not is_powered(sim.world)


def test_alternating_turn_commands_are_not_detected_as_oscillation(sim, robot, world):
    world.left.time_constant_s = world.right.time_constant_s = 0.12
    for step in range(200):
        robot.drive(120, 90 if step // (1 + step // 40) % 2 else -90)
        sim.run(0.04)
    assert robot.status()["softened"] == 0


STOPS = {
    "stop": lambda sim: sim.robot.stop(),
    "timeout": lambda sim: sim.robot.drive(1000, timeout=0.001),
    "ctrl-c": lambda sim: sim.ctrl_c(),
    "fault": lambda sim: setattr(sim.robot._drivetrain.loop, "observer", lambda _: 1 // 0),
    "stop and turn": lambda sim: (sim.robot.stop(), sim.robot.turn(10)),
}


@pytest.mark.parametrize("stop_method", STOPS)
def test_every_stop_method_brakes_a_heavy_robot_to_standstill(stop_method):
    with build_simulation(1800, 0.5, 0.77) as sim:
        measure_speed_range(sim, 1000, 1.5)
        start_mm = sim.world.x_mm
        STOPS[stop_method](sim)
        sim.run(3)
        assert sim.world.left.speed_mm_s == 0 and sim.world.left.coasting
        assert sim.world.x_mm - start_mm == pytest.approx(400, abs=60)


def test_braking_times_out_when_the_robot_is_moved_externally(sim, robot, world):
    robot.drive(100)
    sim.run(0.2)
    robot.stop()
    start_s, sim.chip.on_step = world.time_s, lambda: world.left.add_travel(0.5)
    robot.wait()
    assert world.time_s - start_s == pytest.approx(5, abs=0.02)


@pytest.mark.parametrize(("motor_tau_s", "count_mm"), [(0.06, 0.3), (0.5, 0.05), (0.5, 5)])
def test_wait_after_a_stop_returns_at_standstill(motor_tau_s, count_mm):
    with build_simulation(440, motor_tau_s, count_mm) as sim:
        measure_speed_range(sim, 240, 1.5)
        sim.robot.stop()
        sim.robot.wait()
        assert sim.world.left.speed_mm_s == sim.world.right.speed_mm_s == 0


def patch_motor_measurement(monkeypatch, **parameters):
    """Make `tune` measure `parameters`, as it may on a robot that fits the motor model poorly."""
    steps = importlib.import_module("trundle.measure.motor_steps")
    monkeypatch.setattr(steps, "measure_motors", lambda *_: {"left": parameters, "right": parameters})


def test_tuning_saves_a_lower_bandwidth_if_the_new_parameters_oscillate(monkeypatch, capsys):
    with build_simulation(2000, 0.005, 0.02) as sim:
        for wheel in (sim.world.left, sim.world.right):
            wheel.gain_mm_s, wheel.time_constant_s = 650, 0.03
        with monkeypatch.context() as patch:
            patch_motor_measurement(patch, top_speed_mm_s=600, dead_band=0.08, time_constant_s=0.2)
            sim.robot.tune()
        assert "It shook" in capsys.readouterr().out
        sim.power_cycle()
        assert "control" in sim.robot.status()["calibrated"]
        assert control.measure_constant_speed(sim, 200)[1] < 0.02 and not sim.robot.status()["softened"]
        sim.robot.tune()
        sim.power_cycle()
        assert sim.robot._drivetrain.config["control"]["bandwidth_rad_s"] is None


def test_tuning_keeps_the_old_parameters_if_they_perform_better(sim, robot, monkeypatch, capsys):
    original_settings = robot.settings()
    patch_motor_measurement(monkeypatch, top_speed_mm_s=3000, dead_band=0, time_constant_s=0.005)
    robot.tune()
    assert "Kept the old figures. With the new it stopped" in capsys.readouterr().out
    assert robot.settings() == original_settings and robot.status()["calibrated"] == ()
    assert not (sim.files / "calibration.json").exists()


def test_goto_on_a_rolling_robot_plans_from_the_standstill_pose():
    with build_simulation(1800, 0.5, 0.19) as sim:
        measure_speed_range(sim, 600, 1)
        sim.robot.stop()
        sim.robot.goto(1000, 200, wait=False)
        sim.robot.wait()
        assert math.dist(sim.world.pose()[:2], (1000, 200)) < 3


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("rate_hz", [50, 75])
@pytest.mark.parametrize("name", ["pico-drv8833", "pololu-3pi-2040", "pico-l298n"])
def test_moves_settle_at_the_slowest_loop_rates(name, rate_hz):
    with start_simulation(name, control={"rate_hz": rate_hz}) as sim:
        rng = random.Random(1)
        for _ in range(8):
            sim.robot.turn(rng.uniform(-120, 120))
            sim.robot.straight(rng.uniform(-250, 250))
            assert not sim.robot.bumped()
