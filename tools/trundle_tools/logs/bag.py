"""Reads a ROS 1 or ROS 2 bag: wheel angles from `JointState`, and yaw rate from `Imu`."""

import math
import re
from array import array
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from trundle_tools.errors import UserError
from trundle_tools.logs.counters import accumulate_readings
from trundle_tools.logs.log import SIDES, Diagnostics, Floats, Log
from trundle_tools.logs.tables.columns import ColumnSpec, quote_names
from trundle_tools.logs.tables.names import infer_column
from trundle_tools.memory import report_memory_errors

_JOINT_STATE_TYPE, _IMU_TYPE = "sensor_msgs/msg/JointState", "sensor_msgs/msg/Imu"
_MAGIC_PREFIXES = (b"#ROSBAG", b"\x89MCAP", b"SQLite format 3")
_MAX_IMU_INTERVAL_RATIO = 5  # an interval over this multiple of the mean is a dropout
_MESSAGE_NUMBER, _STAMP_S, _RECEIVED_S, _VALUE = range(4)

# Each array has one row per message, with the columns above. A joint's key is TOPIC/NAME, and an
# IMU's key is its topic.
Series = dict[str, Floats]


def is_bag(path: Path) -> bool:
    if path.name == "metadata.yaml" or (path / "metadata.yaml").is_file():
        return True
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(16).startswith(_MAGIC_PREFIXES)
    except OSError:
        return False


@report_memory_errors("read this bag", "split it")
def read_bag(path: Path, column_spec: ColumnSpec | None, deltas: bool) -> Log:
    name, diagnostics = str(path), Diagnostics()
    selections = {column[:2]: key for key, column in column_spec.by_name.items()} if column_spec else {}
    selected_joints = [selections.pop(("counts", side), None) for side in (0, 1)]
    selected_imu = selections.pop(("gyro_deg_s", 0), None)
    if deltas or selections or (column_spec and column_spec.in_order):
        raise UserError(
            f"{name} is a ROS bag, which takes no --deltas, and --columns only as in "
            "left=JOINT,right=JOINT,gyro_rad_s=TOPIC"
        )
    joints, imus = _read_series(path.parent if path.name == "metadata.yaml" else path)
    wheel_keys = [_select_wheel_key(joints, side, selected_joints[side], name) for side in (0, 1)]
    imu_key = _select_imu_key(imus, selected_imu, name, diagnostics)
    diagnostics.notes.append(
        f"{name}: took {wheel_keys[0]} and {wheel_keys[1]} as the wheels' angles"
        + (f", and {imu_key} as the gyro" if imu_key else "")
    )
    wheels = [joints[key] for key in wheel_keys]
    message_numbers = np.union1d(*(wheel[:, _MESSAGE_NUMBER] for wheel in wheels))
    table, angles_rad = np.empty((len(message_numbers), 4)), np.full((len(message_numbers), 2), np.nan)
    for side, wheel in enumerate(wheels):
        rows = np.searchsorted(message_numbers, wheel[:, _MESSAGE_NUMBER])
        table[rows], angles_rad[rows, side] = wheel, wheel[:, _VALUE]
    time_column = _STAMP_S
    if not _has_common_clock([table, imus[imu_key]] if imu_key else [table]):
        time_column = _RECEIVED_S
        diagnostics.notes.append(
            f"{name}: the messages' stamps are unset, out of order or from different clocks, so "
            "the times are those at which they were recorded"
        )
    time_s = table[:, time_column].copy()
    truth = np.broadcast_to(np.nan, (len(message_numbers), 3))
    log = Log(name, message_numbers.astype(np.intc), truth, time_s, wheel_rad=angles_rad, record_name="message")
    log = accumulate_readings(log, diagnostics, deltas=False)
    if not imu_key:
        return log
    rates_rad_s = _compute_mean_rates(imus[imu_key][:, time_column], imus[imu_key][:, _VALUE], time_s)
    if np.isnan(rates_rad_s).all():
        warning = f"{name}: {imu_key} has no rates while the wheels are recorded, so it is left out"
        return replace(log, warnings=(*log.warnings, warning))
    return replace(log, gyro_deg_s=np.degrees(rates_rad_s))


