"""The robot stays under control while the program blocks."""

import importlib
import math
import random
import time
from itertools import pairwise

import pytest

import trundle
from blocking import BlockingPattern, run_blocking_trials
from ctrl_c import CtrlC
from driving import assert_near, is_powered, sample_each_step, start_simulation
from esp32_boards import make_esp32_config
from trundle_tools.boards import list_shipped_boards
from trundle_tools.sim.simulation import Simulation

PIO_BOARD, IRQ_BOARD, ESP32 = "xrp-beta", "pico-drv8833", "esp32-tb6612"
EACH_BACKEND = pytest.mark.parametrize("trundle_board", [PIO_BOARD, IRQ_BOARD, ESP32])
THREE_PI = "pololu-3pi-2040"


def generate_patterns():
    """Yield (block_ms, sleep_ms, periodic): the extremes of the range, then random values."""
    rng = random.Random(19)
    yield from (
        (block_ms, sleep_ms, periodic) for block_ms in (50, 140) for sleep_ms in (5, 50) for periodic in (True, False)
    )
    for _ in range(12):
        yield round(rng.uniform(5, 140)), round(rng.uniform(5, 50)), rng.random() < 0.5


@pytest.mark.sweep(quick=7)
@pytest.mark.parametrize(("block_ms", "sleep_ms", "periodic"), list(generate_patterns()))
@pytest.mark.parametrize("name", list_shipped_boards())
def test_every_board_tolerates_any_blocking_pattern(name, block_ms, sleep_ms, periodic):
    outcome = run_blocking_trials(name, block_ms, sleep_ms, periodic, seed=name)
    min_ratio, max_ratio, max_line_error_mm = (0.95, 1.05, 3) if outcome.counts_by_pio else (0.7, 1.15, 10)
    if outcome.counts_by_pio or block_ms <= 50:
        assert not outcome.faults
    assert all("the program blocked" in fault for fault in outcome.faults)
    assert outcome.mean_speed_ratio is None or min_ratio <= outcome.mean_speed_ratio <= max_ratio
    assert (outcome.line_error_mm or 0) <= max_line_error_mm and (outcome.turn_error_deg or 0) <= 3
    assert outcome.stops_cleanly and outcome.peak_speed_ratio < 1.2


@pytest.mark.parametrize("trundle_board", [PIO_BOARD, THREE_PI, IRQ_BOARD, ESP32])
def test_a_sonar_polling_loop_tracks_the_speed_and_stops(sim, robot, world):
    pattern, speeds = BlockingPattern(sim, 40, 20), sample_each_step(sim, lambda: world.right.speed_mm_s)
    pattern.run_for(3, lambda: robot.drive(100))
    assert max(speeds) < 120 and world.x_mm / world.time_s == pytest.approx(100, rel=0.07)
    pattern.run_for(1.5, lambda: robot.drive(0))
    assert robot.done() and not is_powered(world) and world.x_mm < 330


@pytest.mark.parametrize(("trundle_board", "block_ms"), [(PIO_BOARD, 38), (THREE_PI, 92)])
def test_a_line_stays_straight_while_the_program_blocks(sim, robot, world, block_ms):
    robot.straight(1000, wait=False)
    lateral_errors = sample_each_step(sim, lambda: abs(world.y_mm))
    BlockingPattern(sim, block_ms, 20).run_until_done()
    assert max(lateral_errors) < 3
    assert_near(world.pose(), (1000, 0, 0), 3)


@pytest.mark.parametrize("backend", ["auto", "irq"])
def test_the_gyro_tracks_the_heading_while_the_until_condition_blocks(backend):
    with start_simulation(encoders={"backend": backend}) as sim:
        sim.world.track_mm *= 1.1
        sim.robot.turn(90, until=lambda: sim.hold(0.038))
        assert sim.world.pose()[2] == pytest.approx(90, abs=1)


