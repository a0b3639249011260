"""Reads the bus voltage of TI's INA219, which by default measures 0 to 32 V continuously."""

import time

from trundle.compat import TYPE_CHECKING, const
from trundle.sensors.i2c import was_stuck

if TYPE_CHECKING:
    from machine import I2C

    from trundle.hal.runtime import Runtime

STEP_MV = 0.5  # per register unit: the LSB is 4 mV, above three flag bits
READING_LIMIT = const(8000 << 3)
_BUS_VOLTAGE_REGISTER = const(2)


class Ina219:
    def __init__(self, runtime: "Runtime", i2c: "I2C", address: int, with_gyro: bool) -> None:
        self._runtime, self._i2c, self._address = runtime, i2c, address
        self._stuck_warning = "stuck bus" if with_gyro else "stuck battery bus"
        self._buffer = bytearray(2)

    def read_voltage(self) -> int:
        """Return the raw register, or `READING_LIMIT`. A stuck bus blocks, so is never retried."""
        if self._stuck_warning in self._runtime.warnings:
            return READING_LIMIT
        start_us = time.ticks_us()
        try:
            self._i2c.readfrom_mem_into(self._address, _BUS_VOLTAGE_REGISTER, self._buffer)
        except OSError:
            if was_stuck(start_us):
                self._runtime.add_warning(self._stuck_warning)
            return READING_LIMIT
        return self._buffer[0] << 8 | self._buffer[1]
