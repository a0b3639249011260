"""Simulates a program that alternately blocks and sleeps, and measures the robot's behaviour."""

import math
import random
import time
from dataclasses import dataclass

import trundle
from driving import is_powered, sample_each_step, start_simulation


class BlockingPattern:
    """Each call blocks, then sleeps. Unless `periodic`, each time is random, up to its argument."""

    def __init__(self, sim, block_ms, sleep_ms, periodic=True, seed=0):
        self._sim, self._times_ms, self._periodic = sim, (block_ms, sleep_ms), periodic
        self._random = random.Random(seed)

    def __call__(self):
        block_ms, sleep_ms = (ms if self._periodic else self._random.uniform(5, ms) for ms in self._times_ms)
        self._sim.hold(block_ms / 1000)
        time.sleep(sleep_ms / 1000)

    def run_for(self, seconds, action=lambda: None):
        end_s = self._sim.world.time_s + seconds
        while self._sim.world.time_s < end_s:
            action()
            self()

    def run_until_done(self, timeout_s=40):
        """Block repeatedly until `robot.done()`, for at most `timeout_s`. Raise any fault."""
        robot, end_s = self._sim.robot, self._sim.world.time_s + timeout_s
        while not robot.done():
            assert self._sim.world.time_s < end_s, "the move never ended"
            self()
        robot.wait()


@dataclass
class Outcome:
    """A field is None if its trial ended in a fault or does not apply."""

    counts_by_pio: bool = False
    mean_speed_ratio: float | None = None  # mean speed / commanded speed
    peak_speed_ratio: float = 0  # peak speed of either wheel / commanded speed
    line_error_mm: float | None = None
    turn_error_deg: float | None = None
    stops_cleanly: bool = True
    faults: tuple = ()


def _run_speed_trial(sim, pattern, outcome):
    robot, world = sim.robot, sim.world
    speed = round(robot.settings()["speed"])
    wheel_speeds = sample_each_step(sim, lambda: max(abs(world.left.speed_mm_s), abs(world.right.speed_mm_s)))
    try:
        pattern.run_for(1.5, lambda: robot.drive(speed))
        start_s, start_mm = world.time_s, world.left.travel_mm + world.right.travel_mm
        pattern.run_for(2, lambda: robot.drive(speed))
        travel_mm = (world.left.travel_mm + world.right.travel_mm - start_mm) / 2
        outcome.mean_speed_ratio = travel_mm / (world.time_s - start_s) / speed
    finally:
        outcome.peak_speed_ratio, sim.chip.on_step = max(wheel_speeds) / speed, None


def _make_stop_trial(stop_method):
    def run_trial(sim, pattern, outcome):
        robot, world = sim.robot, sim.world
        try:
            pattern.run_for(0.5, lambda: robot.drive(150, timeout=0.5))
            if stop_method == "stop":
                robot.stop()
            pattern.run_for(1, (lambda: robot.drive(0)) if stop_method == "drive(0)" else lambda: None)
        finally:
            before_mm = world.x_mm, world.y_mm
            pattern.run_for(2 if stop_method == "drive(0)" else 0.3)
            outcome.stops_cleanly &= math.dist(before_mm, (world.x_mm, world.y_mm)) < 25
            outcome.stops_cleanly &= not is_powered(world) and robot.done()
            outcome.stops_cleanly &= world.left.speed_mm_s == world.right.speed_mm_s == 0

    return run_trial


def _run_line_trial(sim, pattern, outcome):
    sim.robot.straight(1000, wait=False)
    pattern.run_until_done()
    outcome.line_error_mm = math.dist(sim.world.pose()[:2], (1000, 0))


def _run_turn_trial(sim, pattern, outcome):
    if sim.onboard.gyro:
        sim.world.track_mm *= 1.1
        sim.robot.turn(360, wait=False)
        pattern.run_until_done()
        outcome.turn_error_deg = abs(math.degrees(sim.world.heading_rad) - 360)


def run_blocking_trials(name, block_ms, sleep_ms, periodic, seed=0, **sections):
    outcome = Outcome()
    with start_simulation(name, **sections) as sim:
        outcome.counts_by_pio = sim.robot.status()["encoders"] == "pio"
        pattern = BlockingPattern(sim, block_ms, sleep_ms, periodic, seed)
        for trial in (
            _run_line_trial,
            _run_speed_trial,
            *map(_make_stop_trial, ("drive(0)", "stop", "timeout")),
            _run_turn_trial,
        ):
            sim.world.set_pose(0, 0, 0)
            sim.robot.set_pose(0, 0, 0)
            try:
                trial(sim, pattern, outcome)
            except trundle.Fault as fault:
                outcome.faults += (str(fault),)
            sim.robot.stop()
            sim.run(1.1)
    return outcome
