"""Finds MicroPython's images. Run as a module, it downloads those on micropython.org."""

import hashlib
import os
import sys
import urllib.request
from pathlib import Path

from emulator.cache import get_cache_directory

_SITE = "https://micropython.org/resources/firmware/"
VERSIONS = ("1.29", "1.25")  # the default, and the oldest that Trundle supports
# The file name and SHA-256 of each board's image, by version.
_IMAGES = {
    ("pico_w", "1.29"): (
        "RPI_PICO_W-20260824-v1.29.0.uf2",
        "f918c0a082c6daf53e27998b7f990ba5f065db2e298b21a34024532a20786794",
    ),
    ("pico", "1.29"): (
        "RPI_PICO-20260824-v1.29.0.uf2",
        "e1160e602e277d85920adb5fe741435edccba9ba6ecadc85fdab75252eeff4e9",
    ),
    ("pico_w", "1.25"): (
        "RPI_PICO_W-20250415-v1.25.0.uf2",
        "d03ed810bacefd6aa2463d4826597d7f8db94710865d8bf67b3de66087507b10",
    ),
    ("pico", "1.25"): (
        "RPI_PICO-20250415-v1.25.0.uf2",
        "e0c40eacf1afc550a6add74888c48bb981b28788a6d75a62a0e2444e997b9864",
    ),
}
_XRP_FILE = "firmware2040.uf2"
NO_IMAGE = "NO MICROPYTHON IMAGE, so nothing ran on the emulated chip: run `make image`"
NO_XRP_IMAGE = (
    "NO XRP IMAGE, so nothing ran on it: it is not on micropython.org, so save the XRP "
    f"beta's own firmware as {get_cache_directory() / _XRP_FILE}"
)


def get_file_from_environment(variable: str) -> Path | None:
    """Return the file that the environment variable `variable` names, or None if it is unset."""
    filename = os.environ.get(variable)
    if filename and not Path(filename).is_file():
        raise FileNotFoundError(f"{variable} names {filename}, which is not a file")
    return Path(filename) if filename else None


def find_stock_image(board: str, version: str) -> Path | None:
    """Return the cached image of `board`, which is "pico" or "pico_w"."""
    if version not in VERSIONS:
        raise ValueError(f"the MicroPython version is {version}: use {' or '.join(VERSIONS)}")
    return _find_cached_image(_IMAGES[board, version][0])


def find_image(board: str = "pico_w") -> Path | None:
    """Return the file in MICROPYTHON_UF2, else `board`'s image of the MICROPYTHON version."""
    version = os.environ.get("MICROPYTHON") or VERSIONS[0]
    return get_file_from_environment("MICROPYTHON_UF2") or find_stock_image(board, version)


def find_xrp_image() -> Path | None:
    return _find_cached_image(_XRP_FILE)


def _find_cached_image(name: str) -> Path | None:
    path = get_cache_directory() / name
    return path if path.is_file() else None


def download_image(name: str, sha256: str) -> Path:
    path, url = get_cache_directory() / name, _SITE + name
    if not path.is_file():
        try:
            with urllib.request.urlopen(url, timeout=60) as response:
                data = response.read()
        except OSError as error:
            sys.exit(f"cannot download {url}: {error}. Save it as {path} yourself.")
        if hashlib.sha256(data).hexdigest() != sha256:
            sys.exit(f"{url} does not have the expected checksum")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(data)
        path.with_suffix(".part").replace(path)
    return path


if __name__ == "__main__":
    for image in _IMAGES.values():
        print(download_image(*image))
