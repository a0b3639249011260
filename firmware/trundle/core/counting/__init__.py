"""Hardware-independent encoder edge counting."""

from trundle.compat import const

COUNT_MASK = const(0xFFFFFF)  # encoder counts are modulo 2^24
TIME_MASK = const(0x1FFFFFFF)  # intervals are modulo 2^29 us; `ticks_us` wraps at 2^30
