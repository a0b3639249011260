"""Random commands, blocking and faults: speed stays bounded, and the motors end up off."""

import math
import random
import time

import pytest

import trundle
from blocking import BlockingPattern
from ctrl_c import CtrlC
from driving import measure_power_off_s, start_simulation
from trundle_tools.sim.chip import WatchdogReset
from trundle_tools.sim.world import World

SPEED_TOLERANCE_MM_S = 40  # allows for breakaway duty, or a wheel released from a stall
MAX_OVERSPEED_S = 0.6  # overspeed allowed while a miswired wheel faults, or a pushed wheel returns


class Episode:
    """A random command sequence that monitors wheel speed against the commanded speed."""

    def __init__(self, sim, rng):
        self.sim, self.rng, self.injects_faults = sim, rng, rng.random() < 0.6
        self.commanded_mm_s = self.overspeed_s = self.longest_overspeed_s = self.time_s = 0
        # Gyro heading control adds to the wheel speeds, and a faulty gyro can saturate it.
        has_faulty_gyro = self.injects_faults and sim.onboard.gyro
        self.steering_mm_s = 0.35 * sim.config["left"]["top_speed_mm_s"] if has_faulty_gyro else 0
        sim.chip.on_step = self.record_overspeed

    def record_overspeed(self):
        world = self.sim.world
        dt_s, self.time_s = world.time_s - self.time_s, world.time_s
        limit_mm_s = 1.2 * self.commanded_mm_s + SPEED_TOLERANCE_MM_S + self.steering_mm_s
        is_overspeed = any(abs(wheel.speed_mm_s) > limit_mm_s and wheel.duty for wheel in (world.left, world.right))
        self.overspeed_s = self.overspeed_s + dt_s if is_overspeed else 0
        self.longest_overspeed_s = max(self.longest_overspeed_s, self.overspeed_s)

    def choose_speed(self, max_mm_s):
        """A random signed speed up to `max_mm_s`, biased towards low speeds."""
        speed = self.rng.uniform(0.15, 1) ** 2 * max_mm_s
        self.commanded_mm_s = max(self.commanded_mm_s, speed)
        return speed * self.rng.choice([1, -1])

    def list_commands(self):
        sim, robot, rng, choose_speed = self.sim, self.sim.robot, self.rng, self.choose_speed
        uniform, wait = rng.uniform, rng.random() < 0.3
        rhythm = BlockingPattern(sim, uniform(5, 140), uniform(5, 50), rng.random() < 0.5, rng.random())

        def drive_with_ctrl_c():
            with CtrlC(rng.randrange(1, 900)):
                robot.straight(5, abs(choose_speed(300)))

        def drive_while_blocking():
            speed_mm_s = choose_speed(300)
            rhythm.run_for(uniform(0.2, 1.5), lambda: robot.drive(speed_mm_s))

        def drive_randomly():
            left, right = choose_speed(900), choose_speed(900)
            turn_rate = math.degrees((right - left) / sim.config["geometry"]["track_mm"])
            robot.drive((left + right) / 2, turn_rate, timeout=uniform(0.01, 0.5))

        def drive_arc():
            radius, speed_mm_s = uniform(20, 60), abs(choose_speed(900))
            outer_wheel_ratio = 1 + sim.config["geometry"]["track_mm"] / 2 / radius
            robot.arc(radius, uniform(-10, 10), speed=speed_mm_s / outer_wheel_ratio, wait=wait)

        def should_stop():
            return robot.bumped() or rng.random() < 0.1

        return [
            lambda: robot.settings(hold=rng.random() < 0.5),
            lambda: robot.push(choose_speed(300), uniform(0.01, 0.1)),
            lambda: robot.straight(uniform(-40, 40), abs(choose_speed(900)), until=should_stop),
            lambda: robot.straight(uniform(-100, 100), abs(choose_speed(900)), until=rhythm),
            lambda: robot.straight(uniform(-15, 15), abs(choose_speed(900)), wait=wait),
            drive_arc,
            lambda: robot.wheels(choose_speed(900), choose_speed(900), uniform(0, 0.03), wait=wait),
            drive_randomly,
            drive_while_blocking,
            lambda: robot.wheels(choose_speed(900), choose_speed(900), timeout=uniform(0.01, 0.5)),
            lambda: robot.turn(rng.choice([None, float("nan")])),
            lambda: time.sleep(uniform(0, 0.15)),
            lambda: time.sleep(uniform(0, 0.15)),
            lambda: sim.hold(rng.choice([0.02, 0.2, 0.7]), rng.random() < 0.3),
            lambda: sim.soft_reset(rng.random() < 0.5) if rng.random() < 0.2 else robot.stop(),
            drive_with_ctrl_c,
        ]

    def list_wheel_faults(self):
        world, rng = self.sim.world, self.rng
        wheel = rng.choice([world.left, world.right])
        fault_name = rng.choice(["blocked", "encoder_dead", "encoder_reversed", "motor_reversed"])
        return [
            lambda: setattr(wheel, fault_name, not getattr(wheel, fault_name)),
            lambda: wheel.add_travel(rng.uniform(-100, 100)),
            lambda: setattr(wheel, "strength", rng.uniform(0, 2)),
            lambda: setattr(world, "encoders_swapped", not world.encoders_swapped),
        ]

    def list_sensor_faults(self):
        sim, world, rng, gyro = self.sim, self.sim.world, self.rng, self.sim.onboard.gyro
        return [
            lambda: world.knock(rng.uniform(-90, 90)),
            lambda: setattr(world, "track_mm", rng.choice([100, 300, math.inf])),
            lambda: setattr(world, "battery_share", rng.uniform(0, 1.5)),
            lambda: sim.robot.settings(gyro=rng.random() < 0.7),
            lambda: setattr(gyro, "scale_error", rng.choice([-2, -1, 0.3, 30])),
            lambda: setattr(gyro, "bias_deg_s", rng.uniform(-100, 100)),
            lambda: setattr(gyro, rng.choice(["frozen", "connected"]), rng.random() < 0.5),
            lambda: setattr(sim.onboard.gyro_bus, "stuck", rng.random() < 0.7),
        ]

    def run_step(self):
        try:
            if self.injects_faults and self.sim.onboard.gyro and self.rng.random() < 0.6:
                self.rng.choice(self.list_sensor_faults())()
            self.rng.choice(self.list_commands() + self.list_wheel_faults() * 2 * self.injects_faults)()
        except (trundle.Fault, ValueError, TypeError, KeyboardInterrupt):
            self.sim.write_console(b">>> ")
        except WatchdogReset:
            self.sim.finish_watchdog_reset()


