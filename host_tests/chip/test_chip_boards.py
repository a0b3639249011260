"""Every RP2040 board file, under its vendor's machine names, on each supported MicroPython."""

import contextlib

import pytest
from test_chip_device import UsbTestbed

from driving import assert_near
from emulator.image import NO_IMAGE, VERSIONS, find_stock_image
from emulator.installed import evaluate_expression, execute_statement
from emulator.pico import PROMPT
from trundle_tools.boards import list_shipped_boards, load_board
from trundle_tools.device.bundle import build_bundle
from trundle_tools.sim.machine_names import get_machine_names

pytestmark = pytest.mark.chip
RP2040_BOARDS = [name for name in list_shipped_boards() if load_board(name)["chip"] == "rp2040"]
BOARDS_WITH_RADIO = ("inventor-2040-w", "nanoxrp", "xrp-beta")


@pytest.mark.parametrize("name", RP2040_BOARDS)
@pytest.mark.parametrize("version", VERSIONS)
def test_each_board_is_flashed_and_drives_an_arc(name, version, record_property):
    """The modules are on the board already, since copying them takes minutes to emulate."""
    build = "pico_w" if name in BOARDS_WITH_RADIO else "pico"
    image = find_stock_image(build, version) or pytest.skip(NO_IMAGE)
    config = load_board(name)
    names = get_machine_names(config)
    modules = {path: data for path, data in build_bundle(config).items() if path.startswith("lib/")}
    with contextlib.closing(UsbTestbed(image, modules, config, names)) as testbed:
        pico, rig = testbed.pico, testbed.rig
        assert evaluate_expression(pico, "__import__('sys').implementation._machine") == names.banner
        status, output = testbed.flash_board(name)
        assert status == 0 and f"Found {names.uname}, MicroPython {version}." in output, output
        rig.throttle_decoders()
        pico.output.clear()
        execute_statement(pico, "import trundle; robot = trundle.start()")
        assert pico.type_line("robot.arc(200, 90)", 20) == ""
        record_property("pose", rig.world.pose())
        assert_near(rig.world.pose(), (200, 200, 90), 2, 0.5)

        execute_statement(pico, "robot.drive(100)")
        pico.run_until(rig.is_powered)
        pico.send_bytes(b"\x01\x04")  # a soft reset in the raw REPL runs only boot.py
        pico.read_until(b"soft reboot\r\nraw REPL")
        pico.send_bytes(b"\x02")
        pico.read_until(PROMPT)
        assert not rig.is_powered() and not pico.watchdog_resets
