"""The firmware on stock MicroPython on the emulated RP2040, typed at over USB."""

import inspect
import json
import math

import pytest

import core_workload
from driving import assert_near, compute_arc_end, make_board_config
from emulator.installed import boot_robot, evaluate_expression, execute_statement

pytestmark = pytest.mark.chip
MOTOR_KEYS = ("pwm", "dir", "in1", "in2")


@pytest.mark.parametrize(
    ("name", "compiled", "backend"),
    [("pico-drv8833", True, "irq"), ("xrp-beta", True, "pio"), ("pico-l298n", False, "pio")],
)
def test_an_arc_typed_at_the_prompt_ends_at_the_expected_pose(pico_image, name, compiled, backend):
    pico, rig = boot_robot(pico_image, make_board_config(name), compiled=compiled)
    execute_statement(pico, "robot.arc(100, 45)")
    assert_near(rig.world.pose(), compute_arc_end((0, 0, 0), 100, 45), 3, 1)
    assert_near(evaluate_expression(pico, "robot.pose()"), rig.world.pose(), 1, 0.5)
    status, (left, right) = evaluate_expression(pico, "robot.status()"), rig.world.get_counts()
    assert (status["encoders"], status["counts"]) == (backend, (left, -right))


def test_the_pio_decoder_counts_on_nonadjacent_pins_without_polling(image):
    config = make_board_config(left={"encoder_a": 21, "encoder_b": 2}, right={"encoder_a": 0, "encoder_b": 28})
    config.pop("battery")  # the battery sensor uses GP28
    pico, rig = boot_robot(image, config)
    execute_statement(pico, "runtime = robot._drivetrain.runtime; runtime.timer.deinit()")
    execute_statement(pico, "from array import array; a = array('i', (0, 0))")
    total = 0
    for counts in (500, -1, -1, -1, -1, -1000, 1, 1, 1, 1, 1):
        rig.world.left.add_travel(counts * math.pi * 60 / 585)
        pico.run_for(0.003)
        total += counts
        assert evaluate_expression(pico, "(runtime.counters.read_counts(a, 0), a[0], a[1])") == (0, total % 2**24, 0)


def test_a_pico_w_rejects_a_pin_used_by_its_radio(image):
    pico, _ = boot_robot(image, make_board_config("pico-l298n", motors={"standby_pin": 23}))
    if "Pico W" not in evaluate_expression(pico, "__import__('sys').implementation._machine"):
        pytest.skip("this is not the Pico W's image")
    assert "belongs to the radio of this Raspberry Pi Pico W" in pico.type_line("robot.straight(10)")


class MovingRobot:
    """An emulated robot that can start a move repeatedly, since booting is slow."""

    def __init__(self, image, name):
        self.config = make_board_config(name)
        self.pico, self.rig = boot_robot(image, self.config)

    def start_move(self, line="robot.arc(300, 360, wait=False)"):
        self.pico.output.clear()
        self.pico.send_bytes(line.encode() + b"\r")
        self.pico.run_until(self.rig.is_powered)
        self.pico.run_for(0.1)
        assert self.rig.world.left.duty > 0 < self.rig.world.right.duty
        self.pico.output.clear()

    def assert_motors_stop(self, keys=b""):
        """Send `keys`, and assert that the motors turn off within 250 ms and stay off."""
        self.pico.send_bytes(keys)
        self.pico.run_until(lambda: not self.rig.is_powered(), 0.25)
        with pytest.raises(TimeoutError):
            self.pico.run_until(self.rig.is_powered, 0.25)
        pins = [self.config[side][key] for side in ("left", "right") for key in MOTOR_KEYS]
        assert not any(self.pico.get_pin_level(pin) for pin in pins if pin is not None)