@pytest.mark.parametrize(
    ("name", "version"),
    [
        ("xrp-beta", (1, 25)),
        ("pico-drv8833", (1, 25)),
        ("xrp-v1", (1, 26)),
        ("esp32-tb6612", (1, 25)),
        pytest.param("esp32-tb6612", (1, 26), marks=pytest.mark.slow),
        pytest.param("pololu-3pi-2040", (1, 26), marks=pytest.mark.slow),
        pytest.param("pololu-zumo-2040", (1, 26), marks=pytest.mark.slow),
        pytest.param("inventor-2040-w", (1, 26), marks=pytest.mark.slow),
        pytest.param("nanoxrp", (1, 26), marks=pytest.mark.slow),
        pytest.param("waveshare-general-driver", (1, 26), marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("seed_count", [25, pytest.param(250, marks=pytest.mark.slow)])
def test_the_robot_never_exceeds_the_commanded_speed_or_stays_powered(name, version, seed_count):
    with start_simulation(name, version) as sim:
        moved_count = 0
        for seed in range(seed_count):
            sim.world = world = World(sim.config)
            if sim.onboard.gyro:
                sim.onboard.fit_gyro(type(sim.onboard.gyro)(0x6B, seed))
                sim.onboard.gyro_bus.stuck = False
            sim.power_cycle()
            episode = Episode(sim, random.Random(f"{name}{seed}"))
            for _ in range(6):
                episode.run_step()
            sim.run(0.01)  # so that a tick runs with the last injected fault
            deadline_s = world.time_s + 20
            while not sim.robot.done() and world.time_s < deadline_s:
                sim.run(0.05)
            assert sim.robot.done(), seed
            assert episode.longest_overspeed_s <= (MAX_OVERSPEED_S if episode.injects_faults else 0), seed
            # Holding may legitimately power the motors.
            if sim.robot.status()["state"] == "holding":
                sim.robot.settings(hold=False)
            assert measure_power_off_s(sim, 0.03) < 0.011, seed
            assert "control loop failed" not in (sim.robot.status()["last_fault"] or ""), seed
            moved_count += world.left.travel_mm != 0
        assert moved_count > 0.6 * seed_count
