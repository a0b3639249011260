"""The real-time path: integers within ±2^30, no allocation, no hardware."""

from trundle.compat import const

LIMB_MASK = const(0x3FFF)  # wide values are split into 14-bit limbs, so products fit in 2^30
