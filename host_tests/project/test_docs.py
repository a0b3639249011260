"""Runs the manual's pycon, python and sh blocks, except those that test_recipes.py runs."""

import doctest
import io
import re
import shutil

import pytest

from driving import run_trundle
from fake_board import attach_board, invoke_cli, limit_firmware_modules
from heartbeat_board import HeartbeatBoard
from manual import CODE_BLOCK_PATTERN, ROOT, find_code_blocks, find_commands
from trundle_tools.boards import list_shipped_boards
from trundle_tools.sim.console import create_namespace

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LINK_PATTERN = re.compile(r"\]\((?!http)([^)#]*)#?([^)]*)\)")
LOG = "# trundle-log format=1\ntime_s,left_counts,right_counts\n0.0,0,0\n0.04,3,4\n"


def parametrize_pages(predicate):
    texts = {page.name: page.read_text("utf-8") for page in PAGES if page.name != "recipes.md"}
    return pytest.mark.parametrize(
        "text", [pytest.param(text, id=name) for name, text in texts.items() if predicate(text)]
    )


@parametrize_pages(lambda text: find_code_blocks(text, "pycon", "python"))
def test_the_code_in_the_manual_runs(text, sim):
    names, runner = create_namespace(sim), doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for language, code in find_code_blocks(text, "pycon", "python"):
        if text.partition(code)[0].endswith("just been switched on:\n\n```pycon\n"):
            sim.power_cycle()
            names["robot"] = sim.robot
        if language == "python":
            exec(code, names)
        else:
            test = doctest.DocTestParser().get_doctest(code, {}, "the page", None, 0)
            test.globs = names
            assert runner.run(test, clear_globs=False).failed == 0
    for name, function in names.items():
        if name.startswith("test_"):
            function(sim.robot, sim.world)


@pytest.mark.slow
@parametrize_pages(find_commands)
def test_the_commands_in_the_manual_succeed(text, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for arguments in find_commands(text):
        result = run_trundle(*arguments, cwd=tmp_path)
        assert result.returncode == 0, f"{arguments}\n{result.stderr}"


@parametrize_pages(lambda text: find_commands(text, "a board"))
def test_the_commands_that_need_a_board_succeed_on_a_fake_board(text, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.stdin", io.StringIO())
    limit_firmware_modules(monkeypatch)
    board = attach_board(monkeypatch, HeartbeatBoard())
    board.fs.files["run.csv"] = LOG.encode()
    assert invoke_cli("flash", "--board", "xrp-beta") == 0
    vars(board.robot).update(
        arc=lambda radius, angle: None,
        pose=lambda: (0, 0, 0),
        record=lambda seconds, rate_hz: None,
        dump=lambda: board.print(LOG, end=""),
    )
    inits = [arguments for arguments in find_commands(text) if arguments[0] == "init"]
    for arguments in inits + find_commands(text, "a board"):
        assert invoke_cli(*arguments) == 0, arguments


@pytest.mark.parametrize("name", list_shipped_boards())
def test_the_table_of_boards_has_the_button_that_the_board_file_names(name):
    pin = re.search(r"^# Button:.*?pin (\d+)", (ROOT / "boards" / f"{name}.toml").read_text(), re.M)
    rows = (ROOT / "docs" / "boards.md").read_text("utf-8").splitlines()
    row = next(row for row in rows if row.startswith("|") and f"`{name}`" in row)
    assert re.match(r" (\d+)", row.split("|")[4])[1] == pin[1]


def test_links_resolve_and_the_readme_links_to_every_page():
    for page in PAGES:
        for path, anchor in LINK_PATTERN.findall(CODE_BLOCK_PATTERN.sub("", page.read_text("utf-8"))):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in anchors, f"{page.name}: {path}#{anchor}"
    assert [page.name for page in PAGES[1:] if page.name not in PAGES[0].read_text("utf-8")] == []
