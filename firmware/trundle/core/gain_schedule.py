"""Selects the feedback gains, which are reduced after oscillation and after late ticks."""

from trundle.compat import TYPE_CHECKING
from trundle.core.wheel_pid import ERROR_HIGHPASS, FEEDBACK_FIELDS

if TYPE_CHECKING:
    from array import array

    Pair = tuple[array[int], array[int]]  # left, right


class GainSchedule:
    # Values of each wheel's FEEDBACK_FIELDS, in order of decreasing gain. Set by `motion.gains`.
    oscillation_gains: "list[Pair]"  # indexed by `gain_level`
    late_tick_gains: "list[tuple[int, Pair]]"  # (maximum tick interval in us, gains)
    bandwidth_rad_s: float  # of the highest gains, as the board file's key of that name

    def __init__(self, wheels: "Pair") -> None:
        self._wheels = wheels
        self.gain_level = self.late_tick_level = 0

    def set_gain_level(self, gain_level: int) -> None:
        self.gain_level = gain_level
        self._apply_gains()

    def adapt_to_interval(self, interval_us: int) -> None:
        """Select the first entry of `late_tick_gains` that covers `interval_us`."""
        level = 0
        while interval_us > self.late_tick_gains[level][0]:
            level += 1
        if level != self.late_tick_level:
            self.late_tick_level = level
            self._apply_gains()

    def _apply_gains(self) -> None:
        """Give each wheel the oscillation gains or the late-tick gains, whichever has lower KP_Q8."""
        for side in (0, 1):
            wheel, gains = self._wheels[side], self.oscillation_gains[self.gain_level][side]
            late_tick_gains = self.late_tick_gains[self.late_tick_level][1][side]
            if late_tick_gains[0] < gains[0]:
                gains = late_tick_gains
            for i in range(len(gains)):
                wheel[FEEDBACK_FIELDS[i]] = gains[i]
            wheel[ERROR_HIGHPASS] = 0
