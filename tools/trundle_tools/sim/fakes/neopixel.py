"""A fake `neopixel` module that stores the colours and blocks for the transmission time."""

from collections.abc import Sequence

from trundle_tools.sim.fakes.machine import Pin, require_int
from trundle_tools.sim.fakes.pulses import bitstream

_800_KHZ_NS, _400_KHZ_NS = (400, 850, 800, 450), (800, 1700, 1600, 900)


class NeoPixel:
    ORDER: Sequence[int] = (1, 0, 2, 3)  # green is transmitted first

    def __init__(self, pin: Pin, n: int, bpp: int = 3, timing: int | Sequence[int] = 1) -> None:
        pin.init(Pin.OUT)
        self.pin, self.n, self.bpp, self.buf = pin, n, bpp, bytearray(n * bpp)
        if isinstance(timing, int):
            timing = _800_KHZ_NS if timing else _400_KHZ_NS
        self.timing = timing

    def _get_byte_offsets(self, index: int) -> list[int]:
        return [index * self.bpp + self.ORDER[channel] for channel in range(self.bpp)]

    def __len__(self) -> int:
        return self.n

    def __getitem__(self, index: int) -> tuple[int, ...]:
        return tuple(self.buf[offset] for offset in self._get_byte_offsets(index))

    def __setitem__(self, index: int, colour: Sequence[int]) -> None:
        for channel, offset in enumerate(self._get_byte_offsets(index)):
            # MicroPython's bytearray truncates to 8 bits.
            self.buf[offset] = require_int(colour[channel]) & 255

    def fill(self, colour: Sequence[int]) -> None:
        for index in range(self.n):
            self[index] = colour

    def write(self) -> None:
        bitstream(self.pin, 0, self.timing, self.buf)
