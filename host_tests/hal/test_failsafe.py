import json

import pytest

import trundle
from ctrl_c import CtrlC
from driving import assert_near, is_powered, measure_power_off_s, sample_each_step
from trundle_tools.boards import list_shipped_boards


def are_all_pins_low(sim):
    pins = [sim.config[side][key] for side in ("left", "right") for key in ("pwm", "dir", "in1", "in2")]
    driven = sim.chip.outputs.keys() | sim.chip.pwm_channels.keys()
    return all(pin in driven and sim.chip.get_output_level(pin) == 0 for pin in pins if pin is not None)


def start_arc(sim):
    sim.robot.arc(200, 360, wait=False)
    sim.run(0.5)
    assert is_powered(sim.world)


@pytest.mark.parametrize("trundle_board", list_shipped_boards())
@pytest.mark.parametrize("run_main", [False, True])
def test_a_soft_reset_turns_the_motors_off_with_no_watchdog_reset(sim, run_main):
    assert are_all_pins_low(sim)
    start_arc(sim)
    sim.soft_reset(run_main)
    chip = sim.chip
    assert are_all_pins_low(sim) and measure_power_off_s(sim, 10) < 0.01
    assert sim.chip is chip and not sim.robot.status()["watchdog_reset"]


def test_the_simulator_shows_the_runaway_that_boot_py_prevents(sim):
    start_arc(sim)
    sim.chip.soft_reset()
    assert abs(sim.world.left.duty) == 1 and sim.world.right.duty > 0.3


def test_a_soft_reset_is_safe_without_robot_json(sim):
    start_arc(sim)
    (sim.files / "robot.json").unlink()
    sim.soft_reset(run_main=False)
    assert are_all_pins_low(sim)


@pytest.mark.parametrize("content", [None, b"", b'{"chip": "rp', b"[]", b"\xff\xfe\xfd", b'{"left": 3}'])
def test_a_bad_robot_json_leaves_a_prompt_and_a_reason(sim, content, capsys):
    path = sim.files / "robot.json"
    path.unlink() if content is None else path.write_bytes(content)
    sim.power_cycle()
    assert "robot.json" in capsys.readouterr().out and not is_powered(sim.world)
    with pytest.raises(trundle.ConfigError, match=r"robot\.json"):
        sim.robot.arc(200, 90)
    path.write_text(json.dumps(sim.config))
    sim.robot.straight(10)  # the repaired file is used without a reset
    assert_near(sim.world.pose(), (10, 0, 0))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_robot_json_loads_in_windows_encodings(sim, encoding):
    text = json.dumps(sim.config | {"name": "edited"}, indent=1).replace("\n", "\r\n")
    (sim.files / "robot.json").write_bytes(text.encode(encoding))
    sim.power_cycle()
    assert sim.robot.status()["board"] == "edited"


def test_a_config_for_another_chip_touches_no_pin(sim, capsys):
    (sim.files / "robot.json").write_text(json.dumps(sim.config | {"chip": "esp32s3"}))
    sim.power_cycle()
    assert "but this is a SparkFun XRP Controller (Beta) with RP2040" in capsys.readouterr().out
    assert not sim.chip.outputs and not sim.chip.pwm_channels


@pytest.mark.parametrize("second_offset", [None, 1, 3, 9])
def test_ctrl_c_anywhere_in_a_move_stops_it_and_reaches_the_program(sim, second_offset, capsys):
    # Covers more than one tick and one iteration of the wait loop.
    for first_line in range(1500, 1900, 7):
        with (
            CtrlC(first_line, second_offset and first_line + second_offset) as injector,
            pytest.raises(KeyboardInterrupt),
        ):
            sim.robot.arc(200, 90)
        assert injector.raised_count
        sim.write_console(b">>> ")
        assert measure_power_off_s(sim, 0.03) <= 0.011 and sim.robot.done()
    assert "RuntimeError" not in capsys.readouterr().err


def test_ctrl_c_inside_the_tick_ends_a_loop_of_drive_calls(sim, robot):
    robot.drive(100, 0)
    with CtrlC(20):
        sim.run(0.01)
    with pytest.raises(KeyboardInterrupt):
        robot.drive(100, 0)
    assert measure_power_off_s(sim, 1) < 0.01


def test_ctrl_c_in_the_users_own_code_stops_a_background_move(sim):
    start_arc(sim)
    sim.ctrl_c()
    assert measure_power_off_s(sim, 0.2) < 0.011
    sim.robot.straight(10)  # the KeyboardInterrupt is not raised a second time


def test_an_exception_in_the_tick_stops_the_motors(sim, robot):
    start_arc(sim)
    robot._drivetrain.loop.observer = lambda dt_us: 1 // 0
    assert measure_power_off_s(sim) < 0.011
    with pytest.raises(trundle.Fault, match="ZeroDivisionError"):
        robot.wait()
    robot.straight(10)


@pytest.mark.parametrize("timeout", [None, 0.25, 3.5])
def test_drive_stops_the_robot_at_its_timeout(sim, robot, timeout):
    robot.drive(100, 20, **({"timeout": timeout} if timeout else {}))
    assert measure_power_off_s(sim, 5) == pytest.approx(timeout or 1, abs=0.011)
    assert robot.status()["last_fault"].startswith("timeout") and are_all_pins_low(sim)


def test_a_finite_move_needs_no_keep_alive(sim, robot):
    robot.arc(200, 180, speed=100, wait=False)
    assert measure_power_off_s(sim, 8) > 6 and robot.status()["last_fault"] is None


@pytest.mark.parametrize(("trundle_board", "limit_s"), [("xrp-beta", 0.25), ("esp32-tb6612", 0.51)])
def test_a_hang_that_nothing_can_interrupt_resets_the_board(sim, world, limit_s, capsys):
    start_arc(sim)
    start_s, powered_times_s = world.time_s, sample_each_step(sim, lambda: is_powered(world) and world.time_s)
    sim.hold(2, interrupts_off=sim.chip.is_rp2)
    assert max(powered_times_s) - start_s < limit_s and not is_powered(world)
    assert sim.robot.status()["watchdog_reset"] and "watchdog" in capsys.readouterr().out
    sim.power_cycle()
    assert not sim.robot.status()["watchdog_reset"]


@pytest.mark.parametrize("trundle_board", ["xrp-beta", "esp32-tb6612"])
def test_the_watchdog_does_not_reset_an_idle_board(sim):
    chip = sim.chip
    sim.hold(10)
    sim.robot.straight(10)
    sim.hold(10)
    assert sim.chip is chip


def test_waiting_inside_a_callback_is_explained(sim, robot, capsys):
    sim.chip.schedule_callback(lambda _: robot.straight(100), None)
    sim.run(1)
    assert "pass wait=False" in capsys.readouterr().err and robot.done()
