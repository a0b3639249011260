"""A course that backs into a wall halfway, to remove the accumulated heading error.

trundle sim --physics examples/square_up.py --plot square_up.png
"""

import trundle

WALL_Y = -200  # mm: the wall runs along the right of the first leg
REAR_OFFSET_MM = 78.0  # from the axle to the robot's flat back. Measure yours

world = globals().get("world")  # defined only in the simulator
if world:
    world.add_wall(-200, WALL_Y, 900, WALL_Y)
    REAR_OFFSET_MM = world.track_mm / 2
    world.set_pose(0, 0, 6)  # an initial heading error that the robot cannot detect

robot = trundle.start()
robot.straight(500)
robot.turn(90)

robot.push(-100, 3)  # backwards, for long enough to reach the wall and lie flat against it
x, _, _ = robot.pose()
robot.set_pose(x, WALL_Y + REAR_OFFSET_MM, 90)  # the wall determines y and the heading, but not x

robot.straight(100)  # clearance for turning
robot.goto(500, 400, 90)
print("The robot believes x {:.0f}, y {:.0f}, heading {:.0f}".format(*robot.pose()))
if world:
    print("It is really at    x {:.0f}, y {:.0f}, heading {:.0f}".format(*world.pose()))
