"""Applies duty steps in both directions, and fits the motor parameters to the responses."""

import time
from array import array

from trundle._wiring import SIDES
from trundle.compat import TYPE_CHECKING
from trundle.core.faults import STALL_US
from trundle.core.tick import TOTAL, subtract_totals
from trundle.errors import Fault
from trundle.hal.runtime import LAST_TICK_US
from trundle.identify import fit_motor, summarise_step
from trundle.measure import pulses
from trundle.motion.drivetrain import Drivetrain

if TYPE_CHECKING:
    from trundle.config import Config
    from trundle.identify import Step

_RAMP_PER_STEP = 0.01
_MAX_DUTY = 0.9
_MOVING_MM = 2
_MAX_ROLLBACK_MM = 100
_STEP_FRACTIONS = (0.2, 0.4, 0.6)  # fractions of the range from the breakaway duty to full duty
_STEP_S = 1
_MIN_STEP_COUNTS = 30  # a step is extended until the left wheel has moved this many counts
_MAX_STEP_S = 6  # limit of that extension
_MIN_STOPPING_S = 0.2  # minimum braking distance, as time at the current speed
_MAX_ATTEMPTS = 5
_MAX_START_ERROR_S = 0.004
_VARIANCE_PER_SAMPLE = 0.5  # in counts squared: six times the variance of rounding to a count


def measure_motors(drivetrain: Drivetrain, start_counts: "tuple[int, int]", cancel_generation: int) -> "Config":
    """Return each side's motor parameters. The robot moves back and forth ahead of `start_counts`."""
    breakaway_duty = {sign: _find_breakaway_duty(drivetrain, sign, cancel_generation) for sign in (1, -1)}
    steps: tuple[list[Step], ...] = ([], [])
    sample_count = 0
    for fraction in _STEP_FRACTIONS:
        first_sign = pulses.choose_direction(drivetrain, start_counts)
        for sign in (first_sign, -first_sign):
            duty = sign * (breakaway_duty[sign] + fraction * (1 - breakaway_duty[sign]))
            times_s, travels_mm = _record_step(drivetrain, duty, cancel_generation)
            sample_count += len(times_s)
            for wheel_steps, travel_mm in zip(steps, travels_mm):
                wheel_steps.append(summarise_step(duty, times_s, travel_mm))
    variance = _VARIANCE_PER_SAMPLE * sample_count * max(drivetrain.count_mm) ** 2
    config = drivetrain.config
    return {side: _fit_parameters(side, steps[i], config[side], variance) for i, side in enumerate(SIDES)}


def _find_breakaway_duty(drivetrain: Drivetrain, sign: int, cancel_generation: int) -> float:
    """Return the duty at which both wheels have started. A wheel's duty is 0 once it has started."""
    start_counts, duty = drivetrain.get_counts(), 0.0
    moving_mm = max(_MOVING_MM, 2.5 * max(drivetrain.count_mm))
    min_travel_mm, is_waiting = [0.0, 0.0], [True, True]
    timeout_us = drivetrain.state_machine.monitors[0][STALL_US]
    while any(is_waiting):
        # On a slope the robot may roll back at low duty. Ramp three times as fast in that case.
        duty = min(duty + _RAMP_PER_STEP * (3 if min(min_travel_mm) < -moving_mm else 1), _MAX_DUTY)
        timeout_us -= 1000 * pulses.STEP_MS * (duty == _MAX_DUTY)
        pulses.apply_duties(drivetrain, sign * duty * is_waiting[0], sign * duty * is_waiting[1], cancel_generation)
        for side, travel_mm in enumerate(pulses.get_travel_mm(drivetrain, start_counts)):
            min_travel_mm[side] = min(min_travel_mm[side], sign * travel_mm)
            is_waiting[side] = is_waiting[side] and sign * travel_mm < min_travel_mm[side] + moving_mm
            if is_waiting[side] and (timeout_us < 0 or min_travel_mm[side] < -_MAX_ROLLBACK_MM):
                direction = "forwards" if sign > 0 else "backwards"
                raise Fault(f"the {SIDES[side]} wheel does not count {direction}: robot.check() says why")
    pulses.brake_to_standstill(drivetrain, cancel_generation)
    return min(duty, 0.7)  # a slow wheel's start is detected late, which overestimates the duty


