"""`set_pose` with only some of its values."""

import pytest

from driving import assert_near


def test_omitted_values_are_unchanged(robot):
    robot.set_pose(10, 20, 30)
    robot.set_pose(y=-5)
    assert robot.pose() == pytest.approx((10, -5, 30))
    robot.set_pose(heading=0)
    robot.set_pose()
    assert robot.pose() == pytest.approx((10, -5, 0))
    with pytest.raises(TypeError, match="heading"):
        robot.set_pose(x=99, heading="north")
    assert robot.pose()[0] == 10


def test_an_axis_is_corrected_during_a_move(sim, robot):
    robot.straight(400, wait=False)
    sim.run(1)
    robot.set_pose(y=25)
    robot.wait()
    assert_near(robot.pose(), (400, 25, 0))
    assert_near(sim.world.pose(), (400, 0, 0))


@pytest.mark.parametrize("trundle_board", ["xrp-beta", "pico-l298n"])
@pytest.mark.parametrize("axis", range(3))
def test_only_the_axis_that_is_set_has_zero_uncertainty(robot, axis):
    robot.arc(200, 90)
    expected = list(robot.uncertainty())
    assert min(expected) > 0.05
    expected[axis] = 0
    robot.set_pose(**{("x", "y", "heading")[axis]: 7})
    assert robot.uncertainty() == pytest.approx(expected, rel=0.02, abs=0.01)


@pytest.mark.parametrize("trundle_board", ["pico-l298n"])
def test_uncertainty_of_the_other_axes_grows_as_without_set_pose(robot):
    def measure_uncertainty_after(**pose_values):
        robot.set_pose(0, 0, 0)
        robot.arc(300, 90)
        robot.set_pose(**pose_values)
        robot.arc(400, -70)
        return robot.uncertainty()

    baseline, with_x = measure_uncertainty_after(), measure_uncertainty_after(x=-900)
    assert with_x[1:] == pytest.approx(baseline[1:], rel=0.01)
    assert with_x[0] < 0.8 * baseline[0]
