"""Drives until an HC-SR04 sonar detects a wall within `STOP_DISTANCE_MM`.

trundle sim examples/sonar.py --plot sonar.png
"""

import time

from machine import Pin, time_pulse_us

import trundle

TRIGGER_PIN, ECHO_PIN = 20, 21  # the XRP beta's rangefinder
SPEED_MM_S = 150
STOP_DISTANCE_MM = 200

world = globals().get("world")  # defined only in the simulator
if world:
    world.add_wall(1000, -500, 1000, 500)


class Sonar:
    """An HC-SR04. One that runs on 5 V needs a voltage divider on its echo pin."""

    CYCLE_MS = 60  # minimum ping interval, so that the previous echo has faded
    TIMEOUT_US = 30_000
    MM_PER_US = 0.343 / 2  # half the speed of sound, for the round trip

    def __init__(self, trigger_pin: int, echo_pin: int) -> None:
        self.trigger = Pin(trigger_pin, Pin.OUT, value=0)
        self.echo = Pin(echo_pin, Pin.IN, Pin.PULL_DOWN)
        self.last_ping_ms = time.ticks_ms()

    def read_range_mm(self) -> float:
        """Return the distance ahead in mm, or infinity. Blocks until the sensor is ready."""
        while 0 <= time.ticks_diff(time.ticks_ms(), self.last_ping_ms) <= self.CYCLE_MS:
            time.sleep_ms(1)
        self.last_ping_ms = time.ticks_ms()
        self.trigger.on()
        time.sleep_us(10)
        self.trigger.off()
        # No `if` or loop here: Trundle's tick can run at a branch, and the echo's start would be
        # missed.
        echo_us: int = time_pulse_us(self.echo, 1, self.TIMEOUT_US)
        if echo_us == -2:
            raise OSError("the sonar does not answer: check its wires and its pin numbers")
        return float("inf") if echo_us == -1 else echo_us * self.MM_PER_US


robot = trundle.start()
sonar = Sonar(TRIGGER_PIN, ECHO_PIN)
try:
    while sonar.read_range_mm() > STOP_DISTANCE_MM:
        robot.drive(SPEED_MM_S)
finally:
    robot.stop()
print(f"The wall is {sonar.read_range_mm():.0f} mm away.")
