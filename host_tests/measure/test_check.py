import itertools
import json
import re
import tomllib

import pytest

from driving import assert_near, is_powered, make_board_config
from emulator.installed import boot_robot, evaluate_expression, execute_statement
from trundle.measure.groups import ENCODER_WIRING, MOTOR_WIRING
from trundle_tools.sim.simulation import Simulation

SIGN_FAULTS = [f"{side}.invert_{part}" for side in ("left", "right") for part in ("motor", "encoder")]
WIRING_FAULTS = ["motors", "encoders", *SIGN_FAULTS]
FAULT_COMBINATIONS = [
    combination for count in range(1, 7) for combination in itertools.combinations(WIRING_FAULTS, count)
]


def install_config(sim, config):
    (sim.files / "robot.json").write_text(json.dumps(config))
    sim.power_cycle()


def apply_advice(sim, advice):
    """Apply the lines in `advice` verbatim to their sections of robot.json, and restart."""
    config = json.loads((sim.files / "robot.json").read_text())
    changes = re.findall(r"nder \[(left|right)\]:\n((?:    .*\n)+)", advice)
    assert changes
    for side, lines in changes:
        config[side] |= tomllib.loads(lines)
        config[side] |= dict.fromkeys(re.findall(r"delete the line for (\w+)", lines))
    install_config(sim, config)


def make_miswired_config(config, faults):
    """Return a copy of `config` that has the wiring errors in `faults`."""
    left, right = dict(config["left"]), dict(config["right"])
    for fault, keys in (("motors", MOTOR_WIRING), ("encoders", ENCODER_WIRING)):
        for key in keys if fault in faults else ():
            left[key], right[key] = right[key], left[key]
    for side, wheel in (("left", left), ("right", right)):
        for key in ("invert_motor", "invert_encoder"):
            wheel[key] ^= f"{side}.{key}" in faults
    return config | {"left": left, "right": right}


def make_observing_user(world):
    """Return an `ask` callback that reports which wheel turned since the previous prompt."""
    last_travel_mm = {"left": world.left.travel_mm, "right": world.right.travel_mm}

    def answer_prompt(_question):
        assert not is_powered(world)
        moved_mm = {side: getattr(world, side).travel_mm - last_mm for side, last_mm in last_travel_mm.items()}
        last_travel_mm.update(left=world.left.travel_mm, right=world.right.travel_mm)
        side = max(moved_mm, key=lambda side: abs(moved_mm[side]))
        return f"{side} {'forward' if moved_mm[side] > 0 else 'backward'}" if moved_mm[side] else "none"

    return answer_prompt


def make_scripted_user(*answers):
    remaining = iter(answers)
    return lambda _question: next(remaining)


def assert_drives_correctly(sim):
    sim.world.set_pose(0, 0, 0)
    sim.robot.arc(100, 45)
    assert_near(sim.world.pose(), (70.7, 29.3, 45))


@pytest.mark.parametrize("trundle_board", ["xrp-beta", "pololu-3pi-2040", "pico-l298n"])
def test_a_correctly_wired_robot_passes_after_two_short_pulses(robot, world, capsys):
    assert robot.check() is True
    assert "the left should roll forward" in capsys.readouterr().out
    assert 0 < world.left.travel_mm < 60 and 0 < world.right.travel_mm < 60
    assert world.time_s < 3 and not is_powered(world)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("faults", [["encoder_reversed"], ["motor_reversed"], ["encoder_reversed", "motor_reversed"]])
def test_the_advice_fixes_a_wrong_sign(sim, side, faults, capsys):
    wheel = getattr(sim.world, side)
    for fault in faults:
        setattr(wheel, fault, True)
    # Encoders alone cannot detect that both the motor and the encoder are reversed.
    assert sim.robot.check() is (len(faults) == 2)
    direction = "forward" if wheel.travel_mm > 0 else "backward"
    advice = rf"If it rolled {direction}, change under \[{side}\]:\n(    .*\n)+"
    apply_advice(sim, re.search(advice, capsys.readouterr().out)[0])
    assert_drives_correctly(sim)


