"""`robot.check`: pulses each motor, and infers the wiring from the encoder that responds.

Encoders alone cannot identify forward or left, so the user supplies those: either by following the
advice that matches what they saw, or by answering prompts, after which the fix is saved.
"""

from trundle._wiring import SIDES
from trundle.compat import TYPE_CHECKING
from trundle.measure import pulses
from trundle.measure.groups import ENCODER_WIRING, MOTOR_WIRING, get_group_values
from trundle.measure.recalibration import update_calibration
from trundle.measure.rewire import apply_wiring
from trundle.measure.sensor_check import check_battery, check_gyro
from trundle.motion.drivetrain import Drivetrain

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from trundle.config import Config

    Ask = Callable[[str], str]
    Response = tuple[int | None, int, bool]  # as returned by `_pulse_motor`
    Observation = tuple[int, int]  # (side that the user saw turn, 1 for forward or -1)

_PULSE_MM = 25
_PULSE_STEPS = 30
_MIN_RESPONSE_COUNTS = 3
_MAX_ATTEMPTS = 10
_WATCH_PROMPT = "Watch the wheels: the left should roll forward a little, and then the right."
_QUESTION = "Which wheel turned, and which way (such as: left forward; or none, or again)? "
_SYNONYMS = {
    "left": "l left",
    "right": "r right",
    "forward": "f fwd forward forwards ahead",
    "backward": "b back backward backwards reverse",
    "none": "n no none neither nothing",
    "again": "a again repeat",
    "": "the wheel one it rolled turned went and",
}


def check_robot(drivetrain: Drivetrain, ask: "Ask | bool | None" = None) -> bool:
    if not (ask is None or isinstance(ask, bool) or callable(ask)):
        raise TypeError("ask must be True, or a function like input")
    check_battery(drivetrain)
    try:
        if ask:
            return _ask_and_fix_wiring(drivetrain, input if ask is True else ask) and check_gyro(drivetrain)
        print(_WATCH_PROMPT)
        responses = _pulse_both_motors(drivetrain)
    finally:
        drivetrain.runtime.stop_motors()
    _print_advice(drivetrain.config, responses)
    return _is_wiring_consistent(responses) and check_gyro(drivetrain)


def _pulse_both_motors(drivetrain: Drivetrain) -> "list[Response]":
    cancel_generation = pulses.begin_measurement(drivetrain)
    return [_pulse_motor(drivetrain, side, cancel_generation) for side in (0, 1)]


def _is_wiring_consistent(responses: "Sequence[Response]") -> bool:
    return responses[0][:2] == (0, 1) and responses[1][:2] == (1, 1)


def _pulse_motor(drivetrain: Drivetrain, side: int, cancel_generation: int) -> "Response":
    """Pulse one motor. Return (responding encoder or None, its sign, whether `side` counted)."""
    start_counts, has_counted = drivetrain.get_counts(), False
    start_duty = drivetrain.config[SIDES[side]]["dead_band"] + 0.1
    for step in range(_PULSE_STEPS):
        duty = min(0.9, start_duty + 0.025 * step)
        pulses.apply_duties(drivetrain, duty * (side == 0), duty * (side == 1), cancel_generation)
        travel_mm = pulses.get_travel_mm(drivetrain, start_counts)
        has_counted = has_counted or travel_mm[side] != 0
        if max(abs(travel_mm[0]), abs(travel_mm[1])) > _PULSE_MM:
            break
    pulses.brake_to_standstill(drivetrain, cancel_generation)
    encoder = int(abs(travel_mm[1]) > abs(travel_mm[0]))  # the other wheel may be dragged a little
    if abs(travel_mm[encoder]) < max(_PULSE_MM / 5, _MIN_RESPONSE_COUNTS * drivetrain.count_mm[encoder]):
        return None, 0, has_counted
    return encoder, 1 if travel_mm[encoder] > 0 else -1, has_counted


