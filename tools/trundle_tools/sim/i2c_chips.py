"""Register-level models of gyros and a voltage monitor, for the simulator and the emulator."""

import math
import random
import struct
from collections import deque
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

_MAX_FILTER_WINDOW_S = 0.02
_COUNTS_PER_G = 16384  # at each chip's power-on accelerometer range
_START_UP_ERROR_DEG_S = 8  # extra bias until `START_UP_S` has elapsed


class RegisterChip:
    """An I2C device. A write's first byte sets the register pointer, which auto-increments."""

    RESET_VALUES: ClassVar[dict[int, int]] = {}

    def __init__(self, address: int) -> None:
        self.address = address
        self.connected = True
        self.reset_state()

    def reset_state(self) -> None:
        self.registers = bytearray(self.RESET_VALUES.get(register, 0) for register in range(256))
        self._pointer = 0

    def write(self, data: bytes) -> None:
        self._pointer = data[0] if data else self._pointer
        for value in data[1:]:
            self._write_register(self._pointer, value)
            self._pointer = (self._pointer + self._get_address_increment()) & 255

    def begin_read(self) -> None:
        """Latch a measurement, so that all bytes of one read come from the same sample."""

    def read_byte(self) -> int:
        register = self._pointer
        self._pointer = (register + self._get_address_increment()) & 255
        return self.registers[register]

    def _get_address_increment(self) -> int:
        return 1

    def _write_register(self, register: int, value: int) -> None:
        self.registers[register] = value


class GyroMode(NamedTuple):
    """The output configuration decoded from a gyro's control registers."""

    rate_hz: float
    bandwidth_hz: float
    lsb_deg_s: float
    low_byte_first: bool = True


class GyroChip(RegisterChip):
    """A gyro and accelerometer. The low-pass filter is a moving average of equal bandwidth."""

    ID_REGISTER: ClassVar[int]
    X_REGISTER: ClassVar[int]
    ACCELEROMETER_REGISTER: ClassVar[int]
    START_UP_S: ClassVar[float]
    NOISE_DEG_S_RTHZ: ClassVar[float]
    TYPICAL_BIAS_DEG_S: ClassVar[float]

    def __init__(self, address: int, seed: int = 1) -> None:
        self.up = "z"
        self.slant_deg = 0.0  # tilt of the vertical from the `up` axis towards the next axis
        self.bias_deg_s = self.TYPICAL_BIAS_DEG_S
        self.drift_deg_s2 = 0.0
        self.noise_deg_s_rthz = self.NOISE_DEG_S_RTHZ
        self.scale_error = 0.0  # 0.03 reads 3% high
        self.frozen = False
        self._random = random.Random(seed)
        self._recording: Callable[[], float] | None = None
        self._time_s = self._angle_deg = 0.0
        self._angle_history = deque([(-1.0, 0.0), (0.0, 0.0)])  # (time_s, angle_deg)
        super().__init__(address)

    def reset_state(self) -> None:
        super().reset_state()
        self._mode = self._decode_mode()
        self._ready_s = 0.0
        self._sample_index = -1

    def play(self, rates_deg_s: Sequence[float], rate_hz: float) -> None:
        """Take bias and noise from `rates_deg_s`, a stationary recording replayed in a loop."""
        start_s = self._time_s
        self._recording = lambda: rates_deg_s[int((self._time_s - start_s) * rate_hz) % len(rates_deg_s)]

    def integrate_rotation(self, dt_s: float, turn_deg: float) -> None:
        self._time_s += dt_s
        self._angle_deg += turn_deg
        self.bias_deg_s += self.drift_deg_s2 * dt_s
        history = self._angle_history
        history.append((self._time_s, self._angle_deg))
        while history[1][0] < self._time_s - 2 * _MAX_FILTER_WINDOW_S:
            history.popleft()

    def _interpolate_angle(self, time_s: float) -> float:
        after_s, after_deg = self._angle_history[-1]
        for before_s, before_deg in reversed(self._angle_history):
            if before_s < time_s:
                fraction = (time_s - before_s) / (after_s - before_s or 1)
                return before_deg + (after_deg - before_deg) * fraction
            after_s, after_deg = before_s, before_deg
        return after_deg

    def begin_read(self) -> None:
        mode = self._mode
        if mode is None or self.frozen:
            return
        sample_index = int(self._time_s * mode.rate_hz)
        if sample_index == self._sample_index:
            return
        self._sample_index, end_s = sample_index, sample_index / mode.rate_hz
        window_s = min(0.5 / mode.bandwidth_hz, _MAX_FILTER_WINDOW_S)
        rate_deg_s = (self._interpolate_angle(end_s) - self._interpolate_angle(end_s - window_s)) / window_s
        rate_deg_s *= 1 + self.scale_error
        if self._recording:
            error_deg_s = self._recording()
        else:
            noise = self.noise_deg_s_rthz * math.sqrt(mode.bandwidth_hz)
            error_deg_s = self._random.gauss(self.bias_deg_s, noise)
        if self._time_s < self._ready_s:
            error_deg_s += _START_UP_ERROR_DEG_S
        struct_format, up_vector = "<3h" if mode.low_byte_first else ">3h", self._compute_up_vector()
        counts = (round((rate_deg_s * component + error_deg_s) / mode.lsb_deg_s) for component in up_vector)
        clipped = (max(-32768, min(count, 32767)) for count in counts)
        struct.pack_into(struct_format, self.registers, self.X_REGISTER, *clipped)
        if self._is_accelerometer_enabled():
            gravity = (round(_COUNTS_PER_G * component) for component in up_vector)
            struct.pack_into(struct_format, self.registers, self.ACCELEROMETER_REGISTER, *gravity)

    def _compute_up_vector(self) -> list[float]:
        """Return the upward unit vector in the chip's axes."""
        axis, slant_rad, components = "xyz".index(self.up[-1]), math.radians(self.slant_deg), [0.0] * 3
        components[axis] = math.cos(slant_rad) * (-1 if self.up[0] == "-" else 1)
        components[(axis + 1) % 3] = math.sin(slant_rad)
        return components

    def _is_accelerometer_enabled(self) -> bool:
        """Return whether the control registers enable the accelerometer."""
        raise NotImplementedError

    def _write_register(self, register: int, value: int) -> None:
        if register != self.ID_REGISTER:
            self.registers[register] = value
        if self._mode is None:
            self._ready_s = self._time_s + self.START_UP_S
        self._mode = self._decode_mode()

    def _decode_mode(self) -> GyroMode | None:
        """Return the configured `GyroMode`, or None while the gyro is powered down."""
        raise NotImplementedError


