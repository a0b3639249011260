"""Measures angles with the gyro alone, for calibration."""

import time

from trundle.core import fusion
from trundle.motion.drivetrain import Drivetrain

_SETTLE_MS = 30  # the delay of the gyro's filter, plus one tick


class GyroAngle:
    """The gyro's integrated angle. `is_valid` becomes False if the gyro fails or loses samples."""

    def __init__(self, drivetrain: Drivetrain) -> None:
        self._gyro, self._odometry = drivetrain.gyro, drivetrain.loop.odometry
        gyro = self._gyro
        self.is_valid = bool(gyro and gyro.get_state() == "on")
        if gyro and self.is_valid:
            gyro.fusion[fusion.GYRO_IS_PRIMARY], self._initial_miss_count = 1, gyro.fusion[fusion.MISSES]

    def read_angle_deg(self) -> float:
        """Return the gyro's angle, or 0 if not `is_valid`. The robot must be stationary."""
        gyro = self._gyro
        if not (gyro and self.is_valid):
            return 0
        time.sleep_ms(_SETTLE_MS)
        # Up to 9 missed samples are tolerated, since wheel odometry covers those intervals.
        miss_count = (gyro.fusion[fusion.MISSES] - self._initial_miss_count) & 0xFFFF
        self.is_valid = gyro.get_state() == "on" and miss_count < 10
        return self._odometry.get_angle_deg() + gyro.fusion[fusion.HEADING_RESIDUAL] * 360 / (1 << 26)
