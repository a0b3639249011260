"""What `serve()` allocates on the emulated RP2040, over USB."""

from pathlib import Path

from emulator.installed import boot_robot, evaluate_expression, execute_statement
from trundle_tools.boards import load_board

_INTERVAL_S = 0.15
_FRAMES_PER_INTERVAL = 4
# With the collector disabled, a timer records the allocated heap at the end of each interval.
_METER = f"""
import gc, machine
used = [0] * 8
def record_usage(_timer):
    used[0] += 1
    used[min(used[0], 7)] = gc.mem_alloc()
def start_meter():
    gc.collect()
    gc.disable()
    return machine.Timer(period={round(1000 * _INTERVAL_S)}, callback=record_usage)
"""


def measure_serving(image: Path) -> dict[str, float]:
    """Measure bytes allocated per interval, with `e` and `m` requests at 30 Hz and with none.

    The first interval is a warm-up, and is excluded.
    """
    config = load_board("xrp-beta")
    config["encoders"]["backend"] = "irq"  # PIO is slow to emulate
    pico, rig = boot_robot(image, config, {"meter.py": _METER.encode()})

    def send_request(request: bytes) -> str:
        pico.send_bytes(request)
        return pico.read_until(b"\r\n", 3)

    def run_until_interval(interval_count: float) -> None:
        pico.run_for(max(1e-6, start_s + interval_count * _INTERVAL_S + 0.005 - pico.time_s))

    # Import first, so that serving and the meter start together.
    execute_statement(pico, "import meter, trundle.link.ros, trundle.measure.tools")
    pico.send_bytes(b"timer = meter.start_meter(); print('timed'); robot.serve()\r")
    pico.read_until(b"\ntimed\r\n")
    start_s = pico.time_s
    for frame in range(2 * _FRAMES_PER_INTERVAL):
        run_until_interval(frame // _FRAMES_PER_INTERVAL + frame % _FRAMES_PER_INTERVAL / 30 / _INTERVAL_S)
        counts = send_request(b"e\r").split()
        if len(counts) != 2 or send_request(b"m %d -7.5\r" % (10 + frame)) != "OK\r\n":
            raise RuntimeError("serve() gave a wrong reply")
    run_until_interval(3)
    if not rig.is_powered() or not int(counts[0]) > 0 > int(counts[1]):
        raise RuntimeError("the robot did not drive")
    pico.send_bytes(b"\x03")
    pico.read_until(b">>> ")
    _, before, busy, idle = evaluate_expression(pico, "meter.used[:4]")
    return {"serve_busy_bytes": busy - before, "serve_idle_bytes": idle - busy}
