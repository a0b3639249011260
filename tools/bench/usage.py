"""Measures the CPU time and peak memory of one `trundle` command, including start-up."""

import subprocess
import sys
from typing import NamedTuple

# A child's peak memory starts from its parent's, so a small process in between does the measuring.
_MEASURE_SCRIPT = """
import resource, subprocess, sys
command = [sys.executable, "-c", "from trundle_tools.cli.main import main; main()", *sys.argv[1:]]
subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


class Usage(NamedTuple):
    cpu_s: float
    peak_mb: float


def measure_command(*arguments: object) -> Usage:
    command = [sys.executable, "-c", _MEASURE_SCRIPT, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True)
    if result.returncode:
        raise RuntimeError(result.stderr)
    cpu_s, peak_bytes = map(float, result.stdout.split())
    return Usage(cpu_s, peak_bytes / 1e6)


def report_usage(name: str, usage: Usage, limit: Usage | None) -> bool:
    """Print a row, and return whether `usage` is within `limit`."""
    within_limit = limit is None or (usage.cpu_s < limit.cpu_s and usage.peak_mb < limit.peak_mb)
    bound = f"limit {limit.cpu_s:g} s, {limit.peak_mb:g} MB" if limit else ""
    limit_text = bound if within_limit else f"{bound}: MISSED"
    print(f"{name:44}{usage.cpu_s:6.1f} s of CPU{usage.peak_mb:6.0f} MB   {limit_text}")
    return within_limit
