"""Estimates the gyro's bias as the mean rate of the best standstill so far.

A standstill is a run of 250 ms windows with no encoder counts and similar gyro readings. Rates are
in the rate unit of `fusion`, in Q8.
"""

from trundle.compat import const

DEGREE_S = const(6108 << 8)  # 1 deg/s
# The bias is trusted while `deviation` is below 0.1 deg/s.
TRUSTED_DEVIATION = const(DEGREE_S // 10)
MIN_TURN_RATE = const(DEGREE_S * 3 // 10)  # slower rotation is classified as standstill
# Upper bound on the bias error from hand-held rotation; divided by 8 every two steady windows.
_MAX_MANUAL_RATE = const(128 * DEGREE_S)
_MAX_AVERAGED_WINDOWS = const(64)


class Bias:
    def __init__(self, noise_deg_s: float, max_bias_deg_s: float) -> None:
        """`noise_deg_s` is the standard deviation of one window's mean rate."""
        self._noise, self.max_rate = round(noise_deg_s * DEGREE_S), round(max_bias_deg_s * DEGREE_S)
        # `rate` is the bias estimate. The other three describe the current standstill: its length
        # in windows, its mean rate, and the last window's peak-to-peak rate in excess of noise.
        self.rate = self._standstill_windows = self._standstill_mean = self._standstill_peak_to_peak = 0
        # The standard deviation of `rate`; whether `rate` has been measured; and the value of
        # `rate` before its last change of more than MIN_TURN_RATE.
        self.deviation, self.known, self._previous_rate = self.max_rate, False, -2 * self.max_rate
        # Bound on the error of `rate`, from steady rotation during the standstill or later drift.
        self.max_error = 2 * self.max_rate
        self.drift = 0  # heading error accumulated from bias errors, in 2^-18 turns
        # Windows in which the robot may have been moved by hand, since the last long standstill or
        # wheel motion; and windows since `rate` was last updated.
        self.moved_by_hand_windows = self._age_windows = 0

    def age_estimate(self, window_count: int) -> None:
        """Increase the uncertainty for `window_count` windows without a standstill.

        The bias of a chip that is warming up drifts by about 0.01 deg/s per second.
        """
        self._standstill_windows, self._age_windows = 0, min(self._age_windows + window_count, 4096)
        self.deviation = min(self.deviation + window_count * (self._noise >> 9), self.max_rate)
        self.max_error = min(self.max_error + window_count * (DEGREE_S // 400), 2 * self.max_rate)

    def update_estimate(self, mean: int, peak_to_peak: int) -> bool:
        """Update the bias from a window with no counts. Return True if the robot did not rotate.

        `mean` and `peak_to_peak` describe the window's gyro readings.
        """
        # Keep only the part of `peak_to_peak` that exceeds the expected noise.
        noise, peak_to_peak = self._noise, max(0, peak_to_peak - 48 * self._noise)
        change = abs(mean - self._standstill_mean) + abs(peak_to_peak - self._standstill_peak_to_peak) // 4
        steady = change < 5 * noise + min(peak_to_peak, self._standstill_peak_to_peak) // 4
        window_count = min(self._standstill_windows * steady + 1, _MAX_AVERAGED_WINDOWS)
        self.age_estimate(1)
        self._standstill_windows, self._standstill_peak_to_peak = window_count, peak_to_peak
        mean = self._standstill_mean = self._standstill_mean + (mean - self._standstill_mean) // window_count
        offset, vibration_error = abs(mean - self.rate) * self.known, peak_to_peak // (2 * window_count - 1)
        credible = min(offset - self.max_error, abs(mean - self._previous_rate)) <= MIN_TURN_RATE
        # A mean that contradicts `rate` raises the uncertainty, even if it may be a rotation.
        if credible or steady:
            self.deviation = max(self.deviation, (offset - vibration_error - 3 * noise) // 2)
            self.max_error += offset // _MAX_AVERAGED_WINDOWS
        deviation = (
            noise * (window_count + 7) // (4 * window_count + 4) + vibration_error + offset * (window_count == 1)
        )
        if credible and deviation <= self.deviation:
            manual_error_bound = (_MAX_MANUAL_RATE >> min(3 * window_count // 2, 29)) + peak_to_peak
            self.max_error = min(self.max_error + offset, manual_error_bound)
            self._previous_rate = self.rate if offset > MIN_TURN_RATE else self._previous_rate
            self.drift = min(self.drift + (offset >> 13) * self._age_windows, 1 << 29)
            self.rate, self.deviation, self._age_windows = mean, deviation, 0
            self.moved_by_hand_windows, self.known = self.moved_by_hand_windows * (window_count < 24), True
        return abs(mean - self.rate) <= MIN_TURN_RATE
