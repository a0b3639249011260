"""The link over Wi-Fi, with the real radio driver on the emulated Pico W, and the real command."""

import contextlib
import os
import socket
import stat

import pytest
from test_chip_device import CONFIG, UsbTestbed

import terminal_user
from driving import assert_near
from emulator.installed import evaluate_expression
from emulator.pico import Pico
from emulator.radio import NETWORK, attach_radio
from emulator.wifi_terminal import build_wifi_files
from trundle.link.wifi_protocol import PORT
from trundle_tools.device.bundle import build_bundle
from trundle_tools.logs.reader import read_log
from viewer import Tab, run_view

pytestmark = pytest.mark.chip
PASSWORD = "correct horse"
# The command's timeouts are in real time, and the emulated chip is much slower.
LONG_TIMEOUT_TRUNDLE = (
    *terminal_user.TRUNDLE[:-1],
    "from trundle_tools.device import link; from trundle_tools.wifi import protocol_wifi as wifi;"
    "link._ATTEMPT_TIMEOUT_S = link._BOOT_TIMEOUT_S = link._REPLY_TIMEOUT_S = 300;"
    "wifi.RECEIVE_TIMEOUT_S = wifi.CONNECT_TIMEOUT_S = 300;"
    "wifi.RESPONSIVE_S = 300;"
    "wifi.KEEPALIVE_INTERVAL_S = 0.2; import trundle_tools.view.session as session; session.HEARTBEAT_INTERVAL_S = 0.2;"
    + terminal_user.TRUNDLE[-1],
)


@pytest.fixture(scope="module")
def testbed(pico_w_image, tmp_path_factory):
    """Configured over USB, then used only over Wi-Fi. Shared, since starting the radio is slow."""
    home = tmp_path_factory.mktemp("config")
    with (
        pytest.MonkeyPatch.context() as patch,
        contextlib.closing(UsbTestbed(pico_w_image, build_bundle(CONFIG))) as testbed,
        contextlib.closing(attach_radio(testbed.pico.rp2040)) as lan,
    ):
        patch.setenv("XDG_CONFIG_HOME", str(home))
        patch.setattr(terminal_user, "TRUNDLE", LONG_TIMEOUT_TRUNDLE)
        with testbed.open_terminal("wifi", NETWORK) as terminal:
            terminal.expect_text("will not show): ")
            terminal.press_keys(PASSWORD + "\n")
            assert terminal.wait_for_exit() == 0, terminal.read_screen()
            testbed.setup_output = terminal.read_screen()
        testbed.lan, testbed.home, testbed.tcp_port = lan, home, lan.forward_port(PORT)
        testbed.port = ("--port", f"wifi://127.0.0.1:{testbed.tcp_port}")
        yield testbed


def test_setup_prints_a_port_and_exposes_no_credentials(testbed):
    assert "--port wifi://" in testbed.setup_output and PASSWORD not in testbed.setup_output
    (key,) = (path for path in testbed.home.rglob("*") if path.is_file())
    assert stat.S_IMODE(os.stat(key).st_mode) == 0o600 and PASSWORD not in key.read_text()


def test_repl_handles_unauthenticated_clients_ctrl_c_link_loss_and_soft_reset(testbed):
    with contextlib.ExitStack() as stack:
        for _ in range(2):
            stack.enter_context(socket.create_connection(("127.0.0.1", testbed.tcp_port)))
        terminal = stack.enter_context(testbed.open_terminal("repl"))
        terminal.expect_text(">>> ")
        terminal.press_keys("input('say: ') * 2\r")
        terminal.expect_text("\nsay: ")
        terminal.press_keys("ab\r")
        terminal.expect_text("'abab'")

        terminal.press_keys("robot.drive(60, 0, 60); exec('while 1: print(123456789)')\r")
        terminal.wait_until(lambda: terminal.read_screen().count("123456789") > 100)
        terminal.press_keys("\x03")
        testbed.assert_motors_stop(0.3)

        terminal.press_keys("robot.straight(900, wait=False)\r")
        terminal.wait_until(testbed.rig.is_powered)
        testbed.lan.is_down = True
        testbed.assert_motors_stop(0.5)
        testbed.lan.is_down = False
        terminal.press_keys("robot.wait()\r")
        terminal.expect_text("Wi-Fi link is silent")
        terminal.press_keys("print(6 * 7, robot.status()['fallbacks'])\r")
        terminal.expect_text("42 ()")

        terminal.press_keys("\x04")
        terminal.expect_text("Press Enter")
        terminal.press_keys("print(7 * 8, robot.pose())\r")
        terminal.expect_text("56 (0.0, 0.0")
        terminal.press_keys("\x18")
        assert terminal.wait_for_exit() == 0 and not testbed.pico.watchdog_resets


