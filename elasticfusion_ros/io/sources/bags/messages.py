"""ROS 2 messages, as rosbags represents them, from plain values."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.decoding.stereo import beside
from elasticfusion_ros.io.sources.bags.bag import typestore
from elasticfusion_ros.io.sources.poses import to_quaternion

CAMERA_INFO, IMU = "sensor_msgs/msg/CameraInfo", "sensor_msgs/msg/Imu"
TF = "tf2_msgs/msg/TFMessage"


def header(time_s: float, frame: str) -> Message:
    """A Header."""
    stamp = _make("builtin_interfaces/Time", *divmod(round(time_s * 1e9), 10**9))
    return _make("std_msgs/Header", stamp, frame)


def image(time_s: float, frame: str, samples: NDArray[Any], encoding: str) -> Message:
    """An Image of little-endian samples."""
    height, width = samples.shape[:2]
    data = np.ascontiguousarray(samples).reshape(-1).view(np.uint8)
    fields = height, width, encoding, 0, len(data) // height, data
    return _make("sensor_msgs/Image", header(time_s, frame), *fields)


def camera_info(
    time_s: float,
    frame: str,
    size: tuple[int, int],
    matrix: Array,
    model: str,
    distortion: Array,
    baseline_m: float = 0.0,
) -> Message:
    """A CameraInfo for whole images of (width, height). A pair's right one has the baseline."""
    return _make(
        CAMERA_INFO,
        header=header(time_s, frame),
        height=size[1],
        width=size[0],
        distortion_model=model,
        d=distortion,
        k=matrix.ravel(),
        r=np.eye(3).ravel(),
        p=(matrix @ beside(-baseline_m)[:3]).ravel(),
        binning_x=0,
        binning_y=0,
        roi=_make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, do_rectify=False),
    )


def tf(time_s: float, links: Iterable[tuple[str, str, Transform]]) -> Message:
    """A TFMessage, from each link's parent, child and `parent_from_child`."""
    transforms = [
        _make(
            "geometry_msgs/TransformStamped",
            header(time_s, parent),
            child,
            _rigid("geometry_msgs/Transform", "geometry_msgs/Vector3", parent_from_child),
        )
        for parent, child, parent_from_child in links
    ]
    return _make(TF, transforms)


def pose(time_s: float, frame: str, frame_from_body: Transform) -> Message:
    """A PoseStamped."""
    inner = _rigid("geometry_msgs/Pose", "geometry_msgs/Point", frame_from_body)
    return _make("geometry_msgs/PoseStamped", header(time_s, frame), inner)


def imu(time_s: float, frame: str, rate: Array | None, force: Array | None) -> Message:
    """An Imu without an orientation. A covariance that starts with -1 marks what is not given."""
    not_given = -np.eye(1, 9)[0]
    fields = [_make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0), not_given]
    for vector in (rate, force):
        fields.append(_make("geometry_msgs/Vector3", *(np.zeros(3) if vector is None else vector)))
        fields.append(not_given if vector is None else np.zeros(9))
    return _make(IMU, header(time_s, frame), *fields)


def _make(type_name: str, *fields: Any, **named: Any) -> Message:
    package, *_, name = type_name.split("/")
    return typestore().types[f"{package}/msg/{name}"](*fields, **named)


def _rigid(type_name: str, position_type: str, transform: Transform) -> Message:
    rotation = _make("geometry_msgs/Quaternion", *to_quaternion(transform))
    return _make(type_name, _make(position_type, *transform[:3, 3]), rotation)
