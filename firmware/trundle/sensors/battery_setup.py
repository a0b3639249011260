"""Opens the battery sensor that a configuration names."""

import machine

from trundle._chips import get_i2c_config
from trundle.compat import TYPE_CHECKING
from trundle.hal.port import IS_RP2
from trundle.hal.runtime import Runtime
from trundle.sensors.battery import Battery

if TYPE_CHECKING:
    from typing import Any

    from trundle.config import Config


def open_battery(runtime: Runtime, config: "Config") -> Battery:
    wiring = config["battery"]
    if wiring["pin"] is None:
        from trundle.sensors.i2c import open_i2c
        from trundle.sensors.ina219 import READING_LIMIT, STEP_MV, Ina219

        with_gyro = "gyro" in config and config["gyro"]["sda"] == wiring["sda"]
        i2c = open_i2c(get_i2c_config(config["chip"], wiring))
        chip = Ina219(runtime, i2c, wiring["address"] or 0x40, with_gyro)
        read, step_mv, reading_limit = chip.read_voltage, STEP_MV, READING_LIMIT
    else:
        # The pin is configured only once, so a program may also drive it (the 3pi+ line sensor).
        pin, divider = machine.Pin(wiring["pin"]), wiring["divider"]
        adc: Any = machine.ADC
        if IS_RP2:
            read, step_mv, reading_limit = adc(pin).read_u16, divider * 3300 / 65536, 64500
        else:
            read, step_mv = adc(pin, atten=adc.ATTN_11DB).read_uv, divider / 1000
            reading_limit = 2500000 if config["chip"] == "esp32c3" else 3000000
    return Battery(runtime, read, round(8 * 4096 * step_mv), reading_limit)
