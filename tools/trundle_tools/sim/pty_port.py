"""A pseudo-terminal that acts as the board's UART and synchronises the simulation to real time."""

import contextlib
import os
import select
import time
from typing import Self

from trundle_tools.errors import UserError
from trundle_tools.sim.simulation import Simulation

_READ_BYTES = 256


class PtyPort:
    def __init__(self, simulation: Simulation) -> None:
        if not hasattr(os, "openpty"):
            raise UserError("--serial needs pseudo-terminals, which Windows lacks: use WSL")
        import tty

        self._world = simulation.world
        # Keeping `_slave_fd` open keeps the port valid between clients.
        self._master_fd, self._slave_fd = os.openpty()
        tty.setraw(self._slave_fd)
        os.set_blocking(self._master_fd, False)
        self.path = os.ttyname(self._slave_fd)
        self._simulation = simulation
        self._epoch_s = time.monotonic() - self._world.time_s

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        os.close(self._master_fd)
        os.close(self._slave_fd)

    def any(self) -> int:
        ahead_s = self._world.time_s - (time.monotonic() - self._epoch_s)
        if ahead_s < 0:
            self._simulation.run(-ahead_s)
        return _READ_BYTES if select.select([self._master_fd], [], [], max(ahead_s, 0))[0] else 0

    def read(self, size: int) -> bytes:
        return os.read(self._master_fd, size)

    def write(self, data: bytes) -> None:
        with contextlib.suppress(BlockingIOError):  # as on a UART, unread output is dropped
            os.write(self._master_fd, data)
