"""Module loading and unloading, and out-of-memory handling."""

import asyncio
import builtins
import gc
import importlib
import shutil
import sys

import pytest

import trundle
from driving import is_powered, start_simulation
from trundle_tools.boards import load_board
from trundle_tools.sim.simulation import Simulation


def get_loaded_modules():
    return {name for name in sys.modules if name.startswith("trundle.")}


@pytest.fixture(autouse=True)
def unloaded_optional_modules(monkeypatch):
    """Unloads modules imported by other test files, which `ScopedImports` would keep."""
    for name in sorted(get_loaded_modules(), reverse=True):
        if name.startswith(("trundle.measure", "trundle.sensors", "trundle.link.ros")):
            package, _, module = name.rpartition(".")
            monkeypatch.delattr(sys.modules[package], module, raising=False)
            monkeypatch.delitem(sys.modules, name)


@pytest.fixture
def imports_under_power(sim, monkeypatch):
    """Records each firmware import, even of a loaded module, made while powered or moving."""
    imported_names, real_import = [], builtins.__import__

    def record_import(name, module_globals=None, *arguments):
        is_moving = is_powered(sim.world) or sim.world.left.speed_mm_s
        if is_moving and (module_globals or {}).get("__name__", "").partition(".")[0] == "trundle":
            imported_names.append(name)
        return real_import(name, module_globals, *arguments)

    monkeypatch.setattr(builtins, "__import__", record_import)
    return imported_names


class ToolAborted(Exception):
    pass


def raise_aborted(_question):
    raise ToolAborted


class AbortingUart:
    def any(self):
        raise ToolAborted


CALLS = {
    "status": lambda robot: robot.status(),
    "uncertainty": lambda robot: robot.uncertainty(),
    "record": lambda robot: (robot.record(1), robot.dump()),
    "help": lambda robot: robot.help(),
    "velocity": lambda robot: (robot.velocity(), robot.bumped(), robot.battery()),
    "settings": lambda robot: (robot.settings(gyro=False), robot.settings(100, 300, True, True)),
    "queue": lambda robot: robot.straight(50, until=lambda: False),
    "drive": lambda robot: (robot.drive(50), robot.wheels(20.5, 30), robot.push(50, 0.2)),
    "goto": lambda robot: (robot.goto(300, 50), robot.goto(400, 0, 0, "arcs")),
    "follow": lambda robot: (robot.follow([(300, 0), (350, 50)]), robot.run([(9, 9, 0.1)])),
    "idle": lambda robot: asyncio.run(robot.idle()),
}
TOOLS = {"check": lambda robot: robot.check(), "tune": lambda robot: robot.tune()}
FAILING_TOOLS = {
    "check": lambda robot: robot.check(raise_aborted),
    "calibrate": lambda robot: robot.calibrate(ask=raise_aborted),
    "serve": lambda robot: robot.serve(AbortingUart()),
}


def start_move(sim):
    sim.robot.straight(200, wait=False)
    sim.run(0.5)


@pytest.mark.parametrize("name", [*CALLS, *TOOLS])
def test_no_call_imports_while_the_robot_moves_or_leaves_a_module(sim, imports_under_power, name):
    start_move(sim)
    modules_before = get_loaded_modules()
    (CALLS | TOOLS)[name](sim.robot)
    assert imports_under_power == [] and get_loaded_modules() == modules_before


def test_a_fault_imports_nothing_while_the_robot_moves(sim, imports_under_power):
    start_move(sim)
    sim.onboard.gyro.connected, sim.world.left.blocked = False, True
    with pytest.raises(trundle.Fault, match="stall"):
        sim.robot.wait()
    assert imports_under_power == [] and sim.robot.status()["fallbacks"]


@pytest.mark.parametrize("name", FAILING_TOOLS)
def test_a_tool_is_unloaded_after_an_error(sim, imports_under_power, name):
    start_move(sim)
    modules_before = get_loaded_modules()
    with pytest.raises(ToolAborted):
        FAILING_TOOLS[name](sim.robot)
    assert imports_under_power == [] and get_loaded_modules() == modules_before and not hasattr(trundle, "measure")


