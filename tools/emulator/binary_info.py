"""Reads the location of an RP2040 image's filesystem from its picotool binary info table."""

import struct

FLASH_ADDRESS = 0x10000000
_HEADER_START = struct.pack("<I", 0x7188EBF2)
_HEADER_WITHIN_BYTES = 512
_BLOCK_DEVICE = 7


def find_filesystem_extent(flash: bytes) -> tuple[int, int]:
    """Return the filesystem's flash offset and size, in bytes."""
    header = flash.find(_HEADER_START, 0, _HEADER_WITHIN_BYTES)
    if header >= 0:
        first, end = struct.unpack_from("<2I", flash, header + 4)
        for (entry,) in struct.iter_unpack("<I", flash[first - FLASH_ADDRESS : end - FLASH_ADDRESS]):
            # Other entries are in RAM.
            if 0 <= (offset := entry - FLASH_ADDRESS) < len(flash):
                kind, _tag, _name, address, size_bytes = struct.unpack_from("<2H3I", flash, offset)
                if kind == _BLOCK_DEVICE:
                    return address - FLASH_ADDRESS, size_bytes
    raise ValueError("this image has no block device entry: is it MicroPython for an RP2040?")
