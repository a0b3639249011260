"""Fits a first-order motor model to duty step responses.

From standstill, tau x' + x = speed t. Integrating once avoids differentiating encoder counts, and
is linear in both unknowns: area = speed t^2 / 2 - tau x. The responses need not have settled.
"""

from trundle.compat import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    Step = tuple[float, float, float, float, float]

_MAX_RESIDUAL_RATIO = 0.2  # maximum speed residual, as a fraction of the fastest step's speed


def summarise_step(duty: float, times_s: "Sequence[float]", travel: "Sequence[float]") -> "Step":
    """Return the least-squares sums of one step response, for `fit_motor`.

    `duty` is negative for a backward step. `travel` is positive in the direction of `duty`.
    """
    ramp_squares = travel_coeff = area_coeff = residual_products = residual_squares = 0.0
    for ramp, x, area in _iterate_terms(times_s, travel):
        ramp_squares += ramp * ramp
        travel_coeff += x * ramp
        area_coeff += area * ramp
    travel_coeff, area_coeff = travel_coeff / ramp_squares, area_coeff / ramp_squares
    # x and the ramp are nearly collinear, so project out the ramp first. Single precision is too
    # coarse otherwise.
    for ramp, x, area in _iterate_terms(times_s, travel):
        residual_products += (area - area_coeff * ramp) * (x - travel_coeff * ramp)
        residual_squares += (x - travel_coeff * ramp) ** 2
    return duty, area_coeff, travel_coeff, residual_products, residual_squares


def _iterate_terms(times_s: "Sequence[float]", travel: "Sequence[float]") -> "Iterator[tuple[float, float, float]]":
    """Yield (t^2 / 2, x, area) for each sample. Lists would take 20 bytes per number."""
    area = 0.0
    for i, t in enumerate(times_s):
        if i:
            area += (travel[i] + travel[i - 1]) / 2 * (t - times_s[i - 1])
        yield t * t / 2, travel[i], area


def fit_motor(steps: "list[Step]", prior_tau_s: float = 0, prior_weight: float = 0) -> "tuple[float, float, float]":
    """Return (speed at full duty, dead band, time constant), with one time constant for all steps.

    Short steps on a coarse encoder barely determine the time constant, so it is regularized towards
    `prior_tau_s` with weight `prior_weight`, a sum of squared travel errors.
    """
    total_weight = sum(step[4] for step in steps) + prior_weight
    tau_s = (prior_weight * prior_tau_s - sum(step[3] for step in steps)) / (total_weight or 1)
    # A floor slope offsets the duty oppositely in the two directions, so each direction has its own
    # intercept.
    means, duties, speeds, max_speed = [], [], [], 0.0
    for is_forward in (True, False):
        points = [(abs(step[0]), step[1] + tau_s * step[2]) for step in steps if (step[0] > 0) == is_forward]
        if points:
            mean_duty, mean_speed = (sum(column) / len(points) for column in zip(*points))
            means.append((mean_duty, mean_speed))
            duties += [duty - mean_duty for duty, _ in points]
            speeds += [speed - mean_speed for _, speed in points]
            max_speed = max(max_speed, max(speed for _, speed in points))
    gain = _compute_dot(duties, speeds) / (_compute_dot(duties, duties) or 1)
    max_residual = max(abs(gain * duty - speed) for duty, speed in zip(duties, speeds))
    min_speed = min(step[1] + tau_s * step[2] for step in steps)
    if gain <= 0 or min_speed <= 0 or max_residual > _MAX_RESIDUAL_RATIO * max_speed:
        raise ValueError("did not speed up in step with its duty. Did it slip, or hit something?")
    dead_band = sum(duty - speed / gain for duty, speed in means) / len(means)
    return gain * (1 - dead_band), dead_band, tau_s


def _compute_dot(first: "list[float]", second: "list[float]") -> float:
    return sum(a * b for a, b in zip(first, second))
