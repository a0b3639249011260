"""`robot.calibrate`: fits wheel diameters and track width to tape measurements from the user."""

import math

from trundle.compat import TYPE_CHECKING
from trundle.measure.geometry_fit import fit_geometry
from trundle.measure.groups import LENGTH_KEYS
from trundle.measure.gyro_angle import GyroAngle
from trundle.measure.gyro_fit import fit_scale
from trundle.measure.pulses import TRACK_RATIO_RANGE, raise_if_cancelled
from trundle.measure.runs import Run, compute_arc, compute_lengths
from trundle.motion.arguments import check_flag, check_number
from trundle.motion.drivetrain import Drivetrain
from trundle.motion.heading_bypass import HeadingBypass

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from trundle.config import Config
    from trundle.measure.gyro_fit import GyroRun
    from trundle.measure.runs import Leg, Lengths, Point

    Ask = Callable[[str], str]
    Route = Sequence[tuple[float, int]]  # mm ahead, and then a corner: 1 left, -1 right or 0

# Relative change of alternate sides. An exact square would also close with 180 degree corners; this
# rectangle does not.
_SIDE_ASYMMETRY = 0.03
_MAX_DIAMETER_CHANGE = 0.25  # maximum relative change of a wheel diameter
_SEARCH_RANGE = (0.4, 3.5)  # (min, max) multiples of the current track width
_PLAUSIBLE_RANGE = (0.8, 1.25)  # a track width ratio outside this range needs a confirmation run
_INTRO = """\
Calibrating. Clear the floor {} mm ahead and to both sides, with room to spare.
Tracks and skid-steers turn short, and need up to three times that.
Mark the spot under the middle of the axle, and a line straight ahead from it.
After each run, measure from that spot to the middle of the axle. Ctrl-C changes nothing."""
_NO_FIT_MESSAGE = (
    "no wheels and track explain those answers, so nothing was saved. Check each sign (left is "
    "left of the line as the robot set off), and that the wheels did not slip. If the corners "
    "were far from square, correct geometry.track_mm first: raise it if they fell short"
)


def calibrate_geometry(
    drivetrain: Drivetrain, board_track_mm: float, side_mm: float, run_count: int, save: bool, ask: "Ask"
) -> "tuple[Config, str]":
    """Return (groups for `update_calibration`, report to print afterwards)."""
    check_number("side", side_mm, 200, 10000, "mm")
    run_count, save = int(check_number("runs", run_count, 1, 10, "squares each way")), check_flag("save", save)
    if not callable(ask):
        raise TypeError("ask must be a function like input")
    config, old_lengths = drivetrain.config, _get_geometry_mm(drivetrain)
    print(_INTRO.format(side_mm))
    gyro_runs: list[GyroRun] = []  # the squares during which the gyro was valid
    line_run = _measure_route(drivetrain, ask, "a straight line", old_lengths, [(side_mm, 0)], side_mm, 1, [])
    line_lengths = _estimate_from_line(line_run, side_mm, old_lengths[2])
    _validate_lengths(old_lengths, line_lengths)
    runs = [line_run]
    for name, direction in (("a square to the right", -1), ("a square to the left", 1)):
        square = _make_square_route(side_mm, direction)
        runs.append(_measure_route(drivetrain, ask, name, line_lengths, square, side_mm, run_count, gyro_runs))
    candidates = _find_candidates(runs, old_lengths[2], board_track_mm)
    if _needs_confirmation(candidates, old_lengths[2], board_track_mm):
        # The end point of a single corner determines its angle; that of a square may be ambiguous.
        print("The track seems far from the one in use. One more run will make sure.")
        name, corner = "one corner to the left", [(side_mm / 2, 1), (side_mm / 2, 0)]
        runs.append(_measure_route(drivetrain, ask, name, line_lengths, corner, side_mm / 2, 1, []))
        candidates = _find_candidates(runs, old_lengths[2], board_track_mm)
    new_lengths = _select_candidate(candidates, board_track_mm)
    factor = fit_scale(gyro_runs, new_lengths) if len(gyro_runs) == 2 * run_count else None
    scale = factor and round(factor * config["gyro"]["scale"], 5)
    values = _validate_lengths(old_lengths, new_lengths)
    report = [
        f"So each corner was about {90 * old_lengths[2] / new_lengths[2]:.0f} degrees. If you saw far more, "
        + "geometry.track_mm is far too large: correct it, and calibrate again."
    ]
    report += [f"{key} = {new:.3f}  # was {old:.3f}" for key, old, new in zip(LENGTH_KEYS, old_lengths, new_lengths)]
    if scale:
        values["gyro.scale"] = scale
        report.append(f"gyro.scale = {scale:.4f}  # was {config['gyro']['scale']:.4f}")
    elif "gyro" in config:
        report.append("The gyro was off, or did not follow the squares, so its scale stays.")
    report.append("Saved." if save else "In use until the next reset.")
    return {"geometry": values}, "\n".join(report)