@pytest.mark.parametrize("kind", ["I2C", "SoftI2C"])
def test_a_display_on_the_gyros_bus_is_never_interrupted(sim, robot, world, kind):
    machine = importlib.import_module("machine")

    def refresh_display():
        if kind == "SoftI2C":
            soft_i2c = machine.SoftI2C(scl=machine.Pin(19), sda=machine.Pin(18))
            # the scheduler is held, as for a driver's branch-free statement
            with sim.chip.block_scheduler():
                soft_i2c.writeto(0x3C, bytes(1025))
                machine.I2C(1, scl=machine.Pin(19), sda=machine.Pin(18))
        else:
            machine.I2C(1).writeto(0x3C, bytes(1025))

    world.track_mm *= 1.1
    robot.turn(360, until=refresh_display)  # the simulated bus raises if two transfers overlap
    assert math.degrees(world.heading_rad) == pytest.approx(360, abs=1)
    assert robot.status()["gyro"] == "on" and not robot.status()["fallbacks"]


def test_an_impact_is_measured_while_the_program_blocks(sim, robot, world):
    robot.straight(300, wait=False)
    sim.run(0.5)
    world.knock(20)
    sim.hold(0.12)
    robot.wait()
    assert world.pose()[2] == pytest.approx(0, abs=3)


@pytest.mark.parametrize("backend", ["auto", "irq"])
@pytest.mark.parametrize(("block_ms", "sleep_ms"), [(25, 20), (50, 5), (100, 300)])
def test_late_ticks_neither_cause_nor_mask_a_bump(backend, block_ms, sleep_ms):
    with start_simulation(THREE_PI, encoders={"backend": backend}) as sim:
        robot, world, pattern = sim.robot, sim.world, BlockingPattern(sim, block_ms, sleep_ms)
        assert not robot.straight(600, until=lambda: pattern() or robot.bumped())
        pattern.run_for(1, lambda: robot.drive(200))
        assert not robot.bumped()
        world.left.blocked = world.right.blocked = True
        sim.hold(block_ms / 1000)
        time.sleep(0.05)
        assert robot.bumped()


@EACH_BACKEND
def test_a_late_tick_never_raises_a_setpoint_to_the_measured_speed(sim, robot, world):
    robot.drive(100, timeout=5)
    sim.run(1)
    for _ in range(5):
        world.left.add_travel(15)
        world.right.add_travel(15)
        sim.hold(0.05)
        sim.run(0.001)
        assert max(robot.status()["setpoints_mm_s"]) <= 100


@pytest.mark.parametrize("trundle_board", [PIO_BOARD, IRQ_BOARD, "xrp-v1", "pico-l298n"])
@pytest.mark.parametrize("watchdog", [True, False])
def test_a_sonar_timeout_pauses_the_move(trundle_board, watchdog):
    with start_simulation(trundle_board, control={"watchdog": watchdog}) as sim:
        robot, world, chip = sim.robot, sim.world, sim.chip
        machine = importlib.import_module("machine")
        robot.arc(200, 90, wait=False)
        sim.run(0.7)
        start_s, powered_times = world.time_s, sample_each_step(sim, lambda: is_powered(world) and world.time_s)
        assert machine.time_pulse_us(machine.Pin(21, machine.Pin.IN), 1) == -2
        assert max(powered_times) - start_s < 0.2 and world.time_s - start_s > 0.99
        backwards = sample_each_step(sim, lambda: world.right.speed_mm_s < -20)
        robot.wait()
        assert sim.chip is chip and not any(backwards)
        assert_near(world.pose(), (200, 200, 90))


@pytest.mark.parametrize("trundle_board", [PIO_BOARD, IRQ_BOARD])
@pytest.mark.parametrize("block_s", [0.19, 0.3, 2])
@pytest.mark.parametrize("start_delay_s", [0.05, 0.62, 0.9, 1.4])
def test_a_blocked_scheduler_does_not_change_the_end_pose_of_a_route(sim, robot, world, block_s, start_delay_s):
    robot.follow([(100, 0), (100, 100), (200, 100)], wait=False)
    sim.run(start_delay_s)
    sim.hold(block_s)
    robot.wait()
    assert_near(world.pose(), (200, 100, 0), 10, 1)


def test_a_heavy_robot_brakes_without_reversing_when_the_scheduler_is_blocked():
    heavy = {"top_speed_mm_s": 1500, "time_constant_s": 0.4}
    with start_simulation("pico-l298n", left=heavy, right=heavy) as sim:
        sim.robot.straight(3000, speed=1000, wait=False)
        sim.run(2.5)
        speeds = sample_each_step(sim, lambda: sim.world.left.speed_mm_s)
        sim.hold(0.2)
        sim.robot.wait()
        assert min(speeds) > -30
        assert_near(sim.world.pose(), (3000, 0, 0), 3)


