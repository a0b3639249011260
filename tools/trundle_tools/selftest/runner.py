"""Runs the measurements in order. A failed measurement does not prevent the later ones."""

import contextlib
import functools
import sys
from collections.abc import Callable

from trundle import __version__
from trundle_tools.device.link import BoardError, extract_exception
from trundle_tools.device.program import require_firmware_version
from trundle_tools.errors import UserError
from trundle_tools.selftest import measurements, stop_times
from trundle_tools.selftest.measurements import Robot
from trundle_tools.selftest.report import Outcome, Report, Result
from trundle_tools.selftest.session import Session, open_session

Measurement = Callable[[Robot, str], list[Result]]

_QUESTION = """\
The full test runs each wheel, and resets the board several times. A reset may start your main.py.
Prop the robot up so that its wheels are off the floor, switch the battery on, and do not touch it.
Answer no to measure only what needs no motion and no reset.
Are the wheels off the floor, and may the test run them and reset the board?"""
_ENCODERS: dict[str, Measurement] = {
    f"Encoder errors, {side}": functools.partial(measurements.measure_encoder, side=side) for side in ("left", "right")
}
_STOP_TIMES: dict[str, Measurement] = {
    "Stop after Ctrl-C": stop_times.measure_ctrl_c,
    "Stop after a hang": stop_times.measure_hang,
    "Stop after a soft reset": stop_times.measure_soft_reset,
}
_MEASUREMENTS: dict[str, Measurement] = {
    "Gyro noise": measurements.measure_gyro_noise,
    **_ENCODERS,
    "Tick time and jitter": measurements.measure_ticks,
    **_STOP_TIMES,
}


def run_selftest(port: str | None, confirm: Callable[[str], bool] | None) -> Report:
    """`confirm` is None without a terminal. Motion and resets require it to return True."""
    report = Report()
    with open_session(port) as session:
        require_firmware_version(session.link)
        session.may_reset = bool(confirm and confirm(_QUESTION))
        try:
            robot = _identify_robot(session, report)
            for name, measure in _MEASUREMENTS.items():
                report.results += _run_measurement(robot, name, measure)
        except KeyboardInterrupt:
            report.is_interrupted = True
    return report


def _identify_robot(session: Session, report: Report) -> Robot:
    """Fills in `report.header`, and measures free memory before any probe is loaded."""
    print("Starting Trundle...", file=sys.stderr)
    link = session.link
    report.header["Trundle"] = __version__
    report.header["os.uname()"] = link.evaluate_expression("str(__import__('os').uname())")
    report.results.append(measurements.measure_free_memory(session))
    status = link.evaluate_expression("robot.status()")
    clock_mhz = link.evaluate_expression("__import__('machine').freq()") / 1e6
    battery = "" if status["battery_v"] is None else f", battery {status['battery_v']:.1f} V"
    report.header["Board"] = (
        f"{status['board']}, {clock_mhz:g} MHz, loop {status['rate_hz']} Hz, encoders {status['encoders']}{battery}"
    )
    report.header["Fallbacks"] = "; ".join(status["fallbacks"]) or "none"
    session.load_probes("internals")
    platform = link.evaluate_expression("__import__('sys').platform")
    return Robot(session, platform, session.call_probe("get_config"))


def _get_skip_reason(robot: Robot, name: str) -> str:
    if not robot.session.is_connected:
        return "the board is not connected."
    if name in _ENCODERS | _STOP_TIMES and not robot.session.may_reset:
        return "needs motion. Run `trundle selftest` in a terminal, and answer yes."
    if name in _STOP_TIMES and not robot.working_sides:
        return "needs a working wheel. Switch the battery on, and run robot.check()."
    return ""


def _run_measurement(robot: Robot, name: str, measure: Measurement) -> list[Result]:
    if reason := _get_skip_reason(robot, name):
        return [Result(name, Outcome.SKIPPED, note=reason)]
    print(f"Measuring: {name}...", file=sys.stderr)
    try:
        return measure(robot, name)
    except UserError as error:
        if robot.session.is_connected:
            with contextlib.suppress(UserError):  # the next measurement reports a failed recovery
                robot.session.recover_session()
        note = extract_exception(error.traceback) if isinstance(error, BoardError) else str(error)
        return [Result(name, Outcome.FAILED, note=note)]
