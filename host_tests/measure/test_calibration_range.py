"""`calibrate()` with track widths far from the board file's, and with inconsistent answers."""

import cmath
import contextlib
import importlib
import math
import random

import pytest

from driving import start_simulation
from emulator.installed import read_raw_sources
from emulator.pico import Pico

TRACK_MM, DIAMETER_MM = 170, 60


@contextlib.contextmanager
def simulate_nominal_robot(count_mm=0.3):
    """Yield a simulation whose board file has the nominal `TRACK_MM` and `DIAMETER_MM`."""
    counts = {"counts_per_motor_turn": math.pi * DIAMETER_MM / count_mm, "gear_ratio": 1}
    with start_simulation(geometry={"track_mm": TRACK_MM, **counts}) as sim:
        yield sim


class FakeRobotAndUser:
    """Fakes the drivetrain's moves and the user, so that a sweep needs no simulated driving.

    With `noise` 1, each wheel ends each move up to half a count from its target, the initial
    heading and each corner have an error of 0.3 degrees RMS, and each reading has an error of 1.5
    mm RMS.
    """

    def __init__(self, sim, track_mm, diameter_ratios=(1, 1), noise=0, seed=0):
        self.drivetrain, self.track_mm, self.diameter_ratios = sim.robot._drivetrain, track_mm, diameter_ratios
        self.drivetrain.run_moves = self.run_moves
        self.noise, self.rng, self.run_count = noise, random.Random(seed), 0

    def run_moves(self, moves, _wait):
        geometry, travel = self.drivetrain.config["geometry"], []
        for side, name in enumerate(("left", "right")):
            shortfall_mm = self.rng.uniform(-1, 1) * self.drivetrain.count_mm[side] * bool(self.noise)
            diameter_ratio = self.diameter_ratios[side] * DIAMETER_MM / geometry[f"{name}_diameter_mm"]
            travel.append((moves[0][side] - shortfall_mm / 2 + self.shortfalls_mm[side] / 2) * diameter_ratio)
            self.shortfalls_mm[side] = shortfall_mm
        turn = (travel[1] - travel[0]) / self.track_mm
        chord = (cmath.exp(1j * turn) - 1) / (1j * turn) if abs(turn) > 1e-9 else 1
        self.position += sum(travel) / 2 * chord * cmath.exp(1j * self.heading)
        self.heading += turn + (moves[0][0] * moves[0][1] < 0) * self.draw_heading_error()

    def draw_heading_error(self):
        return math.radians(self.rng.gauss(0, 0.3 * self.noise))

    def answer_prompt(self, question):
        if "Press Enter" in question:
            self.position, self.heading, self.run_count = 0j, self.draw_heading_error(), self.run_count + 1
            self.shortfalls_mm = [self.rng.uniform(-1, 1) * mm * bool(self.noise) for mm in self.get_count_mm()]
            return ""
        reading = self.position.real if "ahead" in question else self.position.imag
        return f"{reading + self.rng.gauss(0, 1.5 * self.noise):.0f}"

    def get_count_mm(self):
        return self.drivetrain.count_mm

    def compute_errors(self):
        """Return the relative errors of the track width, mean diameter and diameter ratio."""
        geometry = self.drivetrain.config["geometry"]
        left, right = (
            geometry[f"{side}_diameter_mm"] / DIAMETER_MM / diameter_ratio
            for side, diameter_ratio in zip(("left", "right"), self.diameter_ratios, strict=True)
        )
        return geometry["track_mm"] / self.track_mm - 1, (left + right) / 2 - 1, right / left - 1


def run_calibration(sim, track_mm, side=1000, **conditions):
    fake = FakeRobotAndUser(sim, track_mm, **conditions)
    sim.robot.calibrate(side=side, save=False, ask=fake.answer_prompt)
    return fake


def sweep_track_widths(count_mm, robot_count):
    """Yield each robot's errors, over the accepted track widths, with diameter errors up to 3%."""
    rng = random.Random(1)
    with simulate_nominal_robot(count_mm) as sim:
        config = sim.robot._drivetrain.config
        for i in range(robot_count):
            track_mm = TRACK_MM * (0.7 + 1.5 * i / (robot_count - 1))
            diameter_ratios = [rng.uniform(0.97, 1.03) for _ in range(2)]
            yield run_calibration(sim, track_mm, diameter_ratios=diameter_ratios, noise=1, seed=i).compute_errors()
            importlib.import_module("trundle.motion.configure").configure_drivetrain(sim.robot._drivetrain, config)


