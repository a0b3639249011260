"""Trundle under a vendor's editor, and beside what users add, on the emulated RP2040."""

import os
from pathlib import Path

import pytest

from bench.memory_benchmark import boot_xrp
from driving import assert_near, compute_arc_end, make_board_config
from emulator.installed import boot_robot, evaluate_expression, execute_statement
from emulator.radio import NETWORK, attach_radio
from trundle_tools.boards import load_board

pytestmark = pytest.mark.chip

# The code that XRPCode sends to the raw REPL before each Run.
UNLOAD_MODULES = """\
import gc, sys
for name in list(sys.modules):
    if "XRPLib" not in name:
        del sys.modules[name]
for name in dir():
    if name not in ("gc", "sys", "name") and not name.startswith("__"):
        del globals()[name]
gc.collect()
"""
START_TRUNDLE = "import trundle\nrobot = trundle.start()\n"
START_XRPLIB = f"""\
import machine, network, time
from XRPLib.encoded_motor import EncodedMotor
from XRPLib.rangefinder import Rangefinder
for number in range(4):
    EncodedMotor.get_default_encoded_motor(number + 1)
    machine.mem32[0x502000C8 + 24 * number] = 250 << 16  # at full speed it takes minutes to emulate
Rangefinder.get_default_rangefinder()
radio = network.WLAN()
if not radio.isconnected():
    radio.active(True)
    radio.connect({NETWORK!r}, "any password")
while not radio.isconnected():
    time.sleep_ms(50)
"""
ARC = """\
robot.arc(40, 30)
status = robot.status()
print((status["encoders"], status["gyro"], status["fallbacks"]))
"""
PIXELS = b"""
import machine, rp2
@rp2.asm_pio(sideset_init=rp2.PIO.OUT_LOW, autopull=True, pull_thresh=24)
def shift_out():
    out(x, 1).side(1)
    nop().side(0)
def start_pixels(number):
    pixels = rp2.StateMachine(number, shift_out, freq=50000, sideset_base=machine.Pin(17))
    pixels.active(1)
    for _ in range(8):
        pixels.put(0xFF00FF, 8)
    return pixels
"""


def run_in_raw_repl(pico, program):
    pico.send_bytes(b"\x01")
    pico.read_until(b"CTRL-B to exit\r\n>")
    pico.send_bytes(program.encode() + b"\x04")
    printed, error, _ = pico.read_until(b"\x04>", 30).removeprefix("OK").split("\x04")
    assert not error
    pico.send_bytes(b"\x02")
    pico.read_until(b">>> ")
    return printed.strip()


@pytest.mark.parametrize(
    "scripts", [(START_TRUNDLE, START_XRPLIB), (START_XRPLIB, START_TRUNDLE)], ids=["before", "after"]
)
def test_three_xrpcode_runs_with_xrplib_and_the_radio_leak_no_memory(xrp_image, scripts):
    root = os.environ.get("XRPLIB") or pytest.skip("XRPLIB names no checkout of XRP_MicroPython")
    files = {f"lib/XRPLib/{path.name}": path.read_bytes() for path in Path(root, "XRPLib").glob("*.py")}
    pico, rig = boot_robot(xrp_image, load_board("xrp-beta"), files | {"main.py": b""})
    attach_radio(pico.rp2040)
    rig.world.track_mm *= 1.1  # so that only the gyro gets the angle right
    free_bytes = []
    for _ in range(3):
        start_deg = rig.world.pose()[2]
        assert run_in_raw_repl(pico, UNLOAD_MODULES + "".join(scripts) + ARC) == "('pio', 'on', ())"
        assert rig.world.pose()[2] - start_deg == pytest.approx(30, abs=0.7)
        run_in_raw_repl(pico, "import os; os.dupterm(None)")  # as XRPCode does on connecting
        run_in_raw_repl(pico, UNLOAD_MODULES + START_TRUNDLE + UNLOAD_MODULES)
        free_bytes.append(int(run_in_raw_repl(pico, "gc.collect(); print(gc.mem_free())")))
        rig.throttle_decoders()
    print(free_bytes)
    assert max(free_bytes) - min(free_bytes) <= 256


def test_start_reuses_the_robot_after_an_editor_unloads_the_modules(image):
    pico, rig = boot_xrp(image, compiled=True)
    robot_id = evaluate_expression(pico, "id(robot)")
    rig.world.left.blocked = True
    program = "try:\n robot.straight(50)\nexcept trundle.Fault:\n print(id(robot), robot.check())"
    printed = run_in_raw_repl(pico, UNLOAD_MODULES + START_TRUNDLE + program)
    assert printed.endswith(f"{robot_id} False") and not rig.is_powered()
    for imports in ("import trundle.omni, trundle", "import trundle, trundle.omni"):
        assert run_in_raw_repl(pico, f"{UNLOAD_MODULES}{imports}; print(trundle.omni.__name__)") == "trundle.omni"


@pytest.mark.parametrize("number", [0, 5, 7])
def test_a_pixel_driver_faults_only_if_it_takes_a_state_machine_in_use(each_image, number):
    pico, rig = boot_robot(each_image, make_board_config(), {"pixels.py": PIXELS})
    execute_statement(pico, "import pixels; robot.straight(40, wait=False)")
    pico.run_for(0.1)
    reply = pico.type_line(f"lights = pixels.start_pixels({number}); robot.wait()")
    if number:
        assert "Fault: other code has taken one of Trundle's PIO state machines" in reply
    else:
        assert reply == ""
        assert_near(rig.world.pose(), (40, 0, 0))
    assert not rig.is_powered() and evaluate_expression(pico, "lights.active()") and not pico.watchdog_resets


def test_a_decoder_whose_program_is_overwritten_does_not_hang_the_board(image):
    pico, rig = boot_robot(image, make_board_config())
    execute_statement(pico, "import machine; robot.straight(40, wait=False)")
    stall = "for i in range(32): machine.mem32[0x50300048 + 4 * i] = 0x80A0"  # pull, and wait
    reply = pico.type_line(f"exec({stall!r}); robot.wait()")
    assert "has taken one of Trundle's PIO" in reply and not rig.is_powered()


@pytest.mark.parametrize("mhz", [48, 200, 300])
def test_firmware_starts_at_any_clock_rate_and_reports_a_change(image, mhz):
    """The emulator's clock rate is fixed, but MicroPython recomputes each divider."""
    main = f"import machine\nmachine.freq({mhz}_000_000)\n{START_TRUNDLE}"
    pico, rig = boot_robot(image, make_board_config(), {"main.py": main.encode()})
    execute_statement(pico, "robot.arc(40, 20)")
    assert_near(rig.world.pose(), compute_arc_end((0, 0, 0), 40, 20))
    assert "the clock has changed" in pico.type_line("machine.freq(125_000_000); robot.straight(5)")


def test_webrepl_taking_the_dupterm_slot_is_reported(pico_w_image):
    pico, _ = boot_robot(pico_w_image, make_board_config())
    pico.type_line("import webrepl; webrepl.start(password='secret')")
    assert "has taken the console" in pico.type_line("robot.straight(5)")
