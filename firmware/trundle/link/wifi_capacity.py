"""Whether a chip of the ESP32 family has the memory for both Trundle and Wi-Fi.

`trundle wifi` and the board share this check.
"""

from trundle.compat import const

# Trundle with its measuring tools (170 KB), the link (10), the radio (60), the reserve in
# `wifi_esp32` (70), MicroPython's own tasks (50) and a small program.
_REQUIRED_KB = const(384)


def describe_shortage(regions: "list[tuple[int, ...]]") -> "str | None":
    """None if memory is sufficient. `regions` is `esp32.idf_heap_info(esp32.HEAP_DATA)`.

    Uses each region's total size, which does not depend on what is loaded.
    """
    total_kb = sum(region[0] for region in regions) >> 10
    if total_kb >= _REQUIRED_KB:
        return None
    return (
        f"Trundle and Wi-Fi together need {_REQUIRED_KB} KB of RAM, and this board has {total_kb} "
        "KB. Wi-Fi needs a Pico W, a Pico 2 W, or an ESP32 or ESP32-S3 with PSRAM and a "
        "MicroPython build that uses it"
    )
