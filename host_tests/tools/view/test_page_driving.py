"""Driving and stopping from the page, in Chromium."""

# ruff: noqa: F811

import math
import signal
import time

import pytest

from browsing import (  # noqa: F401
    browser,
    enter_command,
    expect,
    expect_job_outcome,
    get_centre,
    get_last_entry,
    get_max_setpoint_mm_s,
    open_page,
    page_and_observer,
    run_command,
    view_process,
)
from driving import assert_near
from trundle_tools.logs.reader import read_log
from viewer import run_view

pytestmark = pytest.mark.slow

GAMEPAD_SCRIPT = """
window.pad = { axes: [0, -1], buttons: [{ pressed: false }] };
navigator.getGamepads = () => [null, window.pad];
"""


def test_a_key_drives_until_released_and_the_trail_downloads(page_and_observer):
    page, observer = page_and_observer
    page.keyboard.down("ArrowUp")
    observer.expect_event("pose", lambda report: report["truth"][0] > 60)
    page.keyboard.up("ArrowUp")
    observer.assert_stops()
    page.keyboard.down("a")
    observer.expect_event("pose", lambda report: report["truth"][2] > 10)
    page.keyboard.up("a")
    observer.assert_stops()
    x_mm = observer.expect_event("pose", lambda report: not report["point"])["pose"][0]
    expect(page.locator("#x")).to_have_text(str(round(x_mm)))
    with page.expect_download() as download:
        page.click("text=Download trail")
    assert read_log(download.value.path()).odometry[-1, 0] == pytest.approx(x_mm, abs=0.5)


def test_a_drag_goes_to_a_pose_at_any_zoom(page_and_observer):
    page, observer = page_and_observer
    x, y = get_centre(page, "#floor")
    page.keyboard.press("+")  # from 0.5 to 0.7 pixels per millimetre
    with expect_job_outcome(observer):
        page.mouse.move(x + 70, y - 35)
        page.mouse.down()
        page.mouse.move(x + 70, y - 95)
        page.mouse.up()
    assert_near(observer.expect_event("pose")["truth"], (100, 50, 90), mm=4, degrees=1.5)


def test_the_stick_and_a_gamepad_drive(page_and_observer):
    page, observer = page_and_observer
    x, y = get_centre(page, "#stick")
    page.mouse.move(x, y + 45)
    page.mouse.down()
    observer.expect_event("pose", lambda report: report["truth"][0] < -20)
    page.mouse.up()
    page.evaluate(GAMEPAD_SCRIPT)  # the stick starts deflected, so it is ignored until centred
    observer.assert_stops()
    page.evaluate("async () => { pad.axes[1] = 0; await new Promise((go) => setTimeout(go, 200)) }")
    page.evaluate("pad.axes[1] = -1")
    observer.expect_event("pose", lambda report: report["truth"][0] > 0)
    page.evaluate("pad.buttons[0].pressed = true")
    observer.assert_stops()


STOP_ACTIONS = {
    "you pressed Stop": lambda page: page.click("#stop"),
    "you pressed Esc": lambda page: page.press("#line", "Escape"),
    "you pressed Space": lambda page: page.press("#clear", "Space"),
    # A headless page never loses the focus by itself.
    "you left the page": lambda page: page.evaluate("dispatchEvent(new Event('blur'))"),
    "you left the page, by closing it": lambda page: page.close(),
}


@pytest.mark.parametrize("cause", STOP_ACTIONS)
def test_each_stop_action_stops_a_move_and_reports_its_cause(page_and_observer, cause):
    page, observer = page_and_observer
    enter_command(page, "robot.straight(50000)")
    observer.wait_until_moving()
    start_index = len(observer.events)
    STOP_ACTIONS[cause](page)
    observer.assert_stops()
    assert not any(report["restart"] for report in observer.get_events("pose", start_index))
    assert len(observer.get_events("stop", start_index)) == 1
    if not page.is_closed():
        expect(get_last_entry(page)).to_have_text(f"Stopped: {cause}.")


PREEMPTING_ACTIONS = {
    "the command failed": lambda page: enter_command(page, "robt"),
    "driving by hand took over": lambda page: page.press("#floor", "s", delay=200),
    "a click took over": lambda page: page.mouse.click(*get_centre(page, "#floor")),
}