def test_the_advice_fixes_swapped_encoders(sim, capsys):
    sim.world.encoders_swapped = True
    assert sim.robot.check() is False
    apply_advice(sim, capsys.readouterr().out.split("If the ")[1])
    assert sim.robot.check() is True


def test_the_advice_fixes_swapped_motors(sim, capsys):
    swapped = {
        side: {key: sim.config[side][key] for key in ("pwm", "dir", "invert_motor")} for side in ("left", "right")
    }
    config = sim.config | {
        "left": sim.config["left"] | swapped["right"],
        "right": sim.config["right"] | swapped["left"],
    }
    (sim.files / "robot.json").write_text(json.dumps(config))
    sim.power_cycle()
    assert sim.robot.check() is False
    apply_advice(sim, capsys.readouterr().out.split("If the ")[2])
    assert json.loads((sim.files / "robot.json").read_text()) == sim.config


@pytest.mark.parametrize("fault", ["encoder_dead", "blocked"])
def test_a_wheel_with_no_counts_is_reported(robot, world, fault, capsys):
    setattr(world.right, fault, True)
    assert robot.check() is False
    assert re.search(r"right: no counts.\n.*pins 12 and 13.\n.*battery", capsys.readouterr().out)


def test_one_dead_encoder_channel_is_reported(sim, robot, world, capsys):
    world.left.encoder_dead = True

    def toggle_count():
        world.left.count = int(world.left.travel_mm) % 2

    sim.chip.on_step = toggle_count
    assert robot.check() is False
    assert "left: the count only flickers" in capsys.readouterr().out


def test_advice_for_swapped_drivers_of_two_kinds_names_the_lines_to_delete(capsys):
    config = make_board_config("pico-drv8833", left={"driver": "pwm_two_dir", "pwm": 8})
    with Simulation(config) as sim:
        install_config(sim, make_miswired_config(config, ["motors"]))
        assert sim.robot.check() is False
        apply_advice(sim, capsys.readouterr().out.split("If the ")[2])
        assert json.loads((sim.files / "robot.json").read_text()) == config


def assert_interactive_check_fixes(sim, faults):
    install_config(sim, make_miswired_config(sim.config, faults))
    assert sim.robot.check(ask=make_observing_user(sim.world)) is True
    assert_drives_correctly(sim)
    sim.power_cycle()
    assert sim.robot.status()["calibrated"] == ("wiring",)
    assert_drives_correctly(sim)


@pytest.mark.parametrize(
    ("trundle_board", "faults"),
    [("xrp-beta", SIGN_FAULTS[:2]), ("pico-l298n", WIRING_FAULTS[:3]), ("esp32-tb6612", WIRING_FAULTS[1::2])],
)
def test_interactive_check_fixes_the_wiring_immediately_and_persistently(sim, faults):
    assert_interactive_check_fixes(sim, faults)


@pytest.mark.slow
@pytest.mark.parametrize("faults", FAULT_COMBINATIONS, ids="+".join)
def test_interactive_check_fixes_every_fault_combination(sim, faults):
    assert_interactive_check_fixes(sim, faults)


def test_ask_true_uses_input_and_correct_wiring_is_not_saved(sim, monkeypatch, capsys):
    answers = make_scripted_user("", "not left forward", "left", "again", "The LEFT one, forwards", "rf")
    monkeypatch.setattr("builtins.input", answers)
    assert sim.robot.check(ask=True) is True
    assert capsys.readouterr().out.count("Type left or right") == 3
    assert sim.world.left.travel_mm > 1.5 * sim.world.right.travel_mm  # pulsed twice
    assert not (sim.files / "calibration.json").exists()


