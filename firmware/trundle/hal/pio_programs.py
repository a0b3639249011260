# mypy: ignore-errors
# ruff: noqa: F821
"""PIO assembly. `rp2.asm_pio` supplies the instruction names.

The two programs use 26 of a block's 32 instructions, which leaves the 6 that the wireless driver
needs.
"""

import rp2


@rp2.asm_pio(out_shiftdir=rp2.PIO.SHIFT_RIGHT)
def decoder() -> None:
    """A is the jump pin and B the first input. B is read before A, so each pair is consistent.

    The program starts at `a_rose` with X = 0. If A is low, the falling edge that follows cancels
    that count.
    """
    label("a_rose")
    mov(osr, pins)
    out(y, 1)
    jmp(y_dec, "down_to_high")
    mov(y, invert(x))  # PIO can only decrement, so count the complement down
    jmp(y_dec, "high_counted")
    label("high_counted")
    mov(x, invert(y))
    jmp("a_high")
    label("down_to_high")
    jmp(x_dec, "still_high")  # `still_high` pushes the last sample from before the edge

    label("still_high")
    push(noblock)
    label("a_high")
    mov(isr, x)
    in_(pins, 1)
    jmp(pin, "still_high")

    mov(osr, pins)
    out(y, 1)
    jmp(not_y, "down_to_low")
    mov(y, invert(x))
    jmp(y_dec, "low_counted")
    label("low_counted")
    mov(x, invert(y))
    jmp("a_low")
    label("down_to_low")
    jmp(x_dec, "a_low")

    wrap_target()
    label("a_low")
    mov(isr, x)
    in_(pins, 1)
    jmp(pin, "a_rose")
    push(noblock)
    wrap()


@rp2.asm_pio()
def countdown() -> None:
    """Raises an IRQ when X reaches 0. MicroPython 1.25's timers cannot raise a hard IRQ."""
    label("waiting")
    jmp(x_dec, "waiting")
    irq(rel(0))
