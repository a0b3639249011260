"""The `trundle` command and mpremote, as processes, against the emulated RP2040."""

import contextlib
import json
import math
import os
import re
import signal
import subprocess
import sys
import tempfile

import pytest

from driving import assert_near, replay_log
from emulator.bridge import Bridge
from emulator.installed import evaluate_expression, execute_statement
from emulator.pico import Pico
from emulator.wiring import Rig
from terminal_user import TRUNDLE, Terminal
from trundle_tools.boards import load_board
from trundle_tools.device.bundle import build_bundle
from trundle_tools.logs.reader import read_log
from trundle_tools.resources import FIRMWARE_PACKAGE_DIR

pytestmark = pytest.mark.chip
CONFIG = load_board("xrp-beta")
# The link's timeouts are in real time, and a busy emulated chip is about 100 times slower.
LONG_TIMEOUT_TRUNDLE = (
    *TRUNDLE[:-1],
    "from trundle_tools.device import link; link._ATTEMPT_TIMEOUT_S = 60;"
    "link._BOOT_TIMEOUT_S = link._REPLY_TIMEOUT_S = 600;" + TRUNDLE[-1],
)


class UsbTestbed:
    """An emulated robot whose USB serial port is served on a loopback socket."""

    def __init__(self, image, files, config=CONFIG, machine_names=None):
        self.pico = Pico(image, files, machine_names)
        self.rig = Rig(self.pico, config)
        self.pico.wait_for_prompt()
        self.bridge = Bridge(self.pico)
        self.port = ("--port", self.bridge.url)
        self.ever_powered = False

    def serve_until(self, is_done):
        def poll_rig():
            self.ever_powered |= self.rig.is_powered()
            return is_done()

        self.bridge.serve_until(poll_rig)

    def run_command(self, *command, while_running=lambda process: None):
        """Run `command` with no terminal, and return its exit status and output."""
        with tempfile.TemporaryFile("w+") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            with subprocess.Popen(command, **streams) as process:
                try:
                    while_running(process)
                    self.serve_until(lambda: process.poll() is not None)
                finally:
                    process.kill()
            output.seek(0)
            return process.returncode, output.read()

    def run_trundle(self, *arguments, **keywords):
        return self.run_command(*TRUNDLE, *arguments, *self.port, **keywords)

    def flash_board(self, board, **keywords):
        return self.run_command(*LONG_TIMEOUT_TRUNDLE, "flash", "--board", board, *self.port, **keywords)

    def open_terminal(self, *arguments):
        return Terminal(self.serve_until, *arguments, *self.port)

    def assert_motors_stop(self, within_s=0.25):
        """Assert that the motors are on, turn off within `within_s` of chip time, and stay off."""
        assert self.rig.is_powered()
        end_s = self.pico.time_s + within_s
        self.serve_until(lambda: not self.rig.is_powered() or self.pico.time_s > end_s)
        self.ever_powered = False
        self.serve_until(lambda: self.pico.time_s > end_s)
        assert not self.ever_powered

    def close(self):
        self.bridge.close()


@pytest.fixture
def testbed(image):
    with contextlib.closing(UsbTestbed(image, build_bundle(CONFIG))) as testbed:
        yield testbed
        assert not testbed.pico.watchdog_resets


def test_a_blank_board_is_flashed_and_drives_an_arc(image):
    with contextlib.closing(UsbTestbed(image, None)) as testbed:
        release = testbed.pico.type_line("print(__import__('os').uname().release)")
        status, output = testbed.flash_board("xrp-beta")
        assert status == 0, output
        assert f"MicroPython {release}, on" in output
        assert not testbed.ever_powered
        program = "robot.arc(100, 20); print(robot.status()['encoders'])"
        assert testbed.run_trundle("run", "-c", program) == (0, "pio\n")
        # 100 sin 20° and 100 (1 - cos 20°); a count is 0.32 mm, or 0.12°.
        x_mm, y_mm, heading_deg = testbed.rig.world.pose()
        assert (x_mm, y_mm) == pytest.approx((34.20, 6.03), abs=2)
        assert heading_deg == pytest.approx(20, abs=0.5)
        assert not testbed.rig.is_powered() and not testbed.pico.watchdog_resets


