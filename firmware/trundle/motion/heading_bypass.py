"""Temporarily disables the gyro's heading correction."""

from trundle.motion.drivetrain import Drivetrain


class HeadingBypass:
    """Inside `with`, the gyro still updates the heading but does not shift the wheel setpoints."""

    def __init__(self, drivetrain: Drivetrain) -> None:
        self._gyro = drivetrain.gyro

    def __enter__(self) -> None:
        if self._gyro:
            self._gyro.disable_steering(True)

    def __exit__(self, *_: object) -> None:
        if self._gyro:
            self._gyro.disable_steering(False)
