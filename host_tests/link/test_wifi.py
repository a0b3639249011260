"""The Wi-Fi link on the simulator: the authenticated client, and link timeouts."""

# ruff: noqa: F811

import contextlib
import hmac
import os
import random
import sys

import pytest

import trundle
from driving import is_powered
from wifi_user import (
    KEY,
    WifiClient,
    any_chip,  # noqa: F401
    drive_for_seconds,
    is_closed,
    set_up_wifi,
)


@pytest.fixture
def client(sim):
    set_up_wifi(sim)
    (client := WifiClient(sim)).type_keys(b"\r")
    sim.chip.stdin.clear()
    return client


def test_an_unconfigured_board_opens_no_socket(sim):
    assert not sim.network.accept_queues and "trundle.link.wifi" not in sys.modules


@pytest.mark.parametrize("overrides", [{"format": 2}, {"key": "x"}, {"identity": None}])
def test_the_robot_still_drives_with_invalid_wifi_settings(sim, overrides, capsys):
    set_up_wifi(sim, **overrides)
    sim.robot.straight(20)
    assert "run `trundle wifi` again" in capsys.readouterr().out and not sim.network.accept_queues


def test_the_firmware_hmac_matches_the_standard_library(client):
    firmware_hmac = sys.modules["trundle.link.wifi_listener"].compute_hmac
    for size in (0, 1, 32, 64):
        assert firmware_hmac(KEY[:1] * size, b"message") == hmac.digest(KEY[:1] * size, b"message", "sha256")


def test_a_paste_arrives_whole_however_slowly_it_is_read(sim, client):
    paste, received = bytes(random.Random(1).choices(range(32, 250), k=3000)), b""
    client.type_keys(paste)
    for _ in range(200):
        received += sim.chip.stdin
        sim.chip.stdin.clear()
        sim.run(0.05)
    assert received == paste


def test_a_ctrl_c_bypasses_unread_keys(client):
    client.type_keys(b"x" * 1000)
    with pytest.raises(KeyboardInterrupt):
        client.type_keys(b"\x03")


def test_heavy_output_arrives_complete_after_a_network_delay(sim, client):
    lines = [b"%d," % number * 30 for number in range(400)] + [b"long" * 999]
    start_s = sim.world.time_s
    sim.network.delay_s = lambda: 2 if 0.2 < sim.world.time_s - start_s < 0.3 else 0.01
    for line in lines:
        sim.write_console(line)
    sim.run(0.5)
    assert client.output == b"".join(lines) and sim.robot.status()["overruns"] == 0


def test_a_callback_printing_to_a_full_buffer_drops_whole_lines_without_blocking(sim, client):
    line = b"a report\n" * 10
    sys.modules["machine"].Timer(period=10, callback=lambda _: sim.write_console(line))
    sim.network.delay_s = lambda: 0.24
    sim.robot.straight(300)
    assert sim.robot.status()["overruns"] == 0
    assert len(client.output) > 2000 and not client.output.replace(line, b"")


@pytest.mark.parametrize("command", ["loop", "prompt"])
def test_an_outage_stops_the_robot_in_half_a_second_and_the_link_recovers(any_chip, command):
    sim, robot = any_chip, any_chip.robot
    (client := WifiClient(sim)).type_keys(b"\r")
    robot.straight(5000, wait=False)
    sim.run(1)
    sim.network.link_down, outage_start_s = True, sim.world.time_s
    with pytest.raises(trundle.Fault, match="Wi-Fi link is silent"):
        drive_for_seconds(robot, 2) if command == "loop" else robot.wait()
    assert sim.world.time_s - outage_start_s < 0.5 and robot.done()
    sim.run(1)
    assert not is_powered(sim.world)
    sim.network.link_down = False
    sim.run(0.2)
    sim.write_console(b"still here")
    robot.straight(50)
    assert client.output == b"still here" and sim.robot is robot


def test_a_move_commanded_during_an_outage_never_starts(sim, client):
    sim.network.link_down = True
    sim.run(3)
    for _ in range(3):
        with pytest.raises(trundle.Fault, match="Wi-Fi link"):
            sim.robot.straight(500)
    assert sim.world.x_mm == 0


