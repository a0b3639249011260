"""Replays a log's counts through the firmware's odometry."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from rich.progress import track

from trundle.core.geometry import Geometry
from trundle.core.odometry import Odometry
from trundle_tools.errors import UserError
from trundle_tools.logs import gyro, lanes
from trundle_tools.logs.jumps import IMPLAUSIBLE_MM_S
from trundle_tools.logs.log import LONG_LOG_ROWS, Floats, Log, wrap_angle
from trundle_tools.memory import report_memory_errors
from trundle_tools.outputs import create_console, report_write_errors

# The firmware splits a long step into short steps, so one corrupt count could take days to replay.
_MAX_EXTRA_STEPS = 1_000_000
_MIN_POSE_JUMP_MM = 20
_SUBCOUNT_MM = 0.02
_MIN_VECTORIZED_ROWS = 1000  # shorter chunks are faster row by row


@report_memory_errors("replay this log", "split it")
def replay_log(log: Log, geometry: Geometry, start_pose: Floats | None = None) -> Floats:
    """Return the pose at each row: (x mm, y mm, heading in radians).

    `start_pose` defaults to the first row's odometry, or else its ground truth, or else the origin.
    Gyro rates are used if `log` has them.
    """
    if start_pose is None:
        start_pose = log.get_true_start_pose() if log.odometry is None else log.odometry[0]
    counts, geometry = _quantize_counts(log.require_counts(), geometry)
    _check_step_limit(log, counts, geometry)
    odometry = Odometry(geometry)
    # Add the start position afterwards, as floats: map coordinates could overflow `Odometry`.
    odometry.set_pose(0, 0, math.degrees(start_pose[2]))
    poses = np.empty((len(counts), 3))
    poses[0] = odometry.get_pose()
    if gyro.has_gyro(log):
        gyro.advance_odometry(odometry, log, counts, poses)
    else:
        _advance_odometry(odometry, geometry, counts, poses)
    poses *= (1, 1, math.pi / 180)
    poses += (start_pose[0], start_pose[1], 0)
    return poses


def _advance_odometry(odometry: Odometry, geometry: Geometry, counts: Floats, poses: Floats) -> None:
    chunks = list(_iter_chunks(counts))
    is_short = len(counts) <= LONG_LOG_ROWS
    for rows in track(chunks, "Replaying", console=create_console(), transient=True, disable=is_short):
        steps = _diff_rows(counts, rows).astype(np.int64)
        if len(steps) >= _MIN_VECTORIZED_ROWS and np.abs(steps).max() <= geometry.max_step_counts:
            poses[rows] = lanes.advance_odometry(odometry, geometry, steps)
            continue
        for row, (left, right) in enumerate(steps.tolist(), rows.start):
            odometry.apply_counts(left, right)
            poses[row] = odometry.get_pose()


def _iter_chunks(table: Floats) -> Iterator[slice]:
    """Yield slices of the rows after the first, to avoid copying a long `table` whole."""
    for start in range(1, len(table), lanes.MAX_ROWS):
        yield slice(start, min(start + lanes.MAX_ROWS, len(table)))


def _diff_rows(table: Floats, rows: slice) -> Floats:
    """Return each of `rows` minus its previous row."""
    return np.diff(table[rows.start - 1 : rows.stop], axis=0)


def _quantize_counts(counts: Floats, geometry: Geometry) -> tuple[Floats, Geometry]:
    """Return integer counts and their geometry: fractional `counts` are scaled to subcounts."""
    if all((counts[rows] == np.rint(counts[rows])).all() for rows in _iter_chunks(counts)):
        return counts, geometry
    subcounts_per_count = math.ceil(min(geometry.count_mm) / _SUBCOUNT_MM)
    counts = counts * subcounts_per_count
    subcount_geometry = Geometry(
        *geometry.diameters_mm, geometry.track_mm, geometry.counts_per_turn * subcounts_per_count
    )
    return np.rint(counts, out=counts), subcount_geometry


def _check_step_limit(log: Log, counts: Floats, geometry: Geometry) -> None:
    extra_steps = 0.0
    for rows in _iter_chunks(counts):
        step_sizes = np.maximum(*np.abs(_diff_rows(counts, rows)).T)
        if step_sizes.max() >= geometry.max_step_counts:
            extra_steps += (step_sizes // geometry.max_step_counts).sum()
        if extra_steps > _MAX_EXTRA_STEPS:
            limit_km = _MAX_EXTRA_STEPS * geometry.max_step_counts * max(geometry.count_mm) / 1e6
            raise UserError(
                f"{log.format_location(rows.start + int(step_sizes.argmax()))}: a wheel jumps by "
                f"{step_sizes.max():,.0f} counts, and such jumps add up to over the limit of "
                f"{limit_km:.3g} km. Check the columns, and whether the counts are totals"
            )


def collect_warnings(log: Log, geometry: Geometry, use_gyro: bool = True) -> list[str]:
    """Return at most one warning that the columns of `log` may have been misinterpreted."""
    if log.counts is None:
        return []
    warning = (
        detect_pose_jump(log)
        or _detect_start_mismatch(log, geometry)
        or _detect_implausible_speed(log, log.counts, geometry)
        or (use_gyro and gyro.has_gyro(log) and gyro.detect_rate_mismatch(log, geometry))
        or (use_gyro and _detect_blank_gyro(log))
    )
    return [warning] if warning else []


def _detect_blank_gyro(log: Log) -> str | None:
    """Return a warning for a blank gyro column, except in a Trundle log, where that is normal."""
    if log.gyro_deg_s is None or log.geometry or gyro.has_gyro(log):
        return None
    return f"{log.name}: the gyro's column is blank, so the heading goes by the wheels alone"


def _detect_implausible_speed(log: Log, counts: Floats, geometry: Geometry) -> str | None:
    if log.time_s is None or log.time_s[-1] <= log.time_s[0]:
        return None
    mean_interval_s = (log.time_s[-1] - log.time_s[0]) / (len(counts) - 1)
    for rows in _iter_chunks(counts):
        travel_mm = np.maximum(*np.abs(_diff_rows(counts, rows) * geometry.count_mm).T)
        speeds_mm_s = travel_mm / np.maximum(_diff_rows(log.time_s, rows), mean_interval_s)
        for row in np.flatnonzero(speeds_mm_s > IMPLAUSIBLE_MM_S)[:1]:
            advice = "Check the counts per turn and the units, and that no counter was reset"
            if log.readings and log.readings.initial_values is None:
                advice = "If the counts are running totals, leave out --deltas"
            speed_m_s = speeds_mm_s[row] / 1000
            return f"{log.format_location(rows.start + row)}: a wheel moves at {speed_m_s:.0f} m/s. {advice}"
    return None


def _measure_pose_changes_mm(changes: Floats, geometry: Geometry) -> Floats:
    """Return max(translation, rotation * track width) for each pose change in `changes`."""
    rotation_mm = np.abs(wrap_angle(changes[:, 2])) * geometry.track_mm
    size_mm: Floats = np.fmax(np.hypot(changes[:, 0], changes[:, 1]), rotation_mm)
    return size_mm


def _detect_start_mismatch(log: Log, geometry: Geometry) -> str | None:
    if (
        log.odometry is None
        or not _measure_pose_changes_mm(log.odometry[:1] - log.truth[:1], geometry) > _MIN_POSE_JUMP_MM
    ):
        return None
    return (
        f"{log.format_location(0)}: the odometry and the truth start from different poses, so the distance "
        "between them is not the odometry's error"
    )


def detect_pose_jump(log: Log) -> str | None:
    """Return a warning if a Trundle log's pose moves further than the wheels and gyro explain."""
    if not log.geometry:
        return None
    counts = log.require_counts()
    gyro_turns_deg = None
    if gyro.has_gyro(log) and log.time_s is not None and np.ptp(log.time_s):
        gyro_turns_deg = np.nan_to_num(np.abs(gyro.estimate_turns_deg(log)))
    for name, poses in (("pose", log.odometry), ("true pose", log.truth)):
        if poses is None or np.isnan(poses[:, 0]).all():
            continue
        for rows in _iter_chunks(counts):
            travel_mm = np.add(*np.abs(_diff_rows(counts, rows) * log.geometry.count_mm).T)
            if gyro_turns_deg is not None:
                travel_mm += np.radians(gyro_turns_deg[rows.start - 1 : rows.stop - 1]) * log.geometry.track_mm
            moved_mm = _measure_pose_changes_mm(_diff_rows(poses, rows), log.geometry)
            for row in np.flatnonzero(moved_mm > _MIN_POSE_JUMP_MM + 5 * travel_mm)[:1]:
                return (
                    f"{log.format_location(rows.start + row)}: the {name} jumps, as after set_pose. The "
                    "counts know nothing of that, so split the log there"
                )
    return None


