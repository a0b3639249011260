"""Steering by the gyro, and measuring with it."""

import json
import math
import statistics

import pytest

import trundle
from driving import (
    assert_near,
    compute_pose_error,
    count_oscillations,
    get_true_angle,
    is_powered,
    make_board_config,
    sample_each_step,
    start_simulation,
)
from trundle_tools.sim.physics import PhysicsWorld
from trundle_tools.sim.simulation import Simulation

ROBOTS = ["xrp-beta", "pololu-3pi-2040", "waveshare-general-driver"]


def make_physics_simulation(name="xrp-beta", **settings):
    world = PhysicsWorld(config := make_board_config(name))
    for key, value in settings.items():
        setattr(world, key, value)
    return Simulation(config, world=world)


@pytest.mark.parametrize("degrees", [20, -120])
def test_an_impact_changes_the_pose_and_the_heading_is_corrected(degrees):
    with make_physics_simulation() as sim:
        sim.robot.straight(400, wait=False)
        sim.run(0.5)
        sim.world.knock(degrees)
        sim.run(0.06)
        assert abs(sim.robot.pose()[2]) > 10
        sim.robot.wait()
        assert abs(get_true_angle(sim.world)) < 1
        assert_near(sim.robot.pose(), sim.world.pose(), mm=10, degrees=1)


@pytest.mark.parametrize("gyro_fails", [False, True])
@pytest.mark.parametrize(
    ("route", "end"),
    [
        (lambda robot: robot.face(0), None),
        (lambda robot: robot.follow([(1000, 0)]), (1000, 0)),
        (lambda robot: robot.follow([(1000, 0)], seconds=9), (1000, 0)),
        (lambda robot: robot.goto(1000, 0, wait=False), (1000, 0)),
    ],
)
def test_a_route_queued_during_a_heading_correction_corrects_the_error_once(sim, route, end, gyro_fails):
    sim.robot.straight(400, wait=False)
    sim.run(1)
    sim.world.knock(20)
    sim.run(0.1)
    sim.robot.settings(gyro=not gyro_fails)
    route(sim.robot)
    sim.robot.wait()
    x, y, heading = sim.robot.pose()
    assert math.dist((x, y), end) < 10 if end else abs(heading) < 0.5


@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize("track_scale", [0.9, 1.05, 2])
def test_turns_end_on_the_true_angle(name, track_scale, capsys):
    with start_simulation(name) as sim:
        sim.world.track_mm *= track_scale
        sim.robot.turn(90)
        assert get_true_angle(sim.world) == pytest.approx(90, abs=0.6) and sim.world.time_s < 3
        sim.robot.turn(-30, wait=False)
        sim.run(0.15)
        true_turn_rate = math.degrees(2 * sim.world.right.speed_mm_s / sim.world.track_mm)
        assert sim.robot.velocity()[1] == pytest.approx(true_turn_rate, rel=0.15)
        sim.robot.wait()
        assert get_true_angle(sim.world) == pytest.approx(60, abs=0.6)
    assert capsys.readouterr().out == ""


def drive_two_squares(gyro):
    with make_physics_simulation(grip=0.25, track_mm=1.05 * 155) as sim:
        sim.robot.settings(gyro=gyro)
        for _ in range(8):
            sim.robot.straight(1000)
            sim.robot.turn(90)
        return compute_pose_error(sim.world.pose(), (0, 0, 0))


@pytest.mark.slow
def test_two_squares_on_a_slippery_floor_with_the_track_5_percent_off():
    (mm, degrees), (wheels_mm, wheels_degrees) = drive_two_squares(True), drive_two_squares(False)
    print(f"{mm:.1f} mm, {degrees:.2f} deg; on wheels {wheels_mm:.0f} mm, {wheels_degrees:.1f} deg")
    assert degrees < 1 and mm < 30 and wheels_degrees > 25


@pytest.mark.parametrize("name", ["xrp-beta", pytest.param(ROBOTS[1], marks=pytest.mark.slow)])
def test_backlash_causes_no_limit_cycle(name):
    with make_physics_simulation(name, backlash_deg=6) as sim:
        robot, world = sim.robot, sim.world
        robot.settings(hold=True)
        angles, goal = sample_each_step(sim, lambda: get_true_angle(world)), 0
        for angle in (45, -20, 5):
            start_s, goal = world.time_s, goal + angle
            robot.turn(angle)
            assert abs(get_true_angle(world) - goal) < 1 and world.time_s - start_s < 2.5
        angles.clear()
        robot.straight(200)
        sim.run(1.5)
        assert count_oscillations(angles, 0.5) <= 2 and not is_powered(world)


