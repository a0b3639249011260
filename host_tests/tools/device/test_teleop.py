import re

import pytest

from fake_board import invoke_cli
from terminal_user import Terminal, poll_until
from trundle_tools.device.teleop import KeyboardController, create_local_step, run_teleop_loop
from trundle_tools.errors import UserError

UP_ARROW = b"\x1b[A"


def generate_key_repeats(key, from_s, to_s, delay_s=0.66):
    """Return the (time_s, key) events that a terminal sends for a held `key`."""
    repeat_count = int((to_s - from_s - delay_s) * 25)
    return [(from_s, key)] + [(from_s + delay_s + i / 25, key) for i in range(repeat_count + 1)]


def run_teleop(sim, presses, on_step=lambda now_s: None):
    """Run teleop with `presses`. Return the screen text, and (time_s, is_powered) for each step."""
    presses, screen, trace = list(presses), bytearray(), [(0, False)]

    def wait_seconds(seconds):
        sim.run(seconds)
        now_s = trace[-1][0] + seconds
        trace.append((now_s, bool(sim.world.left.duty or sim.world.right.duty)))
        on_step(now_s)
        return now_s

    def read_keys():
        due = [press for press in presses if press[0] <= trace[-1][0]]
        del presses[: len(due)]
        return b"".join(key for _, key in due)

    run_teleop_loop(create_local_step(sim.robot), KeyboardController(120, 60), read_keys, screen.extend, wait_seconds)
    return screen.decode(), trace


def get_power_states(trace, from_s, to_s):
    return {is_powered for now_s, is_powered in trace if from_s <= now_s <= to_s}


def test_a_held_key_drives_through_the_repeat_delay_and_release_stops(sim):
    screen, trace = run_teleop(sim, [*generate_key_repeats(UP_ARROW, 0, 1.5), (2.5, b"q")])
    assert get_power_states(trace, 0.1, 1.5) == {True}
    assert get_power_states(trace, 1.8, 2.5) == {False}
    shown_mm = float(re.findall(r"x +(\d+) mm", screen)[-1])
    assert shown_mm == pytest.approx(sim.world.pose()[0], abs=2)
    assert shown_mm > 150
    assert "Fault" not in screen


def test_a_fault_is_shown_and_only_a_new_press_drives_again(sim):
    def block_left_wheel(now_s):
        sim.world.left.blocked = 0.5 < now_s < 1.5

    screen, trace = run_teleop(sim, [*generate_key_repeats(b"w", 0, 2), (2.5, b"w"), (3, b"q")], block_left_wheel)
    assert re.findall(r"Fault: (stall: the left)", screen) == ["stall: the left"]
    assert get_power_states(trace, 1.2, 2.5) == {False}
    assert get_power_states(trace, 2.65, 3) == {True}
    assert sim.robot.done()


def test_the_robot_times_out_when_the_host_stops_sending(sim):
    create_local_step(sim.robot)((120, 0))
    sim.run(0.2)
    assert sim.world.left.duty
    sim.run(0.4)
    assert (sim.world.left.duty, sim.world.right.duty) == (0, 0)


@pytest.mark.parametrize(
    ("reads", "command"),
    [
        ([b"W"], (100, 0)),
        ([b"\x1bOB"], (-100, 0)),
        ([b"\x1b", b"[", b"D"], (0, 60)),  # a split escape sequence is not the D key
        ([b"\x1b[1;2C"], (0, -60)),
        ([b"z"], (100, 30)),
        ([b"+w"], (125, 0)),
        ([b"-" * 50, b"w"], (20, 0)),
        ([b"w", b" "], None),
        ([b"w", b"\x1b[Z"], None),
    ],
)
def test_key_sequences_map_to_commands(reads, command):
    controller = KeyboardController(100, 60)
    assert [controller.update_command(input_bytes, 0) for input_bytes in reads][-1] == command


def test_a_single_press_expires_when_the_first_repeat_is_overdue():
    controller = KeyboardController(100, 60)
    controller.update_command(b"w", 10)
    assert [controller.update_command(b"", now_s) for now_s in (10.69, 10.71)] == [(100, 0), None]


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("exit_method", ["key", "kill"])
def test_the_simulator_drives_from_a_terminal_which_is_then_restored(exit_method):
    with Terminal(poll_until, "teleop", "--sim", "--board", "pololu-3pi-2040") as terminal:
        terminal.expect_text("heading")
        terminal.press_keys("w")
        terminal.wait_until(lambda: re.search(r"x +[1-9]\d* mm", terminal.read_screen()))
        terminal.press_keys("\x03") if exit_method == "key" else terminal.process.terminate()
        assert terminal.wait_for_exit() == (0 if exit_method == "key" else 130)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--sim"], "in a terminal"),
        (["--sim", "--port", "absent"], "not both"),
        (["--board", "xrp-v1"], "goes with --sim"),
    ],
)
def test_invalid_arguments_are_reported(arguments, message):
    with pytest.raises(UserError, match=message):
        invoke_cli("teleop", *arguments)
