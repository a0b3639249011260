"""`trundle view` against the emulated RP2040."""

import pytest
from test_chip_device import testbed  # noqa: F401

from viewer import Tab, run_view

pytestmark = pytest.mark.chip


def test_view_runs_commands_steers_and_stops_on_request_or_host_loss(testbed):  # noqa: F811
    world = testbed.rig.world
    with run_view(*testbed.port) as view, Tab(view.address, testbed.serve_until) as tab:
        assert tab.expect_event("board", start_index=0)["name"] == "xrp-beta"
        tab.expect_event("pose")
        assert tab.run_command("print(robot.straight(5) or '<b>°')") == ("<b>°\n", "done")
        assert tab.expect_event("pose")["pose"][0] == pytest.approx(world.pose()[0], abs=0.5)
        assert tab.run_command("robt")[1].startswith("NameError")

        while world.pose()[0] < 8:
            tab.send_message("steer", speed=100, turn_rate=0)
            tab.expect_event("pose")
        tab.send_message("steer", speed=0, turn_rate=0)
        testbed.assert_motors_stop(0.1)

        tab.send_message("line", text="robot.straight(2000)")
        tab.wait_until_moving()
        tab.send_message("stop")
        testbed.assert_motors_stop(0.1)

        tab.send_message("line", text="robot.drive(100, 0, timeout=60)")
        tab.wait_until_moving()
        view.kill()
        view.wait()
        testbed.assert_motors_stop(0.5)
