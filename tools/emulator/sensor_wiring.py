"""Puts the simulator's gyro and battery sensor on the emulated chip's I2C and ADC."""

from collections.abc import Callable
from typing import Any

from emulator.i2c_registers import I2cRegisters
from emulator.pico import CLOCK_NS, Pico
from trundle._chips import get_i2c_config
from trundle_tools.sim.i2c_chips import RegisterChip
from trundle_tools.sim.onboard import Bus, Onboard

_SPIKE_AND_RISE_CLOCKS = 8  # the controller adds about this many to each SCL period
_FIRST_ADC_PIN = 26


class I2cWires:
    """Delays each start, byte and stop by its transmission time at the configured SCL rate."""

    def __init__(self, pico: Pico, number: int, bus: Bus) -> None:
        self._bus = bus
        self._i2c = i2c = pico.rp2040.i2c[number]
        self._registers = I2cRegisters(i2c)
        self._chip: RegisterChip | None = None
        self._written = b""
        self._pending_action: Callable[[], None] = i2c.complete_stop
        self._alarm = pico.clock.create_alarm(lambda: self._pending_action())
        i2c.on_start = self._on_start
        i2c.on_connect = self._on_connect
        i2c.on_write_byte = self._on_write_byte
        i2c.on_read_byte = self._on_read_byte
        i2c.on_stop = self._on_stop

    def _schedule_after_bits(self, bit_count: int, action: Callable[[], None]) -> None:
        clocks = self._i2c.scl_low_period + self._i2c.scl_high_period + _SPIKE_AND_RISE_CLOCKS
        self._pending_action = action
        self._alarm.schedule(bit_count * clocks * CLOCK_NS)

    def _shift_byte(self, action: Callable[[], None]) -> None:
        def finish_byte() -> None:
            self._registers.shifting = False
            action()

        self._registers.shifting = True
        self._schedule_after_bits(9, finish_byte)

    def _on_start(self, _repeated: bool) -> None:
        self._flush_write()
        if not self._bus.stuck:
            self._schedule_after_bits(1, self._i2c.complete_start)

    def _on_connect(self, address: int, reading: int) -> None:
        self._bus.transfer_count += not reading
        self._chip = chip = self._bus.find_device(address)
        if chip and reading:
            chip.begin_read()
        self._schedule_after_bits(9, lambda: self._i2c.complete_connect(chip is not None))

    def _on_write_byte(self, value: int) -> None:
        self._written += bytes([value])
        self._shift_byte(lambda: self._i2c.complete_write(True))

    def _on_read_byte(self, _more: bool) -> None:
        value = self._chip.read_byte() if self._chip else 0xFF
        self._shift_byte(lambda: self._i2c.complete_read(value))

    def _on_stop(self) -> None:
        self._flush_write()
        self._schedule_after_bits(1, self._i2c.complete_stop)

    def _flush_write(self) -> None:
        if self._chip and self._written:
            self._chip.write(self._written)
        self._written = b""


def wire_sensors(pico: Pico, config: dict[str, Any], onboard: Onboard) -> None:
    sensors = [config[name] for name in ("gyro", "battery") if config.get(name)]
    for number, sda, scl in {get_i2c_config("rp2040", sensor) for sensor in sensors if sensor["sda"] is not None}:
        I2cWires(pico, number, onboard.bus(sda, scl))
    adc = pico.rp2040.adc
    convert = adc.on_adc_read

    def on_read(channel: int) -> None:
        volts = onboard.get_pin_volts(_FIRST_ADC_PIN + channel)
        adc.channel_values[channel] = max(0, min(int(volts / 3.3 * 4096), 4095))
        convert(channel)

    adc.on_adc_read = on_read
