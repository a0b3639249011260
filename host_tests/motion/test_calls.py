"""Argument validation and help text of the `robot` methods."""

import math

import pytest

import trundle

CALLS = {
    "straight": {"distance": 1, "speed": 1},
    "turn": {"angle": 1, "speed": 1},
    "arc": {"radius": 1, "angle": 1, "speed": 1},
    "drive": {"speed": 1, "turn_rate": 1, "timeout": 1},
    "wheels": {"left": 1, "right": 1, "seconds": 1},
    "set_pose": {"x": 1, "y": 1, "heading": 1},
    "goto": {"x": 1, "y": 1, "heading": 1, "tolerance": 5, "speed": 1},
    "record": {"seconds": 1, "rate_hz": 1},
}
OPTIONAL = {"straight.speed", "turn.speed", "arc.speed", "wheels.seconds"} | {
    f"goto.{name}" for name in ("heading", "tolerance", "speed")
}
OPTIONAL |= {f"set_pose.{name}" for name in CALLS["set_pose"]}


@pytest.mark.parametrize("invalid_value", [math.nan, math.inf, -math.inf, 1e300, 10**400, "90", None, True, [1]])
def test_invalid_numbers_are_rejected_before_any_motion(sim, robot, world, invalid_value):
    for call, valid_arguments in CALLS.items():
        for name in valid_arguments:
            if invalid_value is not None or f"{call}.{name}" not in OPTIONAL:
                error_type = ValueError if type(invalid_value) in (int, float) else TypeError
                with pytest.raises(error_type, match=rf"{name} must be a number from .* to "):
                    getattr(robot, call)(**valid_arguments | {name: invalid_value})
    sim.run(0.1)
    assert robot.done() and world.pose() == robot.pose() == (0, 0, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda robot: robot.arc(-200, 90), "angle's sign picks the side"),
        (lambda robot: robot.arc(200, 90, 100), "reverse must be True or False"),
        (lambda robot: robot.arc(1e6, 360), "at most 500000 mm"),
        (lambda robot: robot.straight(1, speed=0), "speed must be"),
        (lambda robot: robot.straight(1, wait="no"), "wait must be"),
        (lambda robot: robot.wheels(1, 1, -1), "seconds must be"),
        (lambda robot: robot.wheels(1, 1, 1, timeout=math.nan), "timeout must be"),
        (lambda robot: robot.wheels(1, 1, wait=None), "wait must be"),
    ],
)
def test_a_rejected_call_gives_the_reason_and_leaves_the_queue_unchanged(robot, call, message):
    robot.straight(100, wait=False)
    with pytest.raises((ValueError, TypeError), match=message):
        call(robot)
    assert robot.status()["queued"] == 1


def test_start_returns_the_same_robot_again(robot):
    assert trundle.start() is robot


def test_help_fits_a_screen_and_lists_every_method(robot, capsys):
    robot.help()
    text = capsys.readouterr().out
    assert len(text.splitlines()) <= 24 and max(map(len, text.splitlines())) <= 80
    assert not [name for name in dir(robot) if name[0] != "_" and name != "help" and f"robot.{name}(" not in text]
