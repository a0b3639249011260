import asyncio

import pytest

import trundle
from driving import assert_near, is_powered, measure_power_off_s, sample_each_step

pytestmark = pytest.mark.parametrize("trundle_board", ["xrp-beta", "pololu-3pi-2040", "esp32-tb6612"])

MOTIONS = {
    "line": lambda robot: robot.straight(2000, wait=False),
    "crawl": lambda robot: robot.straight(-2000, speed=20, wait=False),
    "arc": lambda robot: robot.arc(200, 360, wait=False),
    "turn": lambda robot: robot.turn(720, wait=False),
    "drive": lambda robot: robot.drive(100, 0, timeout=9),
}
EXPECTED_MESSAGES = {"blocked": "stall", "encoder_dead": "dead", "encoder_reversed": "reversed encoder"}


def assert_stops_and_recovers(sim, repair_defect, message_pattern):
    assert measure_power_off_s(sim, 0.8) <= 0.5
    assert sim.robot.done() and sim.robot.status()["queued"] == 0
    with pytest.raises(trundle.Fault, match=message_pattern) as caught:
        sim.robot.wait()
    assert sim.robot.status()["last_fault"] == str(caught.value)
    repair_defect()
    sim.robot.wait()  # the fault is raised only once
    sim.world.set_pose(0, 0, 0)
    sim.robot.straight(30)
    assert_near(sim.world.pose(), (30, 0, 0))


@pytest.mark.sweep(quick=23)
@pytest.mark.parametrize(("side", "after_s"), [("left", 0), ("right", 0.6)])
@pytest.mark.parametrize("motion", MOTIONS)
@pytest.mark.parametrize("defect", EXPECTED_MESSAGES)
def test_a_wheel_fault_stops_both_motors_and_reports_side_and_cause(sim, defect, motion, side, after_s):
    wheel = getattr(sim.world, side)
    MOTIONS[motion](sim.robot)
    sim.run(after_s)
    setattr(wheel, defect, True)
    message_pattern = rf"(?=.*the {side} wheel)(?=.*{EXPECTED_MESSAGES[defect]})"
    assert_stops_and_recovers(sim, lambda: setattr(wheel, defect, False), message_pattern)


@pytest.mark.sweep(quick=8)
@pytest.mark.parametrize("motion", ["line", "arc", "turn"])
@pytest.mark.parametrize("driven_deg", [0, 90])
def test_swapped_encoders_raise_a_fault(sim, motion, driven_deg):
    sim.robot.arc(200, driven_deg)
    pose = sim.robot.pose()
    sim.world.encoders_swapped = True
    sim.run(0.1)
    assert sim.robot.pose() == pose
    MOTIONS[motion](sim.robot)

    def repair_defect():
        sim.world.encoders_swapped = False
        sim.run(0.1)

    assert_stops_and_recovers(sim, repair_defect, "(?=.*left and right)(?=.*swapped)")


def test_settling_times_out_when_the_error_converges_too_slowly(sim, robot, world):
    world.left.strength = 0.15
    robot.straight(-4, wait=False)
    sim.run(0.01)
    world.left.add_travel(80)
    assert measure_power_off_s(sim) < 2
    with pytest.raises(trundle.Fault, match=r"(?=.*could not finish)(?=.*left)"):
        robot.wait()


def test_releasing_a_stalled_wheel_causes_no_speed_spike(sim, robot, world):
    baseline_speeds = sample_each_step(sim, lambda: world.left.speed_mm_s)
    robot.straight(50, speed=50)
    sim.chip.on_step = None
    robot.straight(1000, wait=False)
    robot.turn(90, wait=False)
    sim.run(0.5)
    world.left.blocked = True
    sim.run(2)
    world.left.blocked = False
    pose, powered_samples = world.pose(), sample_each_step(sim, lambda: is_powered(world))
    sim.run(1)
    assert world.pose() == pose and not any(powered_samples)
    speeds = sample_each_step(sim, lambda: world.left.speed_mm_s)
    robot.straight(50, speed=50)
    assert max(speeds) < 1.1 * max(baseline_speeds)


def test_a_persistent_disturbance_raises_a_settling_fault(sim, robot, world):
    robot.straight(20, wait=False)
    while robot.status()["state"] == "moving":
        sim.run(0.001)
    errors = []

    def disturb_wheel():
        world.right.add_travel(1.2 if int(world.time_s * 10) % 2 else -1.2)
        errors.append((abs(world.right.travel_mm - 20), world.time_s))

    sim.chip.on_step = disturb_wheel
    with pytest.raises(trundle.Fault, match=r"could not finish: the right wheel"):
        robot.wait()
    closest_s = min(sample for sample in errors if sample[0] > 0.3)[1]
    assert world.time_s - closest_s <= 0.5 and not is_powered(world)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize(("strength", "inertia", "friction"), [(1, 5, 3), (0.45, 1, 1), (0.7, 3, 2), (1.3, 0.5, 0.5)])
def test_high_inertia_low_battery_and_low_speed_raise_no_fault(robot, world, strength, inertia, friction):
    for wheel in (world.left, world.right):
        wheel.strength = strength
        wheel.time_constant_s *= inertia
        wheel.friction *= friction
    robot.straight(300, speed=5000)
    robot.straight(-4, speed=1)
    robot.turn(-90)
    assert_near(world.pose(), (296, 0, -90), 4, 1)
    for speed in (5000, -5000, 3):
        robot.drive(speed, 0, timeout=2)
        robot.wait()
    assert robot.status()["last_fault"].startswith("timeout")


def test_repeated_drive_calls_raise_the_fault(sim, robot, world):
    world.left.encoder_reversed = True
    with pytest.raises(trundle.Fault, match="reversed"):
        for _ in range(20):
            robot.drive(100, 0)
            sim.run(0.05)
    assert measure_power_off_s(sim, 1) < 0.01


def test_idle_raises_the_fault(robot, world):
    world.right.blocked = True
    robot.straight(100, wait=False)
    with pytest.raises(trundle.Fault, match="right"):
        asyncio.run(robot.idle())


def test_a_fault_aborts_a_long_list_of_moves(robot, world):
    world.left.blocked = True
    with pytest.raises(trundle.Fault):
        robot.run([(100, 100, 0.1)] * 500)
    assert robot.done() and world.time_s < 0.5


def test_a_false_count_jump_raises_a_fault_instead_of_a_runaway(sim, robot, world):
    robot.straight(300, wait=False)
    sim.run(0.5)
    world.left.add_travel(-3000)
    assert measure_power_off_s(sim, 1) <= 0.02
    with pytest.raises(trundle.Fault, match="could not finish: the left wheel"):
        robot.wait()