def _read_series(path: Path) -> tuple[Series, Series]:
    try:
        from rosbags.highlevel import AnyReader
        from rosbags.typesys import Stores, get_typestore
    except ImportError:
        raise UserError(f'{path} is a ROS bag. To read bags, run pip install ".[ros]" in Trundle\'s folder') from None

    series_by_type: dict[str, dict[str, array[float]]] = {
        message_type: defaultdict(lambda: array("d")) for message_type in (_JOINT_STATE_TYPE, _IMU_TYPE)
    }
    try:
        # Bags from before ROS 2 Iron do not define their own messages.
        with AnyReader([path], default_typestore=get_typestore(Stores.ROS2_HUMBLE)) as bag:
            topics = sorted(bag.topics)
            connections = [connection for connection in bag.connections if connection.msgtype in series_by_type]
            messages = bag.messages(connections) if connections else ()
            for number, (connection, received_ns, data) in enumerate(messages, 1):
                message: Any = bag.deserialize(data, connection.msgtype)
                stamp_s = message.header.stamp.sec + message.header.stamp.nanosec / 1e9
                for key, value in _extract_values(message, connection.msgtype, connection.topic):
                    if math.isfinite(value):
                        row = (number, stamp_s, received_ns / 1e9, value)
                        series_by_type[connection.msgtype][key].extend(row)
    except MemoryError:
        raise
    except Exception as error:  # a corrupt bag can fail in SQLite, decompression or decoding
        raise UserError(
            f"cannot read the bag {path}: {error}. Its name must end in .bag, .db3 or .mcap, "
            "unless it is a folder. If the recording was cut off, reindex it with ROS"
        ) from None
    if not series_by_type[_JOINT_STATE_TYPE]:
        raise UserError(
            f"{path} has no JointState messages with positions, which give the wheels' angles. "
            f"Its topics are {quote_names(topics, 20) or 'none'}"
        )
    joints, imus = (
        {key: np.frombuffer(rows).reshape(-1, 4) for key, rows in series.items()} for series in series_by_type.values()
    )
    return joints, imus


def _extract_values(message: Any, message_type: str, topic: str) -> list[tuple[str, float]]:
    if message_type == _JOINT_STATE_TYPE:
        angles_rad = zip(message.name, message.position, strict=False)  # positions are optional
        return [(f"{topic}/{joint}", angle_rad) for joint, angle_rad in angles_rad]
    has_rate = message.angular_velocity_covariance[0] != -1
    return [(topic, message.angular_velocity.z)] if has_rate else []


def _find_matching_keys(series: Series, selected_name: str) -> list[str]:
    return [selected_name] if selected_name in series else [key for key in series if key.endswith("/" + selected_name)]


def _select_wheel_key(joints: Series, side: int, selected_name: str | None, name: str) -> str:
    keys = (
        _find_matching_keys(joints, selected_name)
        if selected_name
        else [key for key in joints if _infer_wheel_side(key) == side]
    )
    if len(keys) != 1:
        raise UserError(
            f"{name}: cannot tell which joint is the {SIDES[side]} wheel. It has "
            f"{quote_names(list(joints), 40)}. Pick with --columns left=JOINT,right=JOINT"
        )
    return keys[0]


def _infer_wheel_side(key: str) -> int | None:
    """Return 0 (left) or 1 (right) for a drive wheel's joint, and None for any other joint."""
    joint = re.sub(r"(?i)drivewhl", "wheel", key.rpartition("/")[2])
    column = infer_column(re.sub(r"(?i)base|link|drive|motor|_to_", "_", joint))
    return column.component if column and column.field == "counts" else None


def _select_imu_key(imus: Series, selected_name: str | None, name: str, diagnostics: Diagnostics) -> str | None:
    keys = _find_matching_keys(imus, selected_name) if selected_name else list(imus)
    if len(keys) == 1:
        return keys[0]
    topic_list = f"Its Imu topics are {quote_names(list(imus), 20) or 'none'}"
    if selected_name:
        raise UserError(f"{name}: cannot tell which topic {selected_name!r} is. {topic_list}")
    if keys:
        diagnostics.warnings.append(
            f"{name}: the heading goes by the wheels alone. {topic_list}: pick one with --columns gyro_rad_s=TOPIC"
        )
    return None


def _has_common_clock(series: list[Floats]) -> bool:
    stamps_s = [rows[:, _STAMP_S] for rows in series]
    is_advancing = all(np.ptp(stamps) > 0 and (np.diff(stamps) >= 0).all() for stamps in stamps_s)
    return is_advancing and max(stamps[0] for stamps in stamps_s) < min(stamps[-1] for stamps in stamps_s)


def _compute_mean_rates(imu_time_s: Floats, rates: Floats, time_s: Floats) -> Floats:
    """Return the mean of `rates` over the interval before each `time_s`; NaN in an IMU dropout."""
    means = np.full(len(time_s), np.nan)
    if len(imu_time_s) < 2:
        return means
    intervals_s = np.diff(imu_time_s)
    dropout_s = intervals_s * (intervals_s > _MAX_IMU_INTERVAL_RATIO * intervals_s.mean())

    def resample_to_rows(increments: Floats) -> Floats:
        return np.diff(np.interp(time_s, imu_time_s, np.r_[0, np.cumsum(increments)]))

    turns_rad, row_intervals_s = resample_to_rows((rates[1:] + rates[:-1]) / 2 * intervals_s), np.diff(time_s)
    covered_s = resample_to_rows(intervals_s - dropout_s)
    np.divide(turns_rad, covered_s, out=means[1:], where=(row_intervals_s > 0) & (covered_s > 0.99 * row_intervals_s))
    return means
