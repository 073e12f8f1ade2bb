"""The fields that ROS 1 and ROS 2 spell differently."""

from typing import Any

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array

Message = Any


def stamp_s(message: Message) -> float:
    """The stamp in a message's header."""
    stamp = message.header.stamp
    if hasattr(stamp, "nanosec"):
        return float(stamp.sec + stamp.nanosec / 1e9)
    return float(stamp.secs + stamp.nsecs / 1e9)


def frame_id(message: Message) -> str:
    """The TF frame in a message's header, without ROS 1's leading slash."""
    return str(message.header.frame_id).lstrip("/")


def calibration_field(camera_info: Message, name: str) -> Array:
    """`d`, `k`, `r` or `p`, which ROS 1 writes in capitals."""
    spelling = name if hasattr(camera_info, name) else name.upper()
    return np.asarray(getattr(camera_info, spelling), np.float64)
