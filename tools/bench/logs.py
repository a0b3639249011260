"""Measures CPU time and memory of `trundle replay` on a million rows: `python -m bench.logs`."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from bench.usage import Usage, measure_command, report_usage

ROW_COUNT = 1_000_000
LIMIT = Usage(5, 150)
_TRUNDLE_HEADER = (
    "# trundle-log format=1 left_diameter_mm=60 right_diameter_mm=60 track_mm=155 "
    "counts_per_turn=585\ntime_s,left_counts,right_counts,x_mm,y_mm,heading_deg,"
    "left_setpoint_mm_s,right_setpoint_mm_s,left_duty,right_duty"
)


def main() -> bool:
    """Print a table, and return whether every log met the limit."""
    time_s = np.arange(ROW_COUNT) / 200
    speeds_mm_s = 300 + 200 * np.c_[np.sin(time_s / 4), np.cos(time_s / 3)]
    travel_mm = np.cumsum(speeds_mm_s, axis=0) / 200
    counts = np.rint(travel_mm / (np.pi * 60 / 585))
    heading = (travel_mm[:, 1] - travel_mm[:, 0]) / 155
    position = np.cumsum(speeds_mm_s.mean(1) / 200 * np.exp(1j * heading))
    poses = np.c_[position.real, position.imag, (np.degrees(heading) + 180) % 360 - 180]
    trundle_rows = np.c_[time_s, counts, poses, speeds_mm_s, speeds_mm_s / 600]
    cases = [  # name, header, rows, their format
        ("a recording", _TRUNDLE_HEADER, trundle_rows, "%.4f,%d,%d,%.2f,%.2f,%.4f,%.1f,%.1f,%.3f,%.3f"),
        ("16-bit counters", "time,left,right", np.c_[time_s, counts % 2**16], "%.3f,%d,%d"),
    ]
    within_limit = True
    with TemporaryDirectory() as directory:
        path = Path(directory, "run.csv")
        for name, header, rows, row_format in cases:
            np.savetxt(path, rows, row_format, header=header, comments="")
            within_limit &= report_usage(f"replay, {ROW_COUNT:,} rows: {name}", measure_command("replay", path), LIMIT)
    return within_limit


if __name__ == "__main__":
    raise SystemExit(not main())
