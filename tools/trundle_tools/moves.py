"""Parses moves in REPL syntax into ideal wheel travel, without executing the text."""

import ast
import inspect
import math
from collections.abc import Callable
from typing import NamedTuple

from trundle_tools.errors import UserError

_USAGE = (
    "write straight(distance), turn(angle), arc(radius, angle, reverse=False) or "
    "wheels(left, right, seconds), with plain numbers, and semicolons between them"
)


class Move(NamedTuple):
    left_mm: float
    right_mm: float
    duration_s: float

    @property
    def max_travel_mm(self) -> float:
        return max(abs(self.left_mm), abs(self.right_mm))


def parse_moves(text: str, track_mm: float, speed_mm_s: float) -> list[Move]:
    """Parse `text`. `speed_mm_s` is the faster wheel's speed in every move except `wheels`."""

    def make_curve(distance_mm: float, angle_deg: float) -> Move:
        turn_travel_mm = math.radians(angle_deg) * track_mm / 2
        seconds = (abs(distance_mm) + abs(turn_travel_mm)) / speed_mm_s
        return Move(distance_mm - turn_travel_mm, distance_mm + turn_travel_mm, seconds)

    def make_arc(radius: float, angle: float, reverse: bool = False) -> Move:
        if radius < 0:
            raise ValueError("the radius cannot be negative; a negative angle turns right")
        return make_curve(radius * abs(math.radians(angle)) * (-1 if reverse else 1), angle)

    def make_wheels_move(left: float, right: float, seconds: float) -> Move:
        if seconds < 0:
            raise ValueError("seconds cannot be negative")
        return Move(left * seconds, right * seconds, seconds)

    factories: dict[str, Callable[..., Move]] = {
        "straight": lambda distance: make_curve(distance, 0),
        "turn": lambda angle: make_curve(0, angle),
        "arc": make_arc,
        "wheels": make_wheels_move,
    }
    try:
        statements = ast.parse(text.strip()).body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise UserError(f"cannot read the moves: {_USAGE}") from None
    if not statements:
        raise UserError(f"there are no moves: {_USAGE}")
    return [_parse_move(statement, factories) for statement in statements]


def _parse_move(statement: ast.stmt, factories: dict[str, Callable[..., Move]]) -> Move:
    call = statement.value if isinstance(statement, ast.Expr) else None
    source = ast.unparse(statement)[:60]
    name = ast.unparse(call.func).removeprefix("robot.") if isinstance(call, ast.Call) else ""
    if not (isinstance(call, ast.Call) and name in factories):
        raise UserError(f"{source} is not a move: {_USAGE}")
    try:
        keyword_arguments = {str(keyword.arg): _parse_number(keyword.value) for keyword in call.keywords}
        if keyword_arguments.keys() & {"speed", "wait"}:
            raise ValueError("leave out speed= and wait=; --speed sets the speed of every move")
        bound = inspect.signature(factories[name]).bind(*map(_parse_number, call.args), **keyword_arguments)
        return factories[name](**bound.arguments)
    except (TypeError, ValueError) as error:
        raise UserError(f"{source}: {error}") from None


def _parse_number(node: ast.expr) -> float:
    try:
        value = ast.literal_eval(node)
    except ValueError:
        value = None
    if not (isinstance(value, int | float) and abs(value) < 1e12):
        raise ValueError(f"{ast.unparse(node)[:20]} is not a plain number of a sensible size")
    return value
