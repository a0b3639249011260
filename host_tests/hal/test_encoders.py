import itertools
import math
from array import array

import pytest

import trundle
from driving import assert_near, is_powered, make_board_config, start_simulation
from trundle.core.counting import quadrature
from trundle_tools.sim.simulation import Simulation
from trundle_tools.sim.world import World, get_quadrature_levels

BACKENDS = [
    ("xrp-beta", (1, 25), "auto", "pio"),
    ("xrp-beta", (1, 25), "irq", "irq"),
    ("esp32-tb6612", (1, 26), "auto", "pcnt"),
    ("esp32-tb6612", (1, 26), "irq", "irq"),
    ("esp32-tb6612", (1, 25), "auto", "irq"),
]


@pytest.mark.parametrize(("before", "after"), list(itertools.product(range(4), repeat=2)))
@pytest.mark.parametrize("side", [0, 1])
def test_every_phase_transition_gives_the_expected_count_and_error(side, before, after):
    pins, inputs, counts = [3, 35, 31, 0], array("I", [0, 0]), array("i", [0, 0])

    def set_phase(phase):
        mask = sum(level << pin for level, pin in zip(get_quadrature_levels(phase), pins[2 * side :], strict=False))
        inputs[0], inputs[1] = mask & 0xFFFFFFFF, mask >> 32

    set_phase(before)
    quadrature.attach_pins(inputs, pins)
    set_phase(after)
    quadrature.handle_edge(None)
    fault_code = quadrature.read_counts(counts, 0)
    step, error_count = {0: (0, 0), 1: (1, 0), 2: (0, 1), 3: (-1, 0)}[(after - before) % 4]
    assert (counts[side], counts[1 - side]) == (step % 2**24, 0)
    assert (quadrature.get_error_counts()[side], fault_code) == (error_count, error_count * (side + 1))


@pytest.mark.parametrize(("name", "version", "backend", "expected_backend"), BACKENDS)
def test_backends_agree_on_sign_and_scale(name, version, backend, expected_backend):
    with start_simulation(name, version, encoders={"backend": backend}) as sim:
        sim.robot.turn(90, speed=90)
        status = sim.robot.status()
        assert status["encoders"] == expected_backend
        for counts, wheel in zip(status["counts"], (sim.world.left, sim.world.right), strict=True):
            turns = wheel.travel_mm / math.pi / wheel.diameter_mm
            assert counts == round(turns * wheel.counts_per_turn)
        assert_near(sim.world.pose(), (0, 0, 90))


def create_world_at_counts(config, left, right):
    world = World(config)
    for wheel, count in ((world.left, left), (world.right, right)):
        wheel.count, wheel._edges = count, count + 0.5
    return world


@pytest.mark.parametrize(("name", "version", "backend", "_expected_backend"), BACKENDS)
def test_nonzero_initial_counts_give_a_zero_pose(name, version, backend, _expected_backend):
    config = make_board_config(name, encoders={"backend": backend})
    with Simulation(config, version, create_world_at_counts(config, 12345, -678)) as sim:
        sim.run(0.1)
        assert sim.robot.pose() == (0, 0, 0)
        assert sim.robot.status()["speeds_mm_s"] == sim.robot.status()["counts"] == (0, 0)


@pytest.mark.sweep(quick=6)
@pytest.mark.parametrize("name", ["xrp-beta", "esp32-tb6612"])
@pytest.mark.parametrize("edge", [0, 2**23, 2**24, 2**28, 2**30, -(2**30), 2**31])
def test_hardware_counters_cross_every_wrap_both_ways(name, edge):
    config = make_board_config(name)
    with Simulation(config) as sim:
        # Set the count between ticks, then restart the timer so that the jump is not counted.
        runtime = sim.robot._drivetrain.runtime
        sim.world.left.count, sim.world.left._edges = edge - 5, edge - 4.5
        sim.hold(0.001)
        runtime.start_timer(200, 1, -1)
        for distance_mm, x_mm in ((50, 50), (-100, -50), (50, 0)):
            sim.robot.straight(distance_mm)
            assert_near(sim.robot.pose(), (x_mm, 0, 0))
            assert_near(sim.world.pose(), (x_mm, 0, 0))


