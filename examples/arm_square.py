"""Plots a two-link arm tracing a square: `python examples/arm_square.py [PICTURE]`."""

import sys
from itertools import pairwise
from math import cos, degrees, sin

from matplotlib.figure import Figure

from trundle.arm import TwoLink

LINK_MM = 150
CORNERS = [(50, 0), (200, 0), (200, 150), (50, 150), (50, 0)]

arm = TwoLink(LINK_MM, LINK_MM)
figure = Figure(figsize=(10, 4.5), layout="constrained")
workspace, joint_space = figure.subplots(1, 2)
for (x0, y0), (x1, y1) in pairwise(CORNERS):
    side = [(x0 + (x1 - x0) * i / 50, y0 + (y1 - y0) * i / 50) for i in range(51)]
    angles = [arm.inverse(point, elbow=-1) for point in side]
    workspace.plot(*zip(*map(arm.forward, angles), strict=True), linewidth=3)
    joint_space.plot([degrees(pair[0]) for pair in angles], [degrees(pair[1]) for pair in angles], linewidth=3)
    shoulder, elbow = angles[0]
    links = [0, LINK_MM * cos(shoulder), x0], [0, LINK_MM * sin(shoulder), y0]
    workspace.plot(*links, "o-", color="grey", alpha=0.5)
    print(f"({x0}, {y0}): shoulder {degrees(shoulder):.1f}, elbow {degrees(elbow):.1f}")
workspace.set(title="Workspace", xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
joint_space.set(title="Joint space", xlabel="shoulder (°)", ylabel="elbow (°)", aspect="equal")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "arm_square.png")
