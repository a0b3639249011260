"""Pytest fixtures for testing robot programs on the simulator. Installing Trundle enables them."""

from collections.abc import Generator, Iterator
from contextlib import nullcontext
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from trundle.robot import Robot
    from trundle_tools.sim.physics import PhysicsWorld
    from trundle_tools.sim.simulation import Simulation
    from trundle_tools.sim.world import World


_SIMULATION_KEY = pytest.StashKey["Simulation"]()


@pytest.hookimpl(hookwrapper=True)
def pytest_pyfunc_call(pyfuncitem: pytest.Function) -> Generator[None, object, None]:
    """Reapply print timing, as pytest replaces `sys.stdout` between fixtures and the test body."""
    simulation = pyfuncitem.stash.get(_SIMULATION_KEY, None)
    with simulation.simulate_print_timing() if simulation else nullcontext():
        yield


@pytest.fixture
def trundle_board() -> str:
    """A shipped board's name or a board file's path. Override or parametrize this fixture."""
    from trundle_tools.boards import DEFAULT_BOARD

    return DEFAULT_BOARD


@pytest.fixture
def sim(trundle_board: str, request: pytest.FixtureRequest) -> Iterator["Simulation"]:
    """A freshly booted simulation, in which `time.sleep` takes no real time."""
    from trundle_tools.boards import load_board
    from trundle_tools.sim.simulation import Simulation

    config, world = load_board(trundle_board), None
    if "physics" in request.fixturenames:
        from trundle_tools.sim.physics import PhysicsWorld

        world = PhysicsWorld(config)
    with Simulation(config, world=world) as simulation:
        request.node.stash[_SIMULATION_KEY] = simulation
        yield simulation
        del request.node.stash[_SIMULATION_KEY]


@pytest.fixture
def physics(sim: "Simulation") -> "PhysicsWorld":
    """The `PhysicsWorld`. Requesting it makes `sim`, `robot` and `world` use rigid-body physics."""
    from trundle_tools.sim.physics import PhysicsWorld

    if not isinstance(sim.world, PhysicsWorld):
        pytest.fail("`sim` has started without physics: name `physics` in the test's arguments")
    return sim.world


@pytest.fixture
def robot(sim: "Simulation") -> "Robot":
    """The same `robot` as at the board's prompt."""
    return sim.robot


@pytest.fixture
def world(sim: "Simulation") -> "World":
    """The ground truth: `world.pose()`, and each wheel's duty and faults."""
    return sim.world
