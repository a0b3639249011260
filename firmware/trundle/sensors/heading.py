"""Wraps `fusion` in degrees and seconds, for log replay. The tick calls `fusion` directly."""

from array import array

from trundle.compat import const
from trundle.core import fusion
from trundle.core.bias import DEGREE_S, Bias
from trundle.core.fusion import EXACT_DEGREE_S
from trundle.core.odometry import MAX_COUNTS, Odometry

_MAX_DEG_S = const(2500)
DEFAULT_DRIFT_DEG_S = 0.009  # for a log whose header has no drift value
_NOISE_DEG_S = 0.01
_MAX_BIAS_DEG_S = const(60)
_SLICE_US = const(32000)
_WINDOW_US = const(250000)
_MAX_SLICES = const(400)


class HeadingEstimator:
    """Advances an `Odometry` by counts and a gyro's rate."""

    def __init__(self, odometry: Odometry) -> None:
        self._odometry = odometry
        self.set_calibration()

    def set_calibration(
        self, scale: float = 1, bias_deg_s: "float | None" = None, drift_deg_s: float = DEFAULT_DRIFT_DEG_S
    ) -> None:
        """Reset the fusion state. If `bias_deg_s` is None, it is 0 until the first standstill.

        `drift_deg_s` is the standard deviation of `bias_deg_s`.
        """
        if not (0.5 <= scale <= 2 and abs(bias_deg_s or 0) <= 50):
            raise ValueError(f"a gyro's scale of {scale} or bias of {bias_deg_s} makes no sense")
        if not 0 <= drift_deg_s <= 50:
            raise ValueError(f"a gyro's drift of {drift_deg_s} makes no sense")
        self._scale, self.state = scale, array("i", bytes(4 * fusion.FIELD_COUNT))
        self.bias = bias = Bias(_NOISE_DEG_S, _MAX_BIAS_DEG_S)
        bias.rate = round((bias_deg_s or 0) * scale * EXACT_DEGREE_S * 256)
        bias.deviation, bias.known = round(drift_deg_s * DEGREE_S), True
        if bias_deg_s is not None:  # the robot's bias estimate had converged
            bias.max_error = 3 * bias.deviation
        fusion.process_window(self.state, bias, True)

    def update_pose(self, left: int, right: int, rate_deg_s: "float | None", dt_us: int) -> None:
        """`rate_deg_s` is the mean raw rate over `dt_us`. If None, only the counts are used."""
        fusion_state, odometry = self.state, self._odometry
        rate = fusion.NO_READING
        if rate_deg_s is not None:
            if not abs(rate_deg_s * self._scale) <= _MAX_DEG_S:
                raise ValueError(f"no gyro reads {rate_deg_s:g} degrees a second")
            rate = round(rate_deg_s * self._scale * EXACT_DEGREE_S)
        slices_for_counts = max(abs(left), abs(right)) // odometry.state[MAX_COUNTS]
        slice_count = max(dt_us // _SLICE_US, slices_for_counts) + 1
        if slice_count > _MAX_SLICES:  # the interval is too long to integrate the rate
            slice_count, rate, dt_us = 1, fusion.NO_READING, _WINDOW_US
        while slice_count:
            left_part, right_part, part_us = left // slice_count, right // slice_count, dt_us // slice_count
            # Set the previous `RATE` to `rate` with its LSB toggled: `fuse_sample` then uses the mean rate
            # at both ends, and does not skip it as a frozen chip's repeat.
            fusion_state[fusion.RATE] = rate ^ 1
            fusion.fuse_sample(
                fusion_state, odometry.state, rate, left_part, right_part, part_us, fusion.MAX_INTERVAL_US
            )
            odometry.apply_counts(left_part, right_part)
            if fusion_state[fusion.WINDOW_US] >= _WINDOW_US:
                fusion.process_window(fusion_state, self.bias, False)
            left, right, dt_us = left - left_part, right - right_part, dt_us - part_us
            slice_count -= 1
