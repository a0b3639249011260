"""The shipped board files against their vendors' code.

The simulator builds its robot from the board file, so it cannot show a wrong pin or sign. Here the
expected values come from `VENDOR_ROBOTS`, which is derived from the cited sources alone. Never
copy a value into that table from a board file.
"""

import math
from dataclasses import dataclass

import pytest

from driving import assert_near
from trundle_tools.boards import list_shipped_boards, load_board
from trundle_tools.sim.simulation import Simulation


@dataclass(frozen=True)
class VendorWheel:
    """The GPIO numbers of one wheel, by their state while it drives forward."""

    high_pins: tuple[int, ...]  # at full duty
    low_pins: tuple[int, ...]
    leading_pin: int | None = None  # the encoder channel that rises first
    lagging_pin: int | None = None


@dataclass(frozen=True)
class VendorRobot:
    """A field is None where the vendor's code does not give it."""

    left: VendorWheel
    right: VendorWheel
    counts_per_motor_turn: int | None = None  # with x4 quadrature decoding
    counts_per_wheel_turn: float | None = None
    diameter_mm: float | None = None
    track_mm: float | None = None
    gyro_pins: tuple[int, int] | None = None  # SDA, SCL
    gyro_up: str | None = None  # the axis that reads positive in a left turn
    battery_adc: tuple[int, float] | None = None  # pin, battery volts for each volt on it
    battery_i2c: tuple[int, int, int] | None = None  # SDA, SCL, address