def _correct_wiring(
    config: "Config", responses: "Sequence[Response]", observations: "Sequence[Observation]"
) -> "Config":
    """Return the wiring, keyed by "side.key", that makes each motor and encoder match its side."""
    wiring = {}
    for motor, (encoder, sign, _), (wheel, direction) in zip(SIDES, responses, observations):
        for keys, source, is_inverted in (
            (MOTOR_WIRING, config[motor], direction < 0),
            (ENCODER_WIRING, config[SIDES[encoder or 0]], sign != direction),
        ):
            for key in keys:  # the last key is the invert flag
                value = source[key] != is_inverted if key == keys[-1] else source[key]
                wiring[SIDES[wheel] + "." + key] = value
    return wiring


def _describe_no_counts(config: "Config", side: str, has_counted: bool) -> str:
    pins = f"pins {config[side]['encoder_a']} and {config[side]['encoder_b']}"
    if has_counted:
        return f"the count only flickers.\n  If it rolled, one of the encoder's {pins} is dead."
    return (
        f"no counts.\n  If it rolled, the encoder is dead: check its power and {pins}."
        + "\n  If not, check the battery, its switch and the motor's wires."
    )


def _print_advice(config: "Config", responses: "Sequence[Response]") -> None:
    # Editing the board file would invalidate the saved wiring, on which `responses` depend.
    is_editable = "wiring" not in config.get("calibrated", ())
    encoders = [response[0] for response in responses]
    if encoders == [1, 0]:
        print("The sides are swapped: a motor turned the other side's encoder.")
        for first_side in (0, 1) if is_editable else ():
            print(f"If the {SIDES[first_side]} wheel moved first, change these lines:")
            # Either the encoders (`first_side` 0) or the motors (1) are swapped. Assume that the
            # signs of the unswapped pair are correct.
            directions = [response[1] if first_side else 1 for response in responses]
            wiring = _correct_wiring(config, responses, ((first_side, directions[0]), (1 - first_side, directions[1])))
            for name in SIDES:
                _print_edits(config, wiring, name, f"  Under [{name}]:")
    else:
        for side in (0, 1):
            _print_side_advice(config, responses, side, is_editable)
    if not is_editable:
        print("The wiring in use is what check(ask=True) saved. If it is wrong, run that again.")
        return
    if _is_wiring_consistent(responses):
        print("If the right wheel moved first, then also exchange the [left] and [right] headings.")
    print("After a change to the board file, flash it and check again.")
    print("Or robot.check(ask=True) asks what you saw, and saves the fix itself.")


def _print_side_advice(config: "Config", responses: "Sequence[Response]", side: int, is_editable: bool) -> None:
    name, (encoder, sign, has_counted) = SIDES[side], responses[side]
    if encoder is None:
        print(f"{name}: {_describe_no_counts(config, name, has_counted)}")
        return
    if encoder != side:
        print(f"{name}: the other side's encoder counted. Check which wires go to which side.")
        return
    if sign > 0:
        print(f"{name}: motor and encoder agree.")
    else:
        print(f"{name}: the encoder counts against the motor, so one of them is reversed.")
    for direction, direction_name in ((1, "forward"), (-1, "backward")) if is_editable else ():
        side_responses = [(0, sign, False), (1, sign, False)]
        wiring = _correct_wiring(config, side_responses, ((0, direction), (1, direction)))
        _print_edits(config, wiring, name, f"  If it rolled {direction_name}, change under [{name}]:")


def _print_edits(config: "Config", wiring: "Config", side: str, heading: str) -> None:
    """Print the keys of section `side` where `wiring` differs from `config`, in TOML syntax."""
    lines = []
    for key in MOTOR_WIRING + ENCODER_WIRING:
        value = wiring[side + "." + key]
        if value != config[side][key]:
            text = f'"{value}"' if isinstance(value, str) else str(value).lower()
            lines.append(f"# delete the line for {key}" if value is None else f"{key} = {text}")
    if lines:
        print("\n    ".join([heading] + lines))


