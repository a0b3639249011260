"""Restores the motors' PWM frequency, which importing `XRPLib.defaults` sets to 50 Hz."""

from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from machine import PWM

    from trundle.hal.motors import Output


def wrap_standby(pwms: "list[PWM]", pwm_hz: int, standby: "Output") -> "Output":
    """Wrap `standby`, which every move enables, so that it first restores the PWM frequency."""
    actual_hz = pwms[0].freq()

    def set_standby(enabled: int) -> None:
        if enabled:
            for pwm in pwms:
                if pwm.freq() != actual_hz:
                    pwm.freq(pwm_hz)
        standby(enabled)

    return set_standby
