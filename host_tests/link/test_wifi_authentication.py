"""The Wi-Fi link on the simulator: clients without the key."""

# ruff: noqa: F811

import contextlib

import pytest

from driving import is_powered
from trundle.link.wifi_protocol import PORT
from trundle_tools.errors import UserError
from trundle_tools.sim.chip import Alarm
from trundle_tools.wifi.channel import GREETING_BYTES, answer_greeting
from wifi_user import (
    KEY,
    WifiClient,
    any_chip,  # noqa: F401
    drive_for_seconds,
    is_closed,
    set_up_wifi,
)


def send_nothing(_sim, _connection):
    pass


def send_slowly(sim, connection):
    sim.chip.alarms += [
        Alarm(sim.chip.now_us + 900_000 * i, None, lambda: connection.to_board.send_bytes(b"\x03")) for i in range(5)
    ]


def send_invalid_response(_sim, connection):
    connection.to_board.send_bytes(b"\x03robot.stop()\r\x04" * 20)


def close_connection(_sim, connection):
    connection.to_board.send_bytes(b"")


@pytest.mark.parametrize("misbehave", [send_nothing, send_slowly, send_invalid_response, close_connection])
def test_an_unauthenticated_client_cannot_stop_a_move_or_block_authentication(any_chip, misbehave):
    sim, connections = any_chip, []
    (client := WifiClient(sim)).type_keys(b"\r")
    for _ in range(12):
        connections.append(sim.network.create_connection(PORT, "192.0.2.9"))
        misbehave(sim, connections[-1])
        drive_for_seconds(sim.robot, 0.1)
    assert is_powered(sim.world) and sim.robot.status()["overruns"] == 0
    assert sim.chip.stdin == b"\r" and not is_closed(client.connection)
    # Raised when a second authenticated connection replaces the first.
    with contextlib.suppress(KeyboardInterrupt):
        WifiClient(sim)
        sim.run(0.1)
    sim.run(4)
    assert is_closed(client.connection) and all(map(is_closed, connections))
    assert len(sim.network.open_connections) == 1


def test_connections_are_rate_limited_per_address(sim):
    set_up_wifi(sim)
    connections = []

    def open_connection():
        connections.append(sim.network.create_connection(PORT, "192.0.2.9"))

    sim.chip.alarms.append(Alarm(sim.chip.now_us, 40_000, open_connection))
    sim.run(4)
    assert 12 <= sum(bool(connection.from_board.receive_bytes()) for connection in connections) <= 20 < len(connections)
    assert any(WifiClient(sim).is_authenticated for _ in range(2))


def test_a_wrong_key_and_a_replayed_handshake_are_rejected(sim):
    set_up_wifi(sim)
    assert not WifiClient(sim, KEY[::-1]).is_authenticated
    recorded, replay = WifiClient(sim), sim.network.create_connection(PORT)
    replay.to_board.send_bytes(recorded.response + b"print(1)\r")
    sim.run(0.2)
    assert len(replay.from_board.receive_bytes()) == GREETING_BYTES and replay.from_board.at_eof
    assert not sim.chip.stdin and not is_closed(recorded.connection)


def test_the_host_rejects_an_unknown_greeting():
    with pytest.raises(UserError, match="not a Trundle"):
        answer_greeting(b"HTTP/1.1 400 Bad Request\r\n\r\n....", lambda _identity: KEY)