def _ask_and_fix_wiring(drivetrain: Drivetrain, ask: "Ask") -> bool:
    config = drivetrain.config
    print("Watch the wheels: one will turn a little, and then the other.")
    print("Left and forward are the robot's own, as if you sat in it.")
    responses, observations = [], []
    for side in (0, 1):
        response, observation = _pulse_and_ask(drivetrain, side, ask)
        if observation is None:
            return _report_failure(
                f"The motor under [{SIDES[side]}] did not turn: "
                + "check the battery, its switch and the motor's wires."
                if response[0] is None
                else "An encoder counted, so a motor did turn: look for a loose wheel or gear."
            )
        if response[0] is None:
            return _report_failure(f"{SIDES[observation[0]]}: " + _describe_no_counts(config, SIDES[side], response[2]))
        responses.append(response)
        observations.append(observation)
    if observations[0][0] == observations[1][0]:
        return _report_failure(f"Both motors cannot turn the {SIDES[observations[0][0]]} wheel: check again.")
    if responses[0][0] == responses[1][0]:
        return _report_failure("One encoder counted for both wheels: lift them clear, and check again.")

    wiring = _correct_wiring(config, responses, observations)
    if wiring == get_group_values(config, "wiring"):
        # This call removes saved wiring that a board file edit has invalidated.
        update_calibration(drivetrain, {"wiring": wiring}, True)
        print("The wiring is right.")
        return True
    if not _test_and_save_wiring(drivetrain, wiring):
        return _report_failure("With that fix the encoders still disagree: look for a loose wire.")
    for name in SIDES:
        _print_edits(config, wiring, name, f"The {name} wheel now has:")
    print("Saved, and in use now. The board file needs no change, and flashing keeps this.")
    if observations[0][0] == 1 and [group for group in config.get("calibrated", ()) if group != "wiring"]:
        print("The sides have changed places, so tune() and calibrate() again.")
    return True


def _pulse_and_ask(drivetrain: Drivetrain, side: int, ask: "Ask") -> "tuple[Response, Observation | None]":
    keywords = ["again"]
    for _ in range(_MAX_ATTEMPTS):
        if keywords == ["again"]:
            response = _pulse_motor(drivetrain, side, pulses.begin_measurement(drivetrain))
            drivetrain.runtime.stop_motors()
        keywords = _parse_reply(str(ask(_QUESTION)))
        if keywords == ["none"]:
            return response, None
        if len(keywords) == 2 and keywords[0] in ("backward", "forward") and keywords[1] in SIDES:
            return response, (SIDES.index(keywords[1]), 1 if keywords[0] == "forward" else -1)
        if keywords != ["again"]:
            print("Type left or right, and then forward or backward. Ctrl-C changes nothing.")
    raise ValueError("no answer named a wheel and a direction, so nothing was changed")


def _parse_reply(reply: str) -> "list[str]":
    """Return the sorted keywords in `reply`, with "?" for any unknown word."""
    keywords = set()
    for word in "".join(char if char.isalpha() else " " for char in reply.lower()).split():
        for token in list(word) if word in ("lf", "lb", "rf", "rb") else [word]:
            matches = [keyword for keyword, synonyms in _SYNONYMS.items() if token in synonyms.split()]
            keywords.add(matches[0] if matches else "?")
    return sorted(keywords - {""})


def _test_and_save_wiring(drivetrain: Drivetrain, wiring: "Config") -> bool:
    """Apply `wiring`, pulse again and save. Restore the old wiring if the test or the save fails."""
    old_wiring, is_saved = get_group_values(drivetrain.config, "wiring"), False
    apply_wiring(drivetrain.runtime, old_wiring, wiring)
    try:
        print("Trying the fix. " + _WATCH_PROMPT)
        if _is_wiring_consistent(_pulse_both_motors(drivetrain)):
            update_calibration(drivetrain, {"wiring": wiring}, True)
            is_saved = True
    finally:
        if not is_saved:
            apply_wiring(drivetrain.runtime, wiring, old_wiring)
    return is_saved


def _report_failure(reason: str) -> bool:
    print(reason + "\nNothing was changed.")
    return False