def test_contest_example_starts_on_a_button_press_and_its_log_persists_after_reset(image, pytestconfig, tmp_path):
    example, log = pytestconfig.rootpath / "examples/contest.py", tmp_path / "run.csv"
    with contextlib.closing(UsbTestbed(image, build_bundle(CONFIG))) as testbed:
        pico, rig, button = testbed.pico, testbed.rig, testbed.pico.rp2040.gpio[22]
        status, output = testbed.run_command(*LONG_TIMEOUT_TRUNDLE, "flash", "--main", example, *testbed.port)
        assert status == 0, output
        rig.throttle_decoders()
        button.set_input_value(True)

        def reset_board():
            resets = pico.watchdog_resets
            pico.send_bytes(b"\x03\x02import machine; machine.reset()\r")
            pico.run_until(lambda: pico.watchdog_resets > resets)
            pico.run_for(3)

        reset_board()
        button.set_input_value(False)
        pico.run_for(0.3)
        button.set_input_value(True)
        deadline_s = pico.time_s + 1 + 25
        pico.run_for(0.95)
        assert rig.world.pose() == (0, 0, 0)
        pico.run_until(lambda: math.dist(rig.world.pose()[:2], (1500, -500)) < 3, 30)
        assert pico.time_s == pytest.approx(deadline_s, abs=0.2)
        pico.read_until(b"Saved run.csv", 10)
        assert pico.watchdog_resets == 1

        reset_board()
        status, output = testbed.run_command(
            *LONG_TIMEOUT_TRUNDLE, "record", "--from", "run.csv", "--out", log, *testbed.port
        )
        assert status == 0, output
        assert_near(replay_log(log), rig.world.pose(), 5, 0.5)


def test_three_minutes_fit_in_memory_and_a_full_flash_loses_no_file(testbed):
    pico = testbed.pico
    assert "Error" not in pico.type_line("robot.record(180, 10); robot.follow([(60, 0)], seconds=1)")
    execute_statement(pico, "robot.dump(file='run.csv'); import os; size = os.stat('run.csv')[6]")
    execute_statement(pico, "fill = open('fill', 'wb'); blocks = os.statvfs('/')[3] - 3")
    assert not pico.type_line("_ = sum(fill.write(bytes(512)) for _ in range(8 * blocks))", 60)
    execute_statement(pico, "fill.close()")
    # statvfs counts directories twice, so some flash blocks are still free.
    fill_remaining = "for n in range(99):\\n with open(str(n), 'wb') as f: f.write(bytes(600))"
    assert "OSError: 28" in pico.type_line(f'exec("{fill_remaining}")', 60)
    execute_statement(pico, "os.remove('0'); os.remove('1')")
    execute_statement(pico, "robot.record(3, 200)")
    pico.run_for(3)
    assert "the board is full" in pico.type_line("robot.dump('run.csv')")
    assert evaluate_expression(pico, "os.stat('run.csv')[6] == size and 'run.csv.new' not in os.listdir()")


def build_released_files(repository, directory):
    """Return the files that the first release's `trundle flash` writes to an XRP."""
    archive = subprocess.run(["git", "archive", "f33f2ff"], cwd=repository, capture_output=True)
    if archive.returncode:
        pytest.skip("NO GIT HISTORY, so no upgrade from the released firmware was tried")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=directory, check=True)
    flash = [*TRUNDLE, "flash", "--board", "xrp-beta", "--out", "board"]
    paths = {"PYTHONPATH": os.pathsep.join(["firmware", "tools"])}
    subprocess.run(flash, cwd=directory, env=os.environ | paths, check=True)
    files = filter(lambda path: path.is_file(), (directory / "board").rglob("*"))
    return {path.relative_to(directory / "board").as_posix(): path.read_bytes() for path in files}


def test_the_released_firmware_is_upgraded_in_mid_move(image, pytestconfig, tmp_path):
    files = build_released_files(pytestconfig.rootpath, tmp_path)
    assert "lib/trundle/drivetrain.mpy" in files  # a module that has since moved
    with contextlib.closing(UsbTestbed(image, files)) as testbed:
        execute_statement(testbed.pico, "robot.arc(300, 360, wait=False)")
        testbed.pico.run_until(testbed.rig.is_powered)

        def wait_for_motors_off(process):
            testbed.serve_until(lambda: not testbed.rig.is_powered() or process.poll() is not None)
            testbed.ever_powered = False

        status, output = testbed.flash_board("xrp-beta", while_running=wait_for_motors_off)
        assert status == 0 and "edits" not in output and ".bak" not in output, output
        assert not testbed.ever_powered and not testbed.pico.watchdog_resets
        program = "import os; robot.straight(5); print('drivetrain.mpy' in os.listdir('lib/trundle'))"
        assert testbed.run_command(*LONG_TIMEOUT_TRUNDLE, "run", "-c", program, *testbed.port) == (0, "False\n")
        assert testbed.ever_powered


