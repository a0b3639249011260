"""Drives a course in a set time whenever the button is pressed, and keeps the log of the last run.

trundle sim examples/contest.py --board xrp-beta --plot contest.png
trundle flash --main examples/contest.py
trundle record --from run.csv --out run.csv
"""

import time

from machine import Pin

import trundle

BOARD, BUTTON = "xrp-beta", 22  # the board's name and its button's pin, from your board file
COURSE = [(500, 0), (500, 500), (1000, 500), (1000, -500), (1500, -500)]  # mm: ahead, to the left
# Try a new course or time in the simulator first: it reports a time that is too short.
TARGET_TIME_S = 25

robot = trundle.start()
if robot.status()["board"] != BOARD:  # on another board, that pin may belong to a motor
    raise ValueError(f"set BOARD and BUTTON for {robot.status()['board']}, at the top of this file")
button = Pin(BUTTON, Pin.IN, Pin.PULL_UP)
sim = globals().get("sim")  # defined only in the simulator, which presses the button for one run
if sim:
    sim.press(BUTTON, 0.3)

while True:
    while button.value() == 1:  # wait for the button press
        time.sleep(0.02)
    while button.value() == 0:  # wait for the button release
        time.sleep(0.02)
    time.sleep(1)  # time to move your hand away

    robot.set_pose(0, 0, 0)
    robot.record(TARGET_TIME_S + 10, rate_hz=10)
    try:
        robot.follow(COURSE, seconds=TARGET_TIME_S)
        robot.wait()  # wait for the wheels to settle
    except trundle.Fault as fault:  # such as a stall: the log shows where
        print(fault)
    robot.dump(file="run.csv")
    print("Saved run.csv. The run ended at", robot.pose())
    if sim:
        break
