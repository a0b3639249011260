"""Opens a sensor's I2C bus, and identifies the chip on it."""

import time

from machine import I2C, Pin

from trundle.compat import TYPE_CHECKING, const

if TYPE_CHECKING:
    from typing import Any

# An absent chip fails in under 1 ms. A stuck bus takes 13 ms on the first ESP32, else 50 or more.
_STUCK_US = const(10000)
_STUCK_SEARCH_US = const(30000)  # a search allocates, so this allows for a garbage collection


def was_stuck(start_us: int, threshold_us: int = _STUCK_US) -> bool:
    """Detect a stuck bus by a failed transfer's duration: from 1.29, ESP32 errno is always ENODEV."""
    return time.ticks_diff(time.ticks_us(), start_us) > threshold_us


def open_i2c(i2c_config: "tuple[int, int, int]") -> I2C:
    """Open the bus with the default timeout: a shorter one would break a user's long transfer."""
    bus, sda, scl = i2c_config
    # A reset in the middle of a read leaves the chip holding SDA low, until nine more clocks.
    Pin(sda, Pin.IN, Pin.PULL_UP)
    for _ in range(9):
        Pin(scl, Pin.OUT, value=0)
        Pin(scl, Pin.IN, Pin.PULL_UP)
    return I2C(bus, sda=Pin(sda), scl=Pin(scl), freq=400000)


def detect_chip(i2c: I2C, drivers: "tuple[Any, ...]", configured_address: "int | None") -> "tuple[Any, int]":
    """Return (driver, address), or else (None, an address with an unknown ID or 0)."""
    unknown_address, start_us = 0, time.ticks_us()
    for driver in drivers:
        for address in driver.ADDRESSES:
            try:
                if configured_address in (None, address):
                    if i2c.readfrom_mem(address, driver.ID_REGISTER, 1)[0] in driver.IDS:
                        return driver, address
                    unknown_address = address
            except OSError:
                if was_stuck(start_us, _STUCK_SEARCH_US):
                    raise
    return None, unknown_address
