"""A user's I2C device that records its writes, so that tests can detect corrupted transfers."""

from collections import Counter
from collections.abc import Iterable

from trundle_tools.sim.i2c_chips import RegisterChip


class RecordingChip(RegisterChip):
    """256 bytes of memory. `writes` has the bytes of each write, starting with the register."""

    def __init__(self, address: int) -> None:
        super().__init__(address)
        self.writes: list[bytes] = []

    def write(self, data: bytes) -> None:
        self.writes.append(data)
        super().write(data)

    def count_wrong_writes(self, sent: Iterable[bytes]) -> int:
        """Count the writes in `sent` that were lost or changed; if none, count unexpected writes."""
        expected, actual = Counter(sent), Counter(self.writes)
        return (expected - actual).total() or (actual - expected).total()
