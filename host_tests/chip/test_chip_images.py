"""The images that XRPs run, which have less heap and less flash for files than a Pico's."""

import pytest

from driving import assert_near, make_board_config
from emulator.installed import boot_robot, evaluate_expression, execute_statement

pytestmark = pytest.mark.chip


@pytest.mark.parametrize("name", ["pico_w_image", "xrp_image"])
def test_each_xrp_image_boots_and_drives(request, name):
    pico, rig = boot_robot(request.getfixturevalue(name), make_board_config())
    execute_statement(pico, "robot.straight(10)")
    assert_near(rig.world.pose(), (10, 0, 0))
    assert evaluate_expression(pico, "robot.status()['encoders']") == "pio"
