"""Memory, gyro, encoder and tick measurements, each compared with its limit."""

import math
from dataclasses import dataclass, field
from typing import Any

from trundle._wiring import SIDES
from trundle_tools.selftest import reference
from trundle_tools.selftest.report import Outcome, Result, compare_with_limit, format_quantity
from trundle_tools.selftest.session import Session

_MIN_FREE_BYTES = 16384
_GYRO_NOISE_FACTOR = 5
_SPEED_FRACTION = 0.4  # of `top_speed_mm_s`


@dataclass
class Robot:
    """The robot under test. `working_sides` are the wheels that have run with no Fault."""

    session: Session
    platform: str
    config: dict[str, Any]
    working_sides: set[str] = field(default_factory=set)

    @property
    def period_us(self) -> float:
        return float(1e6 / self.config["control"]["rate_hz"])

    def get_speed_mm_s(self, side: str) -> float:
        return float(_SPEED_FRACTION * self.config[side]["top_speed_mm_s"])

    def get_wheel_speeds_mm_s(self) -> list[float]:
        """0 for a wheel that is not working, so that its Fault does not end other measurements."""
        return [self.get_speed_mm_s(side) * (side in self.working_sides) for side in SIDES]

    def load_probes(self, *names: str) -> None:
        self.session.start_firmware()
        self.session.load_probes("internals", "sampling", *names)


def measure_free_memory(session: Session) -> Result:
    """Call this before any probe is loaded."""
    session.start_firmware()
    session.link.execute_code("__import__('gc').collect()")
    free_bytes = session.link.evaluate_expression("__import__('gc').mem_free()")
    state = "after start" if session.may_reset else "with no reset, so your program's data counts"
    return Result(
        "Free memory",
        Outcome.PASSED if free_bytes >= _MIN_FREE_BYTES else Outcome.FAILED,
        format_quantity(free_bytes, "B"),
        format_quantity(reference.FREE_BYTES, "B"),
        f">= {format_quantity(_MIN_FREE_BYTES, 'B')}",
        f"{state}. The manual's figure is for a Pico W.",
    )


def measure_gyro_noise(robot: Robot, name: str) -> list[Result]:
    robot.load_probes()
    state = robot.session.link.evaluate_expression("robot.status()['gyro']")
    if state is None:
        return [Result(name, Outcome.INFORMATIONAL, "no gyro")]
    if state not in ("on", "unsure"):
        outcome = Outcome.SKIPPED if state == "off" else Outcome.FAILED
        return [Result(name, outcome, note=f"status()['gyro'] is {state!r}.")]
    chip = robot.session.call_probe("get_gyro_name")
    noise_deg_s = robot.session.call_probe("measure_gyro_noise_deg_s")
    if not noise_deg_s:
        return [Result(name, Outcome.FAILED, note=f"every sample of the {chip} was identical.")]
    manual_deg_s = reference.GYRO_NOISE_DEG_S[chip]
    limit_deg_s = _GYRO_NOISE_FACTOR * manual_deg_s
    note = f"standard deviation of the {chip}'s samples. Touching the robot raises it."
    return [compare_with_limit(name, noise_deg_s, manual_deg_s, limit_deg_s, "deg/s", note)]


def measure_encoder(robot: Robot, name: str, side: str) -> list[Result]:
    robot.load_probes("spinning")
    geometry, speed_mm_s = robot.config["geometry"], robot.get_speed_mm_s(side)
    counts_per_turn = geometry["counts_per_motor_turn"] * geometry["gear_ratio"]
    edge_interval_us = 1e6 * math.pi * geometry[f"{side}_diameter_mm"] / counts_per_turn / speed_mm_s
    # A quarter of the interval allows for unevenly spaced edges.
    error_count, edge_count = robot.session.call_probe("measure_encoder", side, speed_mm_s, int(edge_interval_us / 4))
    if not edge_count:
        return [Result(name, Outcome.FAILED, note="no edge on either channel while driven.")]
    robot.working_sides.add(side)
    outcome = Outcome.FAILED if error_count else Outcome.PASSED
    note = "backward or skipped steps on the polled pins, at constant speed. Polling can miss "
    note += "a short glitch."
    return [Result(name, outcome, f"{error_count} in {edge_count} edges", "0", "0", note)]


def measure_ticks(robot: Robot, _name: str) -> list[Result]:
    """Measures while driving if `working_sides` is not empty, and otherwise at standstill."""
    if robot.working_sides:
        robot.load_probes("spinning")
        values_us = robot.session.call_probe("measure_driving_ticks", *robot.get_wheel_speeds_mm_s())
    else:
        robot.load_probes()
        values_us = robot.session.call_probe("measure_ticks")
    mean_us, worst_us, jitter_rms_us, worst_jitter_us = values_us
    manual_us = reference.TICK_WITH_SENSORS_US if "gyro" in robot.config else reference.TICK_US
    note = "while driving" if robot.working_sides else "at standstill, where a tick does less"
    note += ". The manual's tick and jitter figures are for an emulated RP2040 that is driving."
    worst_note = "since Trundle started. The manual's figure is with no gyro."
    period_us = robot.period_us
    return [
        compare_with_limit("Tick time, mean", mean_us, manual_us, period_us, "us", note),
        compare_with_limit("Tick time, worst", worst_us, reference.WORST_TICK_US, None, "us", worst_note),
        compare_with_limit("Jitter, rms", jitter_rms_us, reference.JITTER_RMS_US, period_us / 2, "us"),
        compare_with_limit("Jitter, worst", worst_jitter_us, reference.WORST_JITTER_US, None, "us"),
    ]
