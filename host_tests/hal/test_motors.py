import importlib

import pytest

from driving import start_simulation

# For each board: the left driver's inputs, and their levels for forward and reverse at 25% duty,
# and for brake.
TRUTH_TABLES = {
    "xrp-beta": (("dir", "pwm"), (0, 0.25), (1, 0.25), (0, 0)),
    "pico-drv8833": (("in1", "in2"), (1, 0.75), (0.75, 1), (1, 1)),
    "pico-l298n": (("in1", "in2", "pwm"), (1, 0, 0.25), (0, 1, 0.25), (1, 1, 1)),
    "esp32-tb6612": (("in1", "in2", "pwm"), (1, 0, 0.25), (0, 1, 0.25), (1, 1, 1)),
}


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("name", TRUTH_TABLES)
def test_each_driver_follows_its_truth_table(name, inverted):
    keys, forward, reverse, brake = TRUTH_TABLES[name]
    if inverted:
        forward, reverse = reverse, forward
    with start_simulation(name, left={"invert_motor": inverted}) as sim:
        apply_duties, runtime = (
            importlib.import_module("trundle.hal.motors").apply_duties,
            sim.robot._drivetrain.runtime,
        )
        runtime.standby(1)

        def read_levels():
            return pytest.approx([sim.chip.get_output_level(sim.config["left"][key]) for key in keys], abs=1e-4)

        for duty, expected in ((16384, forward), (-16384, reverse)):
            apply_duties((*runtime.drivers, [duty, 0]))
            assert list(expected) == read_levels()
            assert sim.world.left.duty == pytest.approx(duty / 65535, abs=1e-4)
        apply_duties((*runtime.drivers, [0, 0]))
        assert sim.world.left.duty == 0 and not sim.world.left.coasting
        assert list(brake) == read_levels()
        runtime.disable_motors()
        assert [0] * len(keys) == read_levels()


@pytest.mark.parametrize("trundle_board", ["pico-drv8833", "esp32-tb6612"])
def test_the_standby_pin_is_high_only_around_a_move(sim, robot):
    standby = sim.config["motors"]["standby_pin"]
    assert sim.chip.get_output_level(standby) == 0
    robot.straight(50, wait=False)
    sim.run(0.1)
    assert sim.chip.get_output_level(standby) == 1
    sim.run(2)
    assert sim.chip.get_output_level(standby) == 0
