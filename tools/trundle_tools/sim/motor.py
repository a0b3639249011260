"""A DC motor and its driver, averaged over a PWM period.

Voltages and back-EMF are fractions of the nominal battery voltage. Currents are fractions of the
stall current at that voltage.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn

from trundle_tools.sim.world import STATIC_FRICTION_RATIO, Wheel

_L298N_MAX_HZ = 10_000  # the TB6612FNG, which has the same inputs, is run at about 20 kHz
_EMF_STEP = 1e-4


def compute_pulsed_current(duty: float, on_volts: float, off_volts: float, period: float) -> float:
    """Return the mean current when the bridge is open-circuit between pulses.

    `on_volts` raises the current, and `off_volts` decays it through the diodes, which stop
    conducting at zero. Both include the back-EMF. `period` is in units of the winding's time
    constant L/R.
    """
    if on_volts <= 0:
        return 0.0
    decay_fraction = 1 - duty
    if off_volts > 0:
        peak = -on_volts * math.expm1(-duty * period)
        decay_fraction = min(decay_fraction, math.log1p(peak / off_volts) / period)
    return duty * on_volts - decay_fraction * off_volts


class Motor(Wheel):
    """A `Wheel` that only computes its motor current; `PhysicsWorld` integrates the motion."""

    __slots__ = ("_coasts_as_wired", "_coasts_override", "_pwm_period", "load")

    def __init__(self, config: dict[str, Any], side: str) -> None:
        super().__init__(config, side)
        is_l298 = "l298" in (config["name"] + config["description"]).lower()
        self._coasts_as_wired = config[side]["driver"] == "pwm_two_dir" and (
            is_l298 or config["motors"]["pwm_hz"] <= _L298N_MAX_HZ
        )
        self._coasts_override: bool | None = None
        self._pwm_period = self._solve_period_for_start_duty(self.dead_band + self.friction * STATIC_FRICTION_RATIO)
        self.load = 0.0

    def _solve_period_for_start_duty(self, duty: float) -> float:
        """Bisect for the PWM period (in L/R) at which `duty` just overcomes static friction.

        Board files do not specify the winding's inductance, so it is inferred from the dead band.
        """
        low_period, high_period = 0.01, 1e4
        for _ in range(30):
            period = math.sqrt(low_period * high_period)
            current = compute_pulsed_current(duty, 1 - self.dead_band, 1 + self.dead_band, period)
            low_period, high_period = (
                (period, high_period) if current <= self.friction * STATIC_FRICTION_RATIO else (low_period, period)
            )
        return high_period

    @property
    def coasts_between_pulses(self) -> bool:
        """True for fast decay, as on an L298N; False if the driver brakes between pulses."""
        return self._coasts_as_wired if self._coasts_override is None else self._coasts_override

    @coasts_between_pulses.setter
    def coasts_between_pulses(self, coasts: bool) -> None:
        self._coasts_override = coasts

    def read_pins(self, get_level: Callable[[int], float]) -> None:
        super().read_pins(get_level)
        # This driver brakes only while both inputs are high.
        if self._config["driver"] == "two_pwm":
            self._coasts_as_wired = 0 < get_level(self._config["in1"]) + get_level(self._config["in2"]) < 1

    def compute_current(self, emf: float, supply: float) -> tuple[float, float]:
        """Return (current, -d(current)/d(emf)), and update `load`."""
        if self.coasting:
            self.load = 0.0
            return 0.0, 0.0
        sign = -1 if (self.duty < 0) != self.motor_reversed else 1
        duty, emf = abs(self.duty), emf * sign
        if duty and self.coasts_between_pulses:
            on_volts = (supply - self.dead_band) * self.strength - emf
            off_volts = (supply + self.dead_band) * self.strength + emf
            current = compute_pulsed_current(duty, on_volts, off_volts, self._pwm_period)
            perturbed_current = compute_pulsed_current(
                duty, on_volts - _EMF_STEP, off_volts + _EMF_STEP, self._pwm_period
            )
            current_slope = (current - perturbed_current) / _EMF_STEP
        else:
            current, current_slope = max(duty * supply - self.dead_band, 0.0) * self.strength - emf, 1.0
        self.load = duty * current
        return sign * current, current_slope

    def compute_battery_load(self) -> float:
        return self.load

    def advance_time(self, dt_s: float) -> NoReturn:
        raise TypeError("on physics a wheel cannot step alone: call world.step")
