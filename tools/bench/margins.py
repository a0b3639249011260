"""The control loop's stability margins, from its exact sampled transfer function."""

import itertools

import numpy as np

from trundle.motion import feedback

# Ratios of the true to the configured value: (gain, motor time constant).
MISMATCHES: dict[str, list[tuple[float, float]]] = {
    "as configured": [(1, 1)],
    "gain or lag halved or doubled": [(0.5, 1), (2, 1), (1, 0.5), (1, 2)],
    "both": [(0.5, 0.5), (2, 2), (0.5, 2), (2, 0.5)],
}


def compute_margins(
    crossover_rad_s: float, motor_tau_s: float, period_s: float, gain_ratio: float, tau_ratio: float
) -> tuple[float, float]:
    """Return the phase margin in degrees, and the gain margin as a factor."""
    kp, kd, filter_tau_s, integral_rate = feedback.design_feedback(crossover_rad_s, motor_tau_s, period_s)
    z = np.exp(1j * np.geomspace(crossover_rad_s * period_s / 100, np.pi, 1500))
    filter_pole = filter_tau_s / (filter_tau_s + period_s)
    derivative = filter_pole * (1 - 1 / z) / (1 - filter_pole / z) / filter_tau_s
    controller = kp * (1 + integral_rate * period_s / (z - 1)) + kd * derivative
    # Transfer function from duty to position, with a zero-order hold.
    true_tau_s = motor_tau_s * tau_ratio
    decay = np.exp(-period_s / true_tau_s)
    motor = period_s / (z - 1) - true_tau_s * (1 - decay) / (z - decay)
    loop = gain_ratio * controller * motor
    magnitude, phase_deg = abs(loop), np.degrees(np.angle(-loop))
    crossover = np.flatnonzero(magnitude > 1)[-1]
    phase_crossings = np.flatnonzero(phase_deg[crossover:] <= 1e-6)
    return float(phase_deg[crossover]), float(
        1 / magnitude[crossover + phase_crossings[0] if phase_crossings.size else -1]
    )


def compute_worst_margins(mismatches: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the minimum margins over all valid loop rates, time constants and crossovers."""
    all_margins = []
    for rate_hz, motor_tau_s in itertools.product((50, 100, 200, 500, 2000), np.geomspace(0.005, 1, 12)):
        max_crossover_rad_s = feedback.compute_max_crossover(motor_tau_s, 1 / rate_hz)
        for fraction, mismatch in itertools.product((1, 0.7, 0.4, 0.15, 0.03), mismatches):
            all_margins.append(compute_margins(fraction * max_crossover_rad_s, motor_tau_s, 1 / rate_hz, *mismatch))
    phase_deg, gain = np.min(all_margins, axis=0)
    return float(phase_deg), float(gain)


if __name__ == "__main__":
    for name, mismatches in MISMATCHES.items():
        print("{}: phase margin {:.0f}°, gain margin {:.1f}".format(name, *compute_worst_margins(mismatches)))