def _get_geometry_mm(drivetrain: Drivetrain) -> "Lengths":
    left_mm, right_mm, track_mm = (drivetrain.config["geometry"][key] for key in LENGTH_KEYS)
    return left_mm, right_mm, track_mm


def _make_square_route(side_mm: float, direction: int) -> "Route":
    return [
        (side_mm * (1 + direction * _SIDE_ASYMMETRY), direction),
        (side_mm * (1 - direction * _SIDE_ASYMMETRY), direction),
    ] * 2


def _measure_route(
    drivetrain: Drivetrain,
    ask: "Ask",
    name: str,
    lengths: "Lengths",
    route: "Route",
    side_mm: float,
    repeat_count: int,
    gyro_runs: "list[GyroRun]",
) -> Run:
    """Drive `route` `repeat_count` times assuming `lengths`, and ask for each end point."""
    left_mm, right_mm, track_mm = lengths
    legs_mm = []
    for ahead_mm, direction in route:
        spin_mm = direction * track_mm * math.pi / 4
        legs_mm += [(ahead_mm, ahead_mm), (-spin_mm, spin_mm)] if direction else [(ahead_mm, ahead_mm)]
    legs = [(left / (math.pi * left_mm), right / (math.pi * right_mm)) for left, right in legs_mm]
    ends = []
    for _ in range(repeat_count):
        end, turns_rad = _drive_legs(drivetrain, ask, name, legs)
        ends.append(end)
        if turns_rad:
            gyro_runs.append(([(leg[0], leg[1], turn) for leg, turn in zip(legs, turns_rad)], end))
    return Run(legs, ends, side_mm, max(drivetrain.count_mm) / track_mm)


def _drive_legs(drivetrain: Drivetrain, ask: "Ask", name: str, legs: "Sequence[Leg]") -> "tuple[Point, list[float]]":
    """Return (end point, each leg's gyro angle in rad). `legs` are in wheel revolutions.

    The list of angles is empty unless the gyro was valid throughout.
    """
    left_circumference_mm, right_circumference_mm, _ = (math.pi * length for length in _get_geometry_mm(drivetrain))
    drivetrain.runtime.stop_motors()  # release position hold, so that the user can move the robot
    ask(f"Put the robot on the spot, facing along the line. Press Enter to drive {name}. ")
    drivetrain.loop.reset_error_on_start = True
    cancel_generation = drivetrain.loop.cancel_generation
    gyro_angle = GyroAngle(drivetrain)
    angles_deg = [gyro_angle.read_angle_deg()]
    with HeadingBypass(drivetrain):
        for left, right in legs:
            left_mm, right_mm = left * left_circumference_mm, right * right_circumference_mm
            drivetrain.run_moves(((left_mm, right_mm, abs(left_mm) / drivetrain.speed_mm_s),), True)
            angles_deg.append(gyro_angle.read_angle_deg())
            raise_if_cancelled(drivetrain, cancel_generation)
    turns_rad = [
        math.radians(end_deg - start_deg)
        for start_deg, end_deg in zip(angles_deg, angles_deg[1:])
        if gyro_angle.is_valid
    ]
    ahead_mm = _ask_distance_mm(ask, "How many mm ahead of the spot is it (negative if behind)? ")
    left_mm = _ask_distance_mm(ask, "How many mm left of the line (negative if right)? ")
    drivetrain.runtime.stop_to_standstill()
    return (ahead_mm, left_mm), turns_rad


