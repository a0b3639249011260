"""Measures the gyro's mounting orientation with the accelerometer on the same chip."""

import math
import struct
import time

from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from trundle.config import Config
    from trundle.sensors.gyro import Gyro

    Mounting = tuple[str, float]  # (up, slant_deg), as in the board file

_WAKE_MS = 40
_SAMPLE_COUNT = 8
_SAMPLE_INTERVAL_MS = 11
_MIN_GRAVITY = 1000  # counts: half of 1 g at the widest accelerometer range
_SLANT_TOLERANCE = 0.01  # a smaller relative rate error from the slant is not reported


def measure_mounting(gyro: "Gyro") -> "Mounting | None":
    """Return (up, slant_deg) of a stationary robot, or None on an I2C error or with no gravity."""
    try:
        gravity = _read_gravity(gyro)
    except OSError:
        return None
    magnitude = math.sqrt(sum(component * component for component in gravity))
    if magnitude < _MIN_GRAVITY:
        return None
    axis = max(range(3), key=lambda axis: abs(gravity[axis]))
    slant_deg = math.degrees(math.acos(min(1, abs(gravity[axis]) / magnitude)))
    return "-" * (gravity[axis] < 0) + "xyz"[axis], slant_deg


def _read_gravity(gyro: "Gyro") -> "list[float]":
    """Return the mean acceleration in counts.

    The enable register is restored afterwards, since the user's program may use the accelerometer.
    """
    i2c, address, driver = gyro.device
    enable_register, enable_mask, data_register = driver.ACCELEROMETER
    layout, mean = ">3h" if driver.HIGH_BYTE_FIRST else "<3h", [0.0, 0.0, 0.0]
    saved_value = i2c.readfrom_mem(address, enable_register, 1)
    try:
        i2c.writeto_mem(address, enable_register, bytes((saved_value[0] | enable_mask,)))
        time.sleep_ms(_WAKE_MS)
        for _ in range(_SAMPLE_COUNT):
            reading = struct.unpack(layout, i2c.readfrom_mem(address, data_register, 6))
            mean = [total + component / _SAMPLE_COUNT for total, component in zip(mean, reading)]
            time.sleep_ms(_SAMPLE_INTERVAL_MS)
    finally:
        i2c.writeto_mem(address, enable_register, saved_value)
    return mean


def compute_slant_gain(gyro_config: "Config", slant_deg: float) -> float:
    """Return measured turn / true turn at `slant_deg`, after the configured slant correction."""
    return math.cos(math.radians(slant_deg)) / math.cos(math.radians(gyro_config["slant_deg"]))


def describe_mounting_error(gyro: "Gyro", gyro_config: "Config", mounting: "Mounting") -> str:
    """Describe how `gyro_config` disagrees with `mounting`, with the lines to change, or return ""."""
    up, slant_deg = mounting
    slant_gain = compute_slant_gain(gyro_config, slant_deg)
    # A calibrated scale may already compensate for the slant, as well as the chip's scale error.
    is_compensated = gyro_config["scale"] != 1 and abs(slant_gain * gyro_config["scale"] - 1) <= gyro.tolerance
    is_slant_wrong = abs(slant_gain - 1) > _SLANT_TOLERANCE and not is_compensated
    if up == gyro_config["up"] and not is_slant_wrong:
        return ""
    lines = [f'up = "{up}"'] * (up != gyro_config["up"]) + [f"slant_deg = {slant_deg:.0f}"] * is_slant_wrong
    return (
        f"has its {up} axis up, at a slant of {slant_deg:.0f} degrees."
        + "\n  If the robot stands on a level floor, change under [gyro]:\n    "
        + "\n    ".join(lines)
    )
