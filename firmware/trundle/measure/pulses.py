"""Open-loop duty pulses, and other helpers common to the measurements."""

import math
import time

from trundle.compat import const
from trundle.core.tick import subtract_totals
from trundle.core.wheel_pid import FULL_DUTY
from trundle.errors import Fault
from trundle.motion.drivetrain import Drivetrain
from trundle.motion.messages import diagnose_battery
from trundle.motion.standstill import wait_for_standstill

STEP_MS = const(20)
MAX_TRAVEL_MM = 200  # maximum travel of one step or trial of `tune`
# (min, max) multiples of the board file's track width: 0.7 to 2.2, plus a margin for error.
TRACK_RATIO_RANGE = (0.67, 2.3)
_DUTY_TIMEOUT_US = const(400000)  # the motors stop unless the duties are set again in this time


def raise_if_cancelled(drivetrain: Drivetrain, cancel_generation: int) -> None:
    """Raise any pending fault or Ctrl-C, or a Fault if `cancel_generation` is out of date."""
    drivetrain.raise_pending()
    if drivetrain.loop.cancel_generation != cancel_generation:
        raise Fault("the measurement was stopped before it could finish")


def apply_duties(
    drivetrain: Drivetrain, left_duty: float, right_duty: float, cancel_generation: int, duration_ms: int = STEP_MS
) -> None:
    """Apply the duties (-1 to 1), and sleep. `cancel_generation` is from `begin_measurement`."""
    raise_if_cancelled(drivetrain, cancel_generation)
    drivetrain.loop.set_duties(round(left_duty * FULL_DUTY), round(right_duty * FULL_DUTY), _DUTY_TIMEOUT_US)
    time.sleep_ms(duration_ms)


def brake_to_standstill(drivetrain: Drivetrain, cancel_generation: int) -> None:
    """Brake until both wheels are stationary."""
    wait_for_standstill(
        drivetrain.state_machine, lambda duration_ms: apply_duties(drivetrain, 0, 0, cancel_generation, duration_ms)
    )


def begin_measurement(drivetrain: Drivetrain) -> int:
    """Cancel any motion and brake. Return the `cancel_generation` for the other functions."""
    drivetrain.runtime.stop_motors()
    drivetrain.begin_command(True)
    brake_to_standstill(drivetrain, drivetrain.loop.cancel_generation)
    return drivetrain.loop.cancel_generation


def get_travel_mm(drivetrain: Drivetrain, start_counts: "tuple[int, int]") -> "list[float]":
    counts, count_mm = drivetrain.get_counts(), drivetrain.count_mm
    return [subtract_totals(counts[side], start_counts[side]) * count_mm[side] for side in (0, 1)]


def get_turn_deg(drivetrain: Drivetrain, start_counts: "tuple[int, int]") -> float:
    left_mm, right_mm = get_travel_mm(drivetrain, start_counts)
    return math.degrees((right_mm - left_mm) / drivetrain.track_mm)


def get_battery_warning(drivetrain: Drivetrain) -> str:
    """Poll the battery, and return a message if its voltage explains weak motors, else ""."""
    battery = drivetrain.battery
    if not battery:
        return ""
    battery.poll_voltage()
    return diagnose_battery(battery.mv, battery.tuned_mv)


def choose_direction(drivetrain: Drivetrain, start_counts: "tuple[int, int]") -> int:
    """Return 1 (forward) or -1, whichever keeps the robot within its test area."""
    return 1 if sum(get_travel_mm(drivetrain, start_counts)) < MAX_TRAVEL_MM else -1
