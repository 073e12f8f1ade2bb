"""Writes frames as a rosbag2, with the topics that a camera's driver would publish."""

import sqlite3
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Final

import numpy as np
from rosbags import interfaces, rosbag2

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.sources.bags import messages
from elasticfusion_ros.io.sources.bags.bag import typestore
from elasticfusion_ros.io.sources.bags.reader import GROUND_TRUTH_TOPIC
from elasticfusion_ros.io.sources.images import stored_depth
from elasticfusion_ros.io.sources.poses import (
    BODY_FROM_OPTICAL,
    PoseInterpolator,
    format_trajectory,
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
            time_s, camera = frame.time_s, frame.camera
            if index == 0:
                mount = messages.tf(time_s, [(BASE_FRAME, OPTICAL_FRAME, base_from_camera)])
                self._publish("/tf_static", time_s, mount, [_LATCHED])
            lens = (camera.width, camera.height), camera.matrix, "plumb_bob", np.zeros(5)
            info = messages.camera_info(time_s, OPTICAL_FRAME, *lens)
            self._publish(CAMERA_INFO_TOPIC, time_s, info)
            if frame.colour is not None:
                stamp = frame.stamp if frame.colour_stamp is None else frame.colour_stamp
                colour_s = stamp * frame.stamp_unit_s + frame.clock_shift_s
                colour = messages.image(colour_s, OPTICAL_FRAME, frame.colour, "rgb8")
                self._publish(COLOUR_TOPIC, time_s, colour)
            depth = stored_depth(frame, 1000).astype("<u2")
            self._publish(
                DEPTH_TOPIC, time_s, messages.image(time_s, OPTICAL_FRAME, depth, "16UC1")
            )
            if self._truth and (world_from_camera := self._truth.at(frame.stamp)) is not None:
                pose = messages.pose(time_s, "world", world_from_camera)
                self._publish(GROUND_TRUTH_TOPIC, time_s, pose)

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
