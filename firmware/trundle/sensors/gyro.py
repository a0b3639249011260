"""Reads the gyro in every tick, and falls back on the wheels when it fails."""

import math
import time
from array import array

from trundle.compat import TYPE_CHECKING, const, micropython, ptr32
from trundle.core import fusion, heading_controller
from trundle.core.bias import TRUSTED_DEVIATION, Bias
from trundle.core.faults import GYRO_REVERSED
from trundle.core.fusion import MAX_INTERVAL_US, NO_READING, READING_DEFERRED, UNREAD_US
from trundle.core.odometry import SINES, step_odometry
from trundle.core.tick import (
    ACTIVE_MODE,
    IDLE,
    MAX_DT_US,
    SCHEDULER_BLOCKED,
    SETPOINT_OFFSET,
    SPEED_OFFSET,
    TOTAL,
    subtract_totals,
)
from trundle.hal.runtime import ACTIVE_TICK, HARD_TICK, LAST_TICK_US, Runtime
from trundle.sensors.i2c import detect_chip, open_i2c, was_stuck

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from machine import I2C

_GAIN = const(0)  # Q12: converts raw counts to `fusion` rate units, positive to the left
_HIGH_BYTE_FIRST = const(1)  # 1: the chip's readings are big-endian
_STEERING_ENABLED = const(2)  # 1: run the heading controller in each tick
_SATURATED = const(3)  # 1: a reading reached `_FULL_SCALE` in this window
_MISSED_TURN = const(4)  # 1: a late tick in this window left a turn unmeasured

_MAX_NET_TURN = const(1 << 29)
_FULL_SCALE = const(32000)
_MAX_ERRORS = const(6)
_MISSED_TURN_WARNING_DEG = const(10)  # in a smaller turn, the wheels' error is rarely 1 degree
_FAST_LOOP_HZ = const(200)  # a slower loop needs `SLOW_FILTER`, or vibration aliases to a turn
_SLANT_TOLERANCE_RAD = 0.05  # slant error caused by an accelerometer's offset
_ASSUMED_OFF_WINDOWS = const(600)  # 250 ms windows of bias drift assumed while the gyro was off


@micropython.viper
def _run_tick(gyro, dt_us: int, left: int, right: int) -> object:
    read, address, register, buffer, state, timing, fuse, fusion_state, step, pose, sines = gyro.bound_refs
    gyro_state = ptr32(state)
    rate = int(NO_READING)
    if ptr32(timing)[int(ACTIVE_TICK)] == int(HARD_TICK) and not int(gyro.is_bus_free(address)):
        rate = int(READING_DEFERRED)
    else:
        try:
            read(address, register, buffer)
            counts = int(buffer[0])
            if gyro_state[_HIGH_BYTE_FIRST]:
                counts = ((((counts & 255) ^ 128) - 128) << 8) | ((counts >> 8) & 255)
            if counts < _FULL_SCALE and counts > -_FULL_SCALE:
                rate = counts * (gyro_state[_GAIN] >> 12) + ((counts * (gyro_state[_GAIN] & 4095)) >> 12)
            else:
                gyro_state[_SATURATED] = 1
        except OSError:  # viper does not support `except ... as`
            gyro.handle_read_error()
    max_us = int(MAX_INTERVAL_US)
    if dt_us > int(MAX_DT_US) and (left | right) != 0:
        max_us = int(gyro.get_max_interval_us(dt_us, right - left))
    heading_correction = int(fuse(fusion_state, pose, rate, left, right, dt_us, max_us))
    if (left | right | heading_correction) != 0 and int(step(pose, sines, left, right)) != 0:
        gyro.loop.odometry.apply_counts(left, right)
    if gyro_state[_STEERING_ENABLED]:
        correct_heading, steering, loop_state, left_wheel, right_wheel = gyro.steering_refs
        unread_us = ptr32(fusion_state)[int(UNREAD_US)]
        if correct_heading(steering, loop_state, left_wheel, right_wheel, heading_correction, dt_us, unread_us):
            gyro.state_machine.change_mode(0)  # restart settling


