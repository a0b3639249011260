"""Follows a dark line with two sensors, and stops where it ends.

trundle sim examples/line_follower.py --plot line.png
"""

import time

import trundle

SPEED_MM_S = 120
TURN_RATE_DEG_S = 120  # with the line under one sensor only. Lower it if the robot oscillates

world = globals().get("world")  # defined only in the simulator
if world:
    world.add_line(0, 0, 300, 0)
    world.add_line(300, 0, 550, 200)
    world.add_line(550, 200, 800, 200)
    world.add_line(800, 200, 1000, 0)


def read_line() -> tuple[float, float]:
    """Return the (left, right) sensor values, from 0 on bare floor to 1 on the line."""
    assert world, "on a real robot, read your own sensors here"
    return world.darkness(60, 10), world.darkness(60, -10)


robot = trundle.start()
last_detection_mm = robot.distance()
while robot.distance() - last_detection_mm < 40:  # stop after 40 mm without detecting the line
    left, right = read_line()
    if left + right > 0.2:
        last_detection_mm = robot.distance()
    robot.drive(SPEED_MM_S, TURN_RATE_DEG_S * (left - right))
    time.sleep(0.01)
robot.stop()
print(f"The line ended after {last_detection_mm:.0f} mm")
