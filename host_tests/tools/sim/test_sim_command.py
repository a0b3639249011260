import ast
import io
import re
import signal
import time

import pytest
from PIL import Image

import trundle
from driving import assert_near, run_trundle
from terminal_user import Terminal, poll_until
from trundle_tools.logs import read_log
from trundle_tools.sim.console import Prompt, run_program


@pytest.mark.slow
def test_stdout_contains_only_the_programs_output(tmp_path):
    code = "robot.arc(200, 90); print(robot.pose())"
    result = run_trundle("sim", "-c", code, "--plot", str(tmp_path / "arc.png"))
    assert_near(ast.literal_eval(result.stdout), (200, 200, 90))
    assert len(Image.open(tmp_path / "arc.png").getcolors(1 << 20)) > 50


def test_the_prompt_continues_after_an_error():
    stdin_text = "robot.arc(-1, 0)\nfor _ in range(2):\n    robot.straight(50)\n\nround(world.pose()[0])\n"
    result = run_trundle("sim", input=stdin_text)
    assert (result.stdout, result.returncode) == ("100\n", 1)
    assert "radius must be" in result.stderr


def test_piped_code_is_run_to_its_end(tmp_path):
    stdin_text = "for i in range(2):\n    robot.straight(50, wait=False); print(i)\n"
    result = run_trundle("sim", "--log", str(tmp_path / "run.csv"), input=stdin_text)
    assert result.stdout == "0\n1\n"
    assert read_log(tmp_path / "run.csv").truth[-1, 0] == pytest.approx(100, abs=1)


@pytest.mark.parametrize(
    ("code", "expected_message", "exit_status"),
    [
        ("world.left.blocked = True; robot.straight(100, wait=False)", "stall: the left", 1),
        pytest.param("robot.drive(10, timeout=9999)", "still driving 600 s after", 0, marks=pytest.mark.slow),
    ],
)
def test_a_queued_move_that_does_not_finish_is_reported(code, expected_message, exit_status):
    result = run_trundle("sim", "-c", code)
    assert (result.returncode, result.stdout) == (exit_status, "") and expected_message in result.stderr


STALL_CODE = "world.left.blocked = True; robot.straight(100, wait=False); time.sleep(2)\n"


@pytest.mark.parametrize(
    ("stdin_text", "expected_message"),
    [
        ("robot.arc(200 90)\nprint(1)\n", "SyntaxError"),
        ("robot.arc(200,\n", "never closed"),
        ("1 / 0\nraise SystemExit\n", "ZeroDivisionError"),
        (STALL_CODE, "nothing waited for"),
        (STALL_CODE + "raise SystemExit\n", "nothing waited for"),
    ],
)
def test_piped_code_with_an_error_or_fault_fails(sim, monkeypatch, capsys, stdin_text, expected_message):
    monkeypatch.setattr("sys.stdin", io.StringIO(stdin_text))
    assert not Prompt(sim).run_session()
    stderr = capsys.readouterr().err
    assert expected_message in stderr and "codeop" not in stderr


@pytest.mark.parametrize(
    ("code", "succeeds"),
    [
        ("robot.drive(100)", True),
        (STALL_CODE + "try: robot.wait()\nexcept trundle.Fault: pass", True),
        (STALL_CODE + "robot.stop()", False),
        (STALL_CODE + "world.left.blocked = False; robot.straight(10)", False),
        (STALL_CODE + "raise SystemExit(0)", False),
    ],
)
def test_a_program_fails_only_on_an_unhandled_fault(sim, code, succeeds):
    assert run_program(sim, compile(code, "mine.py", "exec")) is succeeds


@pytest.mark.slow
def test_the_physics_flag_makes_walls_solid_and_the_plot_shows_them(tmp_path):
    code = "world.add_wall(150, -200, 150, 200); robot.drive(150); time.sleep(0.8); robot.stop()"
    code += "; print(round(world.range_mm()), world.x_mm < 75)"
    result = run_trundle("sim", "--physics", "-c", code, "--plot", str(tmp_path / "run.svg"))
    assert result.stdout == "0 True\n"
    assert "<!-- wall -->" in (tmp_path / "run.svg").read_text("utf-8")


