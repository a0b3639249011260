"""Gives a stock RP2040 image the machine names of a vendor's build, which is otherwise the same."""

import re
import struct

from emulator.binary_info import FLASH_ADDRESS, find_filesystem_extent
from trundle_tools.sim.machine_names import MachineNames

_SLOT_BYTES = 128  # for each new string, in the unused flash below the filesystem
_LENGTH_OFFSET = 8  # mp_obj_str_t is four words: type, hash, length and data pointer


def patch_machine_names(flash: bytearray, names: MachineNames) -> None:
    """Repoint the string objects behind `os.uname().machine` and `sys.implementation._machine`."""
    image = bytes(flash[: find_filesystem_extent(bytes(flash))[0]])
    objects = [
        index - _LENGTH_OFFSET
        for text in re.finditer(rb"Raspberry Pi Pico(?: W)? with RP2040", image)
        for index in _find_all(image, struct.pack("<2I", len(text[0]), FLASH_ADDRESS + text.start()))
    ]
    if sorted(_is_uname_field(image, offset) for offset in objects) != [False, True]:
        raise ValueError("the image does not have the two machine names of a stock Pico or Pico W")
    for slot, offset in enumerate(objects, 1):
        name = (names.uname if _is_uname_field(image, offset) else names.banner).encode()
        start = len(image) - slot * _SLOT_BYTES
        flash[start : start + len(name) + 1] = name + b"\0"
        fields = offset + _LENGTH_OFFSET
        flash[fields : fields + 8] = struct.pack("<2I", len(name), FLASH_ADDRESS + start)


def _find_all(image: bytes, pattern: bytes) -> list[int]:
    return [match.start() for match in re.finditer(re.escape(pattern), image)]


def _is_uname_field(image: bytes, offset: int) -> bool:
    """In `os.uname()`'s tuple, the item before the machine is the version: "v1.29.0 on ..."."""
    for index in _find_all(image, struct.pack("<I", FLASH_ADDRESS + offset)):
        previous = _read_pointer(image, index - 4)
        if 0 <= previous < len(image):
            data = _read_pointer(image, previous + _LENGTH_OFFSET + 4)
            if data >= 0 and image.startswith(b"v1.", data):
                return True
    return False


def _read_pointer(image: bytes, offset: int) -> int:
    """The flash offset that the word at `offset` points to."""
    return int.from_bytes(image[offset : offset + 4], "little") - FLASH_ADDRESS
