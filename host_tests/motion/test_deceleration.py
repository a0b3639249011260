"""`decel` limits every planned deceleration, and does not affect acceleration."""

import pytest

from driving import assert_near, sample_each_step, start_simulation
from trundle.report.status import get_setpoints_mm_s

ACCEL = 500


def measure_peak_rates(sim, run_scenario):
    """Return the peak acceleration and deceleration of a wheel's setpoint, averaged over 0.2 s."""
    samples = sample_each_step(sim, lambda: (sim.world.time_s, get_setpoints_mm_s(sim.robot._drivetrain)))
    run_scenario(sim.robot, sim)
    sim.robot.wait()
    rates, end_index = [], 0
    for time_s, speeds in samples:
        while end_index < len(samples) - 1 and samples[end_index][0] < time_s + 0.2:
            end_index += 1
        for before, after in zip(speeds, samples[end_index][1], strict=True):
            rates.append((abs(after) - abs(before)) / 0.2)
    return max(rates), -min(rates)


def queue_slower_move(robot, _sim):
    robot.straight(400, wait=False)
    robot.straight(50, speed=30)


def make_drive_sequence(*speed_commands):
    def run_scenario(robot, sim):
        for speed in speed_commands:
            robot.drive(speed, timeout=9)
            sim.run(3)
        robot.drive(0)

    return run_scenario


SCENARIOS = {
    "move": lambda robot, _: robot.straight(-400),
    "join": queue_slower_move,
    "until": lambda robot, _: robot.straight(2000, until=lambda: robot.distance() > 200),
    "drive": make_drive_sequence(150),
    "reverse": make_drive_sequence(150, -150),
}


@pytest.mark.parametrize("decel", [100, 250])
@pytest.mark.parametrize("name", SCENARIOS)
def test_deceleration_is_limited_by_decel_and_acceleration_by_accel(sim, name, decel):
    sim.robot.settings(accel=ACCEL, decel=decel)
    peak_accel, peak_decel = measure_peak_rates(sim, SCENARIOS[name])
    assert peak_accel == pytest.approx(ACCEL, rel=0.1)
    assert peak_decel == pytest.approx(decel, rel=0.2)  # a move drops its last 4 mm/s at once


def test_decel_may_exceed_accel(sim):
    sim.robot.settings(accel=100, decel=ACCEL)
    assert measure_peak_rates(sim, SCENARIOS["move"]) == pytest.approx((100, ACCEL), rel=0.2)
    assert_near(sim.world.pose(), (-400, 0, 0))


def test_a_route_started_while_driving_accounts_for_the_longer_stop(sim, robot):
    robot.settings(decel=60)
    robot.drive(150, timeout=9)
    sim.run(1)
    robot.follow([(600, 300)])
    assert robot.pose()[:2] == pytest.approx((600, 300), abs=4)


def test_decel_is_none_until_it_is_set(robot):
    assert robot.settings(**robot.settings(accel=200))["decel"] is None
    assert robot.settings(decel=90)["accel"] == 200
    assert robot.settings(accel=250)["decel"] == 90
    with pytest.raises(ValueError, match="decel must be"):
        robot.settings(accel=400, decel=-100)
    assert robot.settings()["accel"] == 250


def test_an_explicit_decel_persists_even_if_it_equals_accel(robot):
    robot.settings(accel=200, decel=200)
    assert robot.settings(accel=400)["decel"] == 200


def test_the_board_file_sets_decel():
    with start_simulation(control={"decel_mm_s2": 120}) as sim:
        assert sim.robot.settings(accel=300)["decel"] == 120
