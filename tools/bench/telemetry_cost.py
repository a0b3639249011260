"""Measures the CPU load of `trundle view` and of `trundle run`'s heartbeat on a driving RP2040.

The program sleeps, so the load is the added fraction of time that the emulated processor is awake,
including USB, plus the time to collect the garbage. Exits with 1 on a missed limit.
"""

import ast
import sys
from itertools import pairwise
from pathlib import Path

from emulator.image import NO_IMAGE, VERSIONS, find_image, find_stock_image
from emulator.installed import boot_robot, execute_statement
from emulator.pico import PROMPT, Pico
from trundle_tools.boards import load_board
from trundle_tools.device.heartbeat import HEARTBEAT, HEARTBEAT_INTERVAL_S

_MAX_LOAD, _MAX_WIFI_LOAD, _MAX_AGE_MS = 0.05, 0.08, 100
_SAMPLE_S = 0.000037
_MARKER = b"\x1eabcd"
# The duration covers one full cycle of the telemetry reports.
_TELEMETRY_COMMAND = (
    f"telemetry.TelemetrySession(robot._drivetrain, robot._velocity, {_MARKER!r})"
    ".run_source('drive_and_sleep(robot, 1920)', '', globals())"
)
_PROGRAM = b"""
import gc, time

def drive_and_sleep(robot, ms):
    robot.stop()  # ticks are slower after a collection during a move
    robot.wait()
    start_us = time.ticks_us()
    gc.collect()
    collect_us = time.ticks_diff(time.ticks_us(), start_us)
    free = gc.mem_free()
    robot.drive(120, 30, 60)
    time.sleep_ms(300)
    print("begin!")
    time.sleep_ms(ms)
    print("end!")
    robot.stop()
    print(((free - gc.mem_free()) * ms // (ms + 300), free, collect_us))
"""


def _measure_load(pico: Pico, line: str, send_heartbeats: bool) -> tuple[float, float, list[float]]:
    """Return the CPU load, the garbage in bytes per second, and the arrival time of each pose."""
    pico.send_bytes(line.encode() + b"\r")
    pico.read_until(b"begin!")
    start_s = next_heartbeat_s = pico.time_s
    awake: list[bool] = []
    arrivals_s: list[float] = []
    while b"end!" not in pico.output:
        pico.run_for(_SAMPLE_S)
        awake.append(not pico.rp2040.core.waiting)
        if send_heartbeats and pico.time_s >= next_heartbeat_s:
            next_heartbeat_s += HEARTBEAT_INTERVAL_S
            pico.send_bytes(HEARTBEAT)
        if pico.output.count(_MARKER + b"P") > len(arrivals_s):
            arrivals_s.append(pico.time_s)
    seconds = pico.time_s - start_s
    printed = pico.read_until(PROMPT)
    result = printed[printed.rindex("(") : printed.rindex(")") + 1]
    garbage_bytes, free, collect_us = ast.literal_eval(result)
    collecting_s = garbage_bytes / free * collect_us / 1e6
    return sum(awake) / len(awake) + collecting_s / seconds, garbage_bytes / seconds, arrivals_s


def _boot_with_program(image: Path, by_wifi: bool = False) -> Pico:
    pico, _ = boot_robot(image, load_board("xrp-beta"), {"program.py": _PROGRAM}, by_wifi=by_wifi)
    execute_statement(
        pico, "from program import drive_and_sleep; from trundle.link import heartbeat_monitor, telemetry"
    )
    return pico


def _measure_wifi_load() -> float:
    """Return the added CPU load, which includes the link's: the baseline board has no link."""
    image = find_stock_image("pico_w", VERSIONS[0]) or sys.exit(NO_IMAGE)
    baseline_load, _, _ = _measure_load(_boot_with_program(image), "drive_and_sleep(robot, 500)", send_heartbeats=False)
    telemetry_load, garbage_bytes, _ = _measure_load(
        _boot_with_program(image, by_wifi=True), _TELEMETRY_COMMAND, send_heartbeats=True
    )
    print(f"trundle view over Wi-Fi: {telemetry_load - baseline_load:.1%} more, {garbage_bytes:.0f} bytes/s")
    return telemetry_load - baseline_load


def main() -> None:
    pico = _boot_with_program(find_image() or sys.exit(NO_IMAGE))
    baseline_load, _, _ = _measure_load(pico, "drive_and_sleep(robot, 500)", send_heartbeats=False)
    print(f"driving alone: {baseline_load:.1%} of the time", flush=True)
    line = "exec('with heartbeat_monitor.attach_monitor(robot._drivetrain, 1000): drive_and_sleep(robot, 500)')"
    heartbeat_load, garbage_bytes, _ = _measure_load(pico, line, send_heartbeats=True)
    print(f"trundle run: {heartbeat_load - baseline_load:.1%} more, {garbage_bytes:.0f} bytes/s", flush=True)
    telemetry_load, garbage_bytes, arrivals_s = _measure_load(pico, _TELEMETRY_COMMAND, send_heartbeats=True)
    print(f"trundle view: {telemetry_load - baseline_load:.1%} more, {garbage_bytes:.0f} bytes/s")
    age_ms = 1000 * max(later - earlier for earlier, later in pairwise(arrivals_s))
    print(f"longest between two poses: {age_ms:.0f} ms")
    wifi_load = _measure_wifi_load()
    sys.exit(telemetry_load - baseline_load > _MAX_LOAD or wifi_load > _MAX_WIFI_LOAD or age_ms > _MAX_AGE_MS)


if __name__ == "__main__":
    main()
