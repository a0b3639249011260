"""One random program. The result of each command is checked against the true pose."""

import asyncio
import cmath
import contextlib
import io
import math
import random
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import trundle
from bench.disturbances import apply_rotation, generate_hand_motion, power_on_while_rotating
from bench.programs.imperfect import simulate_imperfect_robot
from trundle_tools.sim.simulation import Simulation

_STEP_COUNT = 5
_BASE_MM, _BASE_DEG, _TOLERANCE_COUNTS = 3, 1, 3  # tolerance per command: a base plus encoder counts

Pose = tuple[complex, float]  # position in mm, and unwrapped heading in degrees
Step = Callable[[], Pose | None]  # returns the expected pose relative to the step's start


@dataclass
class Outcome:
    seed: int
    robot: str
    failures: list[str] = field(default_factory=list)
    # Per step: heading error within 3 sigma.
    covered: list[bool] = field(default_factory=list)


def _compute_relative_pose(start: Pose, end: Pose) -> Pose:
    return (end[0] - start[0]) * cmath.rect(1, -math.radians(start[1])), end[1] - start[1]


def _compute_arc_end(length_mm: float, angle_deg: float) -> Pose:
    half_rad = math.radians(angle_deg) / 2
    return cmath.rect(length_mm * (math.sin(half_rad) / half_rad if half_rad else 1), half_rad), angle_deg


