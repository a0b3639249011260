"""Pin capabilities of each chip. Data and lookups only: no hardware access."""

from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from typing import Any

# chip: (MicroPython's name, GPIO count, missing GPIOs, input-only GPIOs, {peripheral: reserved
# GPIOs})
_FLASH, _USB = "the flash memory", "USB"
_CHIPS: "dict[str, tuple[str, int, tuple[int, ...], range, dict[str, range]]]" = {
    "rp2040": ("RP2040", 30, (), range(0), {}),
    "rp2350a": ("RP2350", 30, (), range(0), {}),
    "rp2350b": ("RP2350", 48, (), range(0), {}),
    "esp32": (
        "ESP32",
        40,
        (20, 24, 28, 29, 30, 31),
        range(34, 40),
        {_FLASH: range(6, 12), "the serial REPL": range(1, 4, 2)},
    ),
    "esp32s3": ("ESP32S3", 49, (22, 23, 24, 25), range(0), {_FLASH: range(26, 33), _USB: range(19, 21)}),
    "esp32c3": ("ESP32C3", 22, (), range(0), {_FLASH: range(12, 18), _USB: range(18, 20)}),
}
NAMES = tuple(sorted(_CHIPS))
# chip: (first, last) ADC GPIO. The ESP32's ADC2 is excluded because Wi-Fi uses it.
ADC_PINS = {
    "rp2040": (26, 29),
    "rp2350a": (26, 29),
    "rp2350b": (40, 47),
    "esp32": (32, 39),
    "esp32s3": (1, 10),
    "esp32c3": (0, 4),
}


def is_rp2(chip: str) -> bool:
    return chip.startswith("rp2")


def matches_machine(chip: str, machine_name: str) -> bool:
    """Return whether `machine_name` (`os.uname().machine`, "<board> with <chip>") names `chip`."""
    chip_name = machine_name.split(" with ")[-1].upper().replace("-", "")
    # A variant such as the ESP32-S3 must not match "esp32".
    is_other_family = chip_name[5:6] in "CHPS" and chip_name[6:7].isdigit()
    return chip_name.startswith(_CHIPS[chip][0]) and not (chip == "esp32" and is_other_family)


def find_pin_problem(chip: str, pin: int, is_output: bool) -> "str | None":
    """Return why `chip` cannot use `pin` (as an output if `is_output`), or None if it can."""
    _, gpio_count, missing_pins, input_only, reserved_pins = _CHIPS[chip]
    if not 0 <= pin < gpio_count or pin in missing_pins:
        return f"does not exist on the {chip} (GPIO numbers end at {gpio_count - 1})"
    for peripheral, pins in reserved_pins.items():
        if pin in pins:
            return f"belongs to {peripheral} on the {chip}"
    if is_output and pin in input_only:
        return f"is input-only on the {chip}"
    return None


def get_pwm_channel(pin: int) -> "tuple[int, int]":
    """Return an RP2 pin's PWM (slice, channel). Pins with the same pair output the same duty."""
    return (pin // 2 % 8 if pin < 32 else 8 + pin // 2 % 4, pin % 2)


def get_pio_base(pins: "list[int]") -> "int | None":
    """Return the first GPIO (0 or 16) of a 32-pin PIO window that contains `pins`, or None."""
    if max(pins) < 32:
        return 0
    return 16 if min(pins) >= 16 else None


def get_i2c_config(chip: str, sensor: "dict[str, Any]") -> "tuple[int, int, int]":
    """Return (bus, sda, scl). On an RP2, consecutive pin pairs alternate between the two buses."""
    bus = sensor["sda"] >> 1 & 1 if is_rp2(chip) else sensor["bus"] or 0
    return bus, sensor["sda"], sensor["scl"]