XRP_FIELDS = {
    "counts_per_motor_turn": 12,
    "counts_per_wheel_turn": 585,
    "diameter_mm": 60,
    "track_mm": 155,
    "gyro_up": "z",
}
POLOLU_FIELDS = {
    "left": VendorWheel((15,), (11,), 12, 13),
    "right": VendorWheel((14,), (10,), 8, 9),
    "gyro_pins": (4, 5),
    "gyro_up": "z",
    "battery_adc": (26, 11),
}
VENDOR_ROBOTS = {
    # Open-STEM/XRP_MicroPython ae0c3d4: XRPLib/{motor,encoder,encoded_motor,imu,board,
    # differential_drive}.py. Pin names: micropython/micropython f96cd97824,
    # ports/rp2/boards/{SPARKFUN_XRP_CONTROLLER*,CYTRON_NANOXRP_CONTROLLER}/pins.csv.
    # The decoder counts up when the higher GPIO leads. A positive effort sets IN_2 high and IN_1
    # low. A flipped motor negates its count, and sets IN_1 high: with IN_2 low on the two-PWM
    # drivers, and with IN_2 as the PWM on the beta. The left is flipped; on the NanoXRP, the right.
    # The NanoXRP also negates the gyro's z rate. The ADC's full scale is taken as 14 V.
    "xrp-beta": VendorRobot(
        VendorWheel((6, 7), (), 4, 5),
        VendorWheel((15,), (14,), 13, 12),
        gyro_pins=(18, 19),
        battery_adc=(28, 14 / 3.3),
        **XRP_FIELDS,
    ),
    "xrp-v1": VendorRobot(
        VendorWheel((34,), (35,), 30, 31),
        VendorWheel((33,), (32,), 25, 24),
        gyro_pins=(38, 39),
        battery_adc=(46, 14 / 3.3),
        **XRP_FIELDS,
    ),
    "nanoxrp": VendorRobot(
        VendorWheel((11,), (10,), 9, 8),
        VendorWheel((1,), (0,), 2, 3),
        counts_per_motor_turn=12,
        counts_per_wheel_turn=12 * 68,
        diameter_mm=34.6,
        track_mm=78,
        gyro_pins=(14, 15),
        gyro_up="-z",
    ),
    # pololu/pololu-3pi-2040-robot 9617bf2: micropython_demo/gyro_turn.py, and
    # micropython_demo/pololu_3pi_2040_robot/{motors,encoders,battery,imu}.py and
    # _lib/pio_quadrature_counter.py. The decoder counts up when the higher GPIO leads, and both
    # counts are negated. DIR is low for a positive speed.
    "pololu-3pi-2040": VendorRobot(**POLOLU_FIELDS),
    # pololu/zumo-2040-robot a530761: the same files, with zumo_2040_robot as the package, and
    # self_test.py, which has a nominal ratio of 75 and 115.2 mm for each turn of the sprocket.
    "pololu-zumo-2040": VendorRobot(
        **POLOLU_FIELDS, counts_per_motor_turn=12, counts_per_wheel_turn=12 * 75, diameter_mm=115.2 / math.pi
    ),
    # pimoroni/pimoroni-pico 536ba404: drivers/motor/motor.cpp, drivers/encoder/encoder.{cpp,hpp}.
    # A positive duty sets the first pin of a motor's pair high, and the count rises when the first
    # pin of an encoder's pair leads. Pairs: micropython/modules_py/inventor.py. The example
    # inventor2040w/motors/driving_sequence.py reverses the left motor (A) and its encoder.
    "inventor-2040-w": VendorRobot(
        VendorWheel((7,), (6,), 18, 19), VendorWheel((8,), (9,), 17, 16), counts_per_motor_turn=12
    ),
    # Pairs: libraries/motor2040/motor2040.hpp. There is no chassis, so only each motor's sign
    # relative to its encoder is the vendor's. Reversing the right (B) is Trundle's convention.
    "motor-2040": VendorRobot(VendorWheel((4,), (5,), 1, 0), VendorWheel((7,), (6,), 2, 3), counts_per_motor_turn=12),
    # CytronTechnologies/MAKER-PI-RP2040 8aeb8ba: Examples/MicroPython/Motors/DC_Motor.py. There
    # is no chassis or encoder, so only the pin pairs are the vendor's. The directions are
    # Trundle's convention, as for the Motor 2040.
    "maker-pi-rp2040": VendorRobot(VendorWheel((8,), (9,)), VendorWheel((11,), (10,))),
    # waveshareteam/ugv_base_general d308df9: General_Driver/{ugv_config,movtion_module,
    # battery_ctrl}.h, for mainType 3, which sets IN2 high for a positive speed and negates both
    # counts. It counts two edges with madhephaestus/ESP32Encoder (6fb355c, src/ESP32Encoder.cpp),
    # whose count falls when the first pin leads.
    "waveshare-general-driver": VendorRobot(
        VendorWheel((25, 17), (21,), 35, 34),
        VendorWheel((26, 23), (22,), 27, 16),
        counts_per_wheel_turn=2 * 1092,
        diameter_mm=52.3,
        track_mm=141,
        gyro_pins=(32, 33),
        battery_i2c=(32, 33, 0x42),
    ),
}
HOME_WIRED_BOARDS = {"esp32-tb6612", "pico-drv8833", "pico-l298n"}


def parametrize_boards(has_data=lambda _vendor: True):
    names = [name for name, vendor in VENDOR_ROBOTS.items() if has_data(vendor)]
    return pytest.mark.parametrize("name", names)


def test_every_shipped_board_has_vendor_data_or_is_home_wired():
    assert set(list_shipped_boards()) == {*VENDOR_ROBOTS, *HOME_WIRED_BOARDS}


@parametrize_boards()
@pytest.mark.parametrize("side", ["left", "right"])
def test_driving_forward_sets_the_vendors_pin_levels(name, side):
    wheel = getattr(VENDOR_ROBOTS[name], side)
    with Simulation(load_board(name)) as sim:
        speed_mm_s = 0.5 * sim.config[side]["top_speed_mm_s"]
        sim.robot.wheels(speed_mm_s * (side == "left"), speed_mm_s * (side == "right"))
        sim.run(0.8)
        # The fraction of each PWM period for which every pin has its forward level.
        forward_duty = min(map(sim.chip.get_output_level, wheel.high_pins)) - max(
            map(sim.chip.get_output_level, wheel.low_pins), default=0
        )
    assert forward_duty > 0.25


