"""`trundle selftest`, as a process, against the emulated RP2040 with injected faults."""

import contextlib
import itertools
import os
import re
import signal
import subprocess

import pytest

import terminal_user
from emulator.binary_info import find_filesystem_extent
from emulator.bridge import Bridge
from emulator.installed import evaluate_expression, execute_statement
from emulator.pico import Pico
from emulator.wiring import Rig
from trundle import __version__
from trundle_tools.boards import load_board
from trundle_tools.device.bundle import build_bundle
from trundle_tools.resources import BOOT_PY

pytestmark = pytest.mark.chip
# The host's timeouts are in real time, and a busy emulated chip is about 100 times slower.
LONG_TIMEOUTS = (
    "from trundle_tools.device import link; from trundle_tools.selftest import session;"
    "link._ATTEMPT_TIMEOUT_S = 60; link._BOOT_TIMEOUT_S = link._REPLY_TIMEOUT_S = session._OUTPUT_TIMEOUT_S = 600;"
    "session._RETRY_INTERVAL_S = 2;"
)
# Leaves no instruction memory in either PIO block, so there is no backup interrupt.
FILL_PIO = b"""
import rp2
@rp2.asm_pio()
def filler():
    for _ in range(32):
        nop()
for block in (0, 1):
    rp2.PIO(block).add_program(filler)
"""


@pytest.fixture(autouse=True)
def extend_timeouts(monkeypatch):
    *interpreter, code = terminal_user.TRUNDLE
    monkeypatch.setattr(terminal_user, "TRUNDLE", (*interpreter, LONG_TIMEOUTS + code))


class EmulatedRobot:
    """`power_intervals_s` has the [start, end] chip times of each period with a motor powered."""

    def __init__(self, image, board_name="xrp-beta", files=None, **control):
        self.config = config = load_board(board_name)
        config["control"] |= control
        self.pico = Pico(image, build_bundle(config) | (files or {}))
        self.rig = Rig(self.pico, config)
        self.pico.wait_for_prompt()
        self.bridge = Bridge(self.pico)
        self.power_intervals_s = []
        self.on_step = lambda: None
        self._was_powered = False

    def close(self):
        self.bridge.close()

    def evaluate_expression(self, expression):
        self.pico.run_for(0.1)
        self.pico.output.clear()
        return evaluate_expression(self.pico, expression)

    def read_filesystem(self):
        flash = bytes(self.pico.rp2040.flash)
        start, size_bytes = find_filesystem_extent(flash)
        return flash[start : start + size_bytes]

    def serve_until(self, is_done):
        def poll_rig():
            self.on_step()
            if is_powered := self.rig.is_powered():
                self.rig.throttle_decoders()
                if not self._was_powered:
                    self.power_intervals_s.append([self.pico.time_s] * 2)
                self.power_intervals_s[-1][1] = self.pico.time_s
            self._was_powered = is_powered
            return is_done()

        self.bridge.serve_until(poll_rig)

    def run_selftest(self, answer="y", during=lambda terminal: None):
        """Return the exit status and the output, after checking the invariants of every run."""
        filesystem = self.read_filesystem()
        arguments = ("selftest", "--port", self.bridge.url)
        with terminal_user.Terminal(self.serve_until, *arguments) as terminal:
            terminal.expect_text("[y/N]")
            assert not self.power_intervals_s
            terminal.press_keys(answer + "\r")
            during(terminal)
            exit_status, output = terminal.wait_for_exit(), terminal.read_screen().replace("\r", "")
        print(output)
        self.pico.run_for(0.002)
        assert not self.rig.is_powered()
        assert self.read_filesystem() == filesystem
        return exit_status, output


def parse_rows(output):
    """Map each measurement's name to its measured value and its result."""
    rows = (re.split(r"  +", line) for line in output.splitlines())
    return {row[0]: (row[1], row[4]) for row in rows if len(row) == 5}


def get_names(output, result):
    return [name for name, row in parse_rows(output).items() if row[1] == result]


def get_number(output, name):
    return float(re.search(r"[\d.,]+", parse_rows(output)[name][0])[0].replace(",", ""))


def test_a_healthy_robot_passes_with_its_wheels_off_the_floor(image):
    with contextlib.closing(EmulatedRobot(image)) as robot:
        robot.rig.onboard.gyro.scale_error = -1  # it measures no rotation
        reset_times_s = []

        def record_soft_reset():
            if b"soft reboot" in robot.pico.output and robot.rig.is_powered():
                reset_times_s.append(robot.pico.time_s)

        exchange = robot.bridge._exchange_data
        robot.bridge._exchange_data = lambda wait_s: (record_soft_reset(), exchange(wait_s))
        exit_status, output = robot.run_selftest()
    assert exit_status == 0 and "PASSED" in output
    assert f"Trundle: {__version__}" in output and "RP2040" in output and "xrp-beta" in output
    assert len(get_names(output, "ok")) == 9 and not robot.pico.watchdog_resets
    assert get_number(output, "Gyro noise") == pytest.approx(0.045, abs=0.015)
    assert 300 < get_number(output, "Tick time, mean") < 700
    assert get_number(output, "Jitter, worst") < 1500
    assert get_number(output, "Stop after Ctrl-C") <= 10
    assert get_number(output, "Stop after a hang") == pytest.approx(180, abs=12)
    true_stop_ms = 1000 * (robot.power_intervals_s[-1][1] - reset_times_s[0])
    assert 0 < true_stop_ms <= get_number(output, "Stop after a soft reset")


