"""Opens the page in headless Chromium. A second, socket-only tab observes the robot's reports."""

import contextlib
import os
import shutil

import pytest

from viewer import TIMEOUT_S, Tab, run_view

playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
expect = playwright.expect

BROWSER_NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome")
OFFLINE_FLAGS = "--disable-background-networking --disable-component-update --disable-sync --disable-quic"


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, BROWSER_NAMES)), None)
    if not path:
        pytest.skip("THE PAGE IS UNTESTED: there is no chromium on PATH")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    expect.set_options(timeout=1000 * TIMEOUT_S)
    with playwright.sync_playwright() as driver:
        flags = [*OFFLINE_FLAGS.split(), "--disable-gpu"]
        yield driver.chromium.launch(executable_path=path, args=flags, chromium_sandbox=not is_root)


@pytest.fixture(scope="module")
def view_process(browser):
    with run_view("--sim") as process:
        yield process


@contextlib.contextmanager
def open_page(browser, address):
    """Yield the page, which has control, and an observer tab."""
    page, errors = browser.new_page(viewport={"width": 1000, "height": 640}), []
    page.set_default_timeout(1000 * TIMEOUT_S)
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: request.url.startswith(address) or errors.append(request))
    page.goto(address)
    expect(page.locator("#link")).to_have_text("Live")
    with contextlib.closing(page), Tab(address) as observer:
        observer.expect_event("pose")
        yield page, observer
    assert not errors


@pytest.fixture
def page_and_observer(browser, view_process):
    with open_page(browser, view_process.address) as (page, observer):
        run_command(page, observer, "robot.wait(); robot.set_pose(0, 0, 0); world.set_pose(0, 0, 0)")
        page.focus("#floor")
        yield page, observer


def enter_command(page, line):
    page.fill("#line", line)
    page.press("#line", "Enter")


@contextlib.contextmanager
def expect_job_outcome(observer, outcome="done"):
    start_index = len(observer.events)
    yield
    assert observer.expect_event("job", lambda event: "outcome" in event, start_index)["outcome"].startswith(outcome)


def run_command(page, observer, line):
    with expect_job_outcome(observer):
        enter_command(page, line)


def get_last_entry(page):
    return page.locator("#log span").last


def get_max_setpoint_mm_s(observer, start_index):
    return max(abs(speed) for report in observer.get_events("pose", start_index) for speed in report["setpoints"])


def get_centre(page, selector):
    box = page.locator(selector).bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
