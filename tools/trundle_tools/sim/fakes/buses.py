"""`machine.I2C`, `SoftI2C` and `ADC`, with each port's rules, errors and delays."""

import contextlib
import errno
from typing import Any

from trundle._chips import ADC_PINS
from trundle_tools.sim.fakes.machine import Peripheral, Pin, convert_to_bytes, get_gpio, require_int
from trundle_tools.sim.i2c_chips import RegisterChip
from trundle_tools.sim.onboard import Bus

_SHORT_TRANSFER_US = 1000
_SOFT_TOGGLE_US = 1  # estimated time of the pin calls that accompany each SoftI2C delay
_DISPLAY_ADDRESSES = (0x27, 0x3C, 0x3D, 0x3F)  # OLEDs and character-LCD I2C adapters
_PIN_CONFLICT_NOTE = "An I2C and a SoftI2C take these pins from each other. Use only machine.I2C on them."
_ESP32_US_PER_BYTE = 100_000  # the driver's wait on a stuck bus, regardless of `timeout`
_ORIGINAL_ESP32_MAX_TIMEOUT_US = 13_100  # hardware timeout when SCL is held low
# MicroPython's errno values, which differ from those of some hosts.
_EIO, _ENODEV, _RP2_ETIMEDOUT, _ESP32_ETIMEDOUT = 5, 19, 110, 116
_ESP32_ADC2_PINS = {"esp32": (0, 2, 4, 12, 13, 14, 15, 25, 26, 27), "esp32s3": range(11, 21), "esp32c3": (5,)}