class Lsm6dso(GyroChip):
    ID_REGISTER, X_REGISTER, START_UP_S = 0x0F, 0x22, 0.07
    NOISE_DEG_S_RTHZ, TYPICAL_BIAS_DEG_S = 0.0038, 0.6
    ACCELEROMETER_REGISTER = 0x28
    RESET_VALUES: ClassVar = {0x0F: 0x6C, 0x12: 0x04}

    def _is_accelerometer_enabled(self) -> bool:
        return self.registers[0x10] >> 4 != 0

    def _get_address_increment(self) -> int:
        return self.registers[0x12] >> 2 & 1

    def _decode_mode(self) -> GyroMode | None:
        control = self.registers[0x11]
        if not control >> 4:
            return None
        rate_hz = 6667 / 2 ** (10 - (control >> 4))
        bandwidth_hz = rate_hz / 3
        if self.registers[0x13] & 2:  # approximates the second low-pass filter
            bandwidth_hz = min(bandwidth_hz, (240, 190, 150, 280, 100, 50, 25, 12)[self.registers[0x15] & 7])
        lsb_deg_s = 0.004375 if control & 2 else 0.00875 * 2 ** (control >> 2 & 3)
        return GyroMode(rate_hz, bandwidth_hz, lsb_deg_s)


class Mpu6050(GyroChip):
    """An MPU-6050. Set `registers[0x75]` (WHO_AM_I) to simulate a compatible chip."""

    ID_REGISTER, X_REGISTER, START_UP_S = 0x75, 0x43, 0.035
    NOISE_DEG_S_RTHZ, TYPICAL_BIAS_DEG_S = 0.01, -4.0
    ACCELEROMETER_REGISTER = 0x3B
    RESET_VALUES: ClassVar = {0x75: 0x68, 0x6B: 0x40}

    def _is_accelerometer_enabled(self) -> bool:
        return not self.registers[0x6C] & 0x38  # no axis is on standby

    def _decode_mode(self) -> GyroMode | None:
        if self.registers[0x6B] & 0x40:
            return None
        low_pass = self.registers[0x1A] & 7
        rate_hz = (1000 if 0 < low_pass < 7 else 8000) / (1 + self.registers[0x19])
        lsb_deg_s = 1 / (131, 65.5, 32.8, 16.4)[self.registers[0x1B] >> 3 & 3]
        return GyroMode(rate_hz, (256, 188, 98, 42, 20, 10, 5, 256)[low_pass], lsb_deg_s, False)


class Qmi8658(GyroChip):
    ID_REGISTER, X_REGISTER, START_UP_S = 0x00, 0x3B, 0.155
    NOISE_DEG_S_RTHZ, TYPICAL_BIAS_DEG_S = 0.013, 2.5
    ACCELEROMETER_REGISTER = 0x35
    RESET_VALUES: ClassVar = {0x00: 0x05, 0x02: 0x20}

    def _is_accelerometer_enabled(self) -> bool:
        return bool(self.registers[0x08] & 1)

    def _get_address_increment(self) -> int:
        return self.registers[0x02] >> 6 & 1

    def _decode_mode(self) -> GyroMode | None:
        if not self.registers[0x08] & 2:
            return None
        control, filters = self.registers[0x04], self.registers[0x06]
        rate_hz = 7174.4 / 2 ** (control & 15)
        bandwidth_ratio = (0.0266, 0.0363, 0.0539, 0.1337)[filters >> 5 & 3] if filters & 0x10 else 0.5
        lsb_deg_s = 2 ** (control >> 4 & 7) / 2048
        return GyroMode(rate_hz, bandwidth_ratio * rate_hz, lsb_deg_s, not self.registers[0x02] & 0x20)


class Ina219(RegisterChip):
    """A voltage monitor with 16-bit registers and no pointer auto-increment."""

    def __init__(self, address: int, read_volts: Callable[[], float]) -> None:
        super().__init__(address)
        self._read_volts = read_volts
        self._word = 0

    def write(self, data: bytes) -> None:
        self._pointer = data[0] if data else self._pointer

    def begin_read(self) -> None:
        # Conversion ready.
        bus_voltage_word = max(0, min(round(self._read_volts() / 0.004), 8000)) << 3 | 2
        self._word = {0: 0x399F, 2: bus_voltage_word}.get(self._pointer, 0)

    def read_byte(self) -> int:
        byte = self._word >> 8
        self._word = (self._word & 255) << 8 | byte
        return byte