@pytest.mark.parametrize("name", ROBOTS)
def test_a_lifted_robot_ends_its_turn_and_prints_a_warning(name, capsys):
    with start_simulation(name) as sim:
        robot, world = sim.robot, sim.world
        track_mm, world.track_mm = world.track_mm, math.inf
        robot.turn(90)
        assert 1 <= world.right.travel_mm / (track_mm * math.pi / 4) < 2 and world.time_s < 2
        assert abs(robot.pose()[2]) < 1 and capsys.readouterr().out.count("did not follow") == 1
        world.track_mm = 1.1 * track_mm
        sim.run(1.2)
        robot.turn(90)
        assert get_true_angle(world) == pytest.approx(90, abs=1)


def test_steering_that_the_gyro_does_not_measure_stays_paused_for_the_whole_move(sim, capsys):
    sim.onboard.gyro.up = "x"
    sim.power_cycle()
    sim.robot.arc(3000, 20, wait=False)
    sim.run(3)
    before_deg, before_mm = get_true_angle(sim.world), sim.robot.distance()
    sim.robot.wait()
    planned_deg = math.degrees((sim.robot.distance() - before_mm) / 3000)
    assert get_true_angle(sim.world) - before_deg == pytest.approx(planned_deg, abs=0.5)
    assert "run robot.check()" in capsys.readouterr().out


@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize(("radius", "angle"), [(0, 1), (0, 3), (0, -2), (3000, 2)])
def test_a_small_turn_that_the_gyro_does_not_measure_prints_a_warning(name, radius, angle, capsys):
    with start_simulation(name) as sim:
        sim.onboard.gyro.up = "x"
        sim.power_cycle()
        sim.robot.arc(radius, angle)
        sim.run(0.25)
        sim.robot.wait()
        assert "run robot.check()" in capsys.readouterr().out


def test_steering_paused_by_backlash_resumes_for_the_next_move(capsys):
    world = PhysicsWorld(config := make_board_config("xrp-beta", control={"rate_hz": 75}))
    world.backlash_deg = 5
    with Simulation(config, world=world) as sim:
        sim.robot.turn(30)
        sim.robot.turn(-90)
        sim.robot.straight(300, wait=False)
        sim.run(0.6)
        world.knock(15)
        sim.robot.wait()
        assert "did not follow" in capsys.readouterr().out
        assert get_true_angle(world) == pytest.approx(-60, abs=3)


@pytest.mark.parametrize("name", ["xrp-beta", "pololu-3pi-2040"])
@pytest.mark.parametrize("degrees", [10, 20])
def test_impacts_while_settling_neither_pause_steering_nor_cause_a_fault(name, degrees):
    with start_simulation(name) as sim:
        robot, world = sim.robot, sim.world
        world.left.diameter_mm *= 1.02
        for _ in range(8):
            robot.straight(200, wait=False)
            while robot.status()["state"] != "settling":
                sim.run(0.002)
            world.knock(degrees)
            robot.wait()
            before_deg = get_true_angle(world)
            robot.straight(500)
            assert get_true_angle(world) == pytest.approx(before_deg, abs=1)
            sim.run(1)


@pytest.mark.parametrize("activity", ["idle", "holding", "driving"])
def test_rotation_by_hand_causes_no_runaway(activity, sim, robot, world):
    robot.settings(hold=activity == "holding")
    world.track_mm = math.inf
    if activity == "driving":
        robot.straight(150, wait=False)
    world.knock(720)
    sim.run(2.6)
    assert robot.done() and robot.angle() == pytest.approx(720, abs=1)
    assert world.left.speed_mm_s == world.right.speed_mm_s == 0
    assert abs(world.right.travel_mm - world.left.travel_mm) <= (0 if activity == "idle" else 250)
    world.track_mm = 155
    robot.straight(20)  # starts at the new heading, without turning back
    assert get_true_angle(world) == pytest.approx(720, abs=1)


def test_an_upside_down_gyro_is_a_fault_and_check_names_the_fix(sim, capsys):
    sim.onboard.gyro.up = "-z"
    assert not sim.robot.check() and 'up = "-z"' in capsys.readouterr().out
    with pytest.raises(trundle.Fault, match="turns against its steering"):
        sim.robot.turn(180)
    assert get_true_angle(sim.world) < 180 and not is_powered(sim.world)
    sim.robot.settings(gyro=False)
    sim.robot.turn(180)