class Program:
    """The steps are the methods whose names begin with `run_step_`."""

    def __init__(self, sim: Simulation, rng: random.Random, outcome: Outcome) -> None:
        self.sim, self.world, self.rng, self.outcome = sim, sim.world, rng, outcome
        if sim.onboard.gyro and rng.random() < 0.5:
            power_on_while_rotating(sim, generate_hand_motion(rng), rng.uniform(0, 2))
            sim.run(1)
        self.robot = sim.robot
        self.robot.settings(hold=rng.random() < 0.3)
        self.robot.record(5, 10)
        self.track_mm = sim.config["geometry"]["track_mm"]
        self.count_mm = math.pi * self.world.left.diameter_mm / self.world.left.counts_per_turn
        self.run_step_set_pose()

    def get_true_pose(self) -> Pose:
        return complex(self.world.x_mm, self.world.y_mm), math.degrees(self.world.heading_rad)

    def get_estimated_pose(self) -> Pose:
        x, y, heading = self.robot.pose()
        return complex(x, y), heading

    def sample_signed(self, min_magnitude: float, max_magnitude: float) -> float:
        return self.rng.choice((-1, 1)) * self.rng.uniform(min_magnitude, max_magnitude)

    def sample_speed(self) -> float:
        return float(self.robot.settings()["speed"] * self.rng.uniform(0.4, 1))

    def sample_point(self) -> tuple[complex, complex]:
        """Return a random nearby point, in the robot's frame and in the odometry frame."""
        offset, (position, heading) = (
            complex(self.sample_signed(30, 200), self.sample_signed(0, 150)),
            self.get_estimated_pose(),
        )
        return offset, position + offset * cmath.rect(1, math.radians(heading))

    def run_step_straight(self) -> Pose:
        self.robot.straight(mm := self.sample_signed(1, 300), self.sample_speed(), until=self.robot.bumped)
        return mm, 0

    def run_step_turn(self) -> Pose:
        self.robot.turn(degrees := self.sample_signed(1, 180))
        return 0, degrees

    def run_step_arc(self) -> Pose:
        radius, degrees, sign = self.rng.uniform(20, 200), self.sample_signed(5, 90), self.sample_signed(1, 1)
        self.robot.arc(radius, degrees, reverse=sign < 0)
        return _compute_arc_end(sign * radius * math.radians(abs(degrees)), degrees)

    def run_step_wheels(self) -> Pose:
        left, right, seconds = (
            self.sample_speed(),
            self.sample_signed(0, self.sample_speed()),
            self.rng.uniform(0.1, 0.8),
        )
        if self.rng.random() < 0.5:
            self.robot.wheels(left, right, seconds)
        else:
            self.robot.run([(left, right, seconds / 2)] * 2)
        turn_deg = math.degrees((right - left) * seconds / self.track_mm)
        return _compute_arc_end((left + right) * seconds / 2, turn_deg)

    def run_step_queue_while_blocking(self) -> Pose:
        first_mm, degrees, last_mm = self.sample_signed(10, 150), self.sample_signed(5, 90), self.sample_signed(10, 150)
        self.robot.straight(first_mm, wait=False)
        self.robot.turn(degrees, wait=False)
        self.robot.straight(last_mm, wait=False)
        while not self.robot.done():
            self.sim.hold(self.rng.uniform(0.001, 0.025))
            time.sleep(self.rng.uniform(0.02, 0.06))
        self.robot.wait()
        return first_mm + cmath.rect(last_mm, math.radians(degrees)), degrees

    def run_step_idle(self) -> Pose:
        self.robot.straight(mm := self.sample_signed(10, 150), wait=False)
        asyncio.run(self.robot.idle())
        return mm, 0

    def run_step_goto(self) -> Pose:
        (offset, goal), degrees = self.sample_point(), self.sample_signed(0, 150)
        style, reverse = self.rng.choice(("turns", "arcs")), offset.real < 0
        self.robot.goto(goal.real, goal.imag, self.get_estimated_pose()[1] + degrees, style, reverse)
        return offset, degrees

    def run_step_follow(self) -> Pose:
        (_, first), (offset, last), before = self.sample_point(), self.sample_point(), self.get_estimated_pose()[1]
        self.robot.follow([(first.real, first.imag), (last.real, last.imag)])
        return offset, self.get_estimated_pose()[1] - before

    def run_step_until(self) -> Pose:
        start_mm, target_mm = self.robot.distance(), self.rng.uniform(10, 150)
        self.robot.straight(900, until=lambda: self.robot.distance() > start_mm + target_mm)
        return self.robot.distance() - start_mm, 0

    def run_step_drive(self) -> None:
        speed, turn_rate = self.sample_signed(0, self.sample_speed()), self.sample_signed(0, 60)
        for _ in range(self.rng.randint(1, 10)):
            self.robot.drive(speed, turn_rate, timeout=0.2)
            time.sleep(0.1)
        if self.rng.random() < 0.5:
            self.robot.drive(0, timeout=0.2)
        else:
            self.robot.stop()
        self.robot.wait()

    def run_step_push(self) -> None:
        self.robot.push(self.sample_signed(30, 100), self.rng.uniform(0.2, 0.6), 0.9)

    def run_step_settings(self) -> Pose:
        baseline_mm_s2 = self.robot.settings()["accel"]
        self.robot.settings(accel=max(100, baseline_mm_s2 * self.rng.uniform(0.3, 1)))
        return 0, 0

    def run_step_set_pose(self) -> None:
        self.robot.set_pose(self.sample_signed(0, 900), self.sample_signed(0, 900), self.sample_signed(0, 180))
        self.frame_deg = self.get_true_pose()[1] - self.get_estimated_pose()[1]

    def run_step_aim_by_hand(self) -> None:
        """Lift, rotate and put down the robot. The next step tests that the heading persists."""
        degrees, seconds = self.sample_signed(1, 1) * 90 ** self.rng.random(), self.rng.uniform(0.5, 2)
        hand_motion = generate_hand_motion(self.rng)

        def compute_angle_deg(time_s: float) -> float:
            return float(degrees * (1 - math.cos(math.pi * time_s / seconds)) / 2 + hand_motion(time_s))

        with apply_rotation(self.sim, compute_angle_deg):
            self.sim.run(seconds)
        self.sim.run(1)

    def execute_steps(self) -> None:
        names = [name for name in dir(self) if name.startswith("run_step_")]
        for name in self.rng.choices(names, k=_STEP_COUNT):
            try:
                self.check_step(name, getattr(self, name))
            except trundle.Fault as fault:
                self.outcome.failures.append(f"{name}: {fault}")
                return
            if self.rng.random() < 0.4:
                self.check_standstill(name)

    def check_step(self, name: str, step: Step) -> None:
        true_before, estimated_before = self.get_true_pose(), self.get_estimated_pose()
        travel_mm, max_rotation_deg, chip = [0.0], [0.0], self.sim.chip
        last = [true_before[0]]

        def record_travel() -> None:
            position, heading = self.get_true_pose()
            travel_mm[0], last[0] = travel_mm[0] + abs(position - last[0]), position
            max_rotation_deg[0] = max(max_rotation_deg[0], abs(heading - true_before[1]))

        chip.on_step = record_travel
        expected = step()
        chip.on_step = None
        moved, gyro = _compute_relative_pose(true_before, self.get_true_pose()), self.sim.onboard.gyro
        tolerance_deg = _BASE_DEG + math.degrees(_TOLERANCE_COUNTS * self.count_mm / self.track_mm)
        tolerance_deg += abs(gyro.scale_error) * max_rotation_deg[0] if gyro else 0
        tolerance_mm = _BASE_MM + _TOLERANCE_COUNTS * self.count_mm + math.radians(tolerance_deg) * travel_mm[0]
        is_observable = name != "run_step_set_pose" and (gyro or name != "run_step_aim_by_hand")
        estimated = _compute_relative_pose(estimated_before, self.get_estimated_pose()) if is_observable else None
        for source, pose in (("the command", expected), ("pose()", estimated)):
            if pose:
                mm, degrees = abs(moved[0] - pose[0]), abs(math.remainder(moved[1] - pose[1], 360))
                if mm > tolerance_mm or degrees > tolerance_deg:
                    self.outcome.failures.append(f"{name}: {mm:.1f} mm, {degrees:.2f}° from {source}")
        status = self.robot.status()
        if self.robot.bumped():
            self.outcome.failures.append(f"{name}: a false bump")
        if status["last_fault"] or status["gyro"] not in ("on", None):
            self.outcome.failures.append(f"{name}: {status['last_fault']}, gyro {status['gyro']}")
        if any("did not follow" in warning for warning in status["fallbacks"]):
            self.outcome.failures.append(f"{name}: a false warning that the gyro did not follow")
        if gyro and name != "run_step_set_pose":
            error_deg = self.get_true_pose()[1] - self.get_estimated_pose()[1] - self.frame_deg
            covered = abs(math.remainder(error_deg, 360)) <= 3 * self.robot.uncertainty()[2]
            self.outcome.covered.append(covered)

    def check_standstill(self, name: str) -> None:
        wheels = self.world.left, self.world.right
        before_mm = [wheel.travel_mm for wheel in wheels]
        self.sim.run(self.rng.uniform(0.3, 1.5))
        creep_mm = max(abs(wheel.travel_mm - mm) for wheel, mm in zip(wheels, before_mm, strict=True))
        if creep_mm > max(0.5, 2 * self.count_mm):
            self.outcome.failures.append(f"{name}: a wheel moved {creep_mm:.1f} mm at standstill afterwards")


def run_program(seed: int) -> Outcome:
    rng = random.Random(seed)
    with contextlib.redirect_stdout(io.StringIO()), simulate_imperfect_robot(rng) as (sim, description):
        outcome = Outcome(seed, description)
        Program(sim, rng, outcome).execute_steps()
    return outcome
