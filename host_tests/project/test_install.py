"""Installs with no network: the dependencies are those of the running environment."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from driving import assert_near
from trundle_tools.view.server import PAGE_DIR
from viewer import Tab, download_url, run_view

USERS_TEST = """
import time

def test_square_corner(robot, world):
    robot.drive(100, 0, timeout=60)
    time.sleep(30)
    assert 2950 < world.pose()[0] < 3000
"""


def run_command(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture
def source(tmp_path, pytestconfig):
    """A copy of the files that a release is built from."""
    directory = tmp_path / "source"
    directory.mkdir()
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(pytestconfig.rootpath / name, directory)
    for name in ("boards", "firmware", "tools"):
        shutil.copytree(pytestconfig.rootpath / name, directory / name)
    return directory


def create_git_repository(directory):
    """Commit `directory` to a new git repository, and return its pip URL."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    git = ("git", "-C", directory, "-c", "user.name=test", "-c", "user.email=test@localhost")
    for step in (("init",), ("add", "."), ("commit", "--no-gpg-sign", "-m", "Release")):
        run_command(*git, *step)
    return f"git+{directory.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("install_method", ["wheel", "git"])
def test_the_installed_package_works_outside_the_checkout(source, tmp_path, install_method):
    site = tmp_path / "site"
    if install_method == "git":
        requirement = create_git_repository(source)
    else:
        run_command(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source)
        (requirement,) = tmp_path.glob("*.whl")
    offline = ("--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check")
    run_command(sys.executable, "-m", "pip", "install", *offline, "--target", site, requirement)
    shutil.rmtree(source)

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    code = (
        "from trundle_tools.resources import *; robot.arc(200, 90); "
        "paths = (BOARDS_DIR, MAIN_PY, FIRMWARE_PACKAGE_DIR); "
        "print((robot.pose(), [str(path) for path in paths if path.exists()]))"
    )
    pose, paths = ast.literal_eval(run_command(site / "bin" / "trundle", "sim", "-c", code, **options))
    assert_near(pose, (200, 200, 90))
    assert [path.startswith(str(site)) for path in paths] == [True] * 3
    (tmp_path / "test_mine.py").write_text(USERS_TEST)
    assert "1 passed" in run_command(sys.executable, "-m", "pytest", "test_mine.py", **options)
    if install_method == "wheel":
        assert_the_page_is_served(site, options)


def assert_the_page_is_served(site, options):
    command = [site / "bin" / "trundle"]
    with run_view("--sim", command=command, **options) as view, Tab(view.address) as tab:
        for path in PAGE_DIR.iterdir():
            assert download_url(view.address + path.name) == path.read_bytes()
        tab.expect_event("pose")
        assert tab.run_command("print(trundle.__file__)")[0].startswith(str(site))
