"""Sets up the pins, counters, watchdog and gyro that a configuration names."""

import os

import machine
from machine import PWM, Pin

from trundle import _chips as chips
from trundle._wiring import DRIVER_PINS, SIDES
from trundle.compat import TYPE_CHECKING
from trundle.core.critical_section import do_nothing
from trundle.core.motion_state_machine import MotionStateMachine
from trundle.errors import ConfigError
from trundle.hal import safe, storage
from trundle.hal.motors import DRIVER_KINDS
from trundle.hal.port import IS_RP2
from trundle.hal.runtime import Runtime

if TYPE_CHECKING:
    from typing import Any

    from trundle.config import Config
    from trundle.hal.loading import UndoStack
    from trundle.hal.motors import Driver, Output
    from trundle.hal.runtime import Counters
    from trundle.sensors.gyro import Gyro

_NO_PIO_PREFIX = "no PIO block has room, so "


def open_runtime(config: "Config", state_machine: MotionStateMachine, undo_stack: "UndoStack") -> Runtime:
    """Returns a `Runtime` with the motors off and the timer not yet started."""
    control_config, standby_pin = config["control"], config["motors"]["standby_pin"]
    if IS_RP2:
        from trundle.hal.reset_rp2 import save_motor_pins, was_reset_by_watchdog

        save_motor_pins(safe.get_motor_pins(config))
    else:
        from trundle.hal.reset_esp32 import was_reset_by_watchdog
    fallbacks: list[str] = []
    pwms: list[PWM] = []
    drivers = _open_driver(config, "left", pwms), _open_driver(config, "right", pwms)
    standby: Output = do_nothing if standby_pin is None else _open_output(standby_pin)
    if IS_RP2 and storage.has_file("lib") and "XRPLib" in os.listdir(storage.ROOT + "lib"):
        from trundle.hal.xrplib import wrap_standby

        standby = wrap_standby(pwms, config["motors"]["pwm_hz"], standby)
    counters = _open_counters(config, fallbacks, undo_stack)
    timer = machine.Timer(-1 if IS_RP2 else control_config["timer_id"])
    runtime = Runtime(state_machine, drivers, standby, counters, timer)
    runtime.watchdog_reset = was_reset_by_watchdog()
    if IS_RP2:
        from trundle.hal.pio_setup import PioAllocator

        runtime.backup_tick = PioAllocator(config, undo_stack).open_backup_tick(
            runtime, 1000000 // control_config["rate_hz"]
        )
        if not runtime.backup_tick:
            fallbacks.append(_NO_PIO_PREFIX + "a pause of 0.2 s in a move resets the board")
    if control_config["watchdog"] and IS_RP2:
        from trundle.hal.watchdog_rp2 import Rp2Watchdog

        runtime.watchdog = Rp2Watchdog()
    elif control_config["watchdog"]:
        from trundle.hal.watchdog_esp32 import Esp32Watchdog

        runtime.watchdog = Esp32Watchdog()
    runtime.fallbacks += fallbacks
    return runtime


def open_gyro(runtime: Runtime, config: "Config") -> "Gyro":
    from trundle.sensors import lsm6dso, mpu6050, qmi8658
    from trundle.sensors.gyro import Gyro

    i2c_config = chips.get_i2c_config(config["chip"], config["gyro"])
    gyro = Gyro(runtime, config, i2c_config, (lsm6dso, qmi8658, mpu6050))
    if IS_RP2:
        from trundle.sensors.i2c_rp2 import BusMonitor

        gyro.is_bus_free = BusMonitor(i2c_config).is_free
    gyro.init_chip()
    return gyro


def _open_output(pin: int) -> Pin:
    return Pin(pin, Pin.OUT, value=0)


def _open_driver(config: "Config", side: str, pwms: "list[PWM]") -> "Driver":
    """Also appends the driver's PWM objects to `pwms`."""
    wheel_config, pwm_hz = config[side], config["motors"]["pwm_hz"]
    pwm_keys, digital_keys = DRIVER_PINS[wheel_config["driver"]]
    pwms += [PWM(_open_output(wheel_config[key]), freq=pwm_hz, duty_u16=0) for key in pwm_keys]
    outputs: list[Output] = [pwm.duty_u16 for pwm in pwms[-len(pwm_keys) :]]
    outputs += [_open_output(wheel_config[key]) for key in digital_keys] + [do_nothing]
    sign = -1 if wheel_config["invert_motor"] else 1
    return DRIVER_KINDS[wheel_config["driver"]], sign, outputs[0], outputs[1], outputs[2]


def _open_inputs(config: "Config", pin_numbers: "list[int]") -> "list[Pin]":
    def get_pull_mode(pin_number: int) -> "Any":
        # Input-only pins have no pull-up.
        has_pull = not chips.find_pin_problem(config["chip"], pin_number, True)
        return Pin.PULL_UP if config["encoders"]["pull_up"] and has_pull else None

    return [Pin(pin_number, Pin.IN, get_pull_mode(pin_number)) for pin_number in pin_numbers]


def _open_counters(config: "Config", fallbacks: "list[str]", undo_stack: "UndoStack") -> "Counters":
    """Each backend is a separate module, so that only the selected backend uses memory."""
    chip, backend = config["chip"], config["encoders"]["backend"]
    pin_numbers = [config[side][key] for side in SIDES for key in ("encoder_a", "encoder_b")]
    pins, period_us = _open_inputs(config, pin_numbers), 1000000 // config["control"]["rate_hz"]

    if backend != "irq" and IS_RP2:
        from trundle.hal.pio_setup import PioAllocator

        counters = PioAllocator(config, undo_stack).open_counters(pins, chips.get_pio_base(pin_numbers) or 0)
        if counters:
            return counters
        if backend == "hardware" or max(pin_numbers) >= 30:
            raise ConfigError(_NO_PIO_PREFIX + "the encoders cannot be counted: start Trundle first")
        fallbacks.append(_NO_PIO_PREFIX + "interrupts count the encoders, and can miss edges")
    # `machine.Encoder` was added in the same release as `esp32.PCNT`.
    elif backend != "irq" and hasattr(machine, "Encoder"):
        from trundle.hal.counters.pcnt import PcntCounters

        counters = PcntCounters(pins, period_us)
        # PCNT enables the pull-ups, so apply `encoders.pull_up` again.
        _open_inputs(config, pin_numbers)
        return counters
    elif backend == "hardware":
        raise ConfigError('encoders.backend = "hardware" needs MicroPython 1.26, or use "auto"')
    elif backend != "irq" and chip != "esp32c3":
        fallbacks.append("before MicroPython 1.26, interrupts count the encoders, and can miss edges")
    from trundle.hal.counters.irq_setup import open_irq_counters

    return open_irq_counters(pins, pin_numbers, chip, period_us)
