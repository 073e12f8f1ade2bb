"""Writes frames as a rosbag2, with the topics that a camera's driver would publish."""

import sqlite3
import tempfile
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Final

import numpy as np
from rosbags import interfaces, rosbag2

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.decoding.stereo import StereoPair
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
    frames: Iterable[Frame | StereoPair],
    ground_truth: Trajectory | None = None,
    *,
    storage: str = "mcap",
    base_from_camera: Transform = BODY_FROM_OPTICAL,
) -> None:
    """Write a bag, which appears whole or not at all and replaces nothing.

    Args:
        path: A new or empty folder; or a file, if the name ends in .mcap or .db3.
        frames: Their stamps are kept, in seconds. Depth is rounded to millimetres. A pair is
            written as a stereo head publishes it. A frame's `camera_name` takes the place of
            "camera" in its topics and its TF frame, and it brings its own mount.
        ground_truth: Poses of the first frame's optical frame, stamped like the frames.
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


def named(default: str, camera_name: str) -> str:
    """A topic or the optical frame, for one of several cameras."""
    return default.replace("camera", camera_name or "camera", 1)


def _camera_info(time_s: float, optical: str, camera: Camera, baseline_m: float = 0.0) -> Message:
    lens = camera.size, camera.matrix, "plumb_bob", np.zeros(5)
    return messages.camera_info(time_s, optical, *lens, baseline_m)


class _Driver:
    """Writes into a bag the messages that a camera's driver would publish."""

    def __init__(self, writer: rosbag2.Writer, ground_truth: Trajectory | None) -> None:
        self._writer = writer
        self._truth = None if ground_truth is None else PoseInterpolator(ground_truth)
        self._connections: dict[str, interfaces.Connection] = {}

    def publish_all(
        self, frames: Iterable[Frame | StereoPair], base_from_camera: Transform
    ) -> None:
        links: dict[str, tuple[str, str, Transform]] = {}  # by camera
        for frame in frames:
            time_s = frame.time_s if isinstance(frame, Frame) else frame.stamp
            if (name := getattr(frame, "camera_name", "")) not in links:
                own = frame.robot.base_from_camera if name and frame.robot else None
                mount = base_from_camera if own is None else own
                links[name] = BASE_FRAME, named(OPTICAL_FRAME, name), mount
                # Only the last message of a latched topic is kept, so it has all the mounts.
                self._publish(
                    "/tf_static", time_s, messages.tf(time_s, [*links.values()]), [_LATCHED]
                )
            if isinstance(frame, Frame):
                self._publish_frame(frame)
            else:
                self._publish_pair(frame)
            if self._truth and (world_from_first := self._truth.at(frame.stamp)) is not None:
                first, topic = next(iter(links)), f"/{name}{GROUND_TRUTH_TOPIC}"
                first_from_camera = inverse(links[first][2]) @ links[name][2]
                pose = messages.pose(time_s, "world", world_from_first @ first_from_camera)
                self._publish(GROUND_TRUTH_TOPIC if name == first else topic, time_s, pose)

    def _publish_frame(self, frame: Frame) -> None:
        time_s, own = frame.time_s, partial(named, camera_name=frame.camera_name)
        optical = own(OPTICAL_FRAME)
        self._publish(own(CAMERA_INFO_TOPIC), time_s, _camera_info(time_s, optical, frame.camera))
        if frame.colour is not None:
            stamp = frame.stamp if frame.colour_stamp is None else frame.colour_stamp
            colour_s = stamp * frame.stamp_unit_s + frame.clock_shift_s
            colour = messages.image(colour_s, optical, frame.colour, "rgb8")
            self._publish(own(COLOUR_TOPIC), time_s, colour)
        depth = stored_depth(frame, 1000).astype("<u2")
        self._publish(own(DEPTH_TOPIC), time_s, messages.image(time_s, optical, depth, "16UC1"))

    def _publish_pair(self, pair: StereoPair) -> None:
        time_s = pair.stamp
        for side, pixels, x_m in (("left", pair.left, 0.0), ("right", pair.right, pair.baseline_m)):
            info = _camera_info(time_s, OPTICAL_FRAME, pair.camera, x_m)
            self._publish(f"/{side}/camera_info", time_s, info)
            encoding = "rgb8" if pixels.ndim == 3 else "mono8"
            image = messages.image(time_s, OPTICAL_FRAME, pixels, encoding)
            self._publish(f"/{side}/image_rect", time_s, image)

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