class _Controller(Peripheral):
    """The methods that `I2C` and `SoftI2C` have in common."""

    def _begin_transfer(self, address: int, phase_count: int, data_bytes: int) -> RegisterChip:
        """Consume the transfer's time, then return the device at `address` or raise OSError.

        `phase_count` is the number of times that the address is sent.
        """
        raise NotImplementedError

    def _find_device(self, bus: Bus, address: int, data_bytes: int) -> RegisterChip | None:
        """Return the device at `address`. A data transfer to a display address attaches one."""
        is_display_transfer = data_bytes and address in _DISPLAY_ADDRESSES
        if is_display_transfer and all(chip.address != address for chip in bus.chips):
            bus.chips.append(RegisterChip(address))
        return bus.find_device(require_int(address))

    def _make_timeout_error(self) -> OSError:
        return OSError(_RP2_ETIMEDOUT if self.chip.is_rp2 else _ESP32_ETIMEDOUT, "ETIMEDOUT")

    def _consume_transfer_time(self, duration_us: int) -> None:
        """Account for a transfer of `duration_us`, during which no soft callback runs."""
        chip = self.chip
        # Added to the running callback's CPU time.
        if chip.scheduler_blocked and duration_us < _SHORT_TRANSFER_US:
            chip.callback_i2c_us += duration_us
        else:
            self._block_during_transfer(duration_us)
            chip.advance_time(0)

    def _block_during_transfer(self, duration_us: int) -> None:
        with self.chip.block_scheduler():
            self.chip.advance_time(duration_us)

    def scan(self) -> list[int]:
        addresses = []
        for address in range(0x08, 0x78):
            with contextlib.suppress(OSError):
                addresses.append(self._begin_transfer(address, 1, 0).address)
        return addresses

    def writeto(self, addr: int, buf: Any, stop: bool = True, /) -> int:
        data = convert_to_bytes(buf)
        self._begin_transfer(addr, 1, len(data)).write(data)
        return len(data)

    def writevto(self, addr: int, vector: Any, stop: bool = True, /) -> int:
        if not isinstance(vector, tuple | list):
            raise TypeError(f"object '{type(vector).__name__}' isn't a tuple or list")
        return self.writeto(addr, b"".join(map(convert_to_bytes, vector)), stop)

    def readfrom_into(self, addr: int, buf: Any, stop: bool = True, /) -> None:
        view = memoryview(buf).cast("B")
        _read_into_view(view, self._begin_transfer(addr, 1, len(view)))

    def readfrom(self, addr: int, nbytes: int, stop: bool = True, /) -> bytes:
        self.readfrom_into(addr, data := bytearray(nbytes))
        return bytes(data)

    def writeto_mem(self, addr: int, memaddr: int, buf: Any, *, addrsize: int = 8) -> None:
        self.writeto(addr, memaddr.to_bytes(addrsize // 8) + convert_to_bytes(buf))

    def readfrom_mem_into(self, addr: int, memaddr: int, buf: Any, *, addrsize: int = 8) -> None:
        view = memoryview(buf).cast("B")
        device = self._begin_transfer(addr, 2, addrsize // 8 + len(view))
        device.write(memaddr.to_bytes(addrsize // 8))
        _read_into_view(view, device)

    def readfrom_mem(self, addr: int, memaddr: int, nbytes: int, *, addrsize: int = 8) -> bytes:
        self.readfrom_mem_into(addr, memaddr, data := bytearray(nbytes), addrsize=addrsize)
        return bytes(data)


class I2C(_Controller):
    """Instances with the same `id` share one controller, configured by the latest instance."""

    def __init__(
        self,
        id: int = 0,
        *,
        scl: Pin | int | None = None,
        sda: Pin | int | None = None,
        freq: int = 400_000,
        timeout: int = 50_000,
    ) -> None:
        super().__init__()
        if id not in range(1 if self.chip.name == "esp32c3" else 2):
            raise ValueError(f"I2C({id}) doesn't exist")
        self._id = id
        if scl is None or sda is None:
            if id not in self.chip.i2c_settings:
                raise NotImplementedError("the simulator has no default I2C pins: give scl and sda")
            return
        for name, pin, parity in (("SCL", scl, 1), ("SDA", sda, 0)):
            if self.chip.is_rp2 and get_gpio(pin) & 3 != 2 * id + parity:
                raise ValueError(f"bad {name} pin")
        bus = self.chip.onboard.bus(get_gpio(sda), get_gpio(scl))
        bus.bit_banged = False
        self.chip.i2c_settings[id] = (bus, freq, timeout)

    def _block_during_transfer(self, duration_us: int) -> None:
        self.chip.i2c_busy.add(self._id)
        try:
            super()._block_during_transfer(duration_us)
        finally:
            self.chip.i2c_busy.discard(self._id)

    def _begin_transfer(self, address: int, phase_count: int, data_bytes: int) -> RegisterChip:
        if self._id in self.chip.i2c_busy:
            raise RuntimeError("an interrupt used the I2C bus in the middle of a transfer")
        self.chip.i2c_targets[self._id] = address
        bus, freq, timeout_us = self.chip.i2c_settings[self._id]
        is_rp2 = self.chip.is_rp2
        bus.transfer_count += 1
        if bus.stuck and not is_rp2 and self.chip.version >= (1, 29):
            self._consume_transfer_time(
                min(timeout_us, _ORIGINAL_ESP32_MAX_TIMEOUT_US) if self.chip.name == "esp32" else timeout_us
            )
            raise OSError(_ENODEV, "ENODEV")  # the same error as for an absent device
        if bus.stuck:
            # After sending a register address, an RP2 times out again on the stop condition.
            self._consume_transfer_time(phase_count * timeout_us if is_rp2 else (1 + data_bytes) * _ESP32_US_PER_BYTE)
            raise self._make_timeout_error()
        if bus.bit_banged and is_rp2:
            # An RP2 bit-bangs a zero-length write, then reassigns the pins to the controller. A
            # scan consists of such writes, and a failed register read ends with one.
            bus.bit_banged = phase_count == 1 and data_bytes > 0
            if data_bytes:
                self._consume_transfer_time(timeout_us)
                raise _add_error_note(self._make_timeout_error(), _PIN_CONFLICT_NOTE)
        owns_pins = not bus.bit_banged
        device = self._find_device(bus, address, data_bytes) if owns_pins else None
        self._consume_transfer_time((9 * (phase_count + data_bytes if device else 1) + 3) * 1_000_000 // freq)
        if not device:
            raise _make_no_ack_error(_EIO if is_rp2 else _ENODEV, bus, address, owns_pins)
        return device


class SoftI2C(_Controller):
    """Bit-banged I2C on any two pins, which disconnects a hardware controller from them."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__()
        self.init(*arguments, **settings)

    def init(self, scl: Pin | int, sda: Pin | int, *, freq: int = 400_000, timeout: int = 50_000) -> None:
        if require_int(freq) <= 0:
            raise ValueError("freq must be above 0")
        self._delay_us = max(500_000 // freq, 1) + _SOFT_TOGGLE_US
        self._timeout_us = require_int(timeout)
        self._bus = self.chip.onboard.bus(get_gpio(sda), get_gpio(scl))
        self._bus.bit_banged = True

    def _begin_transfer(self, address: int, phase_count: int, data_bytes: int) -> RegisterChip:
        bus = self._bus
        bus.transfer_count += 1
        if bus.stuck:
            self._consume_transfer_time(phase_count * self._timeout_us)
            raise self._make_timeout_error()
        owns_pins = bus.bit_banged
        device = self._find_device(bus, address, data_bytes) if owns_pins else None
        # MicroPython delays 3 times for a start, 20 for a byte and 4 for a stop.
        self._consume_transfer_time((23 * phase_count + 20 * data_bytes + 4 if device else 27) * self._delay_us)
        if not device:
            raise _make_no_ack_error(_ENODEV, bus, address, owns_pins)
        return device


def _make_no_ack_error(error_code: int, bus: Bus, address: int, owns_pins: bool) -> OSError:
    error = OSError(error_code, errno.errorcode[error_code])
    if not owns_pins:
        return _add_error_note(error, _PIN_CONFLICT_NOTE)
    # The device exists but was deliberately disconnected.
    if any(chip.address == address for chip in bus.chips):
        return error
    call = f"sim.onboard.fit_i2c_device(sda={bus.sda}, scl={bus.scl}, address={address:#04x})"
    return _add_error_note(error, f"The simulated robot has no such device. To add one, first call {call}")


def _add_error_note(error: OSError, note: str) -> OSError:
    """Attach `note` for the traceback only, so that `error.args` is the same as on a board."""
    error.add_note(note)
    return error


def _read_into_view(view: memoryview, device: RegisterChip) -> None:
    device.begin_read()
    for i in range(len(view)):
        view[i] = device.read_byte()


class Rp2Adc(Peripheral):
    def __init__(self, source: Pin | int, /) -> None:
        super().__init__()
        first_pin, last_pin = ADC_PINS[self.chip.name]
        is_channel = isinstance(source, int) and 0 <= source <= last_pin - first_pin
        self._gpio = get_gpio(source) + first_pin * is_channel
        if not first_pin <= self._gpio <= last_pin:
            raise ValueError("Pin doesn't have ADC capabilities")
        if not is_channel and self.chip.outputs.pop(self._gpio, None) is not None:
            self.chip.update_motor_inputs()

    def read_u16(self) -> int:
        raw = max(0, min(int(_get_adc_volts(self, self._gpio) / 3.3 * 4096), 4095))
        return raw << 4 | raw >> 8


class Esp32Adc(Peripheral):
    ATTN_0DB, ATTN_2_5DB, ATTN_6DB, ATTN_11DB = range(4)
    # (min, max) input for each attenuation; readings saturate outside it.
    _RANGES_V = ((0.075, 1.05), (0.08, 1.4), (0.11, 1.9), (0.14, 3.15))

    def __init__(self, pin: Pin | int, /, *, atten: int = 0) -> None:
        super().__init__()
        self._gpio = get_gpio(pin)
        first_pin, last_pin = ADC_PINS[self.chip.name]
        if not (first_pin <= self._gpio <= last_pin or self._gpio in _ESP32_ADC2_PINS[self.chip.name]):
            raise ValueError("invalid pin")
        self.atten(atten)

    def atten(self, atten: int) -> None:
        if atten not in range(4):
            raise ValueError("invalid atten")
        self._min_v, self._max_v = self._RANGES_V[atten]

    def read_uv(self) -> int:
        return 1000 * round(1000 * max(self._min_v, min(_get_adc_volts(self, self._gpio), self._max_v)))

    def read(self) -> int:
        return round(4095 * (self.read_uv() / 1e6 - self._min_v) / (self._max_v - self._min_v))

    def read_u16(self) -> int:
        return self.read() << 4 | self.read() >> 8


def _get_adc_volts(adc: Peripheral, gpio: int) -> float:
    """Return the voltage on `gpio`. A pin in output mode overrides its voltage divider."""
    chip = adc.chip
    return 3.3 * chip.outputs[gpio] if gpio in chip.outputs else chip.onboard.get_pin_volts(gpio)
