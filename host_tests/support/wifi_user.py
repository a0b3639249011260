"""A simulated board that is set up for Wi-Fi, and a client that connects to it."""

import json
import time

import pytest

from driving import make_board_config
from esp32_boards import make_esp32_config
from trundle.link.wifi_protocol import PORT, PROOF_BYTES
from trundle_tools.sim.simulation import Simulation
from trundle_tools.wifi.channel import GREETING_BYTES, KEEPALIVE_INTERVAL_S, Channel, answer_greeting

KEY = bytes(range(32))
SETTINGS = {"format": 1, "network": "home", "password": "correct horse", "hostname": "trundle-0001"}
SETTINGS |= {"identity": "0001020304050607", "key": KEY.hex()}


def set_up_wifi(sim, psram_bytes=2 << 20, **overrides):
    sim.network.psram_bytes = psram_bytes
    (sim.files / "wifi.json").write_text(json.dumps(SETTINGS | overrides))
    sim.power_cycle()
    sim.run(3.2)


class WifiClient:
    """Runs the host side of the protocol (`Channel`) against the simulated board."""

    def __init__(self, sim, key=KEY):
        self.sim, self.channel, self.output, self._next_keepalive_s = sim, Channel(), b"", 0
        self.connection = sim.network.create_connection(PORT)
        self.response, expected_proof = answer_greeting(self._read_bytes(GREETING_BYTES), lambda _identity: key)
        self.connection.to_board.send_bytes(self.response)
        self.is_authenticated = self._read_bytes(PROOF_BYTES) == expected_proof
        if self.is_authenticated:
            previous_on_step = sim.chip.on_step or int
            sim.chip.on_step = lambda: (previous_on_step(), self._exchange_data())

    def _read_bytes(self, size):
        pipe = self.connection.from_board
        while pipe.count_in_flight_bytes() >= 0 and len(pipe.receive_buffer) < size and not pipe.at_eof:
            self.sim.run(0.005)
        return pipe.receive_bytes(size)

    def _exchange_data(self):
        if self.sim.world.time_s >= self._next_keepalive_s:
            self._next_keepalive_s = self.sim.world.time_s + KEEPALIVE_INTERVAL_S
            self.channel.queue_keepalive()
        self.output += self.channel.decode_frames(self.connection.from_board.receive_bytes())
        if data := self.channel.pop_outgoing():
            self.connection.to_board.send_bytes(data)

    def type_keys(self, keys):
        self.channel.queue_keys(keys)
        self.sim.run(0.35)


def drive_for_seconds(robot, seconds):
    for _ in range(round(seconds / 0.1)):
        robot.drive(100, 20)
        time.sleep(0.1)


def is_closed(connection):
    connection.from_board.receive_bytes()
    return connection.from_board.at_eof


CHIPS = {"rp2040": make_board_config(), "rp2350b": make_board_config("xrp-v1")}
CHIPS |= {"rp2350a": make_board_config("pico-drv8833") | {"chip": "rp2350a"}}
CHIPS |= {chip: make_esp32_config(chip) for chip in ("esp32", "esp32s3")}


@pytest.fixture(params=CHIPS)
def any_chip(request):
    with Simulation(CHIPS[request.param]) as sim:
        set_up_wifi(sim)
        yield sim