def test_startup_unloads_the_boot_and_measure_modules(pytestconfig):
    release = pytestconfig.rootpath / "host_tests" / "release" / "a46d287"
    with Simulation(load_board(release / "robot.toml")) as sim:
        shutil.copy(release / "calibration.json", sim.files)
        sim.soft_reset()
        assert sim.robot.status()["calibrated"]
        assert not [name for name in get_loaded_modules() if name.startswith(("trundle.boot", "trundle.measure"))]


def test_motion_during_startup_is_excluded_from_the_pose(sim):
    sim.chip.on_step = lambda: sim.world.left.add_travel(1) if sim.world.time_s < 0.15 else None
    sim.soft_reset()
    robot = sim.robot
    assert sim.world.left.travel_mm > 20
    assert (*robot.pose(), robot.distance(), *robot.status()["counts"]) == (0,) * 6


def test_a_start_that_is_interrupted_at_its_end_leaves_no_loop_running(monkeypatch):
    with start_simulation(control={"hold": True}) as sim:
        sim.soft_reset(run_main=False)
        boot = importlib.import_module("trundle.boot")
        unload_module = boot.unload_module

        def unload_then_interrupt(name):
            unload_module(name)
            raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(boot, "unload_module", unload_then_interrupt)
            trundle.start()
        sim.world.left.add_travel(10)
        sim.run(0.1)
        assert not is_powered(sim.world)
        assert trundle.start().status()["state"] == "holding"


def test_a_robot_without_sensors_never_loads_their_code(monkeypatch):
    imported_names, real_import = [], builtins.__import__
    monkeypatch.setattr(
        builtins, "__import__", lambda *arguments: imported_names.append(arguments[0]) or real_import(*arguments)
    )
    with start_simulation("pico-l298n") as sim:
        sim.robot.arc(100, 10)
    assert "trundle.robot" in imported_names and not [name for name in imported_names if "sensors" in name]


def test_the_prompt_collects_garbage_only_at_standstill_without_an_overrun(sim, robot, monkeypatch):
    collections = []
    monkeypatch.setattr(gc, "collect", lambda: collections.append(sim.hold(0.02)))
    for before_prompt in (lambda: start_move(sim), robot.stop):
        before_prompt()
        sim.write_console(b">>> ")
    assert not collections
    robot.wait()
    sim.write_console(b">>> ")
    sim.run(0.02)
    assert len(collections) == 1 and robot.status()["overruns"] == 0
    sim.hold(0.02)
    sim.run(0.02)
    assert robot.status()["overruns"] == 3


def raise_memory_error(*_):
    raise MemoryError


@pytest.mark.parametrize("name", ["queue", "goto", "follow"])
def test_memory_error_stops_the_motors_and_gives_advice(sim, name, monkeypatch):
    start_move(sim)
    monkeypatch.setattr(sim.robot._drivetrain.loop.profile, "prepare_move", raise_memory_error)
    with pytest.raises(MemoryError, match=r"motors are off.*Reset the board"):
        CALLS[name](sim.robot)
    assert not is_powered(sim.world) and sim.robot.done()


def test_memory_error_in_pose_stops_the_motors(sim, monkeypatch):
    start_move(sim)
    monkeypatch.setattr(sim.robot._drivetrain.loop.odometry, "get_pose", raise_memory_error)
    with pytest.raises(MemoryError, match=r"motors are off.*Reset the board"):
        sim.robot.pose()
    assert not is_powered(sim.world) and sim.robot.done()


@pytest.mark.parametrize("name", TOOLS)
def test_memory_error_while_importing_a_tool_stops_the_motors(sim, name, monkeypatch):
    start_move(sim)
    modules_before, real_import = get_loaded_modules(), builtins.__import__
    monkeypatch.setattr(
        builtins,
        "__import__",
        lambda *arguments: (raise_memory_error if arguments[0].endswith(".groups") else real_import)(*arguments),
    )
    with pytest.raises(MemoryError, match=r"motors are off.*Reset the board"):
        TOOLS[name](sim.robot)
    assert not is_powered(sim.world) and get_loaded_modules() == modules_before
