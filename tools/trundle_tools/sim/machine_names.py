"""The strings by which each board's MicroPython build identifies itself.

They are from `mpconfigboard.h` in MicroPython's `ports/*/boards`.
"""

from typing import Any, NamedTuple


class MachineNames(NamedTuple):
    uname: str  # os.uname().machine: always "<board> with <chip>"
    banner: str  # sys.implementation._machine, which a build may override


def _make_names(board: str, mcu: str, banner_has_mcu: bool = True) -> MachineNames:
    uname = f"{board} with {mcu}"
    return MachineNames(uname, uname if banner_has_mcu else board)


GENERIC_BUILDS = {
    "rp2040": _make_names("Raspberry Pi Pico", "RP2040"),
    "rp2350a": _make_names("Raspberry Pi Pico2", "RP2350"),
    "rp2350b": _make_names("WeAct Studio RP2350B Core", "RP2350"),
    "esp32": _make_names("Generic ESP32 module", "ESP32"),
    "esp32s3": _make_names("Generic ESP32S3 module", "ESP32-S3"),
    "esp32c3": _make_names("ESP32C3 module", "ESP32-C3"),
}
# Keyed by the board file's (name, chip). Other boards run their chip's generic build.
VENDOR_BUILDS = {
    ("inventor-2040-w", "rp2040"): _make_names("Raspberry Pi Pico W", "RP2040"),
    ("nanoxrp", "rp2040"): _make_names("Cytron NanoXRP Controller", "RP2040"),
    ("pololu-3pi-2040", "rp2040"): _make_names("Pololu 3pi+ 2040 Robot", "RP2040", False),
    ("pololu-zumo-2040", "rp2040"): _make_names("Pololu Zumo 2040 Robot", "RP2040", False),
    ("xrp-beta", "rp2040"): _make_names("SparkFun XRP Controller (Beta)", "RP2040"),
    ("xrp-v1", "rp2350b"): _make_names("SparkFun XRP Controller", "RP2350"),
}


def get_machine_names(config: dict[str, Any]) -> MachineNames:
    return VENDOR_BUILDS.get((config["name"], config["chip"]), GENERIC_BUILDS[config["chip"]])