@pytest.mark.parametrize("cause", PREEMPTING_ACTIONS)
def test_each_action_that_cancels_queued_moves_reports_its_cause(page_and_observer, cause):
    page, observer = page_and_observer
    run_command(page, observer, "robot.straight(50000, wait=False)")
    PREEMPTING_ACTIONS[cause](page)
    expect(page.locator("#log .stop").last).to_have_text(f"Stopped: {cause}.")


@pytest.mark.parametrize("resume_input", ["click", "arrow"])
def test_typing_after_esc_does_not_steer_until_a_click_or_an_arrow_key(page_and_observer, resume_input):
    page, observer = page_and_observer
    page.press("#line", "Escape")
    start_index = len(observer.events)
    page.keyboard.type("ait=False")
    page.keyboard.down("w")
    observer.assert_stops()
    page.keyboard.up("w")
    assert get_max_setpoint_mm_s(observer, start_index) == 0
    page.click("#clear") if resume_input == "click" else page.keyboard.press("ArrowLeft")
    page.keyboard.down("w")
    observer.expect_event("pose", lambda report: report["truth"][0] > 20)
    page.keyboard.up("w")
    observer.assert_stops()


def test_a_click_drives_at_the_sliders_speed(page_and_observer):
    page, observer = page_and_observer
    page.fill("#speed", "30")
    x, y = get_centre(page, "#floor")
    start_index = len(observer.events)
    with expect_job_outcome(observer):
        page.mouse.click(x + 25, y - 5)
    assert get_max_setpoint_mm_s(observer, start_index) == pytest.approx(30, rel=0.1)


def test_a_busy_computer_does_not_stop_a_simulated_robot(view_process, page_and_observer):
    page, observer = page_and_observer
    with expect_job_outcome(observer):
        enter_command(page, "robot.straight(300)")
        observer.wait_until_moving()
        view_process.send_signal(signal.SIGSTOP)
        time.sleep(1)
        view_process.send_signal(signal.SIGCONT)
    expect(page.locator("#fault")).to_be_hidden()


def test_with_physics_a_maps_walls_are_solid(browser, pytestconfig):
    map_path = pytestconfig.rootpath / "examples" / "room.yaml"
    arguments = ("--sim", "--physics", "--map", map_path)
    with run_view(*arguments) as view_process, open_page(browser, view_process.address) as (page, observer):
        run_command(page, observer, "robot.push(-200, 2.5)")
        assert observer.expect_event("pose")["truth"][0] == pytest.approx(-350 + 155 / 2, abs=3)


def test_a_fault_message_is_shown_and_a_held_key_does_not_restart_the_robot(page_and_observer):
    page, observer = page_and_observer
    run_command(page, observer, "robot.straight(10); world.left.blocked = True")
    page.focus("#floor")
    page.keyboard.down("w")
    expect(page.locator("#fault")).to_contain_text("the left wheel")
    page.keyboard.down("w")  # simulates auto-repeat
    observer.assert_stops(within_ms=100, stays_ms=600)
    page.keyboard.up("w")
    run_command(page, observer, "world.left.blocked = False")
    expect(page.locator("#fault")).to_be_hidden()


def test_a_map_click_follows_a_route_and_a_goal_in_a_wall_is_rejected(browser, pytestconfig):
    map_path = pytestconfig.rootpath / "examples" / "room.yaml"
    with (
        run_view("--sim", "--map", map_path) as view_process,
        open_page(browser, view_process.address) as (page, observer),
    ):
        x, y = get_centre(page, "#floor")
        scale = 0.9 * page.locator("#floor").bounding_box()["height"] / 2000

        def click_map_point(x_mm, y_mm):
            page.mouse.click(x + (x_mm - 1100) * scale, y - (y_mm - 600) * scale)

        click_map_point(-390, 0)
        expect(page.locator("#log")).to_contain_text("No route")
        page.fill("#speed", "200")
        with expect_job_outcome(observer):
            click_map_point(1500, 1100)
        assert get_max_setpoint_mm_s(observer, 0) == pytest.approx(200, rel=0.1)
        points = observer.get_events("route")[-1]["points"]
        assert len(points) > 2 and math.dist(points[-1], (1500, 1100)) < 12
        assert math.dist(observer.expect_event("pose")["truth"][:2], points[-1]) < 15
        view_process.kill()
        expect(page.locator("#link")).to_contain_text("Lost contact")
        view_process.wait()