def test_ctrl_c_stops_the_motors_in_every_context(pico_image):
    robot = MovingRobot(pico_image, "xrp-beta")
    robot.start_move("robot.arc(300, 360)")
    robot.assert_motors_stop(b"\x03")
    assert b"KeyboardInterrupt" in robot.pico.output

    robot.start_move("robot.arc(300, 360)")
    robot.pico.send_bytes(b"\x03")
    robot.pico.run_for(0.0003)
    robot.assert_motors_stop(b"\x03")

    robot.start_move()
    robot.pico.send_bytes(b"\r")  # an empty line at the prompt is not a Ctrl-C
    robot.pico.run_for(0.02)
    assert robot.rig.is_powered()
    robot.assert_motors_stop(b"\x03")

    robot.start_move("robot.drive(100, 0, timeout=60); import time; time.sleep(60)")
    robot.assert_motors_stop(b"\x03")

    # Ctrl-C inside the tick, where MicroPython alone would print the exception and continue. This
    # happens when a tick is scheduled directly after the USB callback, as a slow tick always is.
    robot.pico.output.clear()
    execute_statement(robot.pico, "loop = robot._drivetrain.loop; slow = lambda _: time.sleep_ms(5)")
    robot.start_move("loop.observer = slow; [robot.drive(100, 0) or time.sleep_ms(90) for _ in range(999)]")
    robot.assert_motors_stop(b"\x03")
    assert b"raise_interrupt" in robot.pico.output and robot.pico.output.endswith(b">>> ")
    assert robot.pico.watchdog_resets == 0


# The XRP's left motor is below GP8 and its right above; the Maker Pi's are all above.
@pytest.mark.parametrize("name", ["xrp-beta", "pico-drv8833", "maker-pi-rp2040"])
def test_a_soft_reset_during_a_move_stops_the_motors(image, name):
    robot = MovingRobot(image, name)
    robot.start_move()
    robot.assert_motors_stop(b"\x04")
    robot.pico.output.clear()
    robot.pico.read_until(b">>> ")
    robot.start_move()
    robot.assert_motors_stop(b"\x01\x04")  # from the raw REPL, which skips main.py
    robot.pico.run_for(0.5)
    assert robot.pico.watchdog_resets == 0


def boot_and_hang(image, loop_body):
    robot = MovingRobot(image, "xrp-beta")
    execute_statement(
        robot.pico, f"import machine, micropython; exec('def hang_scheduler(_):\\n while 1: {loop_body}')"
    )
    robot.start_move()
    robot.pico.send_bytes(b"micropython.schedule(hang_scheduler, 0)\r")
    robot.pico.run_until(lambda: not robot.rig.is_powered(), 0.21)
    return robot


def test_a_hung_callback_leaves_the_motors_off(image):
    robot = boot_and_hang(image, "pass")
    with pytest.raises(TimeoutError):
        robot.pico.run_until(lambda: robot.pico.watchdog_resets or robot.rig.is_powered(), 0.7)


def test_a_hang_with_interrupts_off_resets_the_board(image):
    robot = boot_and_hang(image, "machine.disable_irq()")
    robot.pico.wait_for_prompt()
    assert not robot.rig.is_powered() and robot.pico.watchdog_resets == 1
    assert evaluate_expression(robot.pico, "robot.status()['watchdog_reset']")


def test_a_long_scheduler_block_causes_no_reset(pico_image):
    robot = MovingRobot(pico_image, "xrp-beta")
    execute_statement(robot.pico, "import micropython, time")
    robot.start_move("robot.arc(100, 45, wait=False)")
    execute_statement(robot.pico, "micropython.schedule(time.sleep_ms, 300); robot.wait()")
    assert robot.pico.watchdog_resets == 0
    assert_near(robot.rig.world.pose(), compute_arc_end((0, 0, 0), 100, 45), 3, 1)


def test_a_corrupt_robot_json_leaves_a_prompt(image):
    pico, rig = boot_robot(image, make_board_config(), {"robot.json": b'{"chip": "rp20'})
    assert "robot.json is not valid JSON" in pico.type_line("robot.arc(200, 90)")
    assert evaluate_expression(pico, "1 + 1") == 2 and not rig.is_powered()


def test_ros_main_serves_requests_over_usb_after_boot(image, pytestconfig):
    main = (pytestconfig.rootpath / "examples" / "ros_main.py").read_bytes()
    pico, rig = boot_robot(image, make_board_config(), {"serving.py": main})
    execute_statement(pico, "f = open('main.py', 'w'); _ = f.write(open('serving.py').read()); f.close()")
    pico.send_bytes(b"\x04")
    pico.run_for(3)  # the start, and loading `serve`
    pico.output.clear()

    def send_request(request):
        pico.send_bytes(request)
        return pico.read_until(b"\r\n", 0.03).encode()

    assert [send_request(request) for request in (b"e\r", b"\r", b"b\r", b"\xff m 5\r", b"m 10 -5\r")] == [
        b"0 0\r\n",
        b"Invalid Command\r\n",
        b"57600\r\n",
        b"Invalid Command\r\n",
        b"OK\r\n",
    ]
    pico.run_for(0.4)
    left, right = map(int, send_request(b"e\r").split())
    assert (left, -right) == pytest.approx(rig.world.get_counts(), abs=4) and left > 80
    assert pico.output == b""
    pico.send_bytes(b"\x03")
    pico.read_until(b">>> ")
    pico.run_for(0.01)
    assert not rig.is_powered()