class Gyro:
    run_tick = _run_tick
    bound_refs: "tuple[Any, ...]"
    is_bus_free: "Callable[[int], int]"  # set only on an RP2
    device: "tuple[I2C, int, Any]"  # (bus, address, driver), set by `init_chip`

    def __init__(
        self, runtime: Runtime, config: "dict[str, Any]", i2c_config: "tuple[int, int, int]", drivers: "tuple[Any, ...]"
    ) -> None:
        self._drivers = drivers
        wiring, self._use_slow_filter = config["gyro"], config["control"]["rate_hz"] < _FAST_LOOP_HZ
        self.runtime, self.state_machine, self.loop = runtime, runtime.state_machine, runtime.loop
        self._i2c_config, self._address, self._up = i2c_config, wiring["address"], wiring["up"]
        self._slant_rad = math.radians(wiring["slant_deg"])
        self.bias = Bias(0, 0)  # placeholder until `init_chip` succeeds
        self.state = array("i", (0, 0, 0, 0, 0))
        self.fusion = array("i", bytes(4 * fusion.FIELD_COUNT))
        self.steering = array("i", bytes(4 * heading_controller.FIELD_COUNT))
        controller_refs = (heading_controller.correct_heading, self.steering, self.loop.state)
        self.steering_refs = controller_refs + self.state_machine.wheels
        self.condition = "off"  # or "on", or the name of a warning
        self.chip = ""
        self._scale, self._lsb_deg_s, self.tolerance = wiring["scale"], 0.0, 0.0
        self._error_count = self._last_left_counts = self._last_right_counts = self._initialized_ms = (
            self.start_up_ms
        ) = 0
        self.net_turn = self.peak_turn = 0  # since the pose was set, in 2^-18 of a circle
        self.verified = False  # True once the gyro has measured a turn
        # True if the gyro has been in use since the pose was set
        self.continuous_since_reset = False
        runtime.add_slow_task(self.process_window)

    def get_state(self) -> str:
        unsure = self.condition == "on" and self.bias.deviation >= TRUSTED_DEVIATION
        return "unsure" if unsure else self.condition

    def set_enabled(self, enabled: bool) -> None:
        """Enable or disable the gyro. A failed chip is reinitialised, and keeps its bias."""
        if not enabled:
            self._fall_back_to_wheels("off")
        elif self.condition != "on":
            old_warnings, self.runtime.warnings = self.runtime.warnings, ()
            if (self.chip and not old_warnings) or self.init_chip():
                self.wait_until_ready()
                self.attach_to_loop()

    def wait_until_ready(self) -> None:
        elapsed_ms = time.ticks_diff(time.ticks_ms(), self._initialized_ms)
        if 0 <= elapsed_ms < self.start_up_ms:
            time.sleep_ms(self.start_up_ms - elapsed_ms)

    def init_chip(self) -> bool:
        """Detect and configure the chip, without waiting for startup. Returns False on failure."""
        start_us = time.ticks_us()
        try:
            i2c = open_i2c(self._i2c_config)
            driver, address = detect_chip(i2c, self._drivers, self._address)
            if not driver:
                self._fall_back_to_wheels("unknown" if address else "absent")
                return False
            self._drivers = (driver,)  # drops the last reference to the other drivers
            for register, value in driver.WRITES + (driver.SLOW_FILTER,) * self._use_slow_filter:
                i2c.writeto_mem(address, register, bytes((value,)))
        except OSError:
            self._fall_back_to_wheels("stuck bus" if was_stuck(start_us) else "silent")
            return False
        self._initialized_ms, self.start_up_ms = time.ticks_ms(), driver.START_UP_MS

        slant_cosine = math.cos(self._slant_rad)  # fraction of a turn that a slanted axis measures
        if self.chip != driver.NAME:
            noise_deg_s = 1.5 * driver.NOISE_DEG_S_RTHZ
            self.bias = Bias(noise_deg_s / slant_cosine, driver.MAX_BIAS_DEG_S / slant_cosine)
        self.chip, self.device = driver.NAME, (i2c, address, driver)
        self.tolerance = driver.SCALE_TOLERANCE + _SLANT_TOLERANCE_RAD * math.tan(self._slant_rad)
        self._lsb_deg_s = driver.LSB_DEG_S / (-slant_cosine if self._up[0] == "-" else slant_cosine)
        self.state[_HIGH_BYTE_FIRST] = driver.HIGH_BYTE_FIRST
        register = driver.X_REGISTER + 2 * "xyz".index(self._up[-1])
        read_refs = (i2c.readfrom_mem_into, address, register, array("h", (0,)), self.state)
        fusion_refs = (fusion.fuse_sample, self.fusion, step_odometry, self.loop.odometry.state, SINES)
        self.bound_refs = read_refs + (self.runtime.state,) + fusion_refs
        self.set_scale(self._scale)
        return True

    def attach_to_loop(self) -> None:
        fusion_state = self.fusion
        fusion_state[fusion.HEADING_RESIDUAL] = fusion_state[UNREAD_US] = self._error_count = 0
        if self.condition != "on":
            self.bias.age_estimate(_ASSUMED_OFF_WINDOWS)
        self.condition, self.state[_STEERING_ENABLED] = "on", 1
        self.state_machine.set_odometry_hook(self.run_tick)

    def _fall_back_to_wheels(self, condition: str) -> None:
        self.state_machine.set_odometry_hook(None)
        self.state[_STEERING_ENABLED] = self.loop.state[SETPOINT_OFFSET] = self.loop.state[SPEED_OFFSET] = 0
        self.reset_heading_error()
        self.condition, self.continuous_since_reset = condition, False
        if condition != "off":
            self.runtime.add_warning(condition)

    def disable_steering(self, disabled: bool) -> None:
        self.steering[heading_controller.DISABLED] = disabled

    def reset_heading_error(self) -> None:
        for field in range(heading_controller.DISABLED):  # the state fields, not the settings
            self.steering[field] = 0

    def set_scale(self, scale: float) -> None:
        """Set the gain from `scale`. The geometry changes too, so the wheels become primary."""
        fusion_state, self._scale = self.fusion, scale
        gain = round(4096 * fusion.EXACT_DEGREE_S * self._lsb_deg_s * scale)
        self.bias.rate = self.bias.rate * gain // (self.state[_GAIN] or 1)
        fusion_state[fusion.BIAS] = self.bias.rate >> 8
        fusion_state[fusion.GYRO_IS_PRIMARY] = 0
        self.state[_GAIN] = gain

    def get_turn_rate(self, wheels_deg_s: float) -> float:
        """Return the gyro's deg/s if the gyro is primary (0 if only noise), or `wheels_deg_s`."""
        fusion_state = self.fusion
        if self.condition != "on" or not fusion_state[fusion.GYRO_IS_PRIMARY]:
            return wheels_deg_s
        deg_s = (fusion_state[fusion.RATE] - fusion_state[fusion.BIAS]) / fusion.EXACT_DEGREE_S
        return deg_s if wheels_deg_s or abs(deg_s) > 1 else 0.0

    def reset_uncertainty(self) -> None:
        """Reset the accumulated heading uncertainty, after the heading has been set."""
        self.fusion[fusion.HEADING_RESIDUAL] = self.bias.drift = self.bias.moved_by_hand_windows = 0
        self.net_turn = self.peak_turn = 0
        self.continuous_since_reset = self.condition == "on"

    def get_max_interval_us(self, dt_us: int, spin_counts: int) -> int:
        """Return the longest interval that `fuse_sample` may integrate, for a late tick with counts.

        Returns 0 if the robot may have braked, as the rates at the two ends cannot describe that.
        """
        loop_state = self.loop.state
        max_us = MAX_INTERVAL_US if loop_state[ACTIVE_MODE] > IDLE and not loop_state[SCHEDULER_BLOCKED] else 0
        warning_counts = _MISSED_TURN_WARNING_DEG * fusion.DEGREE // self.steering[heading_controller.TURN_PER_COUNT]
        if dt_us > max_us and loop_state[ACTIVE_MODE] > IDLE and abs(spin_counts) > warning_counts:
            self.state[_MISSED_TURN] = 1
        return max_us

    def handle_read_error(self) -> None:
        """Count a failed read; the wheels cover this tick. A stuck bus blocks: never retry it."""
        if self.runtime.is_in_hard_irq():  # the fallback allocates, so leave it to a soft tick
            return
        self._error_count += 1
        if was_stuck(self.runtime.state[LAST_TICK_US]):
            self._fall_back_to_wheels("stuck bus")
        elif self._error_count >= _MAX_ERRORS:
            self._fall_back_to_wheels("silent")

    def process_window(self) -> None:
        """Report warnings, check traction and update the bias. Runs every 250 ms."""
        loop_state, fusion_state = self.loop.state, self.fusion
        left = subtract_totals(loop_state[TOTAL], self._last_left_counts)
        right = subtract_totals(loop_state[TOTAL + 1], self._last_right_counts)
        self._last_left_counts, self._last_right_counts = loop_state[TOTAL], loop_state[TOTAL + 1]
        if self.condition != "on":
            return
        self._error_count -= self._error_count > 0
        if self.state[_SATURATED]:
            self.runtime.add_warning("saturated")
        if self.state[_MISSED_TURN]:
            self.runtime.add_warning("missed turn")
        self.state[_SATURATED] = self.state[_MISSED_TURN] = 0
        traction_result, turn = None, fusion_state[fusion.WINDOW_TURN]
        if self.bias.known:
            self.verified |= abs(turn) > 1 << 18 or fusion_state[fusion.GYRO_IS_PRIMARY] != 0
            self.net_turn = max(-_MAX_NET_TURN, min(self.net_turn + (turn + 128 >> 8), _MAX_NET_TURN))
            self.peak_turn = max(self.peak_turn, abs(self.net_turn))
            traction_result = heading_controller.check_traction(
                self.steering, loop_state[ACTIVE_MODE], left, right, turn
            )
        else:
            self.continuous_since_reset &= not left | right
        if not fusion.process_window(fusion_state, self.bias, self.loop.is_busy()):
            self._fall_back_to_wheels("frozen")
        elif traction_result == "reversed":
            self.reset_heading_error()
            self.loop.latch_fault(GYRO_REVERSED, 0)
        elif traction_result:
            self.runtime.add_warning(traction_result)
