"""Each shipped board is recognised under the machine names that its vendor's build reports."""

import os
import platform
import sys

import pytest

from driving import assert_near
from fake_board import FakeBoard, attach_board, encode_mpy_code, invoke_cli, limit_firmware_modules
from trundle_tools.boards import list_shipped_boards, load_board
from trundle_tools.sim.machine_names import get_machine_names
from trundle_tools.sim.simulation import Simulation

ARCHITECTURE_CODES = {"rp2040": 4, "rp2350b": 7, "esp32": 10}


@pytest.mark.parametrize("name", list_shipped_boards())
def test_each_board_drives_an_arc_and_a_soft_reset_stops_the_motors(name):
    with Simulation(load_board(name)) as sim:
        sim.robot.arc(200, 90)
        assert_near(sim.world.pose(), (200, 200, 90))
        sim.robot.drive(100)
        sim.run(0.3)
        assert sim.world.left.duty and sim.world.right.duty
        sim.soft_reset(run_main=False)
        sim.run(0.01)
        assert (sim.world.left.duty, sim.world.right.duty) == (0, 0)


@pytest.mark.parametrize("name", list_shipped_boards())
def test_each_board_is_recognised_when_flashed(name, monkeypatch, capsys):
    config = load_board(name)
    machine = get_machine_names(config).uname
    limit_firmware_modules(monkeypatch)
    attach_board(monkeypatch, FakeBoard(machine=machine, mpy=encode_mpy_code(ARCHITECTURE_CODES[config["chip"]])))
    assert invoke_cli("flash", "--board", name) == 0
    assert f"Found {machine}," in capsys.readouterr().out


def test_a_pololu_build_names_its_chip_only_in_uname():
    host_machine = platform.machine()
    with Simulation(load_board("pololu-3pi-2040")):
        assert sys.implementation._machine == "Pololu 3pi+ 2040 Robot"
        assert os.uname().machine == "Pololu 3pi+ 2040 Robot with RP2040"
        assert platform.machine() == host_machine
