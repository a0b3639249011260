"""The user-facing text of each fault and warning."""

from trundle._wiring import SIDES
from trundle.compat import TYPE_CHECKING
from trundle.core import faults
from trundle.core.tick import BLOCKED_TIMEOUT_US

if TYPE_CHECKING:
    from trundle.hal.runtime import Runtime
    from trundle.sensors.battery import Battery

_LOW_POWER_FAULTS = (faults.STALL, faults.DEAD_ENCODER, faults.UNSETTLED, faults.OVERPOWERED)
_CHECK_ADVICE = "robot.check() gives the fix."
_PIO_ADVICE = "Give that code a lower number, such as rp2.StateMachine(0), and reset the board."
_FAULT_MESSAGES = {
    faults.STALL: "stall: the {side} wheel does not turn at full power. Is it blocked, or the "
    "battery flat? If it did spin, its encoder has gone dead: check its wires.",
    faults.DEAD_ENCODER: "dead encoder or stall: the {side} wheel has never given a count, even at "
    "full power. If it spun, check its encoder's wires. If not, it is blocked or has no battery "
    "power. {check}",
    faults.REVERSED: "reversed encoder: the {side} wheel counts against its motor. Unless it was "
    "pushed or blocked, flip {side}.invert_encoder or {side}.invert_motor. {check}",
    faults.BOTH_REVERSED: "reversed encoders: the left and right wheels both count against their "
    "motors, or the sides are swapped. {check}",
    faults.SWAPPED: "swapped sides: the left and right wheels each seem to answer the other's "
    "motor, or both encoders are reversed. {check}",
    faults.OVERRUN: "encoder overrun: the {side} wheel's edges came too fast or too noisily to "
    "count on interrupts, or were unseen for too long. "
    'Drive slower, or count in hardware: encoders.backend = "auto", which on '
    "an ESP32 needs MicroPython 1.26.",
    faults.UNSETTLED: "the move could not finish: the {side} wheel is not where it should be. "
    "On a slope the robot rolls, unless you call robot.settings(hold=True). Or was it pushed, or "
    "is something in the way? If it shook, run robot.tune().",
    faults.OSCILLATION: "the wheels oscillate, even with the lowest gains. The motor parameters may be "
    "far out: run robot.tune(). Or something is loose, or is shaking the robot.",
    faults.OVERPOWERED: "overpowered: the {side} wheel could not hold its position, and is off. "
    "The slope is too steep, or the robot was pushed.",
    faults.GYRO_REVERSED: "the robot turns against its steering, says the gyro. Unless a hand or a "
    "wall was turning it, left and right are exchanged or the gyro is upside down, and the pose is "
    "wrong. {check} robot.settings(gyro=False) drives without it.",
    faults.PIO_CONFLICT: "other code has taken one of Trundle's PIO state machines. {machines}",
    faults.LINK_LOST: "the Wi-Fi link is silent or gone. Connect again, or reset the board.",
    faults.CRASH: "the control loop failed with {error}, so the motors were stopped.",
    faults.TIMEOUT: "timeout: the motors stopped because drive() or wheels() was not repeated in "
    "time. Call it again sooner, or pass a longer timeout=.",
}

_LATE_TICK_PREFIXES = {
    faults.STARVED: "the control loop was starved: ",
    faults.UNSETTLED: "the move could not finish. Unless it met an obstacle, that is because ",
    faults.OSCILLATION: "the wheels oscillate. Unless they do so anyway, that is because ",
}
_HARMLESS_INTERVAL_US = 20000
_LONG_BLOCK_US = 50000
_SHORT_BLOCK_ADVICE = (
    "A sonar, a display or a long print does that. Sleep for twice as long after each such call, "
    "or make it while the robot is at rest."
)
_LONG_BLOCK_ADVICE = (
    "On an ESP32 a socket that waits in accept() or recv() does that: use asyncio, or wait in "
    "select.poll(). So does a display at 100 kHz: use machine.I2C with freq=400000. After any "
    "other slow call, sleep for twice as long as it takes."
)
_SCHEDULER_BLOCKED_MESSAGE = (
    "the program blocked for over 0.17 s at a time. time_pulse_us does that when no "
    "sensor answers: check the wires, and give it a timeout of 30000. Connect to Wi-Fi, write "
    "files and make other slow calls while the robot is at rest."
)
_SAMPLING_GAP_MESSAGE = (
    "encoder overrun: the program blocked for about {ms} ms, and this chip cannot count the "
    "{side} wheel's edges meanwhile. Printing over 128 characters at once does that, as do a "
    "sonar, a display, an import and a socket that waits. Print short lines with 20 ms of sleep "
    "after each, use asyncio for sockets, and make other slow calls at rest."
)

