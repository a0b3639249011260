"""Builds the littlefs image of a chip's flash filesystem."""

from collections.abc import Mapping

from littlefs import LittleFS, UserContext

_BLOCK_BYTES = 4096


def build_littlefs_image(files: Mapping[str, bytes], size_bytes: int, program_bytes: int = 256) -> bytes:
    """`program_bytes` is the port's `progsize`: 256 on an RP2, and 32 on an ESP32.

    MicroPython's cache is four times that, and it may fail to read a larger inline file.
    """
    context = UserContext(buffsize=size_bytes)
    fs = LittleFS(
        context=context,
        block_size=_BLOCK_BYTES,
        block_count=size_bytes // _BLOCK_BYTES,
        read_size=32,
        prog_size=program_bytes,
        cache_size=4 * program_bytes,
        disk_version=0x00020000,
    )
    for name, data in files.items():
        if "/" in name:
            fs.makedirs(name.rpartition("/")[0], exist_ok=True)
        with fs.open(name, "wb") as file:
            file.write(data)
    return bytes(context.buffer)