def _ask_distance_mm(ask: "Ask", question: str) -> float:
    while True:
        answer = str(ask(question)).strip().lower()
        try:
            return check_number("", float(answer[:-2] if answer.endswith("mm") else answer), -1e5, 1e5, "")
        except ValueError:
            print("Type a number of millimetres, such as 12 or -3.5")


def _estimate_from_line(line_run: Run, side_mm: float, track_mm: float) -> "Lengths":
    length_mm, turn_rad = compute_arc(line_run.mean)
    scale, ahead_mm = length_mm / side_mm, line_run.mean[0]
    if ahead_mm <= 0 or abs(scale - 1) > _MAX_DIAMETER_CHANGE:
        raise ValueError(f"it went {scale:.2f} times as far as it should: {_explain_scale_error(scale, ahead_mm)}")
    return compute_lengths(line_run.legs[0], length_mm, turn_rad, track_mm)


def _explain_scale_error(scale: float, ahead_mm: float) -> str:
    if ahead_mm < 0:
        return "and backwards. robot.check() gives the fix"
    for factor, name in ((4, "four"), (2, "two")):
        if abs(scale * factor - 1) < 0.15:
            return (
                f"a factor of {name}. Trundle counts all four edges of each pulse, "
                + f"so multiply geometry.counts_per_motor_turn by {factor}"
            )
        if abs(scale / factor - 1) < 0.15:
            return f"a factor of {name}, so divide geometry.counts_per_motor_turn by {factor}"
    return "answer in millimetres, and check geometry.gear_ratio and counts_per_motor_turn"


def _find_candidates(runs: "list[Run]", driven_track_mm: float, board_track_mm: float) -> "list[Lengths]":
    """Return the best fit, followed by the other fits that have an accepted track width.

    The search extends beyond the accepted range, so that an error can report such a track width.
    """
    min_track_mm = min(_SEARCH_RANGE[0] * driven_track_mm, TRACK_RATIO_RANGE[0] * board_track_mm)
    candidates = fit_geometry(
        runs,
        driven_track_mm,
        min_track_mm,
        max(_SEARCH_RANGE[1] * driven_track_mm, TRACK_RATIO_RANGE[1] * board_track_mm),
    )
    if not candidates:
        raise ValueError(_NO_FIT_MESSAGE)
    return [candidates[0][1]] + [
        lengths for _, lengths in candidates[1:] if _is_track_accepted(lengths, board_track_mm)
    ]


def _is_track_accepted(lengths: "Lengths", board_track_mm: float) -> bool:
    return TRACK_RATIO_RANGE[0] <= lengths[2] / board_track_mm <= TRACK_RATIO_RANGE[1]


def _needs_confirmation(candidates: "list[Lengths]", driven_track_mm: float, board_track_mm: float) -> bool:
    is_plausible = _PLAUSIBLE_RANGE[0] <= candidates[0][2] / driven_track_mm <= _PLAUSIBLE_RANGE[1]
    return len(candidates) > 1 or (_is_track_accepted(candidates[0], board_track_mm) and not is_plausible)


def _select_candidate(candidates: "list[Lengths]", board_track_mm: float) -> "Lengths":
    if len(candidates) > 1:
        raise ValueError(
            f"tracks of {candidates[0][2]:.0f} and {candidates[1][2]:.0f} mm both explain those answers, "
            + "so nothing was saved: try a longer side"
        )
    if not _is_track_accepted(candidates[0], board_track_mm):
        raise ValueError(
            f"those answers make track_mm {candidates[0][2]:.0f}, outside 0.7 to 2.2 times the board "
            + f"file's {board_track_mm:g}, so nothing was saved: measure it again, and correct the file"
        )
    return candidates[0]


def _validate_lengths(old_lengths: "Lengths", lengths: "Lengths") -> "Config":
    for key, old, new in zip(LENGTH_KEYS[:2], old_lengths, lengths):
        if not abs(new / old - 1) <= _MAX_DIAMETER_CHANGE:
            raise ValueError(f"those answers make {key} {new:.1f}, not near {old}: measure it again")
    return dict(zip(LENGTH_KEYS, lengths))
