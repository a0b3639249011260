"""Times the Monte Carlo behind `trundle drift`: 1,000 trials of 100 steps."""

import timeit

from trundle_tools.drift import Noise, simulate_drift
from trundle_tools.moves import Move


def main() -> None:
    moves, noise = [Move(10_000, 10_000, 10)], Noise(speed_mm_s=10, step_s=0.1)
    seconds = min(timeit.repeat(lambda: simulate_drift(moves, 200, noise, 1000), number=1, repeat=5))
    print(f"drift, 1,000 trials of 100 steps with the prediction: {seconds * 1000:.0f} ms")


if __name__ == "__main__":
    main()
