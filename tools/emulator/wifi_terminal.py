"""Redirects an emulated Pico W's terminal from USB to its Wi-Fi link, on chip time."""

import json
import select
import socket

from emulator.pico import Pico
from emulator.radio import NETWORK, Lan
from trundle.link.wifi_protocol import FORMAT, PORT, PROOF_BYTES, SETTINGS_FILE
from trundle_tools.resources import BOOT_PY
from trundle_tools.wifi.channel import GREETING_BYTES, KEEPALIVE_INTERVAL_S, Channel, answer_greeting
from trundle_tools.wifi.setup import BOOT_LINE

_KEY = bytes(range(32))
_SETTINGS = {"format": FORMAT, "network": NETWORK, "password": "any password"}
_SETTINGS |= {"hostname": "trundle-0000", "identity": "00" * 8, "key": _KEY.hex()}
_STEP_NS = 1_000_000


def build_wifi_files() -> dict[str, bytes]:
    """Return the files that `trundle wifi` writes to a board."""
    return {"boot.py": BOOT_PY.read_bytes() + BOOT_LINE, SETTINGS_FILE: json.dumps(_SETTINGS).encode()}


def switch_to_wifi(pico: Pico, lan: Lan) -> None:
    """Route `pico.send_bytes` and `pico.output` through the Wi-Fi link."""
    connection, channel = socket.create_connection(("127.0.0.1", lan.forward_port(PORT))), Channel()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def read_available() -> bytes:
        return connection.recv(4096) if select.select([connection], [], [], 0)[0] else b""

    def read_message(size: int) -> bytes:
        pico.run_until(lambda: select.select([connection], [], [], 0)[0])
        return connection.recv(size)

    connection.sendall(answer_greeting(read_message(GREETING_BYTES), lambda _identity: _KEY)[0])
    read_message(PROOF_BYTES)
    next_heartbeat_s = pico.time_s

    def poll_link() -> None:
        nonlocal next_heartbeat_s
        pico.output += channel.decode_frames(read_available())
        if pico.time_s >= next_heartbeat_s:
            channel.queue_keepalive()
        if data := channel.pop_outgoing():
            next_heartbeat_s = pico.time_s + KEEPALIVE_INTERVAL_S
            connection.sendall(data)
        alarm.schedule(_STEP_NS)

    pico.output, alarm = bytearray(), pico.clock.create_alarm(poll_link)
    vars(pico)["send_bytes"] = channel.queue_keys
    poll_link()
