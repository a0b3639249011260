"""What the page shows, in Chromium."""

# ruff: noqa: F811

import math

import pytest

from browsing import (  # noqa: F401
    browser,
    enter_command,
    expect,
    expect_job_outcome,
    get_last_entry,
    open_page,
    page_and_observer,
    run_command,
    view_process,
)
from driving import assert_near
from trundle_tools.logs.reader import read_log
from trundle_tools.logs.replay import detect_pose_jump
from viewer import run_view

pytestmark = pytest.mark.slow

# Returns the text labels drawn on a canvas in its next frame.
LABELS_SCRIPT = """(id) => new Promise((done) => {
  const [context, texts] = [document.getElementById(id).getContext("2d"), new Set()];
  context.fillText = (text) => texts.add(text);
  dispatchEvent(new Event("resize"));
  requestAnimationFrame(() => done([...texts]));
})"""
# Returns the bounding box of the blue pixels (the trail and the robot), as fractions of the canvas.
BLUE_BOUNDS_SCRIPT = """async () => {
  await new Promise(requestAnimationFrame);
  const floor = document.getElementById("floor"), { width, height } = floor;
  const { data } = floor.getContext("2d").getImageData(0, 0, width, height);
  const [xs, ys] = [new Set(), new Set()];
  for (let i = 0; i < width * height; i++) {
    if (data[4 * i + 3] < 200 || data[4 * i + 2] - data[4 * i] < 120) continue;
    xs.add((i % width) / width);
    ys.add(Math.floor(i / width) / height);
  }
  return [Math.min(...xs), Math.min(...ys), Math.max(...xs), Math.max(...ys)];
}"""


@pytest.mark.parametrize("pose", ["0, 0, 90", "*robot.pose()", "400, 0, 0"])
def test_set_pose_restarts_the_trail_even_during_a_move(page_and_observer, pose):
    page, observer = page_and_observer
    move = "robot.straight(120, wait=False); time.sleep(0.5)"
    run_command(page, observer, f"{move}; robot.set_pose({pose}); start = robot.pose(); robot.wait()")
    run_command(page, observer, "print(*start[:2])")
    start = [float(field) for field in observer.get_events("output")[-1]["text"].split()]
    with page.expect_download() as download:
        page.click("text=Download trail")
    log = read_log(download.value.path())
    assert math.dist(log.odometry[0, :2], start) < 12 and not detect_pose_jump(log)


def test_the_simulator_is_labelled_and_can_be_reset(browser):
    with run_view("--sim") as view_process, open_page(browser, view_process.address) as (page, observer):
        expect(page.locator("h1").get_by_text("simulated")).to_be_visible()
        with expect_job_outcome(observer, "Fault"):
            enter_command(page, "robot.straight(50); sim.world.left.blocked = True; robot.straight(90)")
        page.click("text=Reset")
        expect(get_last_entry(page)).to_contain_text("The simulator has restarted")
        expect(page.locator("#x")).to_have_text("0")
        expect(page.locator("#fault")).to_be_hidden()
        run_command(page, observer, "robot.straight(20)")
        assert_near(observer.expect_event("pose")["truth"], (20, 0, 0))


@pytest.mark.parametrize("width", [340, 1000, 1400])
def test_no_element_overlaps_the_floor_even_after_a_fault(page_and_observer, width):
    page, observer = page_and_observer
    page.set_viewport_size({"width": width, "height": 720})
    with expect_job_outcome(observer, "Fault"):
        enter_command(page, "print('z\\n' * 50); raise trundle.Fault('stuck ' * 25)")
    expect(get_last_entry(page)).to_contain_text("stuck")
    expect(get_last_entry(page)).to_be_in_viewport()
    page.evaluate("scrollTo(0, 0)")
    expect(page.locator("#fault")).to_be_in_viewport()
    floor = page.locator("#floor").bounding_box()
    for selector in ("#fault", "#tools", "#legend"):
        box = page.locator(selector).bounding_box()
        assert box["y"] >= floor["y"] + floor["height"] or box["x"] >= floor["x"] + floor["width"]


def test_the_chart_has_both_limits_and_a_time_axis(page_and_observer):
    page, observer = page_and_observer
    run_command(page, observer, "robot.straight(60, speed=120)")
    assert {"150", "0", "−150", "−8 s", "−4 s", "now"} <= set(page.evaluate(LABELS_SCRIPT, "wheels"))


def test_the_floor_has_a_scale_and_fit_shows_the_whole_trail(page_and_observer):
    page, observer = page_and_observer
    expect(page.locator("#scale")).to_have_text("100 mm")
    assert page.locator("#scale").bounding_box()["width"] == pytest.approx(50, abs=1)
    assert {"−200", "0", "200"} <= set(page.evaluate(LABELS_SCRIPT, "floor"))
    run_command(page, observer, "robot.arc(150, 180, speed=300)")
    for _ in range(6):
        page.click("#zoom-in")
    page.click("text=Fit")
    left, top, right, bottom = page.evaluate(BLUE_BOUNDS_SCRIPT)
    assert min(left, top, 1 - right, 1 - bottom) > 0.05 and bottom - top > 0.6


def test_a_narrow_window_keeps_stop_visible_and_does_not_scroll_horizontally(page_and_observer):
    page, _ = page_and_observer
    page.set_viewport_size({"width": 340, "height": 600})
    page.focus("#line")
    expect(page.locator("#stop")).to_be_in_viewport(ratio=1)
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
