"""Runs the memory workload, a new user's first session with no reset, and measures free heap."""

from pathlib import Path

from emulator.installed import boot_robot, evaluate_expression, execute_statement
from emulator.pico import PROMPT, Pico
from emulator.wiring import Rig
from trundle_tools.boards import load_board

MOVES = (
    "robot.arc(60, 45); robot.straight(20, wait=False); robot.turn(-20); robot.wheels(50, 80, 0.3)",
    "robot.drive(80, 20); robot.wheels(60, 40); robot.push(-40, 0.3)",
    "robot.goto(40, 10); robot.goto(90, 20, 0, style='arcs'); robot.follow([(120, 20), (150, 40)])",
    "_ = robot.straight(30, until=robot.bumped); robot.run([(50, 50, 0.2)])",
    "robot.set_pose(x=0, y=0); robot.face(20); robot.follow([(30, 10), (50, 30)], seconds=2.0)",
    "_ = robot.status(), robot.uncertainty(), robot.velocity(), robot.settings(speed=200)",
)
HEAP_PROBE = """
def find_largest_allocation():
    import gc
    gc.collect()
    low, high = 0, gc.mem_free()
    while high - low > 256:
        size = (low + high) // 2
        try:
            bytearray(size)
            low = size
        except MemoryError:
            high = size
        gc.collect()
    return low
"""
_TIMEOUT_S = 120


def _run_calibration(pico: Pico, rig: Rig) -> str:
    """Run `calibrate()` on the smallest squares, answering with the true pose."""
    pico.send_bytes(b"robot.calibrate(side=200)\r")
    while True:
        pico.run_until(lambda: pico.output.endswith((b". ", b"? ", PROMPT)), _TIMEOUT_S)
        pico.run_for(0.02)  # the suffix may have matched in the middle of a line
        output = pico.output.decode()
        if output.endswith(PROMPT.decode()):
            pico.output.clear()
            return output
        if "Press Enter" in output and output.endswith(". "):
            rig.world.set_pose(0, 0, 0)
            answer = ""
        elif output.endswith("? "):
            answer = f"{rig.world.pose()['behind' not in output]:.0f}"
        else:
            continue
        pico.output.clear()
        pico.send_bytes(answer.encode() + b"\r")


def _check_reply(reply: str, expected: str) -> None:
    if expected not in reply or "Error" in reply:
        raise RuntimeError(f"the memory workload expected {expected!r} but got: {reply}")


def run_memory_workload(pico: Pico, rig: Rig) -> None:
    _check_reply(pico.type_line("robot.help()"), "Ctrl-C stops")
    _check_reply(pico.type_line("robot.check()", _TIMEOUT_S), "agrees with the wheels.\nTrue")
    _check_reply(pico.type_line("robot.tune()", _TIMEOUT_S), "Saved")
    _check_reply(_run_calibration(pico, rig), "Saved")
    execute_statement(pico, "robot.set_pose(0, 0, 0)")
    for line in MOVES:
        if reply := pico.type_line(line, _TIMEOUT_S):
            raise RuntimeError(f"{line} gave: {reply}")


def measure_free_bytes(pico: Pico) -> tuple[int, int]:
    """Return the total free heap and the largest contiguous allocation, in bytes."""
    execute_statement(pico, "import gc; _ = gc.collect()")
    free = evaluate_expression(pico, "gc.mem_free()")
    return free, evaluate_expression(pico, "__import__('heap_probe').find_largest_allocation()")


def boot_xrp(image: Path, compiled: bool, by_wifi: bool = False) -> tuple[Pico, Rig]:
    """Boot `xrp-beta`, with its gyro and battery."""
    pico, rig = boot_robot(image, load_board("xrp-beta"), {"heap_probe.py": HEAP_PROBE.encode()}, compiled, by_wifi)
    rig.throttle_decoders()
    return pico, rig


def measure_memory(image: Path, name: str, compiled: bool) -> dict[str, float]:
    """Start-up is timed after the workload, so that it includes reading a calibration."""
    pico, rig = boot_xrp(image, compiled)
    execute_statement(pico, "import gc; _ = gc.collect()")
    initial_free_bytes = evaluate_expression(pico, "gc.mem_free()")
    run_memory_workload(pico, rig)
    free, contiguous_bytes = measure_free_bytes(pico)
    pico.send_bytes(b"import machine; machine.reset()\r")
    pico.run_until(lambda: pico.watchdog_resets)
    reset_s = pico.time_s
    pico.wait_for_prompt()
    ready_s = pico.time_s - reset_s
    if evaluate_expression(pico, "robot.status()['calibrated']") != ("geometry", "left", "right"):
        raise RuntimeError("start-up did not load the calibration that the workload saved")
    results = {
        "started_bytes": initial_free_bytes,
        "free_bytes": free,
        "contiguous_bytes": contiguous_bytes,
        "ready_s": ready_s,
    }
    return {f"{name}_{key}": value for key, value in results.items()}


def measure_memory_over_wifi(image: Path, name: str) -> dict[str, float]:
    pico, rig = boot_xrp(image, compiled=True, by_wifi=True)
    run_memory_workload(pico, rig)
    return {f"{name}_wifi_free_bytes": measure_free_bytes(pico)[0]}
