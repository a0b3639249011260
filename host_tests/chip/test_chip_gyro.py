"""The gyro and the battery on the emulated RP2040's own I2C and ADC."""

import pytest

from driving import assert_near, make_board_config
from emulator.installed import boot_robot, evaluate_expression, execute_statement

pytestmark = pytest.mark.chip


def test_an_arc_ends_at_the_true_heading_and_a_stuck_bus_falls_back_to_encoders(pico_image):
    pico, rig = boot_robot(pico_image, make_board_config())
    rig.world.track_mm *= 1.1
    assert evaluate_expression(pico, "robot.battery()") == pytest.approx(6, abs=0.03)
    execute_statement(pico, "import gc, time; robot.arc(60, 45, wait=False); time.sleep_ms(50)")
    allocation_expression = "(lambda: -gc.mem_alloc() + (time.sleep_ms(550) or gc.mem_alloc()))()"
    assert evaluate_expression(pico, allocation_expression) == 0
    execute_statement(pico, "robot.wait()")
    assert rig.world.pose()[2] == pytest.approx(45, abs=0.6)
    assert_near(evaluate_expression(pico, "robot.pose()"), rig.world.pose(), 1, 0.5)

    execute_statement(pico, "robot.straight(30, wait=False)")
    rig.onboard.gyro_bus.stuck = True
    assert "bus is stuck" in pico.type_line("robot.wait()")
    assert_near(evaluate_expression(pico, "robot.pose()"), rig.world.pose(), 1, 0.6)
    assert evaluate_expression(pico, "robot.status()['gyro']") == "stuck bus" and not pico.watchdog_resets
