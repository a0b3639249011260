"""`trundle view --sim` as a subprocess, with a WebSocket client instead of a browser tab."""

import ast
import math
import os
import signal
import subprocess
from urllib.error import HTTPError

import aiohttp
import pytest

from driving import assert_near
from terminal_user import TRUNDLE
from trundle_tools.logs.reader import parse_log
from trundle_tools.view.server import PAGE_DIR
from viewer import Tab, download_url, run_view


@pytest.fixture(scope="module")
def view_process():
    with run_view("--sim") as process:
        yield process


@pytest.fixture
def tab(view_process):
    with Tab(view_process.address) as new_tab:
        new_tab.expect_event("role", start_index=0)
        new_tab.events.clear()  # discard the history of earlier tests
        new_tab.expect_event("pose")
        yield new_tab


def test_nothing_is_served_without_the_token_the_host_and_the_origin(view_process):
    base_url, token, _ = view_process.address.rsplit("/", 2)
    assert base_url.startswith("http://127.0.0.1:") and len(token) >= 32
    assert download_url(view_process.address) == (PAGE_DIR / "index.html").read_bytes()
    for url, headers, status in [
        (f"{base_url}/", {}, 403),
        (f"{base_url}/main.js", {}, 403),
        (f"{base_url}/{token[:-1]}/trail.csv", {}, 403),
        (f"{base_url}/%C3%A9/", {}, 403),
        (view_process.address, {"Host": "robot.example"}, 403),
        (view_process.address, {"Origin": "http://robot.example"}, 403),
        (view_process.address + "..%2Fserver.py", {}, 404),
    ]:
        with pytest.raises(HTTPError) as error_info:
            download_url(url, **headers)
        with error_info.value:
            assert error_info.value.code == status, url
    for address, origin in [(view_process.address, "null"), (view_process.address, ""), (f"{base_url}/x/", base_url)]:
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"), Tab(address, origin=origin):
            pass


@pytest.mark.slow
def test_commands_show_results_and_errors_and_the_trail_is_a_log(view_process, tab):
    assert tab.run_command("robot.set_pose(0, 0, 0); world.set_pose(0, 0, 0)") == ("", "done")
    tab.send_message("clear")
    assert tab.run_command("robot.arc(50, 30)") == ("", "done")
    assert tab.run_command("'9' + '°'") == ("'9°'\n", "done")
    assert tab.run_command("robt")[1].startswith("NameError")
    assert tab.run_command("robot.arc(")[1].startswith("SyntaxError")
    assert tab.run_command("raise SystemExit") == ("", "done")
    tab.expect_event("pose")
    log = parse_log(download_url(view_process.address + "trail.csv").decode(), "trail")
    for x, y, heading in (log.odometry[-1], log.truth[-1]):
        assert_near((x, y, math.degrees(heading)), (25, 6.7, 30))


@pytest.mark.slow
def test_reported_battery_and_covariance_match_the_robot_api():
    with run_view("--sim", "--board", "xrp-v1") as view_process, Tab(view_process.address) as tab:
        tab.expect_event("pose")
        output, _ = tab.run_command("robot.straight(100) or (robot.battery(), *robot.uncertainty())")
        volts, *deviations = ast.literal_eval(output)
        xx, _, yy, heading_variance = tab.expect_event("uncertainty")["covariance"]
        assert list(map(math.sqrt, (xx, yy, heading_variance))) == pytest.approx(deviations, rel=0.1)
        assert tab.get_events("battery")[-1]["volts"] == pytest.approx(volts, abs=0.3) and volts > 4


def test_the_command_line_supplies_input_to_a_program(tab):
    tab.send_message("line", text="print(input('far? ') * 2)")
    tab.expect_event("pose", lambda report: report["asking"])
    tab.send_message("line", text="1 2")
    tab.expect_event("job", lambda event: event.get("outcome") == "done", 0)
    assert tab.get_output().endswith("far? 1 2\n1 21 2\n")


def test_cancelling_moves_queued_by_a_failed_command_is_reported(tab):
    tab.run_command("robot.straight(500, wait=False); 1 / 0")
    assert tab.expect_event("stop", start_index=0)["text"] == "Stopped: the command failed."
    tab.assert_stops(within_ms=200, stays_ms=0)
    tab.run_command("1 / 0")  # there is nothing to stop now
    tab.send_message("blur")
    tab.run_command("1")
    assert len(tab.get_events("stop")) == 1


