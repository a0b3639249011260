"""Each experiment boots its own emulated chip and returns named results."""

import math
import statistics
from pathlib import Path
from typing import Any

from emulator.installed import boot_robot, evaluate_expression, execute_statement, inline_constants
from emulator.pico import Pico
from emulator.wiring import EncoderWires, Rig
from trundle.config import validate_config
from trundle_tools.boards import load_board
from trundle_tools.device.bundle import build_bundle
from trundle_tools.sim.machine_names import get_machine_names

Results = dict[str, float]

# Only the modules used here: each extra file in the root slows every import, and so start-up.
_ON_CHIP = {
    name: (Path(__file__).parent / "on_chip" / name).read_bytes()
    for name in ("driving.py", "tick_stages.py", "timing.py")
}
_CALLS = {
    "drive()": "robot.drive",
    "wheels()": "robot.wheels",
    "pose()": "lambda a, b: robot.pose()",
    "angle()": "lambda a, b: robot.angle()",
}
_BURST_EDGES = 600
_CRUISE_MM_S = 400


def read_peer_files(xrplib: Path | None, hinch: Path | None) -> dict[str, bytes]:
    """Read the unmodified modules of the compared libraries from the roots of their checkouts."""
    paths = {}
    if xrplib:
        modules = (path for path in (xrplib / "XRPLib").iterdir() if path.suffix == ".py")
        paths = {f"XRPLib/{path.name}": path for path in modules}
    if hinch:
        paths["encoder_portable.py"] = hinch / "encoders" / "encoder_portable.py"
    return {name: path.read_bytes() for name, path in paths.items()}


def _make_config(backend: str = "auto", **control: float) -> dict[str, Any]:
    config = load_board("xrp-beta")
    for sensor in ("gyro", "battery"):  # measure without sensors
        config.pop(sensor, None)
    config["encoders"]["backend"] = backend
    config["control"].update(control)
    return config


def _boot_with_probes(image: Path, config: dict[str, Any]) -> tuple[Pico, Rig]:
    pico, rig = boot_robot(image, validate_config(config), _ON_CHIP)
    execute_statement(pico, "import driving, timing")
    return pico, rig


def measure_tick(image: Path) -> Results:
    pico, _ = _boot_with_probes(image, _make_config())
    results: Results = {}
    for name, churn in (("idle", False), ("churn", True)):
        worst_us, intervals_us = evaluate_expression(pico, f"driving.measure_tick_timing(robot, {churn})")
        results[f"worst_tick_{name}_us"] = worst_us
        results[f"jitter_rms_{name}_us"] = statistics.pstdev(intervals_us, 5000)
        results[f"jitter_worst_{name}_us"] = max(abs(us - 5000) for us in intervals_us)
    execute_statement(pico, "import tick_stages; runtime = robot._drivetrain.runtime; runtime.timer.deinit()")
    # The first call absorbs the delay from typing, and the next 20 calls start the arc.
    results["tick_us"], stages_us = evaluate_expression(
        pico,
        "(runtime.handle_timer(0), robot.arc(200, 90, wait=False), "
        "timing.time_periodic_us(runtime.handle_timer, 5000, 20), "
        "timing.time_periodic_us(runtime.handle_timer, 5000, 200), "
        "tick_stages.profile_tick_us(runtime), robot.stop())[3:5]",
    )
    results |= {f"part: {name}": us for name, us in stages_us.items()}
    results["part: timer callback and glue"] = results["tick_us"] - sum(stages_us.values())
    results["first_tick_us"] = max(
        # Use the mean, as for the other ticks: an interrupt occurs during some calls.
        statistics.mean(
            evaluate_expression(pico, f"driving.measure_first_tick_us(robot, lambda: robot.{command})")
            for _ in range(5)
        )
        for command in ("arc(200, 90, wait=False)", "drive(100, 20)")
    )
    execute_statement(pico, "robot.stop()")  # otherwise backup ticks would add to these times
    for name, call in _CALLS.items():
        results[f"{name}_us"], results[f"{name}_bytes"] = evaluate_expression(
            pico, f"driving.measure_repeated_call({call})"
        )
    execute_statement(pico, "robot.stop()")
    execute_statement(pico, "from trundle.core.odometry import SINES, step_odometry")
    results["step_us"] = evaluate_expression(
        pico, "timing.time_loop_us(step_odometry, runtime.loop.odometry.state, SINES)"
    )
    results["float_step_us"] = evaluate_expression(
        pico, "timing.time_loop_us(timing.step_float_odometry, [0.0, 0.0, 0.0], (0.322, 155.0))"
    )
    return results


