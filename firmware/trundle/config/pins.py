"""Checks that the chip supports the configured use of each pin, bus and counter."""

from trundle import _chips as chips
from trundle._wiring import DRIVER_PINS, MOTOR_PINS, SIDES
from trundle.compat import TYPE_CHECKING
from trundle.config.schema import RADIO_PINS

if TYPE_CHECKING:
    from trundle.config.schema import Config

# Radio design by MicroPython's board name. The Inventor 2040 W runs the Pico W build.
_RADIOS = {
    "Raspberry Pi Pico W": "pico-w",
    "Raspberry Pi Pico 2 W": "pico-w",
    "SparkFun XRP Controller (Beta)": "pico-w",
    "Cytron NanoXRP Controller": "pico-w",
    "SparkFun XRP Controller": "xrp-v1",
}
# The pins that MicroPython's PSRAM builds reserve, by the end of their board name.
_PSRAM_PINS = {" with SPIRAM": (16, 17), " with Octal-SPIRAM": (33, 34, 35, 36, 37)}


def find_pin_problems(config: "Config", machine_name: str) -> "list[str]":
    chip = config["chip"]
    problems = []
    pin_uses = []  # (key, pin, "in", "out", "pwm" or "adc")
    for side in SIDES:
        wheel = config[side]
        driver = wheel["driver"]
        pwm_keys, digital_keys = DRIVER_PINS[driver]
        for key in MOTOR_PINS:
            is_required = key in pwm_keys + digital_keys
            if is_required and wheel[key] is None:
                problems.append(f'{side}.{key} is missing: driver "{driver}" needs that pin')
            elif is_required:
                pin_uses.append((f"{side}.{key}", wheel[key], "pwm" if key in pwm_keys else "out"))
            elif wheel[key] is not None:
                problems.append(f'{side}.{key} is not a pin of driver "{driver}": remove it')
        pin_uses += [(f"{side}.{key}", wheel[key], "in") for key in ("encoder_a", "encoder_b")]
    if config["motors"]["standby_pin"] is not None:
        pin_uses.append(("motors.standby_pin", config["motors"]["standby_pin"], "out"))
    if "gyro" in config or "battery" in config:
        problems += _find_sensor_problems(config, pin_uses)

    owners: dict[object, str] = {}
    for suffix, psram_pins in _PSRAM_PINS.items():
        if machine_name.rpartition(" with ")[0].endswith(suffix):
            owners.update({pin: "used by this board's PSRAM" for pin in psram_pins})
    for key, pin, pin_mode in pin_uses:
        problem = chips.find_pin_problem(chip, pin, pin_mode in ("out", "pwm"))
        if not problem and pin in owners:
            problem = f"is already {owners[pin]}"
        owners[pin] = key
        if not problem and pin_mode == "pwm" and chips.is_rp2(chip):
            channel = chips.get_pwm_channel(pin)
            if channel in owners:
                problem = f"shares PWM slice {channel[0]} and its duty with {owners[channel]}"
            owners[channel] = key
        if problem:
            problems.append(f"{key} = {pin} {problem}: use another pin")
    problems += _find_radio_problems(pin_uses, config["radio"], machine_name.split(" with ")[0])
    return problems + _find_backend_problems(config, [pin for _, pin, pin_mode in pin_uses if pin_mode == "in"])


def _find_radio_problems(pin_uses: "list[tuple[str, int, str]]", radio: "str | None", board: str) -> "list[str]":
    """Return conflicts with the radio's pins. A `board` in `_RADIOS` overrides `radio`."""
    if board in _RADIOS:
        radio, board_label, extra_advice = _RADIOS[board], f"this {board}", ""
    elif radio:
        board_label, extra_advice = "this board", ". If it has no radio, delete the radio line"
    else:
        return []
    radio_pins = RADIO_PINS[radio]
    return [
        f"{key} = {pin} belongs to the radio of {board_label}, which takes GP"
        + ", ".join(str(radio_pin) for radio_pin in radio_pins)
        + ": use another pin"
        + (", or leave [battery] out" if pin_mode == "adc" else "")
        + extra_advice
        for key, pin, pin_mode in pin_uses
        if pin in radio_pins
    ]


