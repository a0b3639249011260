"""A figure of eight. The same file runs on a board (`trundle run`) and in `trundle sim`."""

import trundle

robot = trundle.start()
for angle in (180, 180, -180, -180):
    robot.arc(200, angle)
    print("x {:7.1f} mm   y {:7.1f} mm   heading {:6.1f} deg".format(*robot.pose()))
