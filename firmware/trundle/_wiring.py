"""Configuration keys for the two wheels and their motor pins."""

SIDES = ("left", "right")
MOTOR_PINS = ("pwm", "dir", "in1", "in2")
# driver: (PWM pin keys, digital output pin keys)
DRIVER_PINS = {
    "pwm_dir": (("pwm",), ("dir",)),
    "two_pwm": (("in1", "in2"), ()),
    "pwm_two_dir": (("pwm",), ("in1", "in2")),
}
