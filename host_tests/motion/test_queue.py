"""How commands follow, replace and stop each other."""

import asyncio

import pytest

from driving import assert_near, is_powered, sample_each_step, start_simulation


def test_moves_queue_and_the_queue_grows(robot, world):
    for _ in range(40):
        robot.straight(5, wait=False)
    robot.turn(90, wait=False)
    assert not robot.done() and world.time_s < 0.01
    while not robot.done():  # simulated time passes even without a sleep
        pass
    assert_near(world.pose(), (200, 0, 90))


def test_a_full_queue_rejects_a_move_and_is_unchanged(robot):
    robot.run([(1, 1, 1)] * 2048, wait=False)
    with pytest.raises(ValueError, match="2048"):
        robot.straight(1, wait=False)
    assert robot.status()["queued"] == 2048


def test_asyncio_tasks_run_while_the_robot_drives(robot, world):
    async def main():
        robot.arc(200, 90, wait=False)
        idle, headings = asyncio.create_task(robot.idle()), []
        while not idle.done():
            headings.append(robot.pose()[2])
            await asyncio.sleep_ms(100)
        return headings

    assert len(set(asyncio.run(main()))) > 20
    assert_near(world.pose(), (200, 200, 90))


def test_cancelling_idle_stops_the_robot(robot, world):
    robot.straight(1000, wait=False)
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(robot.idle(), 0.5))
    assert robot.done() and not is_powered(world)


def test_velocity_commands_replace_the_queue(sim, robot, world):
    robot.straight(1000, wait=False)
    robot.turn(90, wait=False)
    sim.run(0.5)
    robot.wheels(-40, 80, timeout=3)
    sim.run(2)
    assert robot.status()["queued"] == 0
    assert (world.left.speed_mm_s, world.right.speed_mm_s) == pytest.approx((-40, 80), abs=6)


def test_a_move_after_a_velocity_command_starts_from_standstill(sim, robot, world):
    robot.drive(100, 0)
    sim.run(0.9)
    robot.turn(90)
    assert_near(world.pose(), (90, 0, 90), 3)
    assert robot.status()["last_fault"] is None


def test_stop_is_immediate_and_empties_the_queue(sim, robot, world):
    robot.straight(1000, wait=False)
    robot.straight(1000, wait=False)
    sim.run(1)
    robot.stop()
    x_mm = world.x_mm
    assert robot.done() and not is_powered(world)
    robot.straight(0)
    sim.run(1)
    assert world.x_mm - x_mm < 12


def measure_overrun_mm(name, speed_mm_s, command):
    """Return the peak travel past the point at which `stop()` and then `command` were issued."""
    with start_simulation(name) as sim:
        sim.robot.drive(speed_mm_s, timeout=5)
        sim.run(3)
        sim.robot.stop()
        start_mm = sim.world.x_mm
        sim.robot.drive(*command)
        reached_mm = sample_each_step(sim, lambda: sim.world.x_mm - start_mm)
        sim.run(0.9)
        assert sim.robot.status()["last_fault"] is None
        return max(reached_mm)


@pytest.mark.sweep(quick=1)
@pytest.mark.parametrize("command", [(-200, 0), (0, 90), (-100, -90)])
@pytest.mark.parametrize("speed_mm_s", [300, 2000])
@pytest.mark.parametrize("name", ["xrp-beta", "pololu-3pi-2040"])
def test_reversing_after_a_stop_does_not_lengthen_the_braking_distance(name, speed_mm_s, command):
    assert measure_overrun_mm(name, speed_mm_s, command) <= measure_overrun_mm(name, speed_mm_s, (0, 0))


def test_drive_after_a_stop_resumes_from_the_current_speed(sim, robot, world):
    robot.drive(150, timeout=5)
    sim.run(1)
    robot.stop()
    robot.drive(150)
    speeds = sample_each_step(sim, lambda: world.left.speed_mm_s)
    sim.run(0.5)
    assert min(speeds) > 120 and max(speeds) < 165


def test_set_pose_moves_the_frame_and_not_the_robot(robot, world):
    robot.set_pose(100, -50, 270)
    robot.straight(100)
    assert_near(robot.pose(), (100, -150, -90))
    assert_near(world.pose(), (100, 0, 0))