def test_a_robot_in_position_hold_can_be_flashed(image, tmp_path):
    config = CONFIG | {"control": CONFIG["control"] | {"hold": True}}
    (tmp_path / "holding.json").write_text(json.dumps(config))
    stale = {"lib/trundle/umbmark.mpy": b"older"}
    with contextlib.closing(UsbTestbed(image, build_bundle(config) | stale)) as testbed:
        testbed.rig.world.left.add_travel(5)
        testbed.pico.run_until(testbed.rig.is_powered, 0.2)
        status, output = testbed.flash_board(tmp_path / "holding.json")
        assert status == 0 and "Copied 1 of" in output, output
        testbed.pico.run_for(0.7)
        assert not testbed.rig.is_powered() and not testbed.pico.watchdog_resets


def test_a_traceback_from_compiled_firmware_names_the_module_and_line(testbed):
    traceback = testbed.pico.type_line("robot.straight('far')")
    name, line = re.findall(r'File "(trundle\.\S+)", line (\d+)', traceback)[-1]
    name = name.replace(".", "/") + ".py"
    source = (FIRMWARE_PACKAGE_DIR.parent / name).read_text("utf-8").splitlines()
    assert source[int(line) - 1].lstrip().startswith("raise "), traceback


def test_twenty_mpremote_copies_leave_the_motors_off_and_print_nothing_extra(testbed, tmp_path):
    testbed.pico.run_for(0.1)
    assert not testbed.pico.output
    assert testbed.pico.type_line("robot").startswith("<Robot xrp-beta")
    mpremote = (sys.executable, "-m", "mpremote", "connect", testbed.bridge.url)
    for number in range(20):
        (tmp_path / "note.txt").write_text(f"copy {number}\n")
        # Ten copies with the control loop running, then ten after a soft reset.
        first_command = "resume" if number < 10 else "soft-reset"
        copy = ("cp", tmp_path / "note.txt", ":", "+", "cat", "note.txt")
        status, output = testbed.run_command(*mpremote, first_command, *copy)
        assert (status, output.splitlines()[1:]) == (0, [f"copy {number}"]), output
    assert not testbed.ever_powered


def test_ctrl_c_in_run_stops_the_robot_and_record_keeps_the_log(testbed, tmp_path):
    with testbed.open_terminal("run", "-c", "robot.straight(int(input('far? ')))") as user:
        user.expect_text("far? ")
        user.press_keys("2000\r")
        user.wait_until(lambda: testbed.rig.world.pose()[0] > 2)
        user.press_keys("\x03")
        testbed.assert_motors_stop()
        assert user.wait_for_exit() == 130

    def send_interrupt(process):
        testbed.serve_until(lambda: testbed.rig.world.pose()[0] > start_mm + 5 or process.poll())
        process.send_signal(signal.SIGINT)
        testbed.assert_motors_stop()

    start_mm = testbed.rig.world.pose()[0]
    out = tmp_path / "run.csv"
    program = "robot.straight(2000, wait=False)\nwhile True: pass"
    arguments = ("record", "-c", program, "--out", out, *testbed.port)
    status, output = testbed.run_command(*LONG_TIMEOUT_TRUNDLE, *arguments, while_running=send_interrupt)
    assert status == 130, output
    travelled_mm = testbed.rig.world.pose()[0] - start_mm
    assert read_log(out).odometry[-1, 0] == pytest.approx(travelled_mm, abs=2)
    assert testbed.run_trundle("record", "--out", tmp_path / "again.csv")[0] == 0
    assert (tmp_path / "again.csv").read_text() == out.read_text()


def test_ctrl_c_at_the_prompt_and_leaving_it_each_stop_a_queued_move(testbed):
    with testbed.open_terminal("repl") as user:
        user.expect_text(">>> ")
        for key in ("\x03", "\x18"):
            user.press_keys("robot.straight(2000, wait=False)\rhalf_typed")
            user.wait_until(lambda: testbed.rig.is_powered() and user.read_screen().endswith("half_typed"))
            user.press_keys(key)
            testbed.assert_motors_stop()
        assert user.wait_for_exit() == 0
        assert "Error" not in user.read_screen()


def test_teleop_drives_and_stops_on_key_release(testbed):
    with testbed.open_terminal("teleop") as user:
        user.expect_text("heading")

        def press_key_and_check_moved():
            user.press_keys("w")
            return re.search(r"x +[2-9] mm", user.read_screen())

        user.wait_until(press_key_and_check_moved)
        user.wait_until(lambda: not testbed.rig.is_powered())
        user.press_keys("q")
        assert user.wait_for_exit() == 0
        assert "Fault" not in user.read_screen()
    assert 2 <= testbed.rig.world.pose()[0] < 60