def test_the_first_pio_read_after_a_count_jump_is_not_stale(sim, world, robot):
    world.left.add_travel(500 * math.pi * 60 / 585)
    sim.run(0.0049)  # stop just before the first tick, then run past it
    assert robot.status()["counts"] == (0, 0)
    sim.run(0.0002)
    assert robot.status()["counts"] == (500, 0)


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("edges_per_s", [1000, 2500, 4000, 6000, 9000, 14000, 20000, 27000, 40000])
def test_soft_interrupts_count_exactly_or_fault(edges_per_s):
    counts_per_turn = edges_per_s / 300 * math.pi * 40
    geometry = {"counts_per_motor_turn": counts_per_turn, "gear_ratio": 1}
    with start_simulation("esp32-tb6612", (1, 25), geometry=geometry) as sim:
        try:
            sim.robot.straight(400, speed=300)
        except trundle.Fault as fault:
            assert "overrun" in str(fault) and edges_per_s > 2500 and not is_powered(sim.world)
        else:
            assert sim.robot.status()["counts"] == (sim.world.left.count, -sim.world.right.count)


@pytest.mark.sweep(quick=7)
@pytest.mark.parametrize("gap_s", [0.001, 0.002, 0.003, 0.004, 0.007, 0.015, 0.1])
@pytest.mark.parametrize("speed", [10, 25, 40, 90, 135, 180])
def test_soft_interrupts_never_lose_counts_silently_in_a_sampling_gap(gap_s, speed):
    with start_simulation("esp32-tb6612", (1, 25)) as sim:
        sim.robot.straight(speed, speed=speed, wait=False)
        sim.run(0.5003)
        sim.hold(gap_s)
        try:
            sim.robot.wait()
        except trundle.Fault as fault:
            assert "overrun" in str(fault)
        else:
            assert sim.robot.status()["counts"] == (sim.world.left.count, -sim.world.right.count)


@pytest.mark.parametrize(("name", "version"), [("pico-drv8833", (1, 25)), ("esp32-tb6612", (1, 26))])
def test_a_full_scheduler_queue_loses_ticks_but_not_control(name, version, capsys):
    with start_simulation(name, version) as sim:
        sim.robot.straight(400, wait=False)
        sim.run(0.6)
        edges = sim.world.left.count + abs(sim.world.right.count)
        sim.chip.scheduler_blocked = True
        while sim.chip.schedule_callback(id, None):
            pass
        sim.hold(0.016)
        assert sim.world.left.count + abs(sim.world.right.count) - edges >= 100
        sim.robot.wait()
        assert sim.robot.status()["overruns"] == 3
        assert_near(sim.world.pose(), (400, 0, 0))
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("pull_up", [False, True])
def test_the_pulse_counters_keep_the_configured_pull_ups(pull_up):
    with start_simulation("esp32-tb6612", encoders={"pull_up": pull_up}) as sim:
        assert sim.chip.pulled_up == ({18, 19, 21, 22} if pull_up else set())


def test_a_pulse_counter_may_overflow_while_a_file_is_written():
    with start_simulation("esp32-tb6612") as sim:
        chip, wheel = sim.chip, sim.world.left
        for _ in range(8):
            wheel.add_travel(9000 * math.pi * 40 / 1400)
            sim.write_flash(0.006)
            sim.run(0.2)
        assert sim.chip is chip and sim.robot.status()["counts"] == (wheel.count, 0)


def test_a_pulse_counter_that_may_have_wrapped_during_a_late_tick_is_a_fault():
    with start_simulation("esp32-tb6612", geometry={"counts_per_motor_turn": 1000}) as sim:
        sim.robot.straight(900, wait=False)
        sim.run(0.6)
        sim.hold(0.2)
        with pytest.raises(trundle.Fault, match="overrun"):
            sim.robot.wait()


def test_the_hardware_backend_on_an_old_esp32_reports_the_required_version(capsys):
    with start_simulation("esp32-tb6612", (1, 25), encoders={"backend": "hardware"}) as sim:
        assert not sim.robot
    assert "needs MicroPython 1.26" in capsys.readouterr().out


@pytest.mark.parametrize("version", [(1, 26), (1, 29), (1, 30)])
def test_the_pulse_counters_filter_glitches_under_a_microsecond(version):
    with Simulation(make_board_config("esp32-tb6612"), micropython_version=version) as sim:
        units = sim.robot._drivetrain.runtime.counters._units
        assert [unit.filter_cycles for unit in units] == [80, 80]  # of the 80 MHz bus clock