@pytest.mark.parametrize("trundle_board", [PIO_BOARD, IRQ_BOARD])
def test_drive_resumes_after_a_blocked_scheduler_unless_it_timed_out(sim, robot, world):
    robot.drive(100, timeout=2)
    sim.run(0.5)
    sim.hold(0.5)
    sim.run(0.6)
    assert world.left.speed_mm_s == pytest.approx(100, rel=0.1)
    sim.hold(1)
    sim.run(0.01)
    assert robot.done() and not is_powered(world)


@pytest.mark.parametrize("trundle_board", [PIO_BOARD, IRQ_BOARD])
def test_repeated_scheduler_blocking_raises_a_fault_that_names_time_pulse_us(sim, robot, world):
    with pytest.raises(trundle.Fault, match=r"starved.*time_pulse_us.*timeout of 30000"):
        robot.straight(1000, until=lambda: sim.hold(1))
    assert world.x_mm < 200 and not is_powered(world)


@pytest.mark.parametrize("trundle_board", [PIO_BOARD, IRQ_BOARD])
def test_position_hold_survives_a_blocked_scheduler(sim, robot, world):
    robot.settings(hold=True)
    for _ in range(5):
        sim.hold(1)
        sim.run(0.1)
    world.left.add_travel(5)
    world.right.add_travel(5)
    sim.run(1)
    assert abs(world.left.travel_mm) < 1 and robot.status()["last_fault"] is None


def test_waiting_in_a_callback_during_a_move_reports_an_error(sim, robot, capsys):
    robot.straight(500, wait=False)
    sim.run(0.3)
    sim.chip.schedule_callback(lambda _: robot.wait(), None)
    sim.run(1)
    assert "pass wait=False" in capsys.readouterr().err and robot.done()


def simulate_web_server(robot, wait_function):
    """Simulate six requests: each calls `drive`, then waits 0.5 s in `wait_function`."""
    for _ in range(6):
        robot.drive(100)
        for _ in range(5):
            wait_function(0.1)


@pytest.mark.parametrize("trundle_board", [ESP32])
def test_esp32_blocking_in_accept_raises_a_fault_and_polling_avoids_it(sim, robot, world):
    with pytest.raises(trundle.Fault, match=r"about 100 ms.*accept\(\).*select\.poll"):
        simulate_web_server(robot, lambda seconds: sim.chip.run_blocking_call(round(1e6 * seconds)))
    simulate_web_server(robot, time.sleep)  # lets soft ticks run, as `select.poll` does
    assert world.left.speed_mm_s == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize("trundle_board", [IRQ_BOARD, ESP32])
@pytest.mark.parametrize("block_ms", [92, 140])
def test_sleeping_for_twice_the_blocking_time_avoids_the_fault(sim, robot, world, block_ms):
    robot.straight(1000, wait=False)
    with pytest.raises(trundle.Fault, match="sleep for twice as long"):
        BlockingPattern(sim, block_ms, 20).run_until_done()
    sim.run(1.1)
    world.set_pose(0, 0, 0)
    robot.straight(1000, wait=False)
    BlockingPattern(sim, block_ms, 2 * block_ms).run_until_done()
    assert_near(world.pose(), (1000, 0, 0), 10, 3)


def test_long_prints_on_an_esp32c3_raise_an_overrun_and_short_prints_do_not():
    with Simulation(make_esp32_config("esp32c3")) as sim, sim.simulate_print_timing():
        robot = sim.robot
        with pytest.raises(trundle.Fault, match=r"overrun.*Printing over 128 characters"):
            robot.straight(500, until=lambda: time.sleep(0.2) or print(robot.status()))
        time.sleep(0.5)
        robot.straight(500, until=lambda: time.sleep(0.2) or print(robot.pose()))


def test_the_backup_tick_is_skipped_when_the_stack_is_nearly_full(sim, robot, world):
    robot.straight(300, wait=False)
    sim.run(0.5)
    backup_tick = robot._drivetrain.runtime.backup_tick
    backup_tick._bound_refs = (*backup_tick._bound_refs[:2], lambda: 7000, *backup_tick._bound_refs[3:])
    ticks = robot.status()["ticks"]
    sim.hold(0.3)
    assert not is_powered(world) and robot._drivetrain.runtime.get_tick_count() <= ticks + 1
    robot.wait()
    assert_near(world.pose(), (300, 0, 0))


