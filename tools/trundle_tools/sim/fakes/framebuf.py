"""A minimal `framebuf` for display drivers, which validates arguments and draws nothing."""

from collections.abc import Callable
from typing import Any

from trundle_tools.sim.fakes.machine import require_int

MONO_VLSB, RGB565, GS4_HMSB, MONO_HLSB, MONO_HMSB, GS2_HMSB, GS8 = range(7)
FORMATS = {
    "MONO_VLSB": MONO_VLSB,
    "MVLSB": MONO_VLSB,
    "RGB565": RGB565,
    "GS4_HMSB": GS4_HMSB,
    "MONO_HLSB": MONO_HLSB,
    "MONO_HMSB": MONO_HMSB,
    "GS2_HMSB": GS2_HMSB,
    "GS8": GS8,
}
_PIXEL_BITS = {MONO_HLSB: 1, MONO_HMSB: 1, GS2_HMSB: 2, GS4_HMSB: 4, GS8: 8, RGB565: 16}


def _make_draw_method(*argument_types: type, optional_count: int = 0) -> Callable[..., None]:
    """Return a method that checks `argument_types`; the last `optional_count` may be omitted."""

    def check_arguments(_self: object, *arguments: Any) -> None:
        if not len(argument_types) - optional_count <= len(arguments) <= len(argument_types):
            raise TypeError(f"function doesn't take {len(arguments)} arguments")
        for argument_type, argument in zip(argument_types, arguments, strict=False):
            if not isinstance(argument, argument_type):
                raise TypeError(f"can't convert {type(argument).__name__} to {argument_type.__name__}")

    return check_arguments


class FrameBuffer:
    def __init__(self, buffer: Any, width: int, height: int, format: int, stride: int | None = None, /) -> None:
        stride = width if stride is None else stride
        if not (0 < require_int(width) <= require_int(stride) <= 0xFFFF and 0 < require_int(height) <= 0xFFFF):
            raise ValueError("invalid width, height or stride")
        if format == MONO_VLSB:  # each byte is a column of eight pixels
            required_bytes = (height - 1) // 8 * stride + width
        elif bits := _PIXEL_BITS.get(format):
            required_bytes = (height - 1) * ((stride * bits + 7) // 8) + (width * bits + 7) // 8
        else:
            raise ValueError("invalid format")
        view = memoryview(buffer)
        if view.readonly:
            raise TypeError("object with buffer protocol required")
        if view.nbytes < required_bytes:
            raise ValueError(f"the buffer needs {required_bytes} bytes")

    def pixel(self, x: int, y: int, colour: int | None = None, /) -> None:
        if colour is None:
            raise NotImplementedError("the simulator draws nothing, so it has no pixel to read")
        for number in (x, y, colour):
            require_int(number)

    fill = _make_draw_method(int)
    scroll = _make_draw_method(int, int)
    hline = vline = _make_draw_method(*[int] * 4)
    line = fill_rect = _make_draw_method(*[int] * 5)
    rect = _make_draw_method(*[int] * 5, object, optional_count=1)
    ellipse = _make_draw_method(*[int] * 5, object, int, optional_count=2)
    poly = _make_draw_method(int, int, object, int, object, optional_count=1)
    blit = _make_draw_method(object, int, int, int, object, optional_count=2)
    text = _make_draw_method(str, int, int, int, optional_count=1)
