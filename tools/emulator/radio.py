"""A Pico W's radio, on a network that leads to 127.0.0.1 and nowhere else.

rp2040py's own network relays whatever the board sends to the internet, so it must never be built.
The board's addresses exist only in frames inside this process.
"""

import select
import socket
from collections.abc import Callable
from typing import Any
from unittest import mock

from rp2040py.external import attach_external_devices
from rp2040py.external.cyw43 import chip, nat, net

NETWORK = "RP2040PY-GUEST"  # accepts any password
_MASK = 0xFFFFFFFF
_FIRST_SEQUENCE, _FIRST_PORT = 1000, 40000
_SEGMENT_BYTES = 536
_RETRANSMIT_TIMEOUT_S = 0.2
_POLL_INTERVAL_NS = 1_000_000


class _TcpConnection:
    """The remote endpoint of one TCP connection to the board, running on chip time."""

    def __init__(self, lan: "Lan", ports: tuple[int, int], client: socket.socket) -> None:
        self._lan, self._ports, self.client = lan, ports, client
        self._acked = self._sent = _FIRST_SEQUENCE
        self._received = self._window = 0
        self._sent_s = 0.0
        self._open = self.closed = False
        self._to_board, self._from_board = bytearray(), bytearray()
        self._send_segment(net.TCP_SYN, mss=1460)

    def _send_segment(self, flags: int, payload: bytes = b"", mss: int | None = None) -> None:
        endpoints = nat.GATEWAY_IP, nat.GUEST_IP, *self._ports
        self._lan.send_tcp_segment(net.pack_tcp(*endpoints, self._sent, self._received, flags, 65535, payload, mss=mss))

    def receive_segment(self, tcp: Any) -> None:
        self._window = tcp.window
        if tcp.flags & net.TCP_RST:
            self.closed = True
        elif tcp.flags & net.TCP_SYN:
            self._received, self._open = tcp.seq + 1 & _MASK, True
            self._acked = self._sent = _FIRST_SEQUENCE + 1
            self._send_segment(net.TCP_ACK)
        else:
            if 0 < (acked_bytes := tcp.ack - self._acked & _MASK) <= len(self._to_board):
                del self._to_board[:acked_bytes]
                self._acked, self._sent = tcp.ack, max(self._sent, tcp.ack)
                self._sent_s = self._lan.get_time_s()
            has_fin = bool(tcp.flags & net.TCP_FIN)
            if tcp.seq == self._received:
                self._from_board += tcp.payload
                self._received = self._received + len(tcp.payload) + has_fin & _MASK
                self.closed |= has_fin
            if tcp.payload or has_fin:
                self._send_segment(net.TCP_ACK)

    def relay_data(self) -> None:
        try:
            if select.select([self.client], [], [], 0)[0]:
                if not (data := self.client.recv(4096)):
                    raise ConnectionResetError
                self._to_board += data
            self.client.sendall(self._from_board)
            self._from_board.clear()
        except ConnectionError:
            self._send_segment(net.TCP_RST | net.TCP_ACK)
            self.closed = True
        if self.closed:
            self.client.close()
        elif self._open:
            if self._lan.get_time_s() > self._sent_s + _RETRANSMIT_TIMEOUT_S:
                self._sent = self._acked
            in_flight_bytes = self._sent - self._acked
            if data := bytes(self._to_board[in_flight_bytes : min(in_flight_bytes + _SEGMENT_BYTES, self._window)]):
                self._send_segment(net.TCP_ACK | net.TCP_PSH, data)
                self._sent += len(data)
                if not in_flight_bytes:
                    self._sent_s = self._lan.get_time_s()


class Lan:
    """ARP, DHCP, and TCP from loopback to the board. Drops other frames, or all if `is_down`."""

    def __init__(self, rp2040: Any, queue_ethernet_frame: Callable[[bytes], None]) -> None:
        self.is_down = False
        self._clock, self._queue = rp2040.clock, queue_ethernet_frame
        self._arp, self._dhcp = nat.ArpResponder(), nat.DhcpServer()
        self._mac: bytes | None = None
        self._connections: dict[tuple[int, int], _TcpConnection] = {}
        self._servers: dict[socket.socket, int] = {}
        self._last_port = _FIRST_PORT
        self._alarm = self._clock.create_alarm(self._poll_sockets)

    def forward_port(self, board_port: int) -> int:
        """Return a port on 127.0.0.1 that is forwarded to `board_port`."""
        server = socket.create_server(("127.0.0.1", 0))
        self._servers[server] = board_port
        self._alarm.schedule(_POLL_INTERVAL_NS)
        return int(server.getsockname()[1])

    def close(self) -> None:
        for open_socket in (*self._servers, *(connection.client for connection in self._connections.values())):
            open_socket.close()

    def _poll_sockets(self) -> None:
        for server in select.select(list(self._servers), [], [], 0)[0]:
            client = server.accept()[0]
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._last_port += 1
            ports = self._last_port, self._servers[server]
            self._connections[ports] = _TcpConnection(self, ports, client)
        for ports, connection in list(self._connections.items()):
            connection.relay_data()
            if connection.closed:
                del self._connections[ports]
        self._alarm.schedule(_POLL_INTERVAL_NS)

    def get_time_s(self) -> float:
        return float(self._clock.nanos / 1e9)

    def send_tcp_segment(self, tcp: bytes) -> None:
        if self._mac and not self.is_down:
            packet = net.pack_ipv4(nat.GATEWAY_IP, nat.GUEST_IP, net.IP_PROTO_TCP, tcp)
            self._queue(net.pack_ethernet(self._mac, nat.GATEWAY_MAC, net.ETHERTYPE_IPV4, packet))

    # rp2040py's radio calls the next two methods.

    def reset(self) -> None:
        pass

    def handle_outbound_ethernet_frame(self, frame: bytes) -> None:
        ethernet = net.parse_ethernet(frame)
        if self.is_down or ethernet is None:
            return
        self._mac = ethernet.src_mac
        if reply := self._arp.maybe_handle(ethernet) or self._dhcp.maybe_handle(ethernet):
            self._queue(reply)
            return
        packet = ethernet.ethertype == net.ETHERTYPE_IPV4 and net.parse_ipv4(ethernet.payload)
        if packet and packet.proto == net.IP_PROTO_TCP and packet.dst_ip == nat.GATEWAY_IP:
            tcp = net.parse_tcp(packet.payload)
            if tcp and (connection := self._connections.get((tcp.dst_port, tcp.src_port))):
                connection.receive_segment(tcp)


def attach_radio(rp2040: Any) -> Lan:
    """Attach the radio. Call this before the program first uses the network."""
    with mock.patch.object(chip, "NatBridge", Lan):
        attach_external_devices(rp2040, radio := chip.Cyw43439())
    bus: Any = radio.bus
    if not isinstance(bus.nat_bridge, Lan):
        raise RuntimeError("this rp2040py builds its network another way, which is not safe to run")
    build = bus._build_data_frame

    def build_frame_without_credit(frame: bytes, **options: object) -> Any:
        # Granting a credit per inbound frame wraps the counter after about 250 frames, which stalls
        # the driver.
        bus._bus_data_credit = bus._bus_data_credit - 1 & 0xFF
        return build(frame, **options)

    bus._build_data_frame = build_frame_without_credit
    return bus.nat_bridge
