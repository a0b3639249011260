"""The control loop's state, and the commands that change it."""

from array import array

from trundle.compat import TYPE_CHECKING
from trundle.core import tick
from trundle.core.covariance_sums import CovarianceSums
from trundle.core.critical_section import call_if, tick_lock
from trundle.core.odometry import Odometry
from trundle.core.profile import Profile
from trundle.core.ramp import Ramp
from trundle.core.tick import (
    ACTIVE_MODE,
    DUTY,
    HOLDING,
    IDLE,
    MOVING,
    NO_COUNT_US,
    OPEN_LOOP,
    REQUESTED_MODE,
    TIMEOUT_S,
    TIMEOUT_US,
    VELOCITY,
)

if TYPE_CHECKING:
    from collections.abc import Callable

    from trundle.core.geometry import Geometry

# Requested mode after a move is queued, indexed by the previous requested mode. VELOCITY is
# retained, so that the ramp first decelerates to a stop.
_MODE_AFTER_NEW_MOVE = bytes(mode if mode == VELOCITY else MOVING for mode in range(OPEN_LOOP + 1))


def allocate_state(field_count: int) -> "array[int]":
    return array("i", bytes(4 * field_count))


class Loop:
    """Commands hold `tick_lock` and have no branches, so no tick preempts them.

    See `critical_section`. Create every attribute in `__init__`: a hard IRQ during a resize of the
    instance dict would find it empty.
    """

    def __init__(self, geometry: "Geometry") -> None:
        self.state = allocate_state(tick.FIELD_COUNT)
        self.odometry = Odometry(geometry)
        self.covariance_sums = CovarianceSums(self.odometry, geometry)
        self.profile = Profile()
        self.ramp = Ramp(self.state, self.profile)
        # Called after each soft tick with its interval in us, for example to record a log.
        self.observer: Callable[[int], None] | None = None
        # The latest fault, for `robot.status`: its code, its wheel (0 left, 1 right), and
        # LATE_INTERVAL_US when it occurred.
        self.fault = self.fault_side = self.fault_interval_us = 0
        self.fault_unreported = False
        # Incremented when a motion is cancelled, which ends any move sequence.
        self.cancel_generation = 0
        # True: zero the position errors when closed-loop control next starts.
        self.reset_error_on_start = True
        self.standstill_mode = IDLE  # mode between motions: IDLE or HOLDING
        self.standstill_us = 0  # the robot is stationary after this long without a count
        self.brake_wait_us = 0  # time that a command has waited for the rolling robot to brake

    def is_busy(self) -> bool:
        return self.state[REQUESTED_MODE] > HOLDING

    def is_stationary(self) -> bool:
        return self.state[NO_COUNT_US] >= self.standstill_us

    def halt_motion(self) -> None:
        """Zero the duties and empty the queue."""
        state = self.state
        with tick_lock:
            busy = state[REQUESTED_MODE] > HOLDING
            self.reset_error_on_start |= state[REQUESTED_MODE] > IDLE
            state[REQUESTED_MODE] = state[ACTIVE_MODE] = IDLE
            state[DUTY] = state[DUTY + 1] = state[tick.PREINITIALIZED_MODE] = self.brake_wait_us = 0
            state[NO_COUNT_US] *= not busy  # the wheels may be moving without having counted yet
            self.cancel_generation += busy
            self.profile.reset_profile()

    def halt_then_hold(self) -> None:
        """Halt, then enter `standstill_mode`. HOLDING holds the position where the robot stops."""
        with tick_lock:
            self.halt_motion()
            self.state[REQUESTED_MODE] = self.standstill_mode

    def latch_fault(self, fault: int, side: int) -> None:
        self.halt_motion()
        self.fault, self.fault_side, self.fault_unreported = fault, side, True
        self.fault_interval_us = self.state[tick.LATE_INTERVAL_US]

    def run_unless_cancelled(self, cancel_generation: int, command: "Callable[[], None]") -> None:
        """Call `command`, unless a fault is unreported or `cancel_generation` has changed."""
        with tick_lock:
            call_if((self.cancel_generation == cancel_generation) > self.fault_unreported, command)

    def start_move(self) -> None:
        """Queue the move that `profile.prepare_move` wrote. The caller holds `tick_lock`."""
        state = self.state
        self.profile.publish_move()
        state[TIMEOUT_US] = 0
        state[REQUESTED_MODE] = _MODE_AFTER_NEW_MOVE[state[REQUESTED_MODE]]

    def set_duties(self, left: int, right: int, timeout_us: int) -> None:
        """Apply the duties in OPEN_LOOP mode, which has no fault checks, for `timeout_us`."""
        state = self.state
        with tick_lock:
            self.profile.reset_profile()
            self.reset_error_on_start = True
            state[DUTY], state[DUTY + 1] = left, right
            state[REQUESTED_MODE], state[TIMEOUT_S], state[TIMEOUT_US] = OPEN_LOOP, 0, timeout_us
