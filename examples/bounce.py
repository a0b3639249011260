"""Bounces round a room, and then draws its trail.

trundle sim --physics examples/bounce.py --plot bounce.png
"""

import trundle

BOUNCE_COUNT = 6
CELL_MM = 40  # floor width of one character

world = globals().get("world")  # defined only in the simulator
if world:
    world.add_wall(-500, -400, 700, -400)
    world.add_wall(700, -400, 700, 400)
    world.add_wall(700, 400, -500, 400)
    world.add_wall(-500, 400, -500, -400)


def read_range() -> float:
    """Return the distance ahead in mm. With no sensor, return 9999."""
    assert world, "on a real robot, read your own sensor here"
    return float(world.range_mm())


def is_blocked() -> bool:
    x, y, _ = robot.pose()
    trail.add((round(x / CELL_MM), round(y / CELL_MM / 2)))  # a character is twice as tall as wide
    return read_range() < 100 or robot.bumped()  # a narrow beam misses a wall at a shallow angle


robot = trundle.start()
trail: set[tuple[int, int]] = set()
for _ in range(BOUNCE_COUNT):
    robot.straight(5000, until=is_blocked)
    robot.straight(-50)
    robot.turn(125)

columns, rows = [x for x, _ in trail], [y for _, y in trail]
for row in range(max(rows), min(rows) - 1, -1):
    print("".join("#" if (x, row) in trail else " " for x in range(min(columns), max(columns) + 1)))
