"""Writes frames as a rosbag2, with the topics that a camera's driver would publish."""

import sqlite3
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray
from rosbags import interfaces, rosbag2

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.sources.bags.bag import typestore
from elasticfusion_ros.io.sources.bags.reader import GROUND_TRUTH_TOPIC
from elasticfusion_ros.io.sources.images import stored_depth
from elasticfusion_ros.io.sources.poses import (
    BODY_FROM_OPTICAL,
    PoseInterpolator,
    format_trajectory,
    to_quaternion,
)
from elasticfusion_ros.wording import Option

COLOUR_TOPIC = "/camera/color/image_raw"
DEPTH_TOPIC = "/camera/aligned_depth_to_color/image_raw"
CAMERA_INFO_TOPIC = "/camera/color/camera_info"
BASE_FRAME, OPTICAL_FRAME = "base_link", "camera_color_optical_frame"
STORAGE_OF_SUFFIX = {".mcap": "mcap", ".db3": "sqlite3"}

_METADATA_VERSION: Final = 8  # Humble cannot read the QoS profiles of version 9
_UNLIMITED = interfaces.QosTime(0, 0)
_LATCHED = interfaces.Qos(
    interfaces.QosHistory.KEEP_LAST,
    1,
    interfaces.QosReliability.RELIABLE,
    interfaces.QosDurability.TRANSIENT_LOCAL,
    _UNLIMITED,
    _UNLIMITED,
    interfaces.QosLiveliness.AUTOMATIC,
    _UNLIMITED,
    avoid_ros_namespace_conventions=False,
)
_REMEDY = f"choose another path{Option.WITH_OUTPUT}"


def write_bag(
    path: Path,
    frames: Iterable[Frame],
    ground_truth: Trajectory | None = None,
    *,
    storage: str = "mcap",
    base_from_camera: Transform = BODY_FROM_OPTICAL,
) -> None:
    """Write a bag, which appears whole or not at all and replaces nothing.

    Args:
        path: A new or empty folder; or a file, if the name ends in .mcap or .db3.
        frames: Their stamps are kept, in seconds. Depth is rounded to millimetres.
        ground_truth: Poses of the optical frame, stamped like the frames.
        storage: `mcap` or `sqlite3`, for a folder.
        base_from_camera: The pose of the optical frame in `base_link`.
    """
    plugin = rosbag2.StoragePlugin[STORAGE_OF_SUFFIX.get(path.suffix, storage).upper()]
    try:
        if path.exists() and (path.is_file() or any(path.iterdir())):
            raise OutputError(f"{path} exists already: remove it, or {_REMEDY}.")
        path = path.resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".part", ".", path.parent) as temporary:
            draft = Path(temporary, "recording")
            with rosbag2.Writer(draft, version=_METADATA_VERSION, storage_plugin=plugin) as writer:
                _Driver(writer, ground_truth).publish_all(frames, base_from_camera)
            if path.suffix in STORAGE_OF_SUFFIX:
                draft /= draft.name + path.suffix
            elif ground_truth is not None:
                (draft / "groundtruth.txt").write_text(format_trajectory(ground_truth))
            draft.replace(path)
    except (OSError, sqlite3.Error) as error:
        reason = getattr(error, "strerror", error)
        raise OutputError(f"Cannot write the bag to {path} ({reason}): {_REMEDY}.") from error


class _Driver:
    """Writes into a bag the messages that a camera's driver would publish."""

    def __init__(self, writer: rosbag2.Writer, ground_truth: Trajectory | None) -> None:
        self._writer = writer
        self._truth = None if ground_truth is None else PoseInterpolator(ground_truth)
        self._connections: dict[str, interfaces.Connection] = {}

    def publish_all(self, frames: Iterable[Frame], base_from_camera: Transform) -> None:
        for index, frame in enumerate(frames):
            time_s = frame.time_s
            if index == 0:
                self._publish("/tf_static", time_s, _mount(time_s, base_from_camera), [_LATCHED])
            self._publish(CAMERA_INFO_TOPIC, time_s, _camera_info(frame))
            if frame.colour is not None:
                stamp = frame.stamp if frame.colour_stamp is None else frame.colour_stamp
                colour = _image(stamp * frame.stamp_unit_s, frame.colour, "rgb8")
                self._publish(COLOUR_TOPIC, time_s, colour)
            depth = stored_depth(frame, 1000).astype("<u2")
            self._publish(DEPTH_TOPIC, time_s, _image(time_s, depth, "16UC1"))
            if self._truth and (world_from_camera := self._truth.at(frame.stamp)) is not None:
                self._publish(GROUND_TRUTH_TOPIC, time_s, _true_pose(time_s, world_from_camera))

    def _publish(
        self, topic: str, time_s: float, message: Message, qos: Iterable[interfaces.Qos] = ()
    ) -> None:
        store, type_name = typestore(), message.__msgtype__
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                topic, type_name, typestore=store, offered_qos_profiles=list(qos)
            )
        data = store.serialize_cdr(message, type_name)
        self._writer.write(self._connections[topic], round(time_s * 1e9), data)


def _make(type_name: str, *fields: Any, **named: Any) -> Message:
    return typestore().types[type_name.replace("/", "/msg/")](*fields, **named)


def _header(time_s: float, frame: str = OPTICAL_FRAME) -> Message:
    stamp = _make("builtin_interfaces/Time", *divmod(round(time_s * 1e9), 10**9))
    return _make("std_msgs/Header", stamp, frame)


def _image(time_s: float, samples: NDArray[Any], encoding: str) -> Message:
    height, width = samples.shape[:2]
    data = np.ascontiguousarray(samples).reshape(-1).view(np.uint8)
    step = len(data) // height
    return _make("sensor_msgs/Image", _header(time_s), height, width, encoding, 0, step, data)


def _camera_info(frame: Frame) -> Message:
    camera = frame.camera
    return _make(
        "sensor_msgs/CameraInfo",
        header=_header(frame.time_s),
        height=camera.height,
        width=camera.width,
        distortion_model="plumb_bob",
        d=np.zeros(5),
        k=camera.matrix.ravel(),
        r=np.eye(3).ravel(),
        p=(camera.matrix @ np.eye(3, 4)).ravel(),
        binning_x=0,
        binning_y=0,
        roi=_make("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, do_rectify=False),
    )


def _rigid(type_name: str, position_type: str, pose: Transform) -> Message:
    rotation = _make("geometry_msgs/Quaternion", *to_quaternion(pose))
    return _make(type_name, _make(position_type, *pose[:3, 3]), rotation)


def _mount(time_s: float, base_from_camera: Transform) -> Message:
    transform = _rigid("geometry_msgs/Transform", "geometry_msgs/Vector3", base_from_camera)
    header = _header(time_s, BASE_FRAME)
    link = _make("geometry_msgs/TransformStamped", header, OPTICAL_FRAME, transform)
    return _make("tf2_msgs/TFMessage", [link])


def _true_pose(time_s: float, world_from_camera: Transform) -> Message:
    pose = _rigid("geometry_msgs/Pose", "geometry_msgs/Point", world_from_camera)
    return _make("geometry_msgs/PoseStamped", _header(time_s, "world"), pose)
