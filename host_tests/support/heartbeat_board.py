"""Fakes for the host side and the board side of the heartbeat protocol."""

from collections import deque
from types import SimpleNamespace

from fake_board import INSTALLED_FILES, FakeBoard
from trundle import Fault
from trundle_tools.device.heartbeat import HEARTBEAT, HEARTBEAT_INTERVAL_S


class Host:
    """A simulated board's console, whose host sends heartbeats while `alive` is True."""

    def __init__(self, sim):
        self.alive, self.printed = True, bytearray()
        self._world, self._input_queue = sim.world, deque()
        self._next_heartbeat_s = sim.world.time_s

    def send_bytes(self, data):
        self._input_queue.extend(data)

    def read_byte(self):
        while self._next_heartbeat_s <= self._world.time_s:
            self._next_heartbeat_s += HEARTBEAT_INTERVAL_S
            self.send_bytes(HEARTBEAT if self.alive else b"")
        return self._input_queue.popleft() if self._input_queue else -1

    def write(self, data):
        self.printed += data


class _FakeHeartbeatMonitor:
    lost = listening = False

    def __enter__(self):
        self.listening = True

    def __exit__(self, *_):
        self.listening = False


class HeartbeatBoard(FakeBoard):
    """A FakeBoard whose `heartbeat_monitor` only records whether it is listening."""

    def __init__(self):
        super().__init__(INSTALLED_FILES)
        self.heartbeat_monitor, self.unreported_fault = _FakeHeartbeatMonitor(), None
        self.robot._drivetrain = SimpleNamespace(raise_pending=self._raise_unreported_fault)

    def _raise_unreported_fault(self):
        if self.unreported_fault:
            raise Fault(self.unreported_fault)

    def load_trundle(self):
        module = super().load_trundle()
        module.attach_monitor = lambda _drivetrain, _timeout_ms: self.heartbeat_monitor
        return module
