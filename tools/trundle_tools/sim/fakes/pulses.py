"""`machine.time_pulse_us` and `machine.bitstream`, which block until they finish."""

import math
from typing import Any

from trundle_tools.sim.fakes.machine import Peripheral, Pin, convert_to_bytes, get_gpio, require_int


def time_pulse_us(pin: Pin | int, pulse_level: object, timeout_us: int = 1_000_000, /) -> int:
    """Return the width in µs, or -2 (no start) or -1 (no end) after `timeout_us` of that wait."""
    chip, gpio, high = Peripheral.running, get_gpio(pin), bool(pulse_level)
    timeout_us = require_int(timeout_us) % (1 << 32)  # MicroPython treats the timeout as unsigned
    if gpio in chip.pwm_channels or any(gpio in pair for pair in chip.encoder_pins):
        raise NotImplementedError(f"the simulator cannot time pin {gpio}: it is an encoder or PWM")
    sonar = None if gpio in chip.outputs else chip.onboard.detect_sonar(gpio, is_polled=False)
    if sonar:
        start_us = sonar.compute_wait_us(high, chip.onboard.now_us)
        width_us = sonar.compute_wait_us(not high, chip.onboard.now_us + start_us)
    else:
        is_high = bool(chip.outputs.get(gpio, gpio in chip.pulled_up))
        start_us, width_us = 0 if is_high == high else math.inf, math.inf
    if start_us > timeout_us:
        chip.run_blocking_call(max(timeout_us, 1))
        return -2
    chip.run_blocking_call(max(int(start_us + min(width_us, timeout_us)), 1))
    return -1 if width_us > timeout_us else int(width_us)


def bitstream(pin: Pin | int, encoding: int, timing_ns: Any, data: Any, /) -> None:
    """Block while `data` is sent: with interrupts off on an RP2, and by the RMT on an ESP32."""
    chip, payload = Peripheral.running, convert_to_bytes(data)
    get_gpio(pin)
    if require_int(encoding) != 0:
        raise ValueError("encoding")
    if not isinstance(timing_ns, tuple | list):
        raise TypeError(f"object '{type(timing_ns).__name__}' isn't a tuple or list")
    if len(timing_ns) != 4:
        raise ValueError(f"requested length 4 but object has length {len(timing_ns)}")
    high_0, low_0, high_1, low_1 = map(require_int, timing_ns)
    set_bit_count = int.from_bytes(payload).bit_count()
    duration_ns = set_bit_count * (high_1 + low_1) + (8 * len(payload) - set_bit_count) * (high_0 + low_0)
    chip.run_blocking_call(max(duration_ns // 1000, 1), interrupts_off=chip.is_rp2)
