"""Soft IRQ encoder counting during garbage collections, on an ESP32-C3 with N20 motors."""

import math
import random

import pytest

import trundle
from bench.programs.imperfect import generate_edge_offsets
from esp32_boards import make_esp32_config
from trundle_tools.sim.simulation import Simulation


@pytest.fixture
def sim():
    with Simulation(make_esp32_config("esp32c3")) as simulation:
        yield simulation


def stop_and_get_status(sim):
    sim.robot.stop()
    sim.run(0.6)
    status = sim.robot.status()
    return status, status["counts"] == (sim.world.left.count, -sim.world.right.count)


@pytest.mark.parametrize("seconds", [4, pytest.param(60, marks=pytest.mark.slow)])
def test_counts_stay_exact_with_a_garbage_collection_each_second(sim, seconds):
    rng = random.Random(1)
    for step in range(20 * seconds):
        sim.robot.drive(500 * math.sin(step / 23), 120 * math.sin(step / 9))
        sim.run(rng.uniform(0.045, 0.055))
        if step % 20 == 10:
            sim.hold(0.005)
    status, is_exact = stop_and_get_status(sim)
    assert is_exact and status["last_fault"] is None and status["encoder_errors"] == (0, 0)
    assert 0.8 * seconds <= status["bridged_gaps"] <= seconds


def test_a_sampling_gap_too_long_to_bridge_is_a_fault(sim):
    sim.robot.straight(500, wait=False)
    sim.run(0.5)
    sim.hold(0.03)
    with pytest.raises(trundle.Fault, match="overrun"):
        sim.robot.wait()


def test_an_abrupt_stall_is_not_a_sampling_gap(sim):
    sim.robot.drive(300, 0)
    sim.run(0.503)
    sim.world.left.blocked = True
    sim.run(0.05)
    status, is_exact = stop_and_get_status(sim)
    assert is_exact and (status["encoder_errors"], status["bridged_gaps"]) == ((0, 0), 0)


def test_a_sampling_gap_during_external_motion_counts_as_an_encoder_error(sim):
    for _ in range(20):
        sim.world.left.add_travel(1)
        sim.run(0.005)
    sim.world.left.add_travel(10)
    sim.hold(0.05)
    sim.run(0.05)
    assert sim.robot.status()["encoder_errors"][0] > 0


@pytest.mark.parametrize("trial_count", [12, pytest.param(250, marks=pytest.mark.slow)])
def test_collisions_and_further_gaps_do_not_miscount_an_even_encoder_silently(sim, trial_count):
    rng, outcomes = random.Random(2), set()
    for trial in range(trial_count):
        sim.power_cycle()
        start_counts = sim.world.get_counts()
        sim.robot.drive(rng.uniform(-300, 300), rng.uniform(-90, 90))
        sim.run(rng.uniform(0.02, 0.35))
        sim.hold(rng.uniform(0.0005, 0.007))
        sim.world.left.blocked = rng.random() < 0.5
        sim.run(rng.choice([0, rng.uniform(0, 0.008)]))
        sim.hold(rng.uniform(0, 0.005))
        sim.run(0.03)
        sim.world.left.blocked = sim.world.right.blocked = True
        sim.run(0.02)
        status, (left, right) = sim.robot.status(), sim.world.get_counts()
        sim.world.left.blocked = sim.world.right.blocked = False
        faulted = "overrun" in (status["last_fault"] or "")
        assert faulted or status["counts"] == (left - start_counts[0], start_counts[1] - right), trial
        outcomes.add(faulted)
    assert outcomes == {False, True}


@pytest.mark.slow
def test_an_uneven_encoder_can_lose_one_cycle_in_a_long_gap_unreported(sim):
    """Verifies the error rate that the manual states."""
    rng, world, count_errors = random.Random(2), sim.world, []
    for _ in range(200):
        for wheel in (world.left, world.right):
            wheel.blocked, wheel.edge_offsets = False, generate_edge_offsets(rng, 20, 0.1)
            wheel.add_travel(0)
        sim.power_cycle()
        start_counts = world.get_counts()
        sim.robot.drive(rng.uniform(-300, 300), rng.uniform(-90, 90))
        sim.run(rng.uniform(0.02, 0.35))
        sim.hold(0.01)
        sim.run(0.04)
        world.left.blocked = world.right.blocked = True
        sim.run(0.02)
        status, (left, right) = sim.robot.status(), world.get_counts()
        if not status["last_fault"]:
            counts = status["counts"]
            count_errors += [abs(counts[0] - left + start_counts[0]), abs(counts[1] - start_counts[1] + right)]
    assert set(count_errors) == {0, 4} and count_errors.count(4) <= 8
