"""`robot.push`: drives each wheel independently, with its duty capped."""

from trundle._wiring import SIDES
from trundle.core.wheel_pid import FULL_DUTY
from trundle.motion import arguments
from trundle.motion.arguments import MAX_SECONDS, check_number
from trundle.motion.drivetrain import Drivetrain
from trundle.motion.velocity import Velocity

_FIRST_COUNT_TIMEOUT_S = 0.5  # backlash gives a count by then, even against a wall


def run_push(drivetrain: Drivetrain, velocity: Velocity, speed: float, seconds: float, power: float) -> None:
    speed = arguments.check_velocity("speed", speed, "mm/s")
    seconds = check_number("seconds", seconds, 0, MAX_SECONDS, "s")
    power = check_number("power", power, 0.05, 1, "a fraction of full duty")
    dead_band = max(drivetrain.config[side]["dead_band"] for side in SIDES)
    if power <= dead_band:
        raise ValueError(f"power must be above the motors' dead band, {dead_band}, not {power}")
    loop = drivetrain.loop
    left, right = velocity.convert_speeds(speed, speed)
    drivetrain.begin_command(True)
    cancel_generation = loop.cancel_generation
    drivetrain.run_moves(((0, 0, 0),), True)  # finish any earlier command first
    drivetrain.wait_until_idle()
    if loop.cancel_generation != cancel_generation:
        return
    drivetrain.state_machine.prepare_push(round(power * FULL_DUTY))
    start_counts = drivetrain.get_counts()
    try:
        velocity.start_push(left, right, seconds, cancel_generation)
        drivetrain.wait_until_idle()
    except:  # bare, as in `Drivetrain.run_moves`
        drivetrain.runtime.stop_motors()
        raise
    if drivetrain.get_counts() == start_counts and speed and seconds >= _FIRST_COUNT_TIMEOUT_S:
        print("Trundle: neither wheel counted in that push. If they spun, the encoders are dead.")