def test_record_saves_a_log_over_wifi(testbed, tmp_path):
    testbed.rig.world.set_pose(0, 0, 0)
    program = "robot.straight(20); print('x' * 3000)"
    arguments = ("record", "-c", program, "--out", tmp_path / "run.csv", "--seconds", "2")
    status, printed = testbed.run_command(*LONG_TIMEOUT_TRUNDLE, *arguments, *testbed.port)
    assert status == 0 and "x" * 3000 in printed, printed
    assert_near(testbed.rig.world.pose(), (20, 0, 0))
    assert len(read_log(tmp_path / "run.csv").time_s) > 10


def test_link_loss_stops_teleop_while_a_key_is_held(testbed):
    with testbed.open_terminal("teleop") as terminal:
        terminal.expect_text("heading")

        def hold_key_until(is_done):
            terminal.wait_until(lambda: terminal.press_keys("w") or is_done())

        hold_key_until(testbed.rig.is_powered)
        start_s = testbed.pico.time_s
        hold_key_until(lambda: testbed.pico.time_s > start_s + 0.7)
        assert testbed.rig.is_powered()
        testbed.lan.is_down, link_down_s = True, testbed.pico.time_s
        hold_key_until(lambda: not testbed.rig.is_powered() or testbed.pico.time_s > link_down_s + 0.5)
        assert not testbed.rig.is_powered()
        testbed.lan.is_down = False
        terminal.press_keys("q")
        assert terminal.wait_for_exit() == 0, terminal.read_screen()


def test_a_soft_reset_completes_boot_py_and_link_loss_stops_main_py(testbed):
    install = (
        "boot = open('boot.py').read(); import os; os.rename('main.py', 'main.was')\n"
        "for name, text in (('boot.was', boot), ('boot.py', boot + SLOW), ('main.py', MAIN)):\n"
        "    with open(name, 'w') as file: file.write(text)"
    )
    slow = "import time; time.sleep(1); BOOTED = 'to its end'\n"
    main = "import trundle; trundle.start().straight(900)"
    restore = "import os; os.rename('boot.was', 'boot.py'); os.rename('main.was', 'main.py')"
    program = f"SLOW, MAIN = {slow!r}, {main!r}\n{install}"
    assert testbed.run_command(*LONG_TIMEOUT_TRUNDLE, "run", "-c", program, *testbed.port) == (0, "")
    with testbed.open_terminal("repl") as terminal:
        terminal.expect_text(">>> ")
        terminal.press_keys("\x04")
        terminal.wait_until(testbed.rig.is_powered)
        testbed.lan.is_down = True
        testbed.assert_motors_stop(0.5)
        testbed.lan.is_down = False
        terminal.expect_text("Wi-Fi link is silent")
        terminal.press_keys("\x18")
        assert terminal.wait_for_exit() == 0
    result = testbed.run_command(*LONG_TIMEOUT_TRUNDLE, "run", "-c", f"{restore}; print(BOOTED)", *testbed.port)
    assert result == (0, "to its end\n")


def test_a_later_connection_preempts_view(testbed):
    with run_view(*testbed.port, command=LONG_TIMEOUT_TRUNDLE) as view, Tab(view.address, testbed.serve_until) as tab:
        tab.expect_event("pose")
        with testbed.open_terminal("repl") as terminal:
            terminal.expect_text(">>> ")
            terminal.press_keys("6 * 9\r")
            terminal.expect_text("54")
            assert view.wait(30) == 1
            terminal.press_keys("\x18")
            assert terminal.wait_for_exit() == 0


def test_killing_view_stops_the_robot(testbed):
    with run_view(*testbed.port, command=LONG_TIMEOUT_TRUNDLE) as view, Tab(view.address, testbed.serve_until) as tab:
        assert tab.expect_event("board", start_index=0)["name"] == "xrp-beta"
        tab.expect_event("pose")  # commands are rejected before the first pose
        assert tab.run_command("6 * 7") == ("42\n", "done")
        tab.send_message("line", text="robot.drive(100, 0, timeout=60)")
        tab.wait_until_moving()
        view.kill()
        view.wait()
        testbed.assert_motors_stop(0.5)
    assert not testbed.pico.watchdog_resets


# With this threshold, even an allocation that is freed immediately triggers a collection.
HEAP_PROBE = b"""
import gc, time

def allocates_during_sleep(ms):
    gc.collect()
    for i in range(50):
        i / 3
    before = gc.mem_alloc()
    gc.threshold(16)
    time.sleep_ms(ms)
    gc.threshold(-1)
    return gc.mem_alloc() != before
"""


def test_an_idle_link_allocates_nothing(xrp_image):
    files = build_bundle(CONFIG) | build_wifi_files() | {"main.py": HEAP_PROBE}
    pico = Pico(xrp_image, files)
    with contextlib.closing(attach_radio(pico.rp2040)):
        pico.wait_for_prompt()
        pico.run_for(0.1)
        assert evaluate_expression(pico, "allocates_during_sleep(200)") is False