def test_declining_moves_and_resets_nothing_and_reports_a_noisy_gyro(image):
    with contextlib.closing(EmulatedRobot(image)) as robot:
        robot.rig.onboard.gyro.noise_deg_s_rthz *= 20
        execute_statement(robot.pico, "user_variable = 7")
        exit_status, output = robot.run_selftest("n")
        assert robot.evaluate_expression("(user_variable, '_selftest' in globals())") == (7, False)
    assert exit_status == 1 and get_names(output, "FAIL") == ["Gyro noise"]
    assert get_names(output, "ok") == ["Free memory", "Tick time, mean", "Jitter, rms"]
    assert len(get_names(output, "skipped")) == 5 and not robot.power_intervals_s


def test_with_no_terminal_a_piped_yes_moves_and_resets_nothing(image):
    with contextlib.closing(EmulatedRobot(image, "pico-drv8833")) as robot:
        execute_statement(robot.pico, "user_variable = 7")
        command = (*terminal_user.TRUNDLE, "selftest", "--port", robot.bridge.url)
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
            try:
                os.write(process.stdin.fileno(), b"y\n")
                robot.serve_until(lambda: process.poll() is not None)
            finally:
                process.kill()
            output = process.stdout.read().decode()
        assert robot.evaluate_expression("user_variable") == 7
    assert process.returncode == 0 and len(get_names(output, "skipped")) == 5
    assert output.startswith("```") and not robot.power_intervals_s


def test_a_dead_encoder_and_a_boot_py_that_leaves_the_motors_on_are_reported(image):
    files = {"boot.py": b""}
    with contextlib.closing(EmulatedRobot(image, files=files, watchdog=False)) as robot:
        robot.rig.world.left.encoder_dead = True
        exit_status, output = robot.run_selftest()
    assert exit_status == 1
    assert get_names(output, "FAIL") == ["Encoder errors, left", "Stop after a soft reset"]
    assert "a wheel kept turning" in output and not get_names(output, "skipped")


def test_a_glitching_encoder_and_a_slow_boot_py_are_reported(image):
    files = {"boot.py": b"import time\ntime.sleep_ms(600)\n" + BOOT_PY.read_bytes()}
    with contextlib.closing(EmulatedRobot(image, "pico-l298n", files, watchdog=False)) as robot:
        wires = robot.rig.wires[1]
        move_to = wires.move_to

        def move_with_glitch(count, within_ns):
            is_glitch = robot.rig.world.right.duty and int(robot.pico.time_s * 1000) % 40 == 0
            backward_step = 1 if robot.config["right"]["invert_encoder"] else -1
            move_to(wires.count + backward_step if is_glitch else count, within_ns)

        def read_back_direction_pins():
            """A physical output pin reads its own level, and an emulated one does not."""
            for side, key in itertools.product(("left", "right"), ("in1", "in2")):
                pin = robot.pico.rp2040.gpio[robot.config[side][key]]
                pin.set_input_value(pin.output_value)

        wires.move_to, robot.on_step = move_with_glitch, read_back_direction_pins
        exit_status, output = robot.run_selftest()
    assert exit_status == 1 and parse_rows(output)["Gyro noise"] == ("no gyro", "-")
    assert get_names(output, "FAIL") == ["Encoder errors, right", "Stop after a soft reset"]
    assert get_number(output, "Stop after a soft reset") > 600
    assert get_number(output, "Stop after a hang") == pytest.approx(180, abs=12)


@pytest.mark.parametrize(
    ("boot_py", "expected_result", "expected_note"),
    [
        (b"", "FAIL", "the watchdog reset the board"),
        (BOOT_PY.read_bytes() + b"import time\ntime.sleep_ms(600)\n", "-", "your part of boot.py"),
    ],
    ids=["no_block", "slow_code_after_the_block"],
)
def test_a_soft_reset_with_the_watchdog_on_reports_the_cause_of_a_slow_stop(
    image, boot_py, expected_result, expected_note
):
    with contextlib.closing(EmulatedRobot(image, "pico-drv8833", {"boot.py": boot_py})) as robot:
        exit_status, output = robot.run_selftest()
    assert parse_rows(output)["Stop after a soft reset"][1] == expected_result
    assert expected_note in " ".join(output.split())
    assert exit_status == robot.pico.watchdog_resets == int(expected_result == "FAIL")


def test_a_hang_that_resets_the_board_is_timed_although_the_port_closes(image):
    files = {"boot.py": BOOT_PY.read_bytes() + FILL_PIO}
    with contextlib.closing(EmulatedRobot(image, "pico-drv8833", files)) as robot:
        execute_statement(robot.pico, "import machine; machine.mem32[0x4005800C] = 1234")
        disconnect_times_s = []

        def disconnect_after_reset():
            if robot.pico.watchdog_resets > len(disconnect_times_s):
                disconnect_times_s.append(robot.pico.time_s)
                robot.bridge._client.close()
                robot.bridge._client = None

        robot.on_step = disconnect_after_reset
        exit_status, output = robot.run_selftest()
        assert robot.pico.rp2040.read_uint32(0x4005800C) == 1234
    assert exit_status == 0 and len(disconnect_times_s) == 1
    assert "the watchdog resets" in " ".join(output.split())
    assert get_number(output, "Stop after a hang") == pytest.approx(195, abs=10)


def test_ctrl_c_stops_the_motors_and_keeps_the_results_so_far(image):
    with contextlib.closing(EmulatedRobot(image, "pico-drv8833")) as robot:

        def send_interrupt(terminal):
            terminal.wait_until(robot.rig.is_powered)
            terminal.process.send_signal(signal.SIGINT)

        exit_status, output = robot.run_selftest(during=send_interrupt)
    assert exit_status == 130 and "Interrupted" in output
    assert get_names(output, "ok") == ["Free memory"]
    assert robot.power_intervals_s[-1][1] - robot.power_intervals_s[0][0] < 0.4