def _find_backend_problems(config: "Config", encoder_pins: "list[int]") -> "list[str]":
    chip, backend = config["chip"], config["encoders"]["backend"]
    if chips.is_rp2(chip):
        if backend == "irq" and max(encoder_pins) >= 30:
            return ['encoders.backend = "irq" crashes MicroPython on GP30 and up: use "auto"']
        if chips.get_pio_base(encoder_pins) is None:
            return ["left and right encoder pins must all be below GP32, or all GP16 and up"]
    elif chip == "esp32c3":
        if backend == "hardware":
            return ['encoders.backend = "hardware": the esp32c3 has no counter, so use "auto"']
        if config["control"]["timer_id"] > 1:
            return ["control.timer_id must be 0 or 1 on the esp32c3"]
    return []


def _find_sensor_problems(config: "Config", pin_uses: "list[tuple[str, int, str]]") -> "list[str]":
    """Return the sensors' problems, and append their pins to `pin_uses` for the common checks."""
    chip, gyro, battery = config["chip"], config.get("gyro"), config.get("battery")
    problems = []
    i2c_sensors = [("gyro", gyro)] if gyro else []
    if battery and battery["pin"] is not None:
        problems += _find_divider_problems(chip, battery)
        pin_uses.append(("battery.pin", battery["pin"], "adc"))
    elif battery and (battery["sda"] is battery["scl"] is None or battery["divider"]):
        problems.append("[battery] needs either pin and divider, or an INA219's sda and scl")
    elif battery:
        i2c_sensors.append(("battery", battery))

    buses: list[tuple[int, int, int]] = []
    for name, sensor in i2c_sensors:
        problem = _find_bus_problem(chip, name, sensor)
        if problem:
            problems.append(problem)
        elif chips.get_i2c_config(chip, sensor) not in buses:
            buses.append(chips.get_i2c_config(chip, sensor))
            pin_uses += [(f"{name}.{key}", sensor[key], "out") for key in ("sda", "scl")]
    if len(buses) == 2 and buses[0][0] == buses[1][0]:
        problems.append(
            f"gyro and battery are both on I2C bus {buses[0][0]}: "
            + "give them the same sda and scl, or move one to the other bus"
        )
    return problems


def _find_divider_problems(chip: str, battery: "Config") -> "list[str]":
    problems = [
        f"battery.{key} is for an INA219: remove it, or remove pin and divider"
        for key in ("sda", "scl", "bus", "address")
        if battery[key] is not None
    ]
    if battery["divider"] is None:
        problems.append("battery.divider is missing: add (upper + lower resistor) / lower resistor")
    first_adc_pin, last_adc_pin = chips.ADC_PINS[chip]
    if not first_adc_pin <= battery["pin"] <= last_adc_pin:
        problems.append(
            f"battery.pin = {battery['pin']} cannot measure the battery on the {chip}: "
            + f"use one of {first_adc_pin} to {last_adc_pin}"
        )
    return problems


def _find_bus_problem(chip: str, name: str, sensor: "Config") -> "str | None":
    sda, scl, bus = sensor["sda"], sensor["scl"], sensor["bus"]
    if sda is None or scl is None:
        return f"{name}.{'sda' if sda is None else 'scl'} is missing: I2C needs sda and scl"
    if chips.is_rp2(chip):
        if sda & 1 or (scl - sda) % 4 != 1:
            return (
                f"{name}.sda = {sda} and scl = {scl} are not the pins of one I2C bus: "
                + ("are they exchanged? " if not scl & 1 and (sda - scl) % 4 == 1 else "")
                + "sda is even, and scl is one more, give or take a multiple of 4"
            )
        if bus not in (None, sda >> 1 & 1):
            return f"{name}.bus = {bus}, but those pins are on bus {sda >> 1 & 1}: remove it"
    elif bus and chip == "esp32c3":
        return f"{name}.bus must be 0 on the esp32c3"
    return None
