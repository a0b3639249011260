"""A main.py that answers a ROS 2 host from the moment the board boots. Ctrl-C gives the prompt."""

import trundle

robot = trundle.start()
robot.serve()