def test_a_second_interactive_check_reverts_wrong_answers(sim):
    assert sim.robot.check(ask=make_scripted_user("right backward", "left forward")) is True
    assert sim.robot.check(ask=make_observing_user(sim.world)) is True
    assert_drives_correctly(sim)
    sim.power_cycle()
    assert sim.robot.status()["calibrated"] == ()


@pytest.mark.parametrize(
    ("fault", "answers", "reason"),
    [
        ("blocked", ("lb", "none"), "battery"),
        ("encoder_dead", ("lb", "rf"), "pins 12 and 13"),
        ("motor_reversed", ("lb", "lf"), "Both motors"),
        ("motor_reversed", ("none",), "loose wheel"),
    ],
)
def test_a_hardware_fault_is_reported_and_nothing_is_saved(sim, fault, answers, reason, capsys):
    setattr(sim.world.right, fault, True)
    assert sim.robot.check(ask=make_scripted_user(*answers)) is False
    assert reason in capsys.readouterr().out and not (sim.files / "calibration.json").exists()


def test_a_fix_that_cannot_be_saved_is_rolled_back(sim, monkeypatch):
    def raise_disk_full(*_):
        raise OSError(28)

    monkeypatch.setattr("trundle.hal.storage.write_json", raise_disk_full)
    with pytest.raises(OSError):
        sim.robot.check(ask=make_scripted_user("right backward", "left forward"))
    assert_drives_correctly(sim)


def test_plain_check_gives_no_edit_that_would_cancel_saved_wiring(sim, capsys):
    assert_interactive_check_fixes(sim, SIGN_FAULTS[:1])
    capsys.readouterr()
    assert sim.robot.check() is True
    output = capsys.readouterr().out
    assert "check(ask=True) saved" in output and "invert_" not in output


def test_a_wiring_edit_overrides_saved_wiring_and_warns_if_they_differ(sim, capsys):
    assert_interactive_check_fixes(sim, SIGN_FAULTS[:1])
    capsys.readouterr()
    install_config(sim, sim.config)
    assert capsys.readouterr().out == "" and sim.robot.status()["calibrated"] == ()
    install_config(sim, make_miswired_config(sim.config, SIGN_FAULTS[1:2]))
    assert "replaces what check() saved" in capsys.readouterr().out


def test_saved_wiring_cannot_use_a_pin_that_boot_py_would_leave_on(sim, capsys):
    assert_interactive_check_fixes(sim, ["motors"])
    saved = json.loads((sim.files / "calibration.json").read_text())
    assert saved["format"] == 2
    saved["wiring"]["left.dir"] = 20
    (sim.files / "calibration.json").write_text(json.dumps(saved))
    sim.power_cycle()
    assert "motor pins are not the board file's" in capsys.readouterr().out


def test_a_soft_reset_stops_motors_that_have_changed_sides(sim):
    install_config(sim, make_miswired_config(sim.config, ["motors"]))
    sim.robot.check(ask=make_observing_user(sim.world))
    sim.robot.drive(150)
    sim.run(0.3)
    assert is_powered(sim.world)
    sim.soft_reset(run_main=False)
    assert not is_powered(sim.world)


@pytest.mark.chip
def test_interactive_check_fixes_the_wiring_on_the_emulated_chip(image):
    pico, rig = boot_robot(image, make_board_config())
    rig.world.encoders_swapped = rig.world.left.motor_reversed = True
    execute_statement(pico, "import gc, time; replies = ['left backward', 'right forward']")
    assert pico.type_line("robot.check(ask=lambda _: replies.pop(0))", 20).endswith("True")
    before, _, after = evaluate_expression(pico, "(gc.mem_alloc(), time.sleep_ms(50), gc.mem_alloc())")
    assert after == before  # the ticks during the sleep allocated nothing
    for reset in (False, True):
        if reset:
            pico.send_bytes(b"\x04")
            pico.read_until(b"information.\r\n>>> ")
        rig.world.set_pose(0, 0, 0)
        execute_statement(pico, "robot.arc(50, 30)")
        assert_near(rig.world.pose(), (25, 6.7, 30), 3, 1)