def _record_step(
    drivetrain: Drivetrain, duty: float, cancel_generation: int
) -> "tuple[array[float], tuple[array[float], array[float]]]":
    """Return (times, each wheel's travel in the direction of `duty`), from the step's first tick."""
    start_sample = _start_step(drivetrain, duty, cancel_generation)
    times_s, travels_mm = array("f", [0]), (array("f", [0]), array("f", [0]))
    predicted_stop_mm, last_us = 0.0, start_sample[2]
    stopping_s = max(_MIN_STOPPING_S, drivetrain.config["left"]["time_constant_s"] / 2)
    min_travel_mm = _MIN_STEP_COUNTS * max(drivetrain.count_mm)
    while predicted_stop_mm < pulses.MAX_TRAVEL_MM and times_s[-1] < (
        _MAX_STEP_S if 0 < travels_mm[0][-1] < min_travel_mm else _STEP_S
    ):
        pulses.apply_duties(drivetrain, duty, duty, cancel_generation)
        sample = _read_sample(drivetrain)
        time_s = time.ticks_diff(sample[2], start_sample[2]) / 1e6
        if sample[2] != last_us:
            last_us = sample[2]
            # Compute the speed over 3 samples, so that a single count does not cause a spike.
            base_index = max(0, len(times_s) - 3)
            for side, travel in enumerate(travels_mm):
                counts = subtract_totals(sample[side], start_sample[side]) * (1 if duty > 0 else -1)
                travel.append(counts * drivetrain.count_mm[side])
                speed_mm_s = (travel[-1] - travel[base_index]) / (time_s - times_s[base_index])
                predicted_stop_mm = max(predicted_stop_mm, abs(travel[-1] + speed_mm_s * stopping_s))
            times_s.append(time_s)
    pulses.brake_to_standstill(drivetrain, cancel_generation)
    return times_s, travels_mm


def _start_step(drivetrain: Drivetrain, duty: float, cancel_generation: int) -> "tuple[int, int, int]":
    """Apply `duty`, and return the sample of the tick that applied it.

    Retry if a blocking callback delays the sample by `_MAX_START_ERROR_S` or more.
    """
    runtime = drivetrain.runtime
    for attempt in range(_MAX_ATTEMPTS):
        ticks = runtime.get_tick_count()
        while runtime.get_tick_count() == ticks:
            pulses.apply_duties(drivetrain, duty, duty, cancel_generation, 1)
        start_sample, later_ticks = _read_sample(drivetrain), runtime.get_tick_count() - ticks - 1
        if later_ticks < _MAX_START_ERROR_S * runtime.rate_hz:
            return start_sample
        pulses.brake_to_standstill(drivetrain, cancel_generation)
        # Shift the phase relative to the blocking callback.
        pulses.apply_duties(drivetrain, 0, 0, cancel_generation, 7 * (attempt + 1))
    raise Fault("tuning failed, since a callback keeps blocking: stop your own timers first")


def _read_sample(drivetrain: Drivetrain) -> "tuple[int, int, int]":
    """Return (left total, right total, tick time in us). With no branch, no soft tick interleaves."""
    totals = drivetrain.loop.state
    return totals[TOTAL], totals[TOTAL + 1], drivetrain.runtime.state[LAST_TICK_US]


def _fit_parameters(side: str, steps: "list[Step]", motor_config: "Config", variance: float) -> "Config":
    try:
        top_speed_mm_s, dead_band, tau_s = fit_motor(steps, motor_config["time_constant_s"], variance)
    except ValueError as error:
        raise Fault(f"tuning failed, so nothing changed: the {side} wheel {error}")
    return {
        "top_speed_mm_s": round(top_speed_mm_s, 1),
        "dead_band": round(max(0, dead_band), 3),
        "time_constant_s": round(max(0.005, min(tau_s, 1)), 4),
    }
