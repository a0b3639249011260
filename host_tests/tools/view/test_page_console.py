"""The page's console, in Chromium."""

# ruff: noqa: F811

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
from viewer import run_view

pytestmark = pytest.mark.slow

PASTE_SCRIPT = "(text) => document.execCommand('insertText', false, text)"
COPY_LOG_SCRIPT = """() => {
  getSelection().selectAllChildren(document.getElementById("log"));
  return getSelection().toString();
}"""


def test_a_fault_in_a_background_move_appears_in_the_console(page_and_observer):
    page, observer = page_and_observer
    run_command(page, observer, "robot.straight(10); world.left.blocked = True")
    run_command(page, observer, "robot.straight(500, wait=False)")
    expect(get_last_entry(page)).to_contain_text("Stopped by a fault: stall")
    run_command(page, observer, "world.left.blocked = False")


def test_space_in_the_command_input_does_not_stop_and_esc_moves_the_focus(page_and_observer):
    page, observer = page_and_observer
    run_command(page, observer, "robot.straight(50000, wait=False)")
    expect(page.locator("#state")).to_have_text("moving")
    with expect_job_outcome(observer):
        page.keyboard.type("robot.arc(200, 90, wait=False) or robot._drivetrain.loop.profile")
        page.keyboard.type(".get_queue_length()\n")
    assert observer.get_events("output")[-1]["text"] == "2\n"
    page.keyboard.press("Escape")
    expect(page.locator("#floor")).to_be_focused()
    observer.assert_stops()


def test_prompts_are_stripped_from_pasted_code(page_and_observer):
    page, observer = page_and_observer
    page.focus("#line")
    page.evaluate(PASTE_SCRIPT, ">>> for n in (6,):\n...     print('>>> ', n * 7)\n...\n")
    with expect_job_outcome(observer):
        page.keyboard.press("Enter")
    expect(page.locator("#log")).to_contain_text(">>>  42")


def test_a_long_dump_is_complete_before_and_after_a_reload(page_and_observer):
    page, observer = page_and_observer
    run_command(page, observer, "robot.record(2, 200); robot.straight(150); robot.dump(); print('x' * 30000)")
    output = observer.get_output()
    dump = output[output.rindex("# trundle-log") : output.rindex("\nxxx")]
    assert len(dump) > 10_000
    for _ in range(2):
        expect(get_last_entry(page)).to_have_text("done")
        expect(page.locator("#log")).to_contain_text("x" * 30000)
        assert dump in page.evaluate(COPY_LOG_SCRIPT)
        page.reload()


def test_an_output_flood_can_be_stopped_and_truncation_is_marked(browser):
    with run_view("--sim") as view_process, open_page(browser, view_process.address) as (page, observer):
        enter_command(page, "while True: print('y' * 79)")
        for _ in range(2):
            expect(page.locator("#log span").first).to_contain_text("output has been dropped")
            page.click("#stop")
            observer.expect_event("job", lambda event: event.get("outcome") == "stopped", 0)
            assert 900_000 < page.evaluate("log.textContent.length") < 1_010_000
            page.reload()


def test_multiline_paste_is_preserved_and_an_error_shows_the_line_number(page_and_observer):
    page, observer = page_and_observer
    page.focus("#line")
    page.evaluate(PASTE_SCRIPT, "    for n in (2, 0):\n        print(n)\n        6 // n\n")
    with expect_job_outcome(observer, "Traceback"):
        page.keyboard.press("Enter")
    expect(get_last_entry(page)).to_contain_text("line 3")
    assert ">>> for n in (2, 0):\n...     print(n)\n...     6 // n\n2\n0\n" in page.evaluate(COPY_LOG_SCRIPT)
    page.keyboard.press("ArrowUp")
    assert page.input_value("#line").count("\n") == 3
    page.fill("#line", "")
    page.evaluate(PASTE_SCRIPT, too_long := "n = 1\n" * 2000)
    page.keyboard.press("Enter")
    expect(get_last_entry(page)).to_contain_text("put more in a script")
    assert page.input_value("#line") == too_long


@pytest.mark.parametrize(("width", "height", "line_count"), [(1000, 720, 10), (1400, 720, 25)])
def test_the_console_has_a_minimum_height_and_no_column_is_empty(page_and_observer, width, height, line_count):
    page, observer = page_and_observer
    run_command(page, observer, "print('z\\n' * 50)")
    page.set_viewport_size({"width": width, "height": height})
    assert page.locator("#log").bounding_box()["height"] > line_count * 18
    assert page.locator("#actions").bounding_box()["y"] > height - 70
    expect(get_last_entry(page)).to_be_in_viewport()


def test_board_output_is_not_parsed_as_html(page_and_observer):
    page, observer = page_and_observer
    markup = "<img src=x onerror=alert(1)><b>bold</b>"
    with expect_job_outcome(observer, "Fault"):
        enter_command(page, f"print({markup!r}); raise trundle.Fault({markup!r})")
    expect(page.locator("#fault")).to_have_text(markup)
    expect(page.locator("#log")).to_contain_text(f"\n{markup}\n")
    assert page.locator("#log span *, #fault *").count() == 0
