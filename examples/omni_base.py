"""A three-wheeled omni base slides along a straight line while it spins."""

from math import degrees, radians

from trundle.kinematics import to_body
from trundle.omni import limit_rates, omni_base

TOP_RATE_RAD_S = 8
STEP_S = 0.01

base = omni_base([(radians(bearing), 100, 29) for bearing in (60, 180, 300)])
pose = (0.0, 0.0, 0.0)
while pose[0] < 1000:
    # 300 mm/s along the world's x axis, converted to the body frame.
    ahead, left = to_body((0, 0, pose[2]), (300, 0))
    rates = limit_rates(base.inverse((ahead, left, 0.6)), TOP_RATE_RAD_S)
    # On a robot, send the rates to the motors and read these angles from the encoders.
    pose = base.midpoint_step(pose, [rate * STEP_S for rate in rates])
print(f"x {pose[0]:.0f} mm, y {round(pose[1])} mm, heading {degrees(pose[2]):.0f} degrees")
