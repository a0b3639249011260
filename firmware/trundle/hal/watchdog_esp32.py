"""The ESP32's two watchdogs, armed only while the motors are powered.

`machine.WDT` restarts only the CPU, and PWM continues until boot.py runs. The RTC watchdog also
resets the peripherals, so it has the shorter timeout. MicroPython has no API for it: the register
accesses follow ESP-IDF's `rwdt_ll.h`. `machine.WDT` is the fallback. It cannot be stopped, so
disarming sets its timeout to `_DISARMED_MS`.
"""

from machine import WDT, mem32

from trundle.compat import const
from trundle.hal.port import CHIP_NAME

_RTC_TIMEOUT_MS = const(450)  # must exceed a garbage collection, as no hard IRQ feeds the watchdog
_FALLBACK_TIMEOUT_MS = const(500)
_DISARMED_MS = const(0x3FFFFFFF)  # 12 days; idle ticks still feed the watchdog
_NOMINAL_CYCLE_US_Q19 = const(7 << 19)

# Register addresses, bit offset of the reset fields, and RTC cycles per timeout step.
if "C3" in CHIP_NAME:
    _CONFIG, _CALIBRATION, _RESET_FIELDS, _STEP_CYCLES = 0x60008090, 0x60008054, 10, 2
elif "S3" in CHIP_NAME:
    _CONFIG, _CALIBRATION, _RESET_FIELDS, _STEP_CYCLES = 0x60008098, 0x60008054, 10, 2
else:
    _CONFIG, _CALIBRATION, _RESET_FIELDS, _STEP_CYCLES = 0x3FF4808C, 0x3FF48050, 8, 1
# These values exceed the small-integer range, so computing them in the tick would allocate.
_TIMEOUT, _FEED, _LOCK = _CONFIG + 0x04, _CONFIG + 0x14, _CONFIG + 0x18
_KEY, _FEED_NOW = 0x50D83AA1, 1 << 31
_ENABLE, _RESET_SYSTEM, _LONG_RESET_OF_BOTH_CORES = 1 << 31, 3 << 28, 0b111_111_0_11
_DISARMED = _LONG_RESET_OF_BOTH_CORES << _RESET_FIELDS
_ARMED = _DISARMED | _ENABLE | _RESET_SYSTEM


class Esp32Watchdog:
    def __init__(self) -> None:
        cycle_us_q19 = mem32[_CALIBRATION] or _NOMINAL_CYCLE_US_Q19  # as measured at boot
        self._timeout_steps = (1000 * _RTC_TIMEOUT_MS << 19) // cycle_us_q19 // _STEP_CYCLES
        self.disarm_timer()
        self._feed_fallback = WDT(timeout=_DISARMED_MS).feed

    def arm_timer(self) -> None:
        mem32[_LOCK] = _KEY
        mem32[_TIMEOUT] = self._timeout_steps
        mem32[_FEED] = _FEED_NOW
        mem32[_CONFIG] = _ARMED
        mem32[_LOCK] = 0
        WDT(timeout=_FALLBACK_TIMEOUT_MS)

    def feed(self) -> None:
        mem32[_LOCK] = _KEY
        mem32[_FEED] = _FEED_NOW
        mem32[_LOCK] = 0
        self._feed_fallback()

    def disarm_timer(self) -> None:
        mem32[_LOCK] = _KEY
        mem32[_CONFIG] = _DISARMED
        mem32[_LOCK] = 0
        WDT(timeout=_DISARMED_MS)
