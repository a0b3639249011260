"""Sets up counting in pin interrupts."""

import uctypes
from machine import Pin

from trundle.compat import TYPE_CHECKING
from trundle.hal.port import IS_RP2

if TYPE_CHECKING:
    from trundle.hal.runtime import Counters

_BOTH_EDGES = Pin.IRQ_RISING | Pin.IRQ_FALLING


def _get_input_address(chip: str) -> int:
    """The input register of GPIO 0 to 31. The following register has GPIO 32 and up."""
    if IS_RP2:
        return 0xD0000004
    return 0x3FF4403C if chip == "esp32" else 0x6000403C


def open_irq_counters(pins: "list[Pin]", pin_numbers: "list[int]", chip: str, period_us: int) -> "Counters":
    input_registers = uctypes.bytearray_at(_get_input_address(chip), 8)
    if IS_RP2:  # hard IRQs, which only a flash write can delay
        from trundle.core.counting import quadrature

        quadrature.attach_pins(input_registers, pin_numbers)
        for pin in pins:
            pin.irq(quadrature.handle_edge, _BOTH_EDGES, hard=True)  # type: ignore[arg-type]
        return quadrature
    from trundle.hal.counters.soft_irq import SoftCounters, WheelDecoder

    decoders = (
        WheelDecoder(input_registers, pin_numbers[0], pin_numbers[1]),
        WheelDecoder(input_registers, pin_numbers[2], pin_numbers[3]),
    )
    for i, pin in enumerate(pins):
        pin.irq(decoders[i // 2].sample_pins, _BOTH_EDGES)  # type: ignore[arg-type]
    return SoftCounters(decoders[0], decoders[1], period_us)
