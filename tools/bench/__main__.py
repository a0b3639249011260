"""Runs the experiments, prints the table, and writes it as JSON. Exits with 1 on a missed limit."""

import dataclasses
import json
import math
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import track

from bench import experiments
from bench.blocking import measure_blocking
from bench.memory_benchmark import measure_memory, measure_memory_over_wifi
from bench.serving import measure_serving
from bench.table import build_rows, format_markdown
from emulator.image import NO_IMAGE, find_image, find_xrp_image

Job = partial[experiments.Results]


def run_jobs(jobs: list[Job]) -> tuple[experiments.Results, list[str]]:
    """Return the results of the jobs that finish, and an error message for each that raises."""
    results: experiments.Results = {}
    errors = []
    with ProcessPoolExecutor() as pool:
        job_names = {pool.submit(job): job.func.__name__ for job in jobs}
        for future in track(as_completed(job_names), "Emulating", len(jobs), console=Console(stderr=True)):
            if error := future.exception():
                errors.append(f"{job_names[future]} failed: {type(error).__name__}: {error}")
            else:
                results |= future.result()
    return results, errors


def main(
    xrplib: Annotated[Path | None, typer.Option(help="A checkout of XRP_MicroPython.")] = None,
    hinch: Annotated[Path | None, typer.Option(help="A checkout of micropython-samples.")] = None,
    out: Annotated[Path, typer.Option(help="Where the JSON goes.")] = Path("build/bench.json"),
) -> None:
    image = find_image() or sys.exit(NO_IMAGE)
    pico_image = find_image("pico") or sys.exit(NO_IMAGE)  # has the heap for the 2,000 objects that are collected
    try:
        peer_files = experiments.read_peer_files(xrplib, hinch)
    except OSError as error:
        sys.exit(f"cannot read {error.filename}: name the root of each peer's checkout")
    jobs: list[Job] = [
        partial(experiments.measure_rate_while_driving, pico_image, "irq", (15_000, 20_000, 25_000)),
        partial(experiments.measure_rate_while_driving, pico_image, "auto", (200_000, 400_000)),
        partial(experiments.measure_irq_decoder, image, "trundle", peer_files),
        partial(experiments.measure_allocation, image, "auto"),
        partial(experiments.measure_allocation, image, "irq"),
        partial(measure_memory, image, "pico_w_source", False),
        partial(measure_memory, image, "pico_w", True),
        partial(measure_memory_over_wifi, image, "pico_w"),
    ]
    timing_experiments = (
        experiments.measure_tick,
        experiments.measure_sensors_tick,
        experiments.measure_loop_rate,
        measure_serving,
        measure_blocking,
    )
    jobs += [partial(experiment, image) for experiment in timing_experiments]
    if xrp_image := find_xrp_image():
        jobs.append(partial(measure_memory, xrp_image, "xrp", True))
    if xrplib:
        jobs.append(partial(experiments.measure_xrplib_tick, image, peer_files))
    if hinch:
        jobs.append(partial(experiments.measure_irq_decoder, image, "hinch", peer_files))
    results, errors = run_jobs(jobs)

    table = build_rows(results)
    print(format_markdown(table))
    out.parent.mkdir(parents=True, exist_ok=True)
    measured = [dataclasses.asdict(row) for row in table if not math.isnan(row.value)]
    out.write_text(json.dumps(measured, indent=1) + "\n")
    print(f"\nAlso in {out}")
    for message in errors:
        print(message, file=sys.stderr)
    sys.exit(bool(errors) or any(row.outcome == "MISSED" for row in table))


if __name__ == "__main__":
    typer.run(main)
