"""Extracts each recipe from its page, runs it on the simulator, and checks the true state."""

import math
import re
import socket
import sys
from itertools import pairwise
from types import SimpleNamespace

import pytest

from driving import assert_near, is_powered, sample_each_step
from fake_board import INSTALLED_FILES, FakeBoard, attach_board, invoke_cli
from manual import ROOT, find_code_blocks, find_commands
from trundle import Fault
from trundle_tools.logs.reader import read_log
from trundle_tools.sim.console import create_namespace

PAGE = (ROOT / "docs" / "recipes.md").read_text("utf-8")
RECIPES = dict(re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", PAGE, re.M | re.S))


class RecipeTimeout(BaseException):
    """Ends a recipe that would otherwise loop forever."""


def get_programs(title):
    return [code for _, code in find_code_blocks(RECIPES[title], "python")]


def run_setup_code(sim, title):
    """Execute the simulator setup code that the recipe `title` specifies."""
    exec(re.search(r"put\s`([^`]*)`\sat\sthe\stop", RECIPES[title])[1], create_namespace(sim))


def run_recipe(sim, title):
    exec(get_programs(title)[0], create_namespace(sim))


def test_every_recipe_is_run_here():
    with open(__file__, encoding="utf-8") as file:
        source = file.read()
    assert RECIPES and [title for title in RECIPES if f'"{title}"' not in source] == []


def test_the_robot_starts_one_second_after_button_release(sim, world):
    run_setup_code(sim, "Start from a button")
    samples = sample_each_step(sim, lambda: (world.time_s, is_powered(world)))
    run_recipe(sim, "Start from a button")
    assert next(time_s for time_s, is_on in samples if is_on) == pytest.approx(1.3, abs=0.1)
    assert_near(world.pose(), (300, 0, 0))


def test_without_a_press_the_motors_stay_off(sim, world):
    def check_idle_until_timeout():
        assert not is_powered(world)
        if world.time_s > 3:
            raise RecipeTimeout

    sim.chip.on_step = check_idle_until_timeout
    with pytest.raises(RecipeTimeout):
        run_recipe(sim, "Start from a button")


def test_facing_takes_the_shorter_way(sim, world):
    run_recipe(sim, "Face a heading")
    assert world.pose()[2] == pytest.approx(-90, abs=0.5)
    assert sim.robot.angle() == pytest.approx(270, abs=0.5)


def test_a_pivot_leaves_one_wheel_where_it_is(sim, world):
    left_travel = sample_each_step(sim, lambda: abs(world.left.travel_mm))
    run_recipe(sim, "Pivot on one wheel")
    assert max(left_travel) < 1
    assert world.pose()[2] == pytest.approx(90, abs=0.5)


def test_the_sonar_stops_the_robot_short_of_the_wall(sim, world):
    run_setup_code(sim, "Stop at a sonar reading")
    run_recipe(sim, "Stop at a sonar reading")
    assert 150 < world.range_mm() < 200


@pytest.mark.parametrize(("connected", "travel_mm"), [(True, 2000), (False, 0)])
def test_an_open_floor_is_driven_but_not_with_the_sonar_unplugged(sim, connected, travel_mm):
    sim.onboard.fit_sonar(trigger_pin=20, echo_pin=21).connected = connected
    run_recipe(sim, "Stop at a sonar reading")
    assert sim.world.pose()[0] == pytest.approx(travel_mm, abs=50)


def test_the_display_counts_up_as_the_robot_drives(sim, world, monkeypatch):
    import framebuf

    shown = []

    class Display(framebuf.FrameBuffer):
        """Sends a whole frame, as the real driver does."""

        def __init__(self, width, height, bus):
            self._bus, self._frame = bus, bytearray(width * height // 8)
            super().__init__(self._frame, width, height, framebuf.MONO_VLSB)

        def text(self, text, *position):
            super().text(text, *position)
            self._text = text

        def show(self):
            self._bus.writevto(0x3C, (b"\x40", self._frame))
            shown.append((float(self._text.split()[0]), world.pose()[0]))

    monkeypatch.setitem(sys.modules, "ssd1306", SimpleNamespace(SSD1306_I2C=Display))
    run_recipe(sim, "Update a display while driving")
    assert all(abs(text_mm - true_mm) < 10 for text_mm, true_mm in shown)
    steps = pairwise([0, *(text_mm for text_mm, _ in shown), 500])
    assert max(after - before for before, after in steps) < 25
    assert_near(world.pose(), (500, 0, 0))
    assert sim.robot.status()["gyro"] == "on"


def test_wall_contact_corrects_x_and_heading_and_preserves_y(physics, sim):
    run_setup_code(sim, "Correct the pose at a wall")
    physics.set_pose(40, 0, 8)
    sim.robot.set_pose(0, 123, 0)
    run_recipe(sim, "Correct the pose at a wall")
    (x, y, heading), (true_x, _, true_heading) = sim.robot.pose(), physics.pose()
    assert x == pytest.approx(true_x, abs=2)
    assert heading == pytest.approx(true_heading, abs=1)
    assert y == pytest.approx(123, abs=15)


def test_messages_drive_the_robot_and_a_timeout_stops_it(sim, world):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        free_address = str(probe.getsockname())
    codes = get_programs("Take commands from a socket")
    assert [code.count('("127.0.0.1", 5005)') for code in codes] == [1, 1]
    server, sender = (code.replace('("127.0.0.1", 5005)', free_address) for code in codes)
    malformed = sender.replace("100 30", "full speed ahead")
    scheduled_messages = [(0.1, malformed), *((tenths / 10, sender) for tenths in range(2, 21, 2))]
    motion = {}  # by tenths of a second

    def step_host():
        if scheduled_messages and scheduled_messages[0][0] <= world.time_s:
            exec(scheduled_messages.pop(0)[1], {})
        left, right = world.left.speed_mm_s, world.right.speed_mm_s
        turn_rate = math.degrees((right - left) / world.track_mm)
        motion[int(world.time_s * 10)] = (left + right) / 2, turn_rate
        if world.time_s > 3:
            raise RecipeTimeout

    sim.chip.on_step, names = step_host, create_namespace(sim)
    with pytest.raises(RecipeTimeout):
        exec(server, names)
    names["server"].close()
    assert motion[20] == pytest.approx((100, 30), abs=5)
    assert motion[29] == pytest.approx((0, 0), abs=1)


def test_the_log_persists_after_a_power_cycle_and_is_fetched_and_plotted(sim, tmp_path, monkeypatch):
    run_recipe(sim, "Get the log of a run")
    sim.power_cycle()
    saved = {path.name: path.read_bytes() for path in sim.files.iterdir()}
    attach_board(monkeypatch, FakeBoard(INSTALLED_FILES | saved))
    monkeypatch.chdir(tmp_path)
    recipe = RECIPES["Get the log of a run"]
    for arguments in find_commands(recipe, "a board") + find_commands(recipe, "that log"):
        assert invoke_cli(*arguments) == 0
    *_, x, y = (tmp_path / "run.csv").read_text().splitlines()[-1].split(",")[:5]
    assert math.dist((float(x), float(y)), sim.world.pose()[:2]) < 2
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_that_ends_in_a_fault_has_a_log_too(sim, world):
    world.left.blocked = True
    with pytest.raises(Fault):
        run_recipe(sim, "Get the log of a run")
    assert read_log(sim.files / "run.csv").time_s[-1] > 0.2
