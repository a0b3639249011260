"""`trundle run` when the host stops sending heartbeats, on the emulated RP2040."""

import signal

import pytest
from test_chip_device import testbed  # noqa: F401

pytestmark = pytest.mark.chip

CATCH_ALL_PROGRAM = """
import gc, time
while True:
    try:
        robot.drive(100, 0, timeout=60)
        gc.collect()
        time.sleep(0.2)
    except BaseException:
        pass
"""
INPUT_PROGRAM = """
import select, sys
robot.drive(60, 0, timeout=60)
print('got', repr(input('far? ')))
keys = select.poll()
keys.register(sys.stdin, select.POLLIN)
print('quiet', keys.poll(200))
keys.poll()
print('then', repr(sys.stdin.read(1) + sys.stdin.readline()), sys.platform)
input('last? ')
"""


def assert_motors_stay_off(testbed):  # noqa: F811
    disconnect_s = testbed.pico.time_s
    testbed.serve_until(lambda: testbed.pico.time_s > disconnect_s + 1.15)
    testbed.ever_powered = False
    testbed.serve_until(lambda: testbed.pico.time_s > disconnect_s + 1.5)
    assert not testbed.ever_powered


def test_the_robot_drives_until_the_host_process_is_killed(testbed):  # noqa: F811
    def kill_process(process):
        testbed.serve_until(lambda: testbed.rig.world.pose()[0] > 120 or process.poll())
        assert testbed.rig.is_powered()
        process.kill()
        assert_motors_stay_off(testbed)

    assert testbed.run_trundle("run", "-c", CATCH_ALL_PROGRAM, while_running=kill_process)[0] == -signal.SIGKILL


def test_keys_reach_the_program_and_a_suspended_host_stops_it(testbed):  # noqa: F811
    with testbed.open_terminal("run", "-c", INPUT_PROGRAM) as user:
        user.expect_text("far? ")
        user.press_keys("12x\x7f3\r")
        user.expect_text("quiet []")
        user.press_keys("ab\r")
        user.expect_text("last? ")
        assert "got '123'" in user.read_screen() and r"then 'ab\n' rp2" in user.read_screen()
        assert testbed.rig.is_powered()
        user.process.send_signal(signal.SIGSTOP)
        assert_motors_stay_off(testbed)
        user.process.send_signal(signal.SIGCONT)
        assert user.wait_for_exit() == 1
        assert "heard nothing from this computer" in user.read_screen()
    assert testbed.run_trundle("run", "-c", "robot.straight(3)") == (0, "")