@parametrize_boards(lambda vendor: vendor.left.leading_pin is not None)
@pytest.mark.parametrize("side", ["left", "right"])
def test_the_vendors_leading_channel_counts_forward(name, side):
    wheel = getattr(VENDOR_ROBOTS[name], side)
    with Simulation(load_board(name)) as sim:
        # Roll the wheel whichever way makes the vendor's leading pin rise first.
        simulated_wheel = getattr(sim.world, side)
        count_mm = math.pi * simulated_wheel.diameter_mm / simulated_wheel.counts_per_turn

        def roll_cycle(direction):
            levels = []
            for _ in range(4):
                simulated_wheel.add_travel(direction * count_mm)
                sim.run(0.02)
                levels.append(tuple(map(sim.chip.read_input, (wheel.leading_pin, wheel.lagging_pin))))
            return levels

        cycles = {}
        for direction in (1, -1):
            start_mm = sim.robot.distance()
            levels = roll_cycle(direction)
            cycles[tuple(levels)] = sim.robot.distance() - start_mm
    forward_levels = ((1, 0), (1, 1), (0, 1), (0, 0))
    assert cycles[forward_levels] == pytest.approx(4 * count_mm / 2, rel=0.05)


@parametrize_boards(lambda vendor: vendor.gyro_up)
def test_a_left_turn_on_the_vendors_gyro_axis_raises_the_heading(name):
    vendor = VENDOR_ROBOTS[name]
    with Simulation(load_board(name)) as sim:
        assert sim.onboard.bus(*vendor.gyro_pins).chips == [sim.onboard.gyro]
        sim.onboard.gyro.up = vendor.gyro_up
        sim.power_cycle()
        sim.robot.turn(90)
        assert sim.robot.status()["gyro"] == "on"
        assert_near(sim.world.pose(), (0, 0, 90), degrees=1)


@parametrize_boards(lambda vendor: vendor.battery_adc)
def test_the_battery_reads_as_by_the_vendors_divider(name):
    pin, divider = VENDOR_ROBOTS[name].battery_adc
    with Simulation(load_board(name)) as sim:
        sim.onboard.pin_volts[pin] = 5 / divider
        sim.power_cycle()
        sim.run(1)
        # The XRP's resistors (100 k over 33 k) give 5% less than its library's 14 V full scale.
        assert sim.robot.battery() == pytest.approx(5, rel=0.06)


@parametrize_boards(lambda vendor: vendor.battery_i2c)
def test_the_i2c_sensors_are_on_the_vendors_pins(name):
    vendor, config = VENDOR_ROBOTS[name], load_board(name)
    assert tuple(config["battery"][key] for key in ("sda", "scl", "address")) == vendor.battery_i2c
    assert (config["gyro"]["sda"], config["gyro"]["scl"]) == vendor.gyro_pins


@parametrize_boards(lambda vendor: vendor.counts_per_motor_turn or vendor.counts_per_wheel_turn)
def test_the_geometry_is_the_vendors(name):
    vendor, geometry = VENDOR_ROBOTS[name], load_board(name)["geometry"]
    wheel_counts = geometry["counts_per_motor_turn"] * geometry["gear_ratio"]
    counts_tolerance = 0.02 if name == "pololu-zumo-2040" else 0  # its ratio is nominal
    for actual, expected, tolerance in (
        (geometry["counts_per_motor_turn"], vendor.counts_per_motor_turn, 0),
        (wheel_counts, vendor.counts_per_wheel_turn, counts_tolerance),
        (geometry["left_diameter_mm"], vendor.diameter_mm, 0.001),
        (geometry["right_diameter_mm"], vendor.diameter_mm, 0.001),
        (geometry["track_mm"], vendor.track_mm, 0),
    ):
        if expected is not None:
            assert actual == pytest.approx(expected, rel=tolerance)
