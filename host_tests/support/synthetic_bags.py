"""Writes ROS bags of a robot that drives an arc, using `rosbags`."""

import math

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

JOINTS = ("caster_joint", "wheel_right_joint", "wheel_left_joint")
START_NS = 1_700_000_000 * 10**9


def make_arc_messages(names=JOINTS, gyro_deg_s=None, imu="/imu", imu_seconds=(0, 2)):
    """Return (seconds, topic, values) for a 2 s quarter circle: 200 mm radius, 60 mm wheels."""
    right_rad_s, left_rad_s = ((200 + side_mm) * math.pi / 4 / 30 for side_mm in (77.5, -77.5))
    messages = [
        (time_s, "/joint_states", dict(zip(names, (0, right_rad_s * time_s, 1 + left_rad_s * time_s), strict=True)))
        for time_s in np.linspace(0, 2, 21)
    ]
    if gyro_deg_s is not None:
        messages += [(time_s, imu, math.radians(gyro_deg_s)) for time_s in np.linspace(*imu_seconds, 67)]
    return messages


def write_bag(output_directory, messages, bag_format="sqlite3", stamped=True):
    """Write `messages` and return the path. Dict values become JointState, and numbers Imu."""
    is_ros1 = bag_format == "ros1"
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    path = output_directory / ("run.bag" if is_ros1 else "run")
    if is_ros1:
        writer, serialize = rosbag1.Writer(path), store.serialize_ros1
    else:
        plugin = rosbag2.StoragePlugin[bag_format.upper()]
        writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
        serialize = store.serialize_cdr

    def make_message(name, *fields):
        return store.types[name.replace("/", "/msg/")](*fields)

    connections = {}
    with writer:
        for seconds, topic, values in sorted(messages, key=lambda message: message[0]):
            time_ns = START_NS + round(seconds * 1e9)
            stamp = make_message("builtin_interfaces/Time", *divmod(time_ns * stamped, 10**9))
            header = make_message("std_msgs/Header", *[0] * is_ros1, stamp, "")
            if isinstance(values, dict):
                angles, empty = np.array(list(values.values()), float), np.zeros(0)
                message = make_message("sensor_msgs/JointState", header, list(values), angles, empty, empty)
            else:
                orientation, unknown_covariance = make_message("geometry_msgs/Quaternion", 0, 0, 0, 1), np.zeros(9)
                rate, acceleration = (make_message("geometry_msgs/Vector3", 0, 0, z) for z in (values, 9.8))
                fields = (orientation, unknown_covariance, rate, unknown_covariance, acceleration, unknown_covariance)
                message = make_message("sensor_msgs/Imu", header, *fields)
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
            writer.write(connections[topic], time_ns, serialize(message, message.__msgtype__))
    return path
