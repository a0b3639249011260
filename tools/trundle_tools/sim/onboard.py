"""The board file's sensors and the user's own devices, attached to a `World`."""

import math
from dataclasses import dataclass, field
from typing import Any

from trundle._chips import find_pin_problem
from trundle_tools.sim.buttons import Buttons
from trundle_tools.sim.floor import validate_number
from trundle_tools.sim.i2c_chips import GyroChip, Ina219, Lsm6dso, Mpu6050, Qmi8658, RegisterChip
from trundle_tools.sim.sonar import Sonar, Sonars
from trundle_tools.sim.world import World

_PIN_KEYS = ("pwm", "dir", "in1", "in2", "encoder_a", "encoder_b", "standby_pin", "sda", "scl", "pin")


@dataclass
class Bus:
    """An I2C bus: one SDA and SCL pair, and the chips attached to it."""

    sda: int
    scl: int
    chips: list[RegisterChip] = field(default_factory=list)
    stuck: bool = False  # a chip holds SDA or SCL low
    transfer_count: int = 0
    # A SoftI2C owns the pins, so no hardware controller is connected to them.
    bit_banged: bool = False

    def find_device(self, address: int) -> RegisterChip | None:
        for chip in self.chips:
            if chip.address == address and chip.connected:
                return chip
        return None


class Onboard:
    """The attached devices. `advance_time` steps `world` and passes its rotation to the gyro."""

    def __init__(self, config: dict[str, Any], world: World) -> None:
        self.world = world
        self.paused = False  # True freezes `world`; only the devices' time advances
        self.gyro: GyroChip | None = None
        self.pin_volts: dict[int, float] = {}  # overrides the voltage on an ADC pin
        self.now_us = 0  # unlike `Chip.now_us`, this continues across a reset
        self._chip_name: str = config["chip"]
        self._robot_pins = {
            table[key]: f"{section}.{key}"
            for section, table in config.items()
            if isinstance(table, dict)
            for key in _PIN_KEYS
            if table.get(key) is not None
        }
        self._sonars = Sonars(set(self._robot_pins))
        self.buttons = Buttons(self._chip_name, self._robot_pins)
        self._buses: dict[tuple[int, int], Bus] = {}
        self._gyro_config: dict[str, Any] = config.get("gyro") or {}
        self._battery_config: dict[str, Any] = config.get("battery") or {}
        if self._gyro_config:
            address = self._gyro_config.get("address") or 0x6B
            default_gyro_class = Lsm6dso if config["chip"].startswith("rp2") else Qmi8658
            self.fit_gyro((Mpu6050 if address < 0x6A else default_gyro_class)(address))
        # The board file's motor parameters were measured at `tuned_v`.
        if self._battery_config.get("tuned_v"):
            world.nominal_battery_v = self._battery_config["tuned_v"]
        if self._battery_config.get("sda") is not None:
            monitor = Ina219(self._battery_config.get("address") or 0x40, lambda: self.world.battery_v)
            self.bus(self._battery_config["sda"], self._battery_config["scl"]).chips.append(monitor)

    def bus(self, sda: int, scl: int) -> Bus:
        return self._buses.setdefault((sda, scl), Bus(sda, scl))

    @property
    def gyro_bus(self) -> Bus:
        return self.bus(self._gyro_config["sda"], self._gyro_config["scl"])

    def fit_gyro(self, gyro: GyroChip) -> None:
        """Replace the current gyro with `gyro`, oriented as the board file specifies."""
        chips = self.gyro_bus.chips
        chips[:] = [chip for chip in chips if chip is not self.gyro] + [gyro]
        self.gyro, gyro.up = gyro, self._gyro_config.get("up", "z")
        gyro.slant_deg = self._gyro_config.get("slant_deg", 0)

    def fit_i2c_device(self, sda: int, scl: int, address: int) -> RegisterChip:
        """Attach and return a generic device whose registers store writes and can be read back."""
        self._check_pin("sda", sda, shared_key_suffix=".sda")
        self._check_pin("scl", scl, shared_key_suffix=".scl")
        if sda == scl:
            raise ValueError("sda and scl must be different pins")
        if not isinstance(address, int) or not 0x08 <= address <= 0x77:
            raise ValueError(f"address must be a whole number from 0x08 to 0x77, not {address!r}")
        chips = self.bus(sda, scl).chips
        if any(chip.address == address for chip in chips):
            raise ValueError(f"those pins already have a device at {address:#04x}")
        chips.append(device := RegisterChip(address))
        return device

    def fit_sonar(self, trigger_pin: int, echo_pin: int, bearing_deg: float = 0) -> Sonar:
        """Attach an HC-SR04 facing `bearing_deg` left of forward, replacing any on `echo_pin`."""
        self._check_pin("trigger_pin", trigger_pin)
        self._check_pin("echo_pin", echo_pin, output=False)
        sonar = Sonar(trigger_pin, validate_number("bearing_deg", bearing_deg, -360, 360))
        self._sonars.by_echo_pin[echo_pin] = sonar
        return sonar

    def _check_pin(self, name: str, pin: int, output: bool = True, shared_key_suffix: str = "") -> None:
        if not isinstance(pin, int):
            raise TypeError(f"{name} must be a GPIO number, not {pin!r}")
        problem, owner = find_pin_problem(self._chip_name, pin, output), self._robot_pins.get(pin)
        if owner and not (shared_key_suffix and owner.endswith(shared_key_suffix)):
            problem = f"is already the board file's {owner}"
        if problem:
            raise ValueError(f"{name} = {pin} {problem}: use another pin")

    def notify_output_change(self, pin: int, high: bool) -> None:
        self._sonars.notify_output_change(pin, high, self.now_us, self.world)

    def detect_sonar(self, pin: int, is_polled: bool) -> Sonar | None:
        return self._sonars.detect_sonar(pin, self.now_us, self.world, is_polled)

    def reset_i2c_chips(self) -> None:
        for bus in self._buses.values():
            for chip in bus.chips:
                chip.reset_state()

    def get_pin_volts(self, pin: int) -> float:
        if pin == self._battery_config.get("pin") and pin not in self.pin_volts:
            return float(self.world.battery_v / self._battery_config["divider"])
        return self.pin_volts.get(pin, 0.0)

    def advance_time(self, dt_s: float) -> None:
        world = self.world
        self.now_us += round(dt_s * 1e6)
        previous_heading_rad = world.heading_rad
        if not self.paused:
            world.step(dt_s)
        if self.gyro:  # a World subclass may wrap `heading_rad`
            turn_rad = math.remainder(world.heading_rad - previous_heading_rad, math.tau)
            self.gyro.integrate_rotation(dt_s, math.degrees(turn_rad))
