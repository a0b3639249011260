"""Runs the random programs, and reports how often the true heading was within three sigma."""

import sys
from concurrent.futures import ProcessPoolExecutor

from bench.programs.program import run_program

PROGRAM_COUNT = 2000
MIN_COVERAGE = 0.95


def main() -> None:
    """The optional arguments are the first seed and the exclusive end of the seed range."""
    seeds = range(*map(int, sys.argv[1:])) if sys.argv[1:] else range(PROGRAM_COUNT)
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(run_program, seeds, chunksize=4))
    failed = [outcome for outcome in outcomes if outcome.failures]
    for outcome in failed:
        print(outcome.seed, outcome.robot, outcome.failures)
    covered = [is_covered for outcome in outcomes for is_covered in outcome.covered]
    coverage = sum(covered) / max(1, len(covered))
    print(
        f"{len(outcomes) - len(failed)} of {len(outcomes)} random programs pass. With a gyro, the "
        f"true heading was within three deviations after {coverage:.1%} of {len(covered)} commands"
    )
    if failed or coverage < MIN_COVERAGE:
        raise SystemExit("failed")


if __name__ == "__main__":
    main()
