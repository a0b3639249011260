"""The three kinds of motor driver. A duty of 0 brakes; `disable_drivers` sets every pin low."""

from trundle.compat import TYPE_CHECKING, const, micropython, ptr32
from trundle.core.wheel_pid import FULL_DUTY

if TYPE_CHECKING:
    from collections.abc import Callable

    Output = Callable[[int], object]
    # (kind, sign of a forward duty, three input setters). `apply_duties` lists each kind's inputs.
    Driver = tuple[int, int, Output, Output, Output]

_PWM_DIR = const(0)
_TWO_PWM = const(1)
_PWM_TWO_DIR = const(2)
DRIVER_KINDS = {"pwm_dir": _PWM_DIR, "two_pwm": _TWO_PWM, "pwm_two_dir": _PWM_TWO_DIR}


@micropython.viper
def apply_duties(motors) -> object:
    """`motors` is (left driver, right driver, array of the two signed duties)."""
    driver, right_driver, duties = motors
    duty_values = ptr32(duties)
    side, full_duty = 0, int(FULL_DUTY)
    while side < 2:
        kind, sign, set_first, set_second, set_third = driver
        duty = duty_values[side] * int(sign)
        magnitude = duty if duty > 0 else 0 - duty
        if int(kind) == _PWM_DIR:  # pwm, dir
            set_second(duty < 0)
            set_first(magnitude)
        elif int(kind) == _TWO_PWM:  # in1, in2: slow decay, in which speed is most linear in duty
            set_first(full_duty + duty if duty < 0 else full_duty)
            set_second(full_duty if duty < 0 else full_duty - duty)
        else:  # pwm, in1, in2: all three high brakes both the L298N and the TB6612FNG
            set_first(magnitude)  # set PWM first, or leaving the brake applies full power briefly
            set_second(duty >= 0)
            set_third(duty <= 0)
            if duty == 0:
                set_first(full_duty)
        driver = right_driver
        side += 1


def disable_drivers(drivers: "tuple[Driver, Driver]", standby: "Output") -> None:
    standby(0)
    for _, _, set_first, set_second, set_third in drivers:
        set_first(0)
        set_second(0)
        set_third(0)