def compute_position_errors_mm(log: Log, poses: Floats) -> Floats:
    """Return the distance from `poses` to the true position, for each row with ground truth."""
    errors = poses[:, 0] - log.truth[:, 0]
    for start in range(0, len(errors), lanes.MAX_ROWS):
        rows = slice(start, start + lanes.MAX_ROWS)
        errors[rows] = np.hypot(errors[rows], poses[rows, 1] - log.truth[rows, 1])
    has_truth = np.isfinite(errors)
    return errors if has_truth.all() else errors[has_truth]


def summarize_errors(logs: list[Log], geometry: Geometry) -> dict[str, float]:
    """Return the position error statistics of replaying each log from its true start pose."""
    for log in logs:
        log.require_truth()
    errors = [compute_position_errors_mm(log, replay_log(log, geometry, log.get_true_start_pose())) for log in logs]
    return {
        "mean_final_error_mm": float(np.mean([run_errors[-1] for run_errors in errors])),
        "worst_final_error_mm": max(run_errors[-1] for run_errors in errors),
        "worst_error_mm": max(run_errors.max() for run_errors in errors),
    }


def write_tum(log: Log, poses: Floats, path: Path) -> None:
    """Write `poses` in TUM format: seconds, metres and a quaternion (x, y, z, w) on each line."""
    if log.time_s is None:
        raise UserError(f"{log.name} has no time column, which the TUM format needs")
    table = np.zeros((len(poses), 8))
    table[:, 0] = log.time_s
    table[:, 1:3] = poses[:, :2] / 1000
    table[:, 6], table[:, 7] = np.sin(poses[:, 2] / 2), np.cos(poses[:, 2] / 2)
    # TUM readers require unique timestamps, so keep the last pose at each time.
    table = table[np.diff(log.time_s, append=np.inf) > 0]
    with report_write_errors(path):
        np.savetxt(path, table, fmt=["%.6f"] * 4 + ["%.9f"] * 4)