@pytest.mark.parametrize("compiled", [True, False])
def test_viper_gives_the_same_bits_as_cpython(pico_image, compiled):
    """Compiled by mpy-cross or on the board. Setup uses floats, so both take the host's gains."""
    config = make_board_config()
    files = {"workout.py": inspect.getsource(core_workload).encode(), "main.py": b""}
    files["raw.json"] = json.dumps(config).encode()
    pico, _ = boot_robot(pico_image, config, files, compiled)
    execute_statement(pico, "import json, micropython, workout; raw = json.load(open('raw.json'))")
    locks = "micropython.heap_lock, micropython.heap_unlock"
    settings = core_workload.dump_state_arrays(core_workload.build_loop(config)[0])
    reply = pico.type_line(f"workout.run_workload(raw, {locks}, 40, {settings})", 30)
    assert reply == repr(core_workload.run_workload(config, int, int, 40))


def test_a_recording_can_fill_78_percent_of_the_heap_repeatedly(image):
    pico, _ = boot_robot(image, make_board_config("pico-l298n"))
    execute_statement(pico, "import gc; _ = gc.collect()")
    # The free heap differs between versions. 8 KB is reserved, and a row takes 36 bytes.
    seconds = int(0.78 * (evaluate_expression(pico, "gc.mem_free()") - 8 * 1024) / (25 * 36))
    execute_statement(pico, f"robot.record({seconds}, 25); robot.straight(2); gc.collect()")
    assert evaluate_expression(pico, "gc.mem_free()") < seconds * 25 * 36 / 2
    log = pico.type_line("robot.dump()")
    assert "do not fit in memory" in pico.type_line(f"robot.record({6 * seconds}, 25)")
    assert pico.type_line("robot.dump()") == log and log.count("\n") > 4
    execute_statement(pico, f"robot.record({seconds}, 25); robot.goto(5, 0)")
    assert len(pico.type_line("robot.dump()").splitlines()[-1].split(",")) == 10


def test_tuning_persists_after_reset_and_every_other_feature_runs(image):
    pico, rig = boot_robot(image, make_board_config("pico-l298n"))
    assert "Ctrl-C stops" in pico.type_line("robot.help()")
    assert pico.type_line("robot.check()").endswith("True")
    assert "Saved" in pico.type_line("robot.tune()", 20)
    saved = evaluate_expression(pico, "__import__('json').load(open('calibration.json'))")["left"]
    assert saved["top_speed_mm_s"] == pytest.approx(0.98 * 440, rel=0.03)
    assert saved["time_constant_s"] == pytest.approx(0.08, rel=0.1)
    pico.send_bytes(b"\x04")
    pico.read_until(b"information.\r\n>>> ")
    assert evaluate_expression(pico, "robot.status()['calibrated']") == ("left", "right")

    rig.world.set_pose(0, 0, 0)
    execute_statement(pico, "robot.record(5, 5); robot.follow([(60, 0), (120, 20)])")
    execute_statement(pico, "robot.goto(160, 30, 0, style='arcs')")
    assert_near(rig.world.pose(), (160, 30, 0), 3, 1)
    assert 0 < evaluate_expression(pico, "robot.uncertainty()")[2] < 1
    assert pico.type_line("robot.dump()").startswith("# trundle-log format=1 left_diameter_mm=65.0")
    execute_statement(pico, "import asyncio; robot.straight(5, wait=False); asyncio.run(robot.idle())")
    pico.send_bytes(b"robot.calibrate(side=200)\r")
    for question, answer in ((b"straight line. ", b"\r"), (b"behind)? ", b"50\r"), (b"right)? ", b"0\r")):
        pico.read_until(question)
        pico.send_bytes(answer)
    assert "a factor of four" in pico.read_until(b">>> ")
