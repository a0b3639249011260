"""The heartbeat monitor on the simulator: a program whose host stops responding."""

import contextlib
import sys
import time

import pytest

from driving import is_powered, sample_each_step
from heartbeat_board import Host
from trundle.link.heartbeat_monitor import attach_monitor, detach_monitor
from trundle_tools.device.heartbeat import HALT, HEARTBEAT, RESUME, interleave_heartbeats

TIMEOUT_S = 0.4


def is_idle(robot):
    """`done` would raise the KeyboardInterrupt that a halt leaves for the program."""
    return robot.status()["state"] == "idle"


@pytest.fixture
def host(sim):
    return Host(sim)


@pytest.fixture
def monitor(robot, host):
    attached_monitor = attach_monitor(robot._drivetrain, round(1000 * TIMEOUT_S), host)
    with attached_monitor:
        yield attached_monitor
    detach_monitor()


def get_last_powered_s(samples):
    return max(time_s for time_s, is_powered in samples if is_powered)


@pytest.mark.parametrize("trundle_board", ["xrp-beta", "esp32-tb6612"])
def test_a_heartbeat_timeout_stops_a_program_that_catches_keyboard_interrupt(sim, robot, world, host, monitor):
    samples = sample_each_step(sim, lambda: (world.time_s, is_powered(world)))
    interrupt_count = 0
    while world.time_s < 3:
        host.alive = not 1 < world.time_s < 2
        try:
            robot.drive(100, 0, timeout=60)
            time.sleep(0.003)
        except KeyboardInterrupt:
            interrupt_count += 1
    assert 1.3 < get_last_powered_s(samples) < 1.5
    assert interrupt_count and monitor.lost


def test_a_waiting_move_is_interrupted(robot, world, host, monitor):
    host.alive = False
    with pytest.raises(KeyboardInterrupt):
        robot.straight(2000)
    assert world.time_s < 0.5 and not is_powered(world)


def test_the_robot_stays_stopped_until_the_monitor_is_detached(sim, robot, world, host):
    host.alive = False
    with attach_monitor(robot._drivetrain, 400, host), pytest.raises(KeyboardInterrupt):
        robot.straight(2000)
    samples = sample_each_step(sim, lambda: is_powered(world))
    for _ in range(20):  # as a user timer callback would
        with contextlib.suppress(KeyboardInterrupt):
            robot.drive(100, 0)
        sim.run(0.02)
    assert not any(samples)
    detach_monitor()
    sim.write_console(b">>> ")
    robot.straight(20)
    assert any(samples)


def test_a_move_commanded_after_a_heartbeat_timeout_never_starts(sim, robot, world, host, monitor):
    host.alive = False
    samples = sample_each_step(sim, lambda: is_powered(world))
    sim.run(1)
    with pytest.raises(KeyboardInterrupt):
        robot.straight(100)
    assert not any(samples)


def test_an_idle_timeout_a_slow_host_and_long_collections_do_not_halt(sim, robot, host, monitor):
    host.alive = False
    sim.run(1)
    host.alive = True
    sim.run(0.1)
    robot.straight(600, wait=False)
    for _ in range(3):
        host.alive = False
        sim.run(0.3)
        host.alive = True
        sim.run(0.1)
        host.alive = False  # heartbeats are delayed while the chip writes its flash
        sim.run(0.15)
        sim.hold(0.3)
        sim.run(0.03)
        host.alive = True
        sim.run(0.1)
    robot.wait()
    assert robot.pose()[0] == pytest.approx(600, abs=2) and not monitor.lost


def test_a_heartbeat_backlog_does_not_extend_the_timeout(sim, robot, world, host, monitor):
    robot.drive(100, 0, timeout=60)
    host.alive = False
    host.send_bytes(HEARTBEAT * 300)
    sim.run(0.5)
    assert not is_powered(world)


def test_noise_and_keys_are_not_heartbeats(sim, robot, host, monitor):
    host.alive = False
    robot.drive(100, 0, timeout=60)
    for _ in range(10):
        host.send_bytes(b"\x00\xffAT\r")
        sim.run(0.05)
    assert monitor.lost and is_idle(robot)


def test_halt_is_latched_until_resume(sim, robot, world, host, monitor):
    robot.drive(100, 0, timeout=60)
    sim.run(0.2)
    host.send_bytes(HALT)
    sim.run(0.04)
    assert not is_powered(world) and monitor.halted and not monitor.lost
    host.send_bytes(RESUME)
    sim.run(0.04)
    robot.straight(20)


def test_input_receives_keys_without_heartbeats(host, monitor, capsys):
    host.send_bytes(interleave_heartbeats(b"\x7f12x\x7f\x1b[1;5D3\r" + b"y" * 100 + b"\r"))
    assert (input("far? "), input()) == ("123", "y" * 100)
    assert capsys.readouterr().out.startswith("far? 12x\b \b3\n")


def test_stdin_receives_keys_without_heartbeats(sim, host, monitor):
    sim.run(0.2)
    assert not sys.stdin.ioctl(3, 1)
    host.send_bytes("€b\rc\r".encode())
    assert (sys.stdin.read(1), sys.stdin.readline()) == ("€", "b\n")
    assert sys.stdin.ioctl(3, 1) and sys.stdin.buffer.read(2) == b"c\r"


def test_a_heartbeat_timeout_stops_the_robot_during_input(robot, world, host, monitor):
    robot.drive(100, 0, timeout=60)
    host.alive = False
    with pytest.raises(KeyboardInterrupt):
        input()
    assert world.time_s < 0.5 and not is_powered(world)


def test_input_and_stdin_are_restored(robot, host):
    originals = input, sys.stdin
    with attach_monitor(robot._drivetrain, 400, host):
        assert input is not originals[0]
    detach_monitor()
    assert (input, sys.stdin) == originals
