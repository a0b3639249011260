"""The time until the motors lose power after a Ctrl-C, a hang and a soft reset."""

import dataclasses

from trundle._wiring import SIDES
from trundle.starter import split_boot
from trundle_tools.device.link import CTRL_D, BoardError
from trundle_tools.device.signals import ignore_signals
from trundle_tools.selftest import reference
from trundle_tools.selftest.measurements import Robot
from trundle_tools.selftest.report import Outcome, Result, compare_with_limit, format_quantity
from trundle_tools.selftest.session import format_call

_PROBES = ("spinning", "retained", "stopping")
_TRACEBACK_MS = 20  # the firmware detects a Ctrl-C as its traceback is printed
_TOLERANCE_FACTOR = 1.25
_TICKS_MS_PERIOD = 1 << 30
_PRINT_TIME = b"import time;print('<%d ms>'%time.ticks_ms())"
# Sent in one write, so that the last command is in the board's input buffer when boot.py ends.
# Its delay exceeds the timeout of any watchdog that boot.py has left running.
_SOFT_RESET_COMMANDS = CTRL_D.join((_PRINT_TIME, b"", _PRINT_TIME + b";time.sleep_ms(700);print('<%s>'%'end')", b""))
_READ_BOOT_PY = "(lambda file: (file.read(), file.close())[0])(open('/boot.py', 'rb'))"


def _report_failure(name: str, measured: str, manual_ms: float, note: str) -> list[Result]:
    return [Result(name, Outcome.FAILED, measured, format_quantity(manual_ms, "ms"), note=note)]


def measure_ctrl_c(robot: Robot, name: str) -> list[Result]:
    robot.load_probes(*_PROBES)
    traceback = robot.session.interrupt_probe("drive_until_ctrl_c", *robot.get_wheel_speeds_mm_s())
    if traceback and "KeyboardInterrupt" not in traceback:
        raise BoardError(traceback)
    stop_ms = robot.session.call_probe("finish_ctrl_c")
    manual_ms = reference.CTRL_C_TICKS * robot.period_us / 1000
    if not traceback:
        note = "the program received no KeyboardInterrupt before its wheel command ended."
        return _report_failure(name, "-", manual_ms, note)
    if stop_ms is None:
        note = "the motors were still powered. Other code, such as WebREPL, may have the console."
        return _report_failure(name, "over 1 s", manual_ms, note)
    note = "from the KeyboardInterrupt until a tick finds the PWM outputs off, by the board's "
    note += "clock, to 1 ms. Excludes USB latency."
    return [compare_with_limit(name, stop_ms, manual_ms, manual_ms + _TRACEBACK_MS, "ms", note)]


def measure_hang(robot: Robot, name: str) -> list[Result]:
    robot.load_probes(*_PROBES)
    session, manual_ms = robot.session, reference.HANG_MS[robot.platform]
    user_data = session.call_probe("read_retained")
    call = format_call("measure_hang_ms", *robot.get_wheel_speeds_mm_s())
    try:
        session.link.start_code(f"print('<%s ms>' % {call})")
        match = session.wait_for_output(rb"<(\d+|None) ms>|\x04(Traceback[^\x04]*)\x04")
    finally:
        with ignore_signals():
            session.resynchronize_link()
            session.load_probes("retained")
            retained_ms = session.call_probe("load_elapsed_ms")
            session.call_probe("write_retained", user_data)
    if match and match[2]:
        raise BoardError(match[2].decode(errors="replace").replace("\r", ""))
    if match and match[1] == b"None":
        note = "the motors were still powered. Check control.watchdog in the board file."
        return _report_failure(name, "over 1 s", manual_ms, note)
    if match:
        stop_ms, end_event = int(match[1]), "the PWM outputs are off"
    elif retained_ms is None:
        return _report_failure(name, "-", manual_ms, "the board reset, and lost the elapsed time.")
    elif session.call_probe("was_cpu_only_reset"):
        note = "only the CPU was reset, so PWM continued until boot.py ran."
        return _report_failure(name, f"over {retained_ms} ms", manual_ms, note)
    else:
        stop_ms, end_event = retained_ms, "the watchdog resets the chip and its outputs"
    note = f"from the start of a callback that blocks until {end_event}, by the board's clock, to 1 ms."
    return [compare_with_limit(name, stop_ms, manual_ms, _TOLERANCE_FACTOR * manual_ms, "ms", note)]


def measure_soft_reset(robot: Robot, name: str) -> list[Result]:
    """No probe can run during a soft reset, so the result is an upper bound."""
    robot.load_probes(*_PROBES)
    session, manual_ms = robot.session, reference.SOFT_RESET_MS[robot.platform]
    session.call_probe("start_powered", *robot.get_wheel_speeds_mm_s())
    session.link.send_bytes(_SOFT_RESET_COMMANDS)
    match = session.wait_for_output(rb"(?s)<(\d+) ms>.*soft reboot.*<(\d+) ms>.*<end>")
    session.resynchronize_link()
    advice = "Trundle's block must be first in boot.py: run `trundle flash`."
    if not match:
        note = f"the watchdog reset the board, or boot.py did not return. {advice}"
        return _report_failure(name, "-", manual_ms, note)
    session.load_probes("coasting")
    pins = [robot.config[side][key] for side in SIDES for key in ("encoder_a", "encoder_b")]
    if not session.call_probe("wait_for_standstill", pins):
        return _report_failure(name, "over 2 s", manual_ms, f"a wheel kept turning. {advice}")
    bound_ms = (int(match[2]) - int(match[1])) % _TICKS_MS_PERIOD
    note = "an upper bound: from Ctrl-D until all of boot.py has run, by the board's clock, to "
    note += "1 ms. The encoders then showed the wheels at standstill."
    limit_ms: float | None = _TOLERANCE_FACTOR * manual_ms
    if not manual_ms:
        limit_ms, note = None, f"{note} MicroPython stops PWM before boot.py, so no limit applies."
    elif bound_ms > _TOLERANCE_FACTOR * manual_ms and _has_code_after_block(robot):
        limit_ms, note = None, f"{note} That includes your part of boot.py, so no limit applies."
    elif session.link.evaluate_expression("__import__('trundle').__file__").endswith(".py"):
        limit_ms, note = None, f"{note} That includes compiling Trundle's source, so no limit applies."
    result = compare_with_limit(name, bound_ms, manual_ms, limit_ms, "ms", note)
    return [dataclasses.replace(result, measured=f"<= {result.measured}")]


def _has_code_after_block(robot: Robot) -> bool:
    """Whether boot.py stops the motors first, and then runs other code."""
    boot_py = robot.session.link.evaluate_expression(_READ_BOOT_PY)
    block, other_code = split_boot(boot_py)
    return bool(block and boot_py.startswith(block) and other_code.strip())
