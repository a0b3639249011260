"""Tells a hard IRQ whether it may use an RP2's I2C bus, which has no lock.

Each SDK transfer first disables the controller, sets its target and enables it. So a transfer in
progress shows as another target address, a disabled or busy controller, or an unread byte, except
at points where a complete read of the same target cannot corrupt the transfer.
"""

import uctypes

from trundle.compat import const, micropython, ptr32
from trundle.hal.port import CHIP_NAME, PIN_CONTROL

_BUS_ADDRESSES = (0x40044000, 0x40048000) if "RP2040" in CHIP_NAME else (0x40090000, 0x40098000)
_TARGET = const(0x04 // 4)
_ENABLE = const(0x6C // 4)
_STATUS = const(0x70 // 4)
_IDLE = const(0b110)  # nothing to send, nothing received, and no activity
_FUNCTION_I2C = const(3)


class BusMonitor:
    def __init__(self, i2c_config: "tuple[int, int, int]") -> None:
        bus, sda, scl = i2c_config
        addresses = (_BUS_ADDRESSES[bus], PIN_CONTROL + 8 * sda, PIN_CONTROL + 8 * scl)
        self._bound_refs = tuple(uctypes.bytearray_at(address, 4) for address in addresses)

    @micropython.viper
    def is_free(self, address: int) -> int:
        """Return 1 if the bus is idle on `address`, and no `SoftI2C` or `scan` has its pins."""
        controller, sda, scl = self._bound_refs
        bus = ptr32(controller)
        if ptr32(sda)[0] & 31 != _FUNCTION_I2C or ptr32(scl)[0] & 31 != _FUNCTION_I2C:
            return 0
        idle = bus[_ENABLE] & 1 == 1 and bus[_STATUS] & 0x7F == _IDLE
        return 1 if idle and bus[_TARGET] & 0x3FF == address else 0
