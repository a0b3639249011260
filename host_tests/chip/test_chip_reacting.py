"""Reacting and holding on stock MicroPython, whose asyncio and integers are not CPython's."""

import pytest

from driving import assert_near, make_board_config
from emulator.installed import boot_robot, evaluate_expression, execute_statement

pytestmark = pytest.mark.chip

CANCELLING = b"""
import asyncio

async def main(robot):
    robot.straight(1000, wait=False)
    task = asyncio.create_task(robot.idle())
    await asyncio.sleep(0.1)
    task.cancel()
    robot.turn(20, wait=False)
    await robot.idle()
"""


def test_cancel_until_push_and_hold_work_on_micropython(image):
    pico, rig = boot_robot(image, make_board_config("pico-l298n"), {"cancelling.py": CANCELLING})
    world = rig.world
    execute_statement(pico, "import asyncio, cancelling; asyncio.run(cancelling.main(robot))")
    assert world.x_mm < 30 and world.pose()[2] == pytest.approx(20, abs=1)

    execute_statement(pico, "robot.reset_travel()")
    assert evaluate_expression(pico, "robot.straight(500, until=lambda: robot.distance() > 10)") is True
    assert 15 < evaluate_expression(pico, "robot.distance()") < 30
    world.left.blocked = world.right.blocked = True
    assert evaluate_expression(pico, "robot.straight(500, until=robot.bumped)") is True
    execute_statement(pico, "robot.push(80, 0.4)")
    world.left.blocked = world.right.blocked = False

    assert evaluate_expression(pico, "robot.settings(hold=True)['hold']") is True
    pico.run_for(0.3)
    held_position_mm = world.left.travel_mm
    world.left.add_travel(4)
    pico.run_for(0.4)
    assert_near((world.left.travel_mm, 0, 0), (held_position_mm, 0, 0), 0.5)
    assert evaluate_expression(pico, "robot.status()['last_fault']") is None

    # As at the start of a flash: Ctrl-C during position hold, then a write that blocks the loop.
    world.left.add_travel(4)
    pico.run_until(rig.is_powered)
    pico.send_bytes(b"\x03")
    pico.read_until(b">>> ")
    execute_statement(pico, "import micropython, time; micropython.schedule(time.sleep_ms, 1000)")
    assert evaluate_expression(pico, "robot.status()['state']") == "idle"
    assert pico.watchdog_resets == 0 and not rig.is_powered()