def measure_sensors_tick(image: Path) -> Results:
    """Time a tick with gyro and battery. A 5% track width error makes the gyro correct heading."""
    pico, rig = boot_robot(image, load_board("xrp-beta"), _ON_CHIP)
    rig.world.track_mm *= 1.05
    execute_statement(pico, "import timing; runtime = robot._drivetrain.runtime")
    execute_statement(
        pico, "runtime.timer.deinit(); run_ticks = lambda n: timing.time_periodic_us(runtime.handle_timer, 5000, n)"
    )
    tick_us, status = evaluate_expression(
        pico,
        "(runtime.handle_timer(0), robot.turn(720, wait=False), run_ticks(80), run_ticks(200), "
        "robot.status(), robot.stop())[3:5]",
    )
    if status["gyro"] != "on" or status["state"] != "moving" or status["fallbacks"]:
        raise RuntimeError(f"the gyro was not steering, so the measured time is invalid: {status}")
    return {"sensors_tick_us": tick_us}


def measure_xrplib_tick(image: Path, peer_files: dict[str, bytes]) -> Results:
    """Time XRPLib on Trundle's image, with patched machine names: XRPLib loads only on an XRP."""
    config = load_board("xrp-beta")
    pico = Pico(image, peer_files | _ON_CHIP, get_machine_names(config))
    rig = Rig(pico, config)
    pico.wait_for_prompt()
    for line in (
        "import timing; from XRPLib.encoded_motor import *",
        "Board._DEFAULT_BOARD_INSTANCE = Board(28, 22, led_pin=17)",  # the image has no pin names
        "left = EncodedMotor(SinglePWMMotor(6, 7, True), Encoder(0, 4, 5))",
        "right = EncodedMotor(SinglePWMMotor(14, 15), Encoder(1, 12, 13))",
        "left.updateTimer.deinit(); right.updateTimer.deinit()",
        "left.set_speed(22); right.set_speed(49)",
    ):
        execute_statement(pico, line)
    call = "lambda _: (left._update() or right._update())"
    results = {"xrplib_tick_us": evaluate_expression(pico, f"timing.time_periodic_us({call}, 20000, 50)")}
    if not rig.world.left.travel_mm > 0 < rig.world.right.travel_mm:
        raise RuntimeError("XRPLib did not drive the wheels, so the measured time is invalid")
    return results


_DECODERS = {
    "trundle": (
        "from trundle.hal.counters.irq_setup import open_irq_counters as o",
        "from array import array",
        "c = o(pins, [4, 5, 12, 13], 'rp2040', 0); a = array('i', (0, 0))",
        "(c.read_counts(a, 0), a[0], a[1])[1:]",
    ),
    "hinch": (
        "from encoder_portable import Encoder",
        "left, right = Encoder(pins[0], pins[1]), Encoder(pins[2], pins[3])",
        "(left.value(), right.value())",
    ),
}


