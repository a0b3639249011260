"""Helpers shared by the simulator tests."""

import math
import subprocess
from contextlib import contextmanager
from itertools import pairwise

from typer.testing import CliRunner

from terminal_user import TRUNDLE
from trundle_tools.boards import load_board
from trundle_tools.cli.main import app
from trundle_tools.sim.simulation import Simulation


def make_board_config(name="xrp-beta", **sections):
    """Return a shipped board's configuration, with the values in `sections` overridden."""
    config = load_board(name)
    for section, values in sections.items():
        config[section].update(values)
    return config


@contextmanager
def start_simulation(name="xrp-beta", version=(1, 26), **sections):
    with Simulation(make_board_config(name, **sections), version) as sim:
        yield sim


def sample_each_step(sim, read):
    """Return a list to which `read()` is appended at each simulation step."""
    samples = []
    sim.chip.on_step = lambda: samples.append(read())
    return samples


def is_powered(world):
    return bool(world.left.duty or world.right.duty)


def get_true_angle(world):
    return math.degrees(world.heading_rad)


def measure_power_off_s(sim, duration_s=3):
    """Run for `duration_s`, and return the seconds until the motors last switched off."""
    start_s = sim.world.time_s
    samples = sample_each_step(sim, lambda: (sim.world.time_s, is_powered(sim.world)))
    sim.run(duration_s)
    return max([time_s for time_s, powered in samples if powered], default=start_s) + 0.005 - start_s


def compute_arc_end(pose, radius, angle, reverse=False):
    """Return an arc's expected end pose, by rotating `pose` about the arc's centre."""
    x, y, heading = pose
    signed_radius = math.copysign(radius, -angle if reverse else angle)
    before, after = math.radians(heading), math.radians(heading + angle)
    return (
        x + signed_radius * (math.sin(after) - math.sin(before)),
        y - signed_radius * (math.cos(after) - math.cos(before)),
        heading + angle,
    )


def compute_pose_error(pose, goal):
    """Return the distance (mm) and the heading difference (degrees) between two poses."""
    return math.dist(pose[:2], goal[:2]), abs((pose[2] - goal[2] + 180) % 360 - 180)


def assert_near(pose, goal, mm=2, degrees=0.5):
    distance, angle = compute_pose_error(pose, goal)
    assert distance <= mm and angle <= degrees, f"{pose} is not {goal}"


def count_reversals(speeds):
    signs = [speed > 0 for speed in speeds if speed]
    return sum(a != b for a, b in pairwise(signs))


def count_oscillations(values, threshold):
    """Count the direction changes in `values` that exceed `threshold`."""
    count, sign, extreme = 0, 0, values[0]
    for value in values:
        if sign * (value - extreme) > 0:
            extreme = value
        elif abs(value - extreme) > threshold:
            count, sign, extreme = count + bool(sign), math.copysign(1, value - extreme), value
    return count


def replay_log(path):
    """Return the end pose that `trundle replay` prints for the log at `path`."""
    tokens = CliRunner().invoke(app, ["replay", str(path)]).stdout.replace(",", "").split()
    return [float(tokens[tokens.index(name) + 1]) for name in ("x", "y", "heading")]


def run_trundle(*arguments, **options):
    return subprocess.run([*TRUNDLE, *arguments], capture_output=True, text=True, timeout=120, **options)
