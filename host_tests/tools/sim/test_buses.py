import math
import struct
from contextlib import contextmanager

import pytest

from trundle.config import validate_config
from trundle_tools.boards import load_board
from trundle_tools.sim.i2c_chips import Lsm6dso, RegisterChip
from trundle_tools.sim.onboard import Onboard
from trundle_tools.sim.simulation import Simulation
from trundle_tools.sim.world import World


@contextmanager
def simulate_user_bus(board_name):
    """Yield a simulation with no sensors, and an I2C bus with a user device at 0x29."""
    with Simulation(load_board(board_name), (1, 26)) as sim:
        import machine

        bus = sim.onboard.bus(16, 17)
        bus.chips.append(RegisterChip(0x29))
        yield sim, machine.I2C(0, sda=machine.Pin(16), scl=machine.Pin(17)), bus


@pytest.mark.parametrize(
    ("board_name", "no_device_errno", "stuck_s"), [("pico-l298n", 5, 0.1), ("esp32-tb6612", 19, 0.4)]
)
def test_each_port_has_its_own_errors_and_delays(board_name, no_device_errno, stuck_s):
    with simulate_user_bus(board_name) as (sim, i2c, bus):
        assert i2c.scan() == [0x29]
        i2c.writeto_mem(0x29, 7, b"ab")
        start_us = sim.chip.now_us
        assert i2c.readfrom_mem(0x29, 7, 2) == b"ab"
        assert sim.chip.now_us - start_us == 120
        with pytest.raises(OSError, match=f"Errno {no_device_errno}"):
            i2c.readfrom_mem(0x2A, 7, 2)
        bus.stuck, start_s = True, sim.world.time_s
        with pytest.raises(OSError, match="ETIMEDOUT"):
            i2c.readfrom_mem(0x29, 7, 2)
        assert sim.world.time_s - start_s == pytest.approx(stuck_s)
        sim.run(0.01)
        assert sim.robot.status()["overruns"] >= 200 * stuck_s - 2


def test_an_rp2_rejects_pins_without_the_i2c_or_adc_function():
    with Simulation(load_board("pico-l298n")) as sim:
        from machine import ADC, I2C, Pin

        with pytest.raises(ValueError, match="bad SCL"):
            I2C(1, sda=Pin(16), scl=Pin(17))
        with pytest.raises(ValueError, match="ADC capabilities"):
            ADC(Pin(22))
        sim.onboard.pin_volts[27] = 1.65
        assert ADC(1).read_u16() == ADC(Pin(27)).read_u16() == 32776
        assert not hasattr(ADC(1), "read_uv")


class ConstantRotationWorld(World):
    def step(self, dt_s):
        self.heading_rad = (self.heading_rad + math.radians(700) * dt_s) % math.tau


def test_gyro_output_follows_its_register_settings_in_a_world_subclass():
    config = validate_config(load_board("pico-l298n") | {"gyro": {"sda": 16, "scl": 17}})
    onboard = Onboard(config, ConstantRotationWorld(config))
    gyro = onboard.gyro
    gyro.bias_deg_s = gyro.noise_deg_s_rthz = 0

    def read_z_after_one_second():
        for _ in range(200):
            onboard.world.set_pose(0, 0, 359)
            onboard.advance_time(0.005)
        gyro.write(b"\x26")
        gyro.begin_read()
        return struct.unpack("<h", bytes([gyro.read_byte(), gyro.read_byte()]))[0]

    assert isinstance(gyro, Lsm6dso) and read_z_after_one_second() == 0  # the gyro is powered down
    gyro.write(b"\x11\x5c")
    assert read_z_after_one_second() == 10000
    gyro.scale_error, gyro.drift_deg_s2 = 0.03, 0.7
    assert read_z_after_one_second() == 10310
    gyro.write(b"\x11\x54")  # full scale of 500 deg/s
    assert read_z_after_one_second() == 32767