def measure_irq_decoder(image: Path, name: str, peer_files: dict[str, bytes]) -> Results:
    """Measure one decoder alone: the CPU time per edge, and the highest rate counted exactly."""
    pico = Pico(image, build_bundle(_make_config()) | peer_files | inline_constants(_ON_CHIP) | {"main.py": b""})
    wheels = [EncoderWires(pico, 4, 5), EncoderWires(pico, 12, 13)]
    pico.wait_for_prompt()
    *setup, read_expression = _DECODERS[name]
    execute_statement(pico, "import timing; from machine import Pin")
    execute_statement(pico, "pins = [Pin(n, Pin.IN) for n in (4, 5, 12, 13)]")
    for line in setup:
        execute_statement(pico, line)

    def measure_busy_us(edge_count: int) -> int:
        pico.send_bytes(b"print(hex(1)); print(timing.measure_busy_us())\r")
        pico.read_until(b"0x1\r\n")
        wheels[0].move_to(wheels[0].count + edge_count, 20e6)
        return int(pico.read_until(b">>> ").split()[0])

    def is_exact_at_rate(rate: int) -> bool:
        before = evaluate_expression(pico, read_expression)
        # Rates 3% apart take the two wheels' edges through every relative phase.
        for wheel, rate_factor in zip(wheels, (1, 1.03), strict=True):
            wheel.move_to(wheel.count + _BURST_EDGES, _BURST_EDGES / (rate * rate_factor) * 1e9)
        pico.run_for(_BURST_EDGES / rate + 0.002)
        after = evaluate_expression(pico, read_expression)
        return all(
            count_after - count_before == _BURST_EDGES for count_before, count_after in zip(before, after, strict=True)
        )

    edge_us, rate = (measure_busy_us(100) - measure_busy_us(0)) / 100, 8000
    if not is_exact_at_rate(rate):
        raise RuntimeError(f"{name} miscounts even at {rate} edges a second")
    while is_exact_at_rate(rate + 1000):
        rate += 1000
    return {f"{name}_edge_us": edge_us, f"{name}_rate": rate}


def measure_rate_while_driving(image: Path, backend: str, rates: tuple[int, ...]) -> Results:
    """Find the highest of `rates` at which a move counts exactly through a garbage collection."""
    max_rate = 0
    for rate in rates:
        speed_mm_s = max(_CRUISE_MM_S, rate * 0.00201)  # a count is at least 0.002 mm
        config = _make_config(backend, accel_mm_s2=8 * speed_mm_s)
        counts_per_turn = rate / speed_mm_s * math.pi * 60
        config["geometry"].update(counts_per_motor_turn=counts_per_turn, gear_ratio=1)
        for side in ("left", "right"):
            config[side].update(top_speed_mm_s=2 * speed_mm_s, time_constant_s=0.03)
        pico, rig = _boot_with_probes(image, config)
        reply = pico.type_line(f"driving.collect_while_cruising(robot, {speed_mm_s})")
        pico.run_for(0.1)
        left, right = rig.world.get_counts()
        if reply or evaluate_expression(pico, "robot.status()['counts']") != (left, -right):
            break
        max_rate = rate
    return {f"driving_rate_{backend}": max_rate}


def measure_allocation(image: Path, backend: str) -> Results:
    pico, rig = _boot_with_probes(image, _make_config(backend, rate_hz=1000))
    allocated = evaluate_expression(pico, "driving.measure_allocated_bytes(robot)")
    if rig.world.x_mm < 30 or not evaluate_expression(pico, "robot.done()"):
        raise RuntimeError("the moves did not finish, so the count misses part of the loop")
    return {f"allocated_{backend}_bytes": allocated}


def measure_loop_rate(image: Path) -> Results:
    max_rate = 0
    for rate_hz in (1000, 2000):
        pico, _ = _boot_with_probes(image, _make_config(rate_hz=rate_hz))
        # Whether a command delays a tick depends on its phase relative to the tick.
        if any(evaluate_expression(pico, f"driving.count_lost_ticks(robot, {us})") for us in range(0, 1000, 50)):
            break
        max_rate = rate_hz
    return {"loop_rate_hz": max_rate}
