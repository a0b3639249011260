import signal
from collections import defaultdict
from pathlib import Path

import pytest
from hypothesis import settings

from emulator.image import NO_IMAGE, NO_XRP_IMAGE, VERSIONS, find_image, find_stock_image, find_xrp_image

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# A shell's background job ignores SIGINT, and the tests' subprocesses would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    sweeps = defaultdict(list)
    for item in items:
        if marker := item.get_closest_marker("sweep"):
            sweeps[item.function, marker.kwargs["quick"]].append(item)
    for (_, quick_count), cases in sweeps.items():
        sample = {i * len(cases) // quick_count for i in range(quick_count)}
        for i, item in enumerate(cases):
            if i not in sample:
                item.add_marker(pytest.mark.slow)


@pytest.fixture
def saved(tmp_path):
    """A function that writes a log's text to a file and returns the path."""

    def save_log(text):
        (tmp_path / "run.csv").write_text(text, "utf-8")
        return tmp_path / "run.csv"

    return save_log


@pytest.fixture(scope="session")
def shared():
    """A function that finds a file or directory of recorded data, outside the repository."""

    def find_data_path(name):
        path = Path(__file__).resolve().parents[2] / "shared" / name
        return path if path.exists() else pytest.skip(f"the real data is not in ../shared/{name}")

    return find_data_path


@pytest.fixture(scope="session")
def optiodom(shared):
    return shared("optiodom")


@pytest.fixture(scope="session")
def image():
    """The Pico W's image, which has the smallest heap, unless the environment selects another."""
    return find_image() or pytest.skip(NO_IMAGE)


@pytest.fixture(scope="session")
def pico_image():
    """The plain Pico's image, for a test that needs its larger heap or the radio's pins."""
    return find_image("pico") or pytest.skip(NO_IMAGE)


@pytest.fixture(params=VERSIONS)
def each_image(request):
    """The Pico W's image at each supported version."""
    return find_stock_image("pico_w", request.param) or pytest.skip(NO_IMAGE)


@pytest.fixture(scope="session")
def xrp_image():
    """The XRP beta's own build of MicroPython."""
    return find_xrp_image() or pytest.skip(NO_XRP_IMAGE)


@pytest.fixture(scope="session")
def pico_w_image():
    """For a test that needs the radio, whatever the environment selects."""
    return find_stock_image("pico_w", VERSIONS[0]) or pytest.skip(NO_IMAGE)
