import time

import pytest


def create_button_pin(pull="PULL_UP"):
    from machine import Pin

    return Pin(22, Pin.IN, getattr(Pin, pull))


def test_a_pull_up_reads_high_until_the_button_is_pressed(sim):
    assert create_button_pin("PULL_DOWN").value() == 0
    pin = create_button_pin()
    assert pin.value() == 1
    start_s = sim.world.time_s
    sim.press(22, 0.25)
    assert sim.world.time_s == start_s
    while not pin.value():
        pass
    assert sim.world.time_s - start_s == pytest.approx(0.25, abs=0.002)


@pytest.mark.parametrize(("trigger", "expected_levels"), [(4, [0]), (8, [1]), (12, [0, 1])])
def test_a_press_interrupts_on_the_configured_edges(sim, trigger, expected_levels):
    observed_levels = []
    create_button_pin().irq(lambda pin: observed_levels.append(pin.value()), trigger)
    sim.press(22, 0.1)
    time.sleep(0.2)
    assert observed_levels == expected_levels


@pytest.mark.parametrize(
    ("pin", "seconds", "message"), [(4, 1, "left.encoder_a"), (99, 1, "GPIO"), ("A", 1, "GPIO"), (22, 0, "above zero")]
)
def test_invalid_press_arguments_are_rejected(sim, pin, seconds, message):
    with pytest.raises(ValueError, match=message):
        sim.press(pin, seconds)