def test_a_log_recorded_while_blocking_contains_the_whole_gyro_turn(sim, robot, world, capsys):
    world.track_mm *= 1.1
    robot.record(10)
    robot.turn(170, until=lambda: sim.hold(0.09))
    robot.dump()
    rows = [line.split(",") for line in capsys.readouterr().out.splitlines()[2:]]
    bias = sim.onboard.gyro.bias_deg_s
    turn = sum((float(row[-1]) - bias) * (float(row[0]) - float(before[0])) for before, row in pairwise(rows))
    assert turn == pytest.approx(170, abs=0.5)


@pytest.mark.parametrize("trundle_board", [IRQ_BOARD, "pico-l298n"])
@pytest.mark.parametrize(("block_ms", "sleep_ms"), [(170, 340), (200, 400), (300, 600)])
def test_a_move_ends_despite_a_blocked_scheduler_with_the_advised_sleep(sim, robot, world, block_ms, sleep_ms):
    robot.straight(500, wait=False)
    try:
        BlockingPattern(sim, block_ms, sleep_ms).run_until_done(25)
    except trundle.Fault as fault:
        assert "could not finish" in str(fault) and "blocked" in str(fault)
    assert_near(world.pose(), (500, 0, 0), 20, 5)


@pytest.mark.parametrize("trundle_board", [PIO_BOARD, IRQ_BOARD])
def test_position_hold_recovers_from_sliding_while_the_scheduler_is_blocked(sim, robot, world):
    robot.settings(hold=True)
    robot.straight(100)
    for _ in range(3):
        world.left.add_travel(-3)
        world.right.add_travel(-3)
        sim.run(0.01)
        sim.hold(0.3)
        sim.run(1.5)
    assert world.left.travel_mm == pytest.approx(100, abs=1)


@pytest.mark.parametrize("backend", ["auto", "irq"])
def test_blocking_just_after_a_stop_causes_no_heading_error(backend):
    with start_simulation(THREE_PI, encoders={"backend": backend}) as sim:
        sim.robot.drive(0, 400)
        sim.run(0.8)
        sim.robot.stop()
        sim.hold(0.14)
        sim.run(0.5)
        assert sim.robot.angle() == pytest.approx(math.degrees(sim.world.heading_rad), abs=1.5)


@pytest.mark.parametrize("trundle_board", ["waveshare-general-driver"])
def test_the_esp32_gyro_rate_is_interpolated_across_late_ticks(sim, robot, world):
    world.track_mm *= 1.1
    robot.turn(360, until=BlockingPattern(sim, 200, 400))
    assert math.degrees(world.heading_rad) == pytest.approx(360, abs=3)


def test_a_turn_that_the_gyro_missed_prints_a_warning(capsys):
    with start_simulation(encoders={"backend": "irq"}) as sim:
        sim.robot.turn(180, wait=False)
        sim.run(0.5)
        sim.hold(0.3)
        sim.robot.wait()
        assert "the wheels stood in for the gyro" in capsys.readouterr().out


def test_ctrl_c_during_the_tick_is_raised_by_done(sim, robot):
    robot.straight(500, wait=False)
    sim.run(0.3)
    with CtrlC(20):
        sim.run(0.01)
    with pytest.raises(KeyboardInterrupt):
        robot.done()


def start_blocking_timer(sim, block_ms, period_ms):
    timer = importlib.import_module("machine").Timer(-1)
    timer.init(period=period_ms, callback=lambda _: sim.chip.run_blocking_call(1000 * block_ms))


def test_tuning_with_a_blocking_timer_measures_the_true_motor_parameters(sim, robot, world):
    start_blocking_timer(sim, 38, 100)
    robot.tune()
    left = robot._drivetrain.config["left"]
    assert left["time_constant_s"] == pytest.approx(world.left.time_constant_s, rel=0.05)
    assert left["top_speed_mm_s"] == pytest.approx(0.98 * 280, rel=0.02)


def test_tuning_with_a_blocked_scheduler_saves_nothing(sim, robot):
    start_blocking_timer(sim, 200, 1000)
    with pytest.raises(trundle.Fault, match="blocked for over"):
        robot.tune()
    assert robot.status()["calibrated"] == ()
