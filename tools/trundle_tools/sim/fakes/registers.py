"""The registers that the firmware accesses directly. Any other address raises an error."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from trundle_tools.sim.fakes.machine import Peripheral


class _Esp32Layout(NamedTuple):
    gpio: int
    output_select_offset: int
    pin_count: int
    first_pwm_signal: int
    gpio_signal: int
    rtc_watchdog: int
    calibration: int
    cycles_per_step: int
    slow_clock_hz: int  # deliberately off the nominal frequency, as on real chips


_ESP32_LAYOUTS = {
    "esp32": _Esp32Layout(0x3FF44000, 0x530, 40, 71, 256, 0x3FF4808C, 0x3FF48050, 1, 162_000),
    "esp32s3": _Esp32Layout(0x60004000, 0x554, 49, 73, 256, 0x60008098, 0x60008054, 2, 120_000),
    "esp32c3": _Esp32Layout(0x60004000, 0x554, 22, 45, 128, 0x60008090, 0x60008054, 2, 120_000),
}
_ESP32_INPUTS_OFFSET = 0x3C
_WRITE_KEY = 0x50D83AA1
_SYSTEM_RESET_ACTIONS = (3, 4)

_RP2_INPUTS, _RP2_INTERPOLATOR_BASES = 0xD0000004, (0xD00000C8, 0xD00000CC, 0xD00000D0)
_FUNCTION_I2C, _FUNCTION_PWM, _FUNCTION_SIO, _FUNCTION_NONE = 3, 4, 5, 31
_I2C_IDLE, _I2C_ACTIVE = 0x06, 0x23
_PIO_BASE, _PIO_STRIDE = 0x50200000, 0x100000


class Memory(Peripheral):
    """A fake `machine.mem32`."""

    def __init__(self) -> None:
        super().__init__()
        self._readers: dict[int, Callable[[], int]] = {}
        self._writers: dict[int, Callable[[int], None]] = {}
        if self.chip.is_rp2:
            self._map_rp2()
        else:
            self._map_esp32(_ESP32_LAYOUTS[self.chip.name])

    def __getitem__(self, address: int) -> int:
        if address not in self._readers:
            raise NotImplementedError(f"the simulator has no register at {address:#x}")
        # mem32 returns signed values.
        return (self._readers[address]() + (1 << 31)) % (1 << 32) - (1 << 31)

    def __setitem__(self, address: int, value: int) -> None:
        if address not in self._writers:
            raise NotImplementedError(f"the simulator has no register at {address:#x}")
        self._writers[address](value & 0xFFFFFFFF)

    def bytearray_at(self, address: int, _size: int) -> Any:
        """Fake `uctypes.bytearray_at`: return a view indexed by 32-bit word, as `ptr32` would."""
        return self.chip.inputs if address == self._inputs_address else _WordView(self, address)

    def _map_rp2(self) -> None:
        chip, readers, writers = self.chip, self._readers, self._writers
        is_rp2040 = chip.name == "rp2040"
        watchdog_base, io_bank = (0x40058000, 0x40014000) if is_rp2040 else (0x400D8000, 0x40028000)
        self._inputs_address = _RP2_INPUTS
        readers[watchdog_base] = lambda: chip.watchdog.running << 30
        writers[watchdog_base] = lambda value: setattr(chip.watchdog, "running", bool(value >> 30 & 1))
        readers[watchdog_base + 8] = lambda: {"WDT_RESET": 1, "HARD_RESET": 2}.get(chip.reset_cause, 0)
        for i in range(8):
            readers[watchdog_base + 12 + 4 * i] = partial(chip.scratch.__getitem__, i)
            writers[watchdog_base + 12 + 4 * i] = partial(chip.scratch.__setitem__, i)
        for address in _RP2_INTERPOLATOR_BASES:
            readers[address] = partial(chip.registers.__getitem__, address)
            writers[address] = partial(chip.registers.__setitem__, address)
        for pin in range(30 if is_rp2040 else 48):
            readers[io_bank + 4 + 8 * pin] = partial(self._read_pin_function, pin)
        for bus, base in enumerate((0x40044000, 0x40048000) if is_rp2040 else (0x40090000, 0x40098000)):
            readers[base + 0x04] = partial(chip.i2c_targets.__getitem__, bus)
            readers[base + 0x6C] = partial(chip.i2c_settings.__contains__, bus)
            readers[base + 0x70] = partial(self._read_i2c_status, bus)
        for block in range(len(chip.pio)):
            base = _PIO_BASE + _PIO_STRIDE * block
            readers[base + 0x04] = partial(self._read_fifo_status, block)
            for machine_index in range(4):
                readers[base + 0x20 + 4 * machine_index] = partial(self._read_fifo_word, block, machine_index)
                readers[base + 0xCC + 24 * machine_index] = partial(self._read_exec_control, block, machine_index)

    def _read_fifo_status(self, block: int) -> int:
        empty_flags = 0xF00
        for machine_index, machine in self.chip.pio[block].state_machines.items():
            empty_flags ^= machine.has_rx_data() << 8 + machine_index
        return empty_flags

    def _read_fifo_word(self, block: int, machine_index: int) -> int:
        return int(self.chip.pio[block].state_machines[machine_index].pop_rx_word())

    def _read_exec_control(self, block: int, machine_index: int) -> int:
        return int(self.chip.pio[block].state_machines[machine_index].wrap << 12)

    def _read_i2c_status(self, bus: int) -> int:
        return _I2C_ACTIVE if bus in self.chip.i2c_busy else _I2C_IDLE

    def _read_pin_function(self, pin: int) -> int:
        buses = self.chip.i2c_settings.values()
        if pin in self.chip.pwm_channels:
            return _FUNCTION_PWM
        if any(pin in (bus.sda, bus.scl) and not bus.bit_banged for bus, _, _ in buses):
            return _FUNCTION_I2C
        return _FUNCTION_SIO if pin in self.chip.outputs else _FUNCTION_NONE

    def _map_esp32(self, layout: _Esp32Layout) -> None:
        chip, watchdog = self.chip, self.chip.rtc_watchdog
        config_address, lock_address = layout.rtc_watchdog, layout.rtc_watchdog + 0x18
        self._inputs_address = layout.gpio + _ESP32_INPUTS_OFFSET

        def read_output_signal(pin: int) -> int:
            if pin in chip.pwm_channels:
                return layout.first_pwm_signal + list(chip.pwm_channels).index(pin)
            return layout.gpio_signal

        def configure_watchdog(value: int) -> None:
            watchdog.running = bool(value >> 31 and value >> 28 & 7 > 1)
            watchdog.resets_outputs = value >> 28 & 7 in _SYSTEM_RESET_ACTIONS

        def set_timeout(steps: int) -> None:
            watchdog.timeout_us = round(steps * layout.cycles_per_step * 1e6 / layout.slow_clock_hz)

        def feed_watchdog(value: int) -> None:
            if value >> 31:
                watchdog.fed_us = chip.now_us

        def write_if_unlocked(write: Callable[[int], None], value: int) -> None:
            if chip.registers.get(lock_address) == _WRITE_KEY:
                write(value)

        for pin in range(layout.pin_count):
            self._readers[layout.gpio + layout.output_select_offset + 4 * pin] = partial(read_output_signal, pin)
        self._readers[layout.calibration] = lambda: (1_000_000 << 19) // layout.slow_clock_hz
        self._writers[lock_address] = partial(chip.registers.__setitem__, lock_address)
        for offset, write in ((0, configure_watchdog), (4, set_timeout), (0x14, feed_watchdog)):
            self._writers[config_address + offset] = partial(write_if_unlocked, write)


class _WordView:
    def __init__(self, memory: Memory, address: int) -> None:
        self._memory, self._address = memory, address

    def __getitem__(self, index: int) -> int:
        return self._memory[self._address + 4 * index]

    def __setitem__(self, index: int, value: int) -> None:
        self._memory[self._address + 4 * index] = value