@pytest.mark.slow
def test_the_interactive_prompt_has_tab_completion_real_time_motion_and_history(tmp_path, monkeypatch):
    for variable_name in ("HOME", "XDG_CONFIG_HOME"):
        monkeypatch.setenv(variable_name, str(tmp_path))
    with Terminal(poll_until, "sim") as terminal:
        terminal.expect_text(">>> ")
        started_s = time.monotonic()
        terminal.press_keys("print(6 * 7); robot.stra\t90_000, 100)\n")
        terminal.expect_text("42")
        time.sleep(0.5)
        terminal.process.send_signal(signal.SIGINT)
        terminal.expect_text("KeyboardInterrupt")
        terminal.press_keys("print('at', world.left.duty, round(world.x_mm), 'mm'.upper())\n")
        terminal.expect_text("MM")
        duty, x_mm = re.search(r"at (\S+) (\d+) MM", terminal.read_screen()).groups()
        assert float(duty) == 0 and int(x_mm) <= 100 * (time.monotonic() - started_s)
        terminal.press_keys("exit()\n")
        assert terminal.wait_for_exit() == 0
    with Terminal(poll_until, "sim") as terminal:
        terminal.expect_text(">>> ")
        terminal.press_keys("\x1b[A" * 3)
        terminal.expect_text("straight(90_000, 100)")


def test_time_time_returns_simulated_integer_seconds(robot, world):
    start_s = time.time()
    while time.time() - start_s < 2:
        robot.drive(100)
        time.sleep(0.1)
    assert isinstance(start_s, int) and world.time_s == pytest.approx(2, abs=0.11)


def test_the_version_flag_prints_the_version():
    assert run_trundle("--version").stdout == f"trundle {trundle.__version__}\n"


@pytest.mark.slow
def test_a_script_imports_sibling_modules_and_sleeps_in_simulated_time(tmp_path):
    (tmp_path / "naps.py").write_text("from time import sleep_ms\nfrom machine import Pin\n")
    script = "import naps\nrobot.drive(50, 0, timeout=99)\nnaps.sleep_ms(60_000)\n"
    script += "print(round(world.x_mm, -1))"
    (tmp_path / "main.py").write_text(script, "utf-16")
    assert run_trundle("sim", str(tmp_path / "main.py")).stdout == "3000.0\n"


def test_a_failing_program_exits_with_its_error_and_writes_its_log(tmp_path):
    code = "world.left.blocked = True; robot.straight(100)"
    result = run_trundle("sim", "-c", code, "--log", str(tmp_path / "run.csv"))
    assert result.returncode == 1 and "Fault: dead encoder or stall: the left" in result.stderr
    assert len((tmp_path / "run.csv").read_text().splitlines()) > 10


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        (["absent.py"], "cannot read"),
        (["a.py", "-c", "1"], "not both"),
        (["-c", "1", "--plot", "no/a.png"], "no folder"),
    ],
)
def test_invalid_arguments_print_an_error_without_a_traceback(arguments, expected_message):
    result = run_trundle("sim", *arguments)
    assert result.returncode == 1 and expected_message in result.stderr and "Traceback" not in result.stderr


@pytest.mark.parametrize(
    "arguments", [["mine.py", "--log", "mine.py"], ["-c", "robot.arc(200 90)", "--log", "mine.py"]]
)
def test_an_invalid_invocation_does_not_overwrite_the_log_path(tmp_path, arguments):
    (tmp_path / "mine.py").write_text("robot.turn(1)")
    assert run_trundle("sim", *arguments, cwd=tmp_path).returncode == 1
    assert (tmp_path / "mine.py").read_text() == "robot.turn(1)"