@pytest.mark.slow
def test_missing_mujoco_produces_a_one_line_error(tmp_path):
    (tmp_path / "mujoco.py").write_text("raise ModuleNotFoundError(name='mujoco')")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    result = subprocess.run(
        [*TRUNDLE, "view", "--sim", "--physics", "--no-browser"],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    (message,) = result.stderr.splitlines()
    assert "pip install mujoco" in message and result.returncode == 1 and not result.stdout


def test_only_one_tab_has_control_but_any_tab_can_stop(view_process, tab):
    with Tab(view_process.address) as other_tab:
        assert not other_tab.expect_event("role", start_index=0)["driving"]
        other_tab.send_message("line", text="robot.turn(90)")
        tab.send_message("line", text="robot.straight(5000)")
        tab.wait_until_moving()
        other_tab.send_message("stop")
        tab.assert_stops(stays_ms=100)
        assert not [event for event in tab.get_events("job") if event["label"] == "robot.turn(90)"]
        other_tab.send_message("take")
        tab.expect_event("role", lambda role: not role["driving"], 0)


@pytest.mark.slow
def test_steering_held_through_a_stop_is_ignored_until_released(tab):
    def steer_until(condition):
        start_index = len(tab.events)
        while not condition(tab.get_events("pose", start_index)):
            tab.send_message("steer", speed=100, turn_rate=0)
            tab.expect_event("pose")
        return tab.get_events("pose", start_index)

    def is_driving(reports):
        return reports and reports[-1]["state"] == "velocity"

    steer_until(is_driving)
    tab.send_message("stop")
    steer_until(lambda reports: reports and not is_driving(reports))
    assert {report["state"] for report in steer_until(lambda reports: len(reports) > 8)} == {"idle"}
    tab.send_message("steer", speed=0, turn_rate=0)
    steer_until(is_driving)
    tab.assert_stops()  # the tab no longer repeats "steer"
    assert "fell silent" in tab.get_events("stop")[-1]["text"]


@pytest.mark.slow
@pytest.mark.parametrize("code", ["while True: pass", "while True: print('x' * 99)", "input()"])
def test_stop_ends_any_program(tab, code):
    tab.send_message("line", text=code)
    tab.expect_event("job", lambda event: event["label"] == code, 0)
    start_index = len(tab.events)
    tab.send_message("stop")
    tab.expect_event("job", lambda event: event.get("outcome") == "stopped", start_index)
    assert tab.run_command("1 + 1") == ("2\n", "done")


@pytest.mark.slow
def test_stop_inhibits_a_program_that_retries_its_move(tab):
    code = "for _ in range(150):\n try: robot.straight(900)\n except: time.sleep(0.01)"
    tab.send_message("line", text=code)
    tab.wait_until_moving()
    tab.send_message("stop")
    tab.assert_stops()


@pytest.mark.slow
def test_a_suspended_host_stops_the_robot_within_half_a_second_and_reports_it(view_process, tab):
    tab.run_command("_telemetry._monitor.port.synthesizes_heartbeats = False")  # as on a board
    tab.run_command("last = []; step = world.step")
    tab.run_command("def spy(s): step(s); world.left.duty and last.append(world.time_s)")
    # The simulator is a separate process, so it can suspend the host process and time the stop.
    suspend_code = f"import os; world.step = spy; start = world.time_s; os.kill({view_process.pid}, {signal.SIGSTOP})"
    resume_code = f"os.kill({view_process.pid}, {signal.SIGCONT})"
    code = f"robot.drive(100, 0, 60); time.sleep(0.3); {suspend_code}; time.sleep(1); {resume_code}; robot.wait()"
    assert tab.run_command(code)[1] == "stopped"
    tab.expect_event("fault", lambda fault: "heard nothing" in str(fault["text"]), 0)
    assert 0.3 < float(tab.run_command("last[-1] - start")[0]) < 0.5
    tab.run_command("del world.step; _telemetry._monitor.port.synthesizes_heartbeats = True")


@pytest.mark.slow
@pytest.mark.parametrize(
    "code",
    ["import os; os._exit(1)", """print(end='Type "help()" for more information.\\n>>> ')""", "sim.power_cycle()"],
)
def test_a_board_that_exits_or_restarts_is_reported_and_reconnected(tab, code):
    start_index = len(tab.events)
    tab.send_message("line", text=code)
    disconnect_event = tab.expect_event("board", lambda board: board["problem"], start_index)
    assert tab.expect_event("board", lambda board: not board["problem"], tab.find_event_index(disconnect_event))[
        "was_reset"
    ]
    tab.expect_event("pose")
    assert tab.run_command("robot.pose()") == ("(0.0, 0.0, 0.0)\n", "done")


@pytest.mark.slow
def test_a_script_waits_for_a_tab_and_its_traceback_names_its_line(tmp_path):
    script = tmp_path / "go.py"
    script.write_text("print('off')\nrobot.straight(20)\nrobot.drive(100, 0, 60)\n1 / 0\n")
    with run_view("--sim", script) as view_process, Tab(view_process.address) as tab:
        lines = tab.expect_event("job", lambda event: "outcome" in event, 0)["outcome"].splitlines()
        assert lines[1:] == ['  File "go.py", line 4, in <module>', "ZeroDivisionError: division by zero"]
        tab.assert_stops()
        script.write_text("print('edited')")
        assert tab.run_job("script") == ("edited\n", "done")
