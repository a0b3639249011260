"""An XRP drives with its gyro on the emulated RP2040, while its program blocks in every way."""

import json
import random
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from emulator.image import NO_IMAGE, find_image
from emulator.installed import boot_robot, evaluate_expression, execute_statement
from emulator.motor_updates import MotorUpdates
from emulator.recording_chip import RecordingChip
from emulator.sonar import SOUND_MM_S, Sonar
from trundle_tools.boards import load_board

TRIGGER_PIN, ECHO_PIN = 20, 21  # the XRP's own
_BUS, _DISPLAY_ADDRESS, _MEMORY_ADDRESS = 1, 0x3C, 0x50
_ACCELEROMETER_REGISTER, _ACCELEROMETER = 0x28, bytes((0x11, 0x01, 0xDE, 0xFF, 0x09, 0x40))
_GYRO_SETTINGS = slice(0, 0x20)
_MAX_RANGE_MM = 1500
# The longest echo is tested at phases spaced by less than one tick's duration, so that a tick
# coincides with the end of the echo if that is possible.
_PHASE_COUNT = 12
_SHORTER_RANGES_MM = (*range(100, _MAX_RANGE_MM, 200), 1400)
_LIBRARY_SOURCE = "".join(
    f"def scaled_{n}(values, limit={n}):\n    return [min(v * {n}, limit) for v in values if v]\n" for n in range(12)
)

_Step = tuple[str, int, int]  # a method of the on-chip `Blocker`, its argument, and a sleep in ms


@dataclass(frozen=True)
class Outcome:
    max_update_interval_ms: float  # longest interval between two updates of a motor
    echo_error_mm: float  # largest error, for ranges up to 1.5 m
    corrupted_transfers: int
    watchdog_resets: int
    status: dict[str, Any]  # `robot.status()` before the drive ends


def _generate_steps(seed: int, period_us: int) -> tuple[list[_Step], list[int | None]]:
    """Return the steps, and the range in mm for each ping step (None for no echo)."""
    rng = random.Random(seed)
    pings: list[tuple[int, int | None]] = [
        *((period_us * i // _PHASE_COUNT, _MAX_RANGE_MM) for i in range(_PHASE_COUNT)),
        *((rng.randrange(period_us), range_mm) for range_mm in (*_SHORTER_RANGES_MM, None, None)),
    ]
    jobs = [("ping_sonar", phase_us, range_mm) for phase_us, range_mm in pings]
    jobs += [(name, n, None) for name in ("collect_garbage", "import_library", "draw_frame") for n in range(2)]
    jobs += [("exchange_data", 2, None), ("exchange_in_callback", 20, None)] * 3
    rng.shuffle(jobs)
    steps = [(name, argument, rng.choice((0, 0, 1, 3, 8, 20))) for name, argument, _ in jobs]
    return steps, [range_mm for name, _, range_mm in jobs if name == "ping_sonar"]


def _compute_expected_writes(steps: list[_Step]) -> tuple[list[bytes], list[bytes]]:
    """Return the expected writes to the display and the memory. A read first writes a register."""
    frames = [bytes([n]) + (bytes(range(256)) * 4)[1:] for name, n, _ in steps if name == "draw_frame"]
    exchange_count = sum(count for name, count, _ in steps if name.startswith("exchange"))
    return frames, [
        bytes([number & 127]) + data
        for number in range(1, exchange_count + 1)
        for data in (number.to_bytes(2, "big") * 2, b"")
    ]


def drive_while_blocking(image: Path, seed: int = 1) -> Outcome:
    """`seed` determines the order of the steps and the sleeps between them."""
    config = load_board("xrp-beta")
    period_us = 1_000_000 // config["control"]["rate_hz"]
    steps, ranges_mm = _generate_steps(seed, period_us)
    plan = {
        "steps": steps,
        "period_us": period_us,
        "trigger": TRIGGER_PIN,
        "echo": ECHO_PIN,
        "bus": _BUS,
        "sda": config["gyro"]["sda"],
        "scl": config["gyro"]["scl"],
        "display": _DISPLAY_ADDRESS,
        "memory": _MEMORY_ADDRESS,
        "gyro": 0x6B,
        "accelerometer_register": _ACCELEROMETER_REGISTER,
        "accelerometer": list(_ACCELEROMETER),
    }
    files = {
        "blocker.py": (Path(__file__).parent / "on_chip" / "blocker.py").read_bytes(),
        "library.py": _LIBRARY_SOURCE.encode(),
        "plan.json": json.dumps(plan).encode(),
    }
    pico, rig = boot_robot(image, config, files)
    rig.throttle_decoders()
    updates = MotorUpdates(pico, config)
    Sonar(pico, TRIGGER_PIN, ECHO_PIN, iter(ranges_mm).__next__)
    display, memory, gyro = RecordingChip(_DISPLAY_ADDRESS), RecordingChip(_MEMORY_ADDRESS), rig.onboard.gyro
    assert gyro
    rig.onboard.gyro_bus.chips += [display, memory]
    gyro.registers[_ACCELEROMETER_REGISTER : _ACCELEROMETER_REGISTER + 6] = _ACCELEROMETER
    gyro_settings = gyro.registers[_GYRO_SETTINGS]

    # Import everything that these calls need before `Blocker` fills the heap.
    execute_statement(pico, "import blocker; robot.drive(0); _ = robot.status(); program = blocker.Blocker()")
    execute_statement(pico, "robot.drive(100, 20, timeout=10)")
    pico.run_until(rig.is_powered)
    start_s = pico.time_s
    echoes_us, corrupted_count = evaluate_expression(pico, "program.run_steps()")
    max_interval_s = updates.get_max_interval_s(start_s)
    execute_statement(pico, "del program")

    frames, memory_writes = _compute_expected_writes(steps)
    corrupted_count += display.count_wrong_writes(frames) + memory.count_wrong_writes(memory_writes)
    # Counts a misdirected user write.
    corrupted_count += gyro.registers[_GYRO_SETTINGS] != gyro_settings
    errors_mm = (
        abs(echo_us / 2e6 * SOUND_MM_S - range_mm)
        for echo_us, range_mm in zip(echoes_us, ranges_mm, strict=True)
        if range_mm
    )
    status = evaluate_expression(pico, "robot.status()")
    return Outcome(1000 * max_interval_s, max(errors_mm), corrupted_count, pico.watchdog_resets, status)


def measure_blocking(image: Path) -> dict[str, float]:
    return {"max_update_interval_ms": drive_while_blocking(image).max_update_interval_ms}


if __name__ == "__main__":
    print(drive_while_blocking(find_image() or sys.exit(NO_IMAGE)))
