"""Argument validation for the maths modules."""

from math import isfinite

from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Sequence


def check_positive(name: str, value: float) -> None:
    if not (value > 0 and isfinite(value)):
        raise ValueError("%s must be a finite number above 0, not %r" % (name, value))


def check_numbers(name: str, values: "Sequence[float]", count: int) -> None:
    if len(values) != count or not all(map(isfinite, values)):
        raise ValueError("%s must be %d finite numbers, not %r" % (name, count, values))