_OFF_BELOW_MV = 3000
_FALLBACK_ADVICE = "Heading comes from the wheels; robot.settings(gyro=True) tries again."
_WARNING_MESSAGES = {
    "absent": "no gyro answers: check its power, and gyro.sda and gyro.scl. {wheels}",
    "unknown": "the chip at the gyro's address is no LSM6DSO, MPU6050 or QMI8658. {wheels}",
    "silent": "the gyro has stopped answering: check its wires. {wheels}",
    "stuck bus": "the gyro's I2C bus is stuck: check the wires, and any other chip on it. {wheels}",
    "frozen": "the gyro is frozen: its reading stays the same while the robot turns. {wheels}",
    "saturated": "the gyro was saturated: the robot turned faster than it can measure, and the "
    "wheels stood in for that moment. The heading may be wrong.",
    "missed turn": "the program blocked for over 0.17 s in a turn, so the wheels stood in for the "
    "gyro. The heading may be wrong: make slow calls while the robot is at rest.",
    "no grip": "the wheels turned and the gyro did not follow, so steering by it paused, and a "
    "move may have ended off its heading. If the robot was not lifted or held, run robot.check().",
    "not still": "the robot was not still at the start, so the gyro is unsure until it has had a "
    "second of rest. Meanwhile the wheels keep the heading, except in a knock or a skid.",
    "console": "other code, such as WebREPL, has taken the console with os.dupterm. So Ctrl-C in "
    "your own code does not stop a move: use try, finally and robot.stop().",
    "clock": "the clock has changed since the start, and with it the PWM, the I2C bus and the "
    "loop's safeguards. Reset, and call machine.freq() before trundle.start().",
    "backup tick": "other code has taken one of Trundle's PIO state machines, so a pause of 0.2 s in "
    "a move resets the board. {machines}",
    "stuck battery bus": "the battery sensor's I2C bus is stuck: check its wires, and reset.",
}


def _describe_blocking(tick_interval_us: int) -> str:
    """Return the likely cause of blocking for `tick_interval_us`, and how to avoid it."""
    if tick_interval_us >= BLOCKED_TIMEOUT_US:
        return _SCHEDULER_BLOCKED_MESSAGE
    advice = _LONG_BLOCK_ADVICE if tick_interval_us > _LONG_BLOCK_US else _SHORT_BLOCK_ADVICE
    return f"the program blocked for about {round(tick_interval_us / 1000)} ms. {advice}"


def describe_fault(runtime: "Runtime", battery: "Battery | None") -> str:
    loop = runtime.loop
    side, tick_interval_us = SIDES[loop.fault_side], loop.fault_interval_us
    if loop.fault in _LATE_TICK_PREFIXES and tick_interval_us > _HARMLESS_INTERVAL_US:
        return _LATE_TICK_PREFIXES[loop.fault] + _describe_blocking(tick_interval_us)
    if loop.fault == faults.OVERRUN and tick_interval_us and runtime.counters.bridged_gaps is not None:
        return _SAMPLING_GAP_MESSAGE.format(side=side, ms=round(tick_interval_us / 1000))
    if battery and loop.fault in _LOW_POWER_FAULTS:
        cause = diagnose_battery(battery.fault_mv, battery.tuned_mv)
        if cause:
            return f"{cause} If that reading is wrong, this is a {side} wheel that does not turn."
    error = repr(runtime.error)
    return _FAULT_MESSAGES[loop.fault].format(side=side, error=error, check=_CHECK_ADVICE, machines=_PIO_ADVICE)


def _format_warning(name: str) -> str:
    return _WARNING_MESSAGES[name].format(wheels=_FALLBACK_ADVICE, machines=_PIO_ADVICE)


def describe_warnings(runtime: "Runtime") -> "list[str]":
    return [_format_warning(name) for name in runtime.warnings]


def print_warnings(runtime: "Runtime") -> None:
    """Print each warning once. Not for the tick: printing blocks, and would corrupt a file copy."""
    unprinted, runtime.unprinted_warnings = runtime.unprinted_warnings, ()
    for name in unprinted:
        print("Trundle: " + _format_warning(name))


def diagnose_battery(mv: int, tuned_mv: int) -> str:
    """Return a message if `mv` shows that the battery is off or low, otherwise ""."""
    volts, tuned_v = mv / 1000, tuned_mv / 1000
    if 0 <= mv < max(_OFF_BELOW_MV, 0.4 * tuned_mv):
        return f"the motor battery is off: it reads {volts:.1f} V. Switch it on, or charge it."
    if 0 <= mv < 0.6 * tuned_mv:
        return f"the motor battery is low: it reads {volts:.1f} V, and had {tuned_v:.1f} V when tuned."
    return ""
