"""The parts of `network`, `socket`, `select` and `esp32` that the Wi-Fi link uses."""

import errno
from collections import deque
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from trundle_tools.sim.chip import Alarm
from trundle_tools.sim.fakes.machine import Peripheral
from trundle_tools.sim.network import Connection, Network
from trundle_tools.sim.system_heap import Block, SystemHeap

_START_US, _JOIN_US = 800_000, 3_000_000
_SEND_BUFFER_BYTES, _FULL_BUFFER_TIMEOUT_US = 4000, 10_000_000
_SOCK_STREAM, _SOCK_DGRAM = 1, 2
# Limits of ESP-IDF's lwIP. Each TCP segment takes a maximum-size buffer, which the radio copies.
_MAX_SOCKETS, _MAX_QUEUED_DATAGRAMS = 10, 6
_DATAGRAM_OVERHEAD_BYTES, _PACKET_BUFFER_BYTES = 164, 1696


class _Radio(Peripheral):
    PM_NONE = 0

    def __init__(self, network: Network) -> None:
        super().__init__()
        self._network = network

    def active(self, _on: bool) -> None:
        if not self._network.joined:
            self.chip.run_blocking_call(_START_US)

    def config(self, pm: int) -> None:
        pass

    def isconnected(self) -> bool:
        return self._network.is_joined()

    def disconnect(self) -> None:
        self._network.joined = False

    def connect(self, name: str, password: str | None) -> None:
        """Make one attempt to join the network, as a Pico W does."""

        def complete_join() -> None:
            network = self._network
            network.joined = (name, password or "") == (network.name, network.password)

        self.chip.alarms.append(Alarm(self.chip.now_us + _JOIN_US, None, complete_join))


class _Socket(Peripheral):
    def __init__(self, network: Network, connection: Connection | None = None) -> None:
        super().__init__()
        self._network, self._connection = network, connection
        self._port, self._is_blocking = 0, True

    def setsockopt(self, _level: int, _option: int, _value: int) -> None:
        pass

    def setblocking(self, is_blocking: bool) -> None:
        self._is_blocking = is_blocking

    def bind(self, address: tuple[str, int]) -> None:
        if address[1] in self._network.accept_queues:
            raise OSError(errno.EADDRINUSE)
        self._port = address[1]

    def listen(self, _backlog: int) -> None:
        self._network.accept_queues[self._port] = deque()

    def is_ready(self) -> bool:
        return bool(self._network.accept_queues[self._port])

    def accept(self) -> tuple["_Socket", tuple[str, int]]:
        connection = self._network.accept_queues[self._port].popleft()
        return _Socket(self._network, connection), (connection.address, 50000)

    def _get_connection(self) -> Connection:
        if self._is_blocking:
            raise RuntimeError("a socket that may block would hold up the loop")
        if not self._connection:
            raise OSError(errno.EBADF)
        return self._connection

    def readinto(self, buffer: Any) -> int | None:
        pipe = self._get_connection().to_board
        data = pipe.receive_bytes(len(buffer))
        buffer[: len(data)] = data
        return len(data) or (0 if pipe.at_eof else None)

    def write(self, data: bytes, size: int | None = None) -> int:
        pipe, data = self._get_connection().from_board, bytes(data[:size])
        # A full send buffer blocks even a non-blocking socket.
        if pipe.count_in_flight_bytes() + len(data) > _SEND_BUFFER_BYTES:
            self.chip.run_blocking_call(_FULL_BUFFER_TIMEOUT_US)
            raise OSError(errno.ENOMEM)
        if heap := self._network.system_heap:
            for block in [heap.allocate_block(_PACKET_BUFFER_BYTES) for _ in range(2)]:
                heap.free_block(block)
        pipe.send_bytes(data)
        return len(data)

    def close(self) -> None:
        if self._connection:
            self._connection.from_board.send_bytes(b"")
            self._network.open_connections.remove(self._connection)
        self._connection = None


class _DatagramSocket:
    """An ESP32's UDP socket on the loopback interface. Queued datagrams occupy the system heap."""

    def __init__(self, heap: SystemHeap, sockets: "list[_DatagramSocket]") -> None:
        self._heap, self._sockets = heap, sockets
        self._address: tuple[str, int] | None = None
        self._queue: list[Block] = []
        sockets.append(self)

    def bind(self, address: tuple[str, int]) -> None:
        if any(other._address == address for other in self._sockets):
            raise OSError(errno.EADDRINUSE)
        self._address = address

    def sendto(self, data: bytes, address: tuple[str, int]) -> None:
        if address[0] != "127.0.0.1":
            raise OSError(errno.EHOSTUNREACH)
        block = self._heap.allocate_block(len(data) + _DATAGRAM_OVERHEAD_BYTES)
        for receiver in self._sockets:
            if receiver._address == address and len(receiver._queue) < _MAX_QUEUED_DATAGRAMS:
                receiver._queue.append(block)
                return
        self._heap.free_block(block)

    def close(self) -> None:
        self._sockets.remove(self)
        while self._queue:
            self._heap.free_block(self._queue.pop())


class _Poll(Peripheral):
    """Polls one stream: a listening socket, or otherwise stdin."""

    def register(self, stream: object, _events: int) -> None:
        self._stream = stream

    def ipoll(self, _timeout_ms: int) -> Iterator[object]:
        if self._stream.is_ready() if isinstance(self._stream, _Socket) else self.chip.stdin:
            yield self._stream


def build_radio_modules(network: Network) -> dict[str, Any]:
    heap = network.system_heap
    datagram_sockets: list[_DatagramSocket] = []

    def open_socket(_family: int = 2, socket_type: int = _SOCK_STREAM) -> _Socket | _DatagramSocket:
        if socket_type == _SOCK_STREAM:
            return _Socket(network)
        if not heap:
            raise NotImplementedError("UDP is simulated only on an ESP32")
        if len(datagram_sockets) + len(network.accept_queues) + len(network.open_connections) >= _MAX_SOCKETS:
            raise OSError(errno.ENFILE)
        return _DatagramSocket(heap, datagram_sockets)

    constants = {"AF_INET": 2, "SOCK_DGRAM": _SOCK_DGRAM, "SOL_SOCKET": 1, "SO_REUSEADDR": 4}
    modules = {
        "network": SimpleNamespace(STA_IF=0, WLAN=lambda _: _Radio(network), hostname=str),
        "socket": SimpleNamespace(socket=open_socket, **constants),
        "select": SimpleNamespace(poll=_Poll, POLLIN=1),
    }
    if heap:
        modules["esp32"] = SimpleNamespace(HEAP_DATA=4, idf_heap_info=lambda _: heap.get_regions())
    return modules
