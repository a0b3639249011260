"""A simulated Wi-Fi network: an access point, and connections with latency and outages."""

from collections import deque
from collections.abc import Callable

from trundle_tools.sim.chip import Chip
from trundle_tools.sim.system_heap import INTERNAL_BYTES, SystemHeap


class Pipe:
    """One direction of a TCP connection. Delivery is in order; an outage only delays packets."""

    def __init__(self, network: "Network") -> None:
        self._network = network
        # (arrival time in s, data); empty data marks EOF.
        self._in_flight: deque[tuple[float, bytes]] = deque()
        self.receive_buffer = bytearray()
        self.at_eof = False

    def send_bytes(self, data: bytes) -> None:
        self._in_flight.append((self._network.get_time_s() + self._network.delay_s(), data))

    def count_in_flight_bytes(self) -> int:
        self.deliver_due_packets()
        return sum(len(data) for _, data in self._in_flight)

    def deliver_due_packets(self) -> None:
        network = self._network
        while self._in_flight and self._in_flight[0][0] <= network.get_time_s() and network.can_transmit():
            data = self._in_flight.popleft()[1]
            self.receive_buffer += data
            self.at_eof |= not data

    def receive_bytes(self, max_bytes: int = 1 << 30) -> bytes:
        self.deliver_due_packets()
        data = bytes(self.receive_buffer[:max_bytes])
        del self.receive_buffer[:max_bytes]
        return data


class Connection:
    def __init__(self, network: "Network", address: str) -> None:
        self.address = address
        self.to_board, self.from_board = Pipe(network), Pipe(network)


class Network:
    """`delay_s()` is each packet's latency, `link_down` stops delivery, and `name` is the SSID."""

    def __init__(self, get_chip: Callable[[], Chip]) -> None:
        self._get_chip = get_chip
        self.name: str | None = "home"
        self.password = "correct horse"
        self.delay_s: Callable[[], float] = lambda: 0.002
        self.link_down = False
        self.joined = False
        self.accept_queues: dict[int, deque[Connection]] = {}  # by listening port
        self.open_connections: list[Connection] = []
        self.psram_bytes = 0  # an ESP32's PSRAM size; applies from the next reset
        self.system_heap: SystemHeap | None = None  # None on an RP2, whose lwIP uses static memory

    def get_time_s(self) -> float:
        return self._get_chip().world.time_s

    def is_joined(self) -> bool:
        self.joined &= self.name is not None
        return self.joined

    def can_transmit(self) -> bool:
        return self.is_joined() and not self.link_down

    def create_connection(self, port: int, address: str = "192.0.2.2") -> Connection:
        """Open a connection from `address` to the board's `port`, and return it for the client."""
        if port not in self.accept_queues or not self.can_transmit():
            raise ConnectionRefusedError
        self.accept_queues[port].append(connection := Connection(self, address))
        self.open_connections.append(connection)
        return connection

    def close_connections(self) -> None:
        """Close all connections and listeners and recreate the system heap, as any reset does."""
        for connection in self.open_connections:
            connection.from_board.send_bytes(b"")
        self.open_connections.clear()
        self.accept_queues.clear()
        internal_bytes = INTERNAL_BYTES.get(self._get_chip().name)
        self.system_heap = SystemHeap(internal_bytes + self.psram_bytes) if internal_bytes else None