@pytest.mark.parametrize("robot_count", [16, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("count_mm", "bounds_percent"), [(0.3, (1.2, 0.5, 0.3)), (5.7, (1.5, 0.8, 0.5))])
def test_errors_are_bounded_over_the_track_range_with_unequal_wheels_and_noise(count_mm, bounds_percent, robot_count):
    for errors in sweep_track_widths(count_mm, robot_count):
        assert all(abs(error) * 100 < bound for error, bound in zip(errors, bounds_percent, strict=True)), errors


@pytest.mark.slow
@pytest.mark.parametrize(
    ("track_ratio", "count_mm", "tolerance"),
    [(1.5, 0.3, 0.003)]
    + [
        pytest.param(*case, marks=pytest.mark.slow)
        for case in ((1.2, 0.3, 0.003), (2, 0.3, 0.003), (0.7, 6, 0.03), (2.2, 6, 0.03))
    ],
)
def test_a_simulated_skid_steer_saves_its_effective_track(track_ratio, count_mm, tolerance):
    with simulate_nominal_robot(count_mm) as sim:
        world = sim.world
        world.track_mm *= track_ratio

        def answer_prompt(question):
            if "Press Enter" in question:
                return world.set_pose(0, 0, 0) or ""
            return f"{world.x_mm if 'ahead' in question else world.y_mm:.0f}"

        sim.robot.calibrate(side=500, ask=answer_prompt)
        sim.power_cycle()
        assert sim.robot._drivetrain.track_mm == pytest.approx(TRACK_MM * track_ratio, rel=tolerance)


@pytest.mark.parametrize("track_ratio", [0.375, 0.45, 0.49, 0.495, 0.5, 0.505, 0.51, 0.6, 2.5, 3, 5])
def test_an_out_of_range_track_is_rejected_even_if_its_squares_close(track_ratio):
    with simulate_nominal_robot() as sim:
        with pytest.raises(ValueError, match="nothing was saved"):
            sim.robot.calibrate(ask=FakeRobotAndUser(sim, TRACK_MM * track_ratio).answer_prompt)
        assert not (sim.files / "calibration.json").exists()
        assert sim.robot._drivetrain.track_mm == TRACK_MM


@pytest.mark.parametrize("track_ratio", [2.2 / 3, 1.1, 0.825, 2.15])
def test_recalibration_finds_a_changed_track_even_if_its_squares_close(track_ratio):
    with simulate_nominal_robot() as sim:
        run_calibration(sim, TRACK_MM * 2.2)
        assert abs(run_calibration(sim, TRACK_MM * track_ratio).compute_errors()[0]) < 0.002


@pytest.mark.parametrize(("track_ratio", "run_count"), [(0.82, 3), (1, 3), (1.2, 3), (0.7, 4), (1.5, 4)])
def test_only_a_large_track_change_needs_a_fourth_run(track_ratio, run_count):
    with simulate_nominal_robot() as sim:
        assert run_calibration(sim, TRACK_MM * track_ratio).run_count == run_count


def calibrate_with_ends(sim, *ends):
    FakeRobotAndUser(sim, TRACK_MM).answer_prompt("Press Enter")
    answers = iter([text for x, y in ends for text in ("", str(x), str(y))])
    sim.robot.calibrate(ask=lambda _question: next(answers))
    return sim.robot._drivetrain.config["geometry"]


def test_fixed_answers_for_a_line_and_two_exact_squares_are_accepted():
    # Corners of 90 / 1.03 degrees end a 1 m square 87 mm behind its start, and 100 mm inside.
    with simulate_nominal_robot() as sim:
        geometry = calibrate_with_ends(sim, (1000, 0), (-87, -100), (-87, 100))
    assert geometry["track_mm"] == pytest.approx(TRACK_MM * 1.03, abs=0.1)
    assert geometry["right_diameter_mm"] == pytest.approx(DIAMETER_MM, abs=0.01)


@pytest.mark.parametrize(
    "ends",
    [
        [(1000, 0), (-85, 97), (-85, 97)],  # a missing minus sign
        [(1000, 0), (-85, -97), (-850, 97)],  # an extra digit
        [(1000, 0), (-200, -200), (200, -200)],  # curved squares after a straight line
        [(1000, 0), (9e4, 9e4), (-9e4, 0)],
    ],
)
def test_answers_that_fit_no_geometry_are_rejected(ends):
    with simulate_nominal_robot() as sim:
        with pytest.raises(ValueError, match="no wheels and track explain"):
            calibrate_with_ends(sim, *ends)
        assert not (sim.files / "calibration.json").exists()


CHIP_SOURCE = """
import math
from trundle.measure.geometry_fit import fit_geometry
from trundle.measure.runs import Run, predict_end

def fit_track(track):
    spin = 170 / 240
    routes = [[(5.3, 5.3)]] + [[(5.3, 5.3), (-sign * spin, sign * spin)] * 4 for sign in (-1, 1)]
    runs = [Run(legs, [predict_end(legs, (60.3, 59.9, track))], 1000, 0.002) for legs in routes]
    return [lengths for _, lengths in fit_geometry(runs, 170, 114, 390)][0]
"""


@pytest.mark.chip
def test_the_fit_converges_in_single_precision_on_the_emulated_chip(pico_image):
    pico = Pico(pico_image, read_raw_sources() | {"trial.py": CHIP_SOURCE.encode()})
    pico.wait_for_prompt()
    assert pico.type_line("import trial; 1 + 1e-8 == 1", timeout_s=20) == "True"
    for track_mm in (119, 374):
        fitted = eval(pico.type_line(f"trial.fit_track({track_mm})", timeout_s=20))
        assert fitted == pytest.approx((60.3, 59.9, track_mm), rel=1e-4)
