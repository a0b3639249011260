"""The part of `robot.check` that tests the battery sensor and the gyro."""

from trundle._wiring import SIDES
from trundle.core import fusion
from trundle.measure import pulses
from trundle.measure.mounting import describe_mounting_error, measure_mounting
from trundle.motion.drivetrain import Drivetrain

_SPIN_DEG = 15
_SPIN_STEPS = 60
_FROZEN_SUSPECT_US = 100000  # identical readings for longer than this suggest a frozen gyro
_MAX_BIAS_WAITS = 8  # the bias estimate takes several seconds on a vibrating surface


def check_battery(drivetrain: Drivetrain) -> None:
    battery = drivetrain.battery
    if not battery:
        return
    warning, volts = pulses.get_battery_warning(drivetrain), battery.get_volts()
    if volts is None:
        print("battery: its reading makes no sense. Check the wires, and the keys under [battery].")
    else:
        print("battery: " + (warning or f"{volts:.1f} V."))


def check_gyro(drivetrain: Drivetrain) -> bool:
    """Return False if the gyro has failed or would steer wrongly. Requires verified wheel wiring."""
    gyro, turn_ratio, mounting = drivetrain.gyro, 0.0, None
    if not gyro:
        return True
    try:
        cancel_generation = pulses.begin_measurement(drivetrain)
        if gyro.condition == "on":
            print("Now the robot will turn a little to the left, and back.")
            for _ in range(_MAX_BIAS_WAITS):
                if gyro.get_state() == "unsure":
                    _wait_stationary(drivetrain, cancel_generation)
            mounting = measure_mounting(gyro)
            gyro.fusion[fusion.GYRO_IS_PRIMARY] = 1
            turn_ratio = _measure_turn_ratio(drivetrain, 1, cancel_generation)
            # Wait long enough for the tick to detect a frozen gyro.
            if gyro.fusion[fusion.REPEATS_US] > _FROZEN_SUSPECT_US:
                _wait_stationary(drivetrain, cancel_generation)
            turn_ratio = (turn_ratio + _measure_turn_ratio(drivetrain, -1, cancel_generation)) / 2
    finally:
        drivetrain.runtime.stop_motors()
    drivetrain.print_warnings()
    if gyro.condition != "on":
        print(f"gyro: not in use ({gyro.condition}). robot.settings(gyro=True) starts it afresh.")
        return gyro.condition == "off"
    if gyro.get_state() == "unsure":
        print("gyro: its rate is not steady. Stand the robot on the floor, and check again.")
        return False
    mounting_error = describe_mounting_error(gyro, drivetrain.config["gyro"], mounting) if mounting else ""
    print(f"gyro: the {gyro.chip} " + (mounting_error or _describe_turn_ratio(turn_ratio, bool(mounting))))
    return turn_ratio > -0.25 and not mounting_error


def _describe_turn_ratio(turn_ratio: float, is_axis_verified: bool) -> str:
    """Describe `turn_ratio`. `is_axis_verified`: the accelerometer confirmed the `up` key."""
    warning = "" if is_axis_verified else "\n  Its accelerometer is silent, so `up` under [gyro] may be wrong."
    if turn_ratio <= -0.25:
        return (
            "turns against the wheels.\n  If the robot turned to its right first, the wheels are "
            + f"at fault: run robot.check(ask=True).{warning}"
        )
    if turn_ratio < 0.25:
        return f"felt no turn.\n  If the wheels were off the floor, check again on it.{warning}"
    if not 0.8 < turn_ratio < 1.2:
        return (
            f"turns the right way, but {turn_ratio:.2f} times as far as the wheels say.\n"
            + f"  Skidding or a wrong geometry.track_mm does that: robot.tune() measures it.{warning}"
        )
    return "agrees with the wheels."


def _wait_stationary(drivetrain: Drivetrain, cancel_generation: int) -> None:
    for _ in range(2):
        pulses.apply_duties(drivetrain, 0, 0, cancel_generation, 270)


def _measure_turn_ratio(drivetrain: Drivetrain, direction: int, cancel_generation: int) -> float:
    """Turn in place, and return the gyro's angle divided by the wheels' angle."""
    start_counts, start_deg = drivetrain.get_counts(), drivetrain.loop.odometry.get_angle_deg()
    start_duty = max(drivetrain.config[side]["dead_band"] for side in SIDES) + 0.1
    for step in range(_SPIN_STEPS):
        duty = direction * min(0.9, start_duty + 0.025 * step)
        pulses.apply_duties(drivetrain, -duty, duty, cancel_generation)
        if abs(pulses.get_turn_deg(drivetrain, start_counts)) > _SPIN_DEG:
            break
    pulses.brake_to_standstill(drivetrain, cancel_generation)
    turned_deg = drivetrain.loop.odometry.get_angle_deg() - start_deg
    return turned_deg / (pulses.get_turn_deg(drivetrain, start_counts) or 1)
