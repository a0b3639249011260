"""Hardware conflicts with other software: XRPLib, the wireless driver and a second REPL."""

import builtins
import io
import os
import sys

import pytest

import trundle
from driving import assert_near, is_powered, measure_power_off_s, start_simulation
from trundle_tools.sim.fakes.rp2 import Program

XRP_BOARDS = ["xrp-beta", "xrp-v1"]


def reset_without_main(sim, with_xrplib=False):
    if with_xrplib:
        (sim.files / "lib" / "XRPLib").mkdir(parents=True)
    sim.soft_reset(run_main=False)


def fill_pio(block):
    """Use all 32 instructions of PIO `block`, as XRPLib's encoders do."""
    sys.modules["rp2"].PIO(block).add_program(Program("encoder", 32))


def assert_drives(sim):
    sim.robot.straight(50)
    assert_near(sim.world.pose(), (50, 0, 0))


@pytest.mark.parametrize("trundle_board", XRP_BOARDS)
def test_the_last_block_is_shared_with_the_wireless_chip(sim, capsys):
    reset_without_main(sim)
    sim.chip.pio[-1].has_wireless_driver = True
    for block in range(len(sim.chip.pio) - 1):
        fill_pio(block)
    assert_drives(sim)
    status = sim.robot.status()
    assert (status["encoders"], status["fallbacks"], capsys.readouterr().out) == ("pio", (), "")


@pytest.mark.parametrize("trundle_board", XRP_BOARDS)
def test_xrplib_loads_afterwards_and_its_fifty_hertz_is_undone(sim):
    reset_without_main(sim, with_xrplib=True)
    trundle.start()
    original_hz, machine, wheel = dict(sim.chip.pwm_hz), sys.modules["machine"], sim.config["right"]
    machine.PWM(machine.Pin(wheel["pwm"] or wheel["in1"])).freq(50)
    fill_pio(0)
    assert_drives(sim)
    assert sim.chip.pwm_hz == original_hz


@pytest.mark.parametrize(("version", "block"), [((1, 25), 1), ((1, 26), 2)])
def test_an_rp2350s_third_block_is_used_only_where_it_works(version, block):
    with start_simulation("xrp-v1", version) as sim:
        reset_without_main(sim, with_xrplib=True)
        fill_pio(0)
        assert_drives(sim)
        assert sim.chip.pio[block].running == {2, 3} and not sim.robot.status()["fallbacks"]


def start_ws2812(machine_id):
    """Start a WS2812 program on state machine `machine_id`, as tutorials do."""
    pixels = sys.modules["rp2"].StateMachine(machine_id, Program("ws2812", 4), freq=8_000_000)
    pixels.active(1)
    pixels.put(0xFF00FF, 8)
    return pixels


@pytest.mark.parametrize("machine_id", range(5))
def test_a_tutorials_state_machine_is_free(sim, machine_id):
    pixels = start_ws2812(machine_id)
    assert_drives(sim)
    assert pixels.active() and not sim.robot.status()["fallbacks"]


def test_machine_0_stays_free_even_when_only_its_block_has_capacity(sim):
    reset_without_main(sim)
    fill_pio(1)
    trundle.start()
    start_ws2812(0)
    assert_drives(sim)
    assert not sim.robot.status()["fallbacks"]


@pytest.mark.parametrize("trundle_board", ["pololu-3pi-2040", "pololu-zumo-2040"])
def test_the_pio_block_of_the_pololu_line_sensors_stays_free(sim):
    sys.modules["rp2"].StateMachine(4, Program("qtr", 20), freq=8_000_000).active(1)
    start_ws2812(0)
    assert_drives(sim)
    assert not sim.robot.status()["fallbacks"]