@pytest.mark.parametrize("failure", ["cut", "closed", "timer taken"])
@pytest.mark.parametrize("trundle_board", ["esp32-tb6612"])
def test_a_program_that_ignores_every_exception_stays_stopped_until_released(sim, client, robot, failure):
    drive_for_seconds(robot, 1)
    sim.network.link_down = failure == "cut"
    if failure == "closed":
        client.connection.to_board.send_bytes(b"")
    if failure == "timer taken":
        sys.modules["machine"].Timer(1, period=1000, callback=id)
    start_mm = sim.world.x_mm
    for _ in range(600):
        with contextlib.suppress(KeyboardInterrupt, trundle.Fault):
            robot.drive(100)
        with contextlib.suppress(KeyboardInterrupt):
            sim.run(0.02)
    assert sim.world.x_mm - start_mm < 55
    sys.modules["trundle.link.wifi"].release()
    robot.straight(20)


def test_ctrl_c_from_a_new_connection_does_not_release_a_stopped_program(sim, client):
    def drive_ignoring_exceptions(seconds):
        for _ in range(round(seconds / 0.02)):
            with contextlib.suppress(KeyboardInterrupt, trundle.Fault):
                sim.robot.drive(100)
            with contextlib.suppress(KeyboardInterrupt):
                sim.run(0.02)

    client.connection.to_board.send_bytes(b"")
    drive_ignoring_exceptions(1)
    start_mm = sim.world.x_mm
    WifiClient(sim).channel.queue_keys(b"\x03\r")
    drive_ignoring_exceptions(2)
    assert sim.world.x_mm == start_mm and sim.chip.stdin == b"\r"


def test_release_permits_motion_during_an_outage(sim, client):
    sim.network.link_down = True
    sim.run(2)
    sys.modules["trundle.link.wifi"].release()
    # Outlasts the connection's timeout, which must not interrupt the move.
    drive_for_seconds(sim.robot, 12)
    assert is_powered(sim.world) and sim.robot.distance() > 1100


def test_a_connection_that_takes_control_stops_the_robot_on_timeout_without_input(sim):
    set_up_wifi(sim)
    WifiClient(sim).channel.take_control()
    drive_for_seconds(sim.robot, 1)
    sim.network.link_down, outage_start_s = True, sim.world.time_s
    with pytest.raises(trundle.Fault, match="Wi-Fi link is silent"):
        drive_for_seconds(sim.robot, 2)
    assert sim.world.time_s - outage_start_s < 0.5 and not sim.chip.stdin


def test_a_removed_dupterm_stream_is_restored(sim, client):
    os.dupterm(None)
    sim.run(0.05)
    sim.write_console(b"back")
    sim.run(0.05)
    assert client.output == b"back" and not sim.robot.status()["fallbacks"]


@pytest.mark.parametrize("failure", ["gone", "closed", "replaced"])
def test_the_end_of_a_controlling_connection_interrupts_the_program(sim, client, failure):
    sim.network.link_down = failure == "gone"
    with pytest.raises(KeyboardInterrupt):
        if failure == "closed":
            client.connection.to_board.send_bytes(b"")
        if failure == "replaced":
            WifiClient(sim)
        sim.run(11)
    sim.network.link_down = False
    sim.run(0.1)
    assert is_closed(client.connection)


def test_an_outage_of_a_connection_without_control_does_not_stop_the_robot(sim):
    set_up_wifi(sim)
    assert WifiClient(sim).is_authenticated
    sim.network.link_down = True
    for _ in range(12):
        drive_for_seconds(sim.robot, 1)
        sim.write_console(b"chatter" * 100)
    assert is_powered(sim.world) and sim.robot.status()["overruns"] == 0


@pytest.mark.sweep(quick=1)
def test_a_minute_with_delays_of_up_to_250_ms_has_no_false_stop(any_chip):
    sim, rng = any_chip, random.Random(1)
    sim.network.delay_s = lambda: rng.choice((0, 0, 0, 0.25, rng.uniform(0, 0.25)))
    (client := WifiClient(sim)).type_keys(b"\r")
    for _ in range(60):
        drive_for_seconds(sim.robot, 1)
        sim.write_console(b"a line\n")
    sim.run(0.6)
    assert sim.robot.distance() > 5900 and client.output == b"a line\n" * 60


def test_the_link_reconnects_at_standstill_and_after_a_soft_reset(sim):
    sim.network.name = None
    set_up_wifi(sim)
    drive_for_seconds(sim.robot, 5)
    sim.network.name = "home"
    drive_for_seconds(sim.robot, 20)
    assert not sim.network.joined and sim.robot.status()["overruns"] == 0
    sim.run(5)
    first = WifiClient(sim)
    sim.chip.on_step = None
    sim.soft_reset()
    assert first.is_authenticated and WifiClient(sim).is_authenticated and is_closed(first.connection)
