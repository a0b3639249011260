"""Every configuration key, with its default and its limits."""

from trundle import _chips as chips
from trundle._wiring import DRIVER_PINS
from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Any

    Config = dict[str, Any]

FORMAT = 1

# The GPIOs that each radio design reserves, from MicroPython's ports/rp2/boards.
RADIO_PINS = {"pico-w": (23, 24, 25, 29), "xrp-v1": (26, 27, 28, 29)}

# key: (default, type, min, max), (default, type) or (default, choices). A default of None means
# that the value is unused or derived at start.
REQUIRED = ...
_PIN = (None, int, 0, 48)
_FLAG = (False, bool)
_BUS = (None, int, 0, 1)
_WHEEL = {
    "driver": (REQUIRED, tuple(sorted(DRIVER_PINS))),
    "pwm": _PIN,
    "dir": _PIN,
    "in1": _PIN,
    "in2": _PIN,
    "invert_motor": _FLAG,
    "encoder_a": (REQUIRED, int, 0, 48),
    "encoder_b": (REQUIRED, int, 0, 48),
    "invert_encoder": _FLAG,
    "top_speed_mm_s": (400, float, 20, 5000),
    "dead_band": (0.1, float, 0, 0.7),
    "time_constant_s": (0.06, float, 0.005, 1),
}
SCHEMA: "dict[str, dict[str, Any]]" = {
    "": {
        "format": (FORMAT, int, 1, FORMAT),
        "name": ("robot", str),
        "description": ("", str),
        "chip": (REQUIRED, chips.NAMES),
        "radio": (None, tuple(sorted(RADIO_PINS))),
    },
    "geometry": {
        "left_diameter_mm": (REQUIRED, float, 10, 500),
        "right_diameter_mm": (REQUIRED, float, 10, 500),
        "track_mm": (REQUIRED, float, 30, 1500),
        "counts_per_motor_turn": (REQUIRED, float, 1, 1000000),
        "gear_ratio": (1, float, 0.1, 2000),
        "wheel_noise_mm": (2, float, 0, 100),
    },
    "left": _WHEEL,
    "right": _WHEEL,
    "motors": {"pwm_hz": (20000, int, 50, 100000), "standby_pin": _PIN},
    "encoders": {"backend": ("auto", ("auto", "hardware", "irq")), "pull_up": (True, bool)},
    "control": {
        "rate_hz": (200, int, 50, 2000),
        "speed_mm_s": (None, float, 5, 4000),
        "max_speed_mm_s": (None, float, 5, 4000),
        "accel_mm_s2": (None, float, 20, 10000),
        "decel_mm_s2": (None, float, 20, 10000),
        "bandwidth_rad_s": (None, float, 2, 100),
        "watchdog": (True, bool),
        "hold": _FLAG,
        "timer_id": (0, int, 0, 3),
    },
    "gyro": {
        "sda": (REQUIRED, int, 0, 48),
        "scl": (REQUIRED, int, 0, 48),
        "bus": _BUS,
        "address": (None, int, 0x68, 0x6B),
        "up": ("z", ("x", "y", "z", "-x", "-y", "-z")),
        "slant_deg": (0, float, 0, 55),
        "scale": (1, float, 0.8, 1.25),
    },
    "battery": {
        "pin": _PIN,
        "divider": (None, float, 1, 30),
        "sda": _PIN,
        "scl": _PIN,
        "bus": _BUS,
        "address": (None, int, 0x40, 0x4F),
        "tuned_v": (None, float, 2.5, 60),
        "regulated": _FLAG,
    },
}