@pytest.mark.parametrize("stage", ["hal.watchdog_rp2", "sensors.gyro", "motion.gains", "robot"])
def test_an_interrupted_start_releases_its_hardware(sim, stage, monkeypatch):
    reset_without_main(sim)
    real_import = builtins.__import__

    def import_or_interrupt(name, *arguments):
        if name == f"trundle.{stage}" or stage.endswith(tuple(f".{member}" for member in arguments[2] or ())):
            raise KeyboardInterrupt
        return real_import(name, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(builtins, "__import__", import_or_interrupt)
        trundle.start()
    assert os.dupterm(None) is None
    assert_drives(sim)
    assert [(len(block.programs), block.running) for block in sim.chip.pio] == [(0, set()), (2, {2, 3})]


def test_a_second_start_warns_that_its_configuration_is_ignored(sim, robot, capsys):
    assert trundle.start(sim.config) is robot and "reset the board" in capsys.readouterr().out


def stop_machine(machine_id):
    sys.modules["rp2"].StateMachine(machine_id).active(0)


@pytest.mark.parametrize("take_over", [start_ws2812, stop_machine])
@pytest.mark.parametrize("machine_id", [6, 7])
def test_a_decoder_pio_conflict_is_a_persistent_fault(sim, robot, machine_id, take_over):
    robot.straight(500, wait=False)
    sim.run(0.5)
    take_over(machine_id)
    assert measure_power_off_s(sim, 0.2) < 0.011
    for command in (robot.wait, lambda: robot.turn(90)):
        with pytest.raises(trundle.Fault, match=r"taken one of .*StateMachine\(0\)"):
            command()
    assert not is_powered(sim.world)


def test_a_backup_tick_pio_conflict_releases_the_state_machine_and_warns(sim, robot, capsys):
    robot.straight(500, wait=False)
    sim.run(0.5)
    pixels = start_ws2812(5)
    with pytest.raises(trundle.Fault, match="taken one of Trundle's PIO state machines"):
        robot.wait()
    executed_before = sim.chip.pio[1].state_machines[1].executed_count
    robot.straight(50)
    assert pixels.active() and sim.chip.pio[1].state_machines[1].executed_count == executed_before
    (fallback,) = robot.status()["fallbacks"]
    assert "resets the board" in fallback and capsys.readouterr().out == f"Trundle: {fallback}\n"


@pytest.mark.parametrize("mhz", [48, 133, 200, 300])
def test_a_move_survives_a_blocked_scheduler_at_any_clock_frequency(sim, mhz):
    reset_without_main(sim)
    sys.modules["machine"].freq(mhz * 1_000_000)
    sim.robot.straight(200, wait=False)
    sim.run(0.5)
    sim.hold(0.3)
    sim.robot.wait()
    assert_near(sim.world.pose(), (200, 0, 0))
    assert not sim.robot.status()["fallbacks"] and not sim.robot.status()["watchdog_reset"]


@pytest.mark.parametrize(
    ("trundle_board", "mhz", "warning_count"),
    [("xrp-beta", 48, 1), ("xrp-v1", 300, 1), ("esp32-tb6612", 240, 0), ("esp32-tb6612", 40, 1)],
)
def test_a_clock_change_warns_only_while_the_peripheral_clock_differs(sim, mhz, warning_count, capsys):
    freq = sys.modules["machine"].freq
    default_hz = freq()
    freq(mhz * 1_000_000)
    assert_drives(sim)
    assert capsys.readouterr().out.count("machine.freq() before trundle.start()") == warning_count
    freq(default_hz)
    assert not sim.robot.status()["fallbacks"]


def run_with_cleared_modules(program):
    for name in [name for name in sys.modules if name.partition(".")[0] == "trundle"]:
        del sys.modules[name]
    exec(program, namespace := {})
    return namespace


def test_start_returns_the_running_robot_after_an_editor_clears_sys_modules(sim, robot):
    modules, alarms = dict(sys.modules), len(sim.chip.alarms)
    os.dupterm(None)
    try:
        for _ in range(3):
            namespace = run_with_cleared_modules("import trundle; from trundle.errors import Fault")
            assert namespace["trundle"].start() is robot and len(sim.chip.alarms) == alarms
            assert namespace["trundle"].Fault is namespace["Fault"] is trundle.Fault
            assert all(sys.modules[name] is modules[name] for name in modules if "hal." in name)
        assert not robot.status()["fallbacks"] and robot.check()
    finally:
        sys.modules.update(modules)


def test_an_upgrade_without_a_reset_stops_the_robot_and_asks_for_one(sim, robot, monkeypatch):
    modules = dict(sys.modules)
    robot.drive(100)
    monkeypatch.setattr(trundle, "__version__", "0.1.0")
    try:
        with pytest.raises(RuntimeError, match="reset the board"):
            run_with_cleared_modules("import trundle")
    finally:
        sys.modules.update(modules)
    assert robot.done()


def test_a_running_state_machine_is_not_claimed(sim):
    reset_without_main(sim)
    sim.chip.pio[1].running |= {0, 2, 3}
    assert_drives(sim)
    assert sim.chip.pio[0].running == {2, 3}
    assert [program.name for program in sim.chip.pio[1].programs] == ["countdown"]


@pytest.mark.parametrize("trundle_board", ["xrp-v1"])
def test_a_gpio_base_set_by_an_earlier_program_is_restored(sim):
    sim.chip.pio[2].gpio_base = 16
    sim.soft_reset()
    assert sim.chip.pio[2].gpio_base == 0


def test_each_fallback_is_reported_when_all_pio_blocks_are_full(sim, capsys):
    reset_without_main(sim)
    fill_pio(0)
    fill_pio(1)
    assert_drives(sim)
    counter_fallback, backup_tick_fallback = sim.robot.status()["fallbacks"]
    assert "interrupts count" in counter_fallback and "resets the board" in backup_tick_fallback
    assert capsys.readouterr().out == f"Trundle: {counter_fallback}.\nTrundle: {backup_tick_fallback}.\n"


def test_an_old_esp32_reports_the_fallback_to_irq_counting(capsys):
    with start_simulation("esp32-tb6612", (1, 25)):
        assert "before MicroPython 1.26" in capsys.readouterr().out


class BluetoothRepl(io.BytesIO):
    def ioctl(self, request, argument):
        return request + argument


def test_ctrl_c_stops_a_move_while_another_repl_has_the_console(sim):
    reset_without_main(sim)
    os.dupterm(other_stream := BluetoothRepl(b"x"))
    sim.robot.straight(500, wait=False)
    sim.run(0.2)
    shared, byte = os.dupterm(None), bytearray(1)
    os.dupterm(shared)
    assert (shared.readinto(byte), byte, shared.ioctl(3, 1)) == (1, b"x", 4)
    assert is_powered(sim.world) and not sim.robot.status()["fallbacks"]
    sim.ctrl_c()
    assert measure_power_off_s(sim, 0.2) < 0.011 and other_stream.getvalue() == b"xKeyboardInterrupt>>> "


@pytest.mark.parametrize("other_stream", [None, io.BytesIO(), BluetoothRepl()])
@pytest.mark.parametrize("trundle_board", ["xrp-beta", "esp32-tb6612"])
def test_a_replaced_dupterm_stream_is_reported_once(sim, robot, other_stream, capsys):
    console = os.dupterm(other_stream)
    for _ in range(6):
        robot.drive(50)
        sim.run(0.1)
    (fallback,) = robot.status()["fallbacks"]
    assert "Ctrl-C" in fallback and capsys.readouterr().out == f"Trundle: {fallback}\n"
    assert os.dupterm(console) is other_stream and not robot.status()["fallbacks"]


def test_a_dupterm_stream_restored_before_the_next_command_is_not_reported(sim, capsys):
    console = os.dupterm(None)
    sim.run(0.5)
    os.dupterm(console)
    assert_drives(sim)
    assert capsys.readouterr().out == ""


def test_a_stream_that_cannot_share_dupterm_is_kept_and_reported(sim, capsys):
    reset_without_main(sim)
    os.dupterm(other_stream := io.BytesIO())
    assert "Ctrl-C" in sim.robot.status()["fallbacks"][0] and os.dupterm(None) is other_stream
    assert "Ctrl-C" in capsys.readouterr().out