@pytest.mark.parametrize(
    ("key", "value", "passes", "message"),
    [
        ("up", "z", True, "the LSM6DSO agrees with the wheels"),
        ("up", "x", False, 'up = "x"'),
        ("scale_error", -1, True, "felt no turn"),
        ("scale_error", -0.4, True, "0.60 times as far"),
        ("frozen", True, False, "not in use (frozen)"),
        ("connected", False, False, "not in use (silent)"),
    ],
)
def test_check_diagnoses_the_gyro(key, value, passes, message, sim, robot, capsys):
    setattr(sim.onboard.gyro, key, value)
    assert robot.check() is passes
    out = capsys.readouterr().out
    assert message in out and "battery: 6.0 V" in out


def test_tune_measures_the_track_width(sim, robot, world):
    world.track_mm *= 1.4
    robot.tune()
    sim.power_cycle()
    assert sim.robot._drivetrain.track_mm == pytest.approx(world.track_mm, rel=0.003)


def make_tape_measure_user(world):
    """Return an `ask` callback that answers with the true position, rounded to 1 mm."""

    def answer_prompt(question):
        if "Put the robot" in question:
            return world.set_pose(0, 0, 0)
        return round(world.pose()[0 if "ahead" in question else 1])

    return answer_prompt


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.03, -0.03])
def test_ten_turns_after_calibrating_a_gyro_that_is_3_percent_off(error, sim, world):
    sim.onboard.gyro.scale_error = error
    world.track_mm *= 1.04
    world.left.diameter_mm *= 1.01
    sim.robot.calibrate(ask=make_tape_measure_user(world))
    saved = json.loads((sim.files / "calibration.json").read_text())["geometry"]
    assert saved["gyro.scale"] == pytest.approx(1 / (1 + error), rel=0.0005)
    sim.power_cycle()
    world.set_pose(0, 0, 0)
    world.track_mm *= 1.05  # a different surface, so that only the gyro gives the true heading
    sim.robot.turn(3600)
    print(f"{get_true_angle(world) - 3600:.2f} deg")
    assert get_true_angle(world) == pytest.approx(3600, abs=2)


@pytest.mark.slow
def test_heading_error_is_bounded_over_a_minute_with_recorded_gyro_noise(shared):
    counts = (shared("gyro-noise") / "mpu6050-z.csv").read_text().split()[1:]
    rates, errors = [int(count) / 131 for count in counts], []
    for start_s in range(0, 231, 33):
        with start_simulation(gyro={"address": 0x68}) as sim:
            sim.onboard.gyro.play(rates[100 * start_s :], 100)
            sim.world.left.diameter_mm *= 1.01  # so that only the gyro gives the true heading
            sim.power_cycle()
            sim.run(5)
            sim.robot.drive(150, 10, timeout=61)
            sim.run(60)
            sim.robot.stop()
            sim.robot.wait()
            errors.append(sim.robot.angle() - get_true_angle(sim.world))
    rms = math.sqrt(statistics.fmean(error**2 for error in errors))
    print(f"{rms:.2f} deg rms, {max(map(abs, errors)):.2f} at worst")
    assert rms < 1.2


def test_uncertainty_uses_the_gyro_model_while_the_gyro_is_in_use(robot, world):
    world.left.diameter_mm *= 1.02
    robot.straight(600)
    x, y, heading = robot.uncertainty()
    assert heading < 0.1 and y < 1.5 and 1 < x < 1.3
    assert abs(robot.pose()[2] - world.pose()[2]) < 3 * heading + 0.1
    robot.turn(180)
    assert robot.uncertainty()[2] == pytest.approx(0.9, abs=0.1)  # half the scale's tolerance
    robot.settings(gyro=False)
    assert robot.uncertainty()[1] > 4


def test_serve_disables_gyro_steering(sim, robot, world):
    class Uart:
        pending_bytes = b"m -10 10\r"

        def any(self):
            if world.time_s > 1:
                raise KeyboardInterrupt
            sim.run(0.01)
            return len(self.pending_bytes)

        def read(self, size):
            data, self.pending_bytes = self.pending_bytes[:size], self.pending_bytes[size:]
            return data

        def readinto(self, buffer, size=None):
            data = self.read(size or len(buffer))
            buffer[: len(data)] = data
            return len(data)

        def write(self, data, *_):
            return len(data)

    world.track_mm *= 1.5
    speeds = sample_each_step(sim, lambda: world.right.speed_mm_s)
    with pytest.raises(KeyboardInterrupt):
        robot.serve(Uart())
    assert statistics.fmean(speeds[-30:]) == pytest.approx(300 * math.pi * 60 / 585, rel=0.05)
