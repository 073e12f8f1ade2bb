"""A bag's camera as a recording."""

import logging
from collections.abc import Iterator
from dataclasses import astuple
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding import FrameDecoder, frame_id, is_rectified
from elasticfusion_ros.io.decoding.fields import Message, calibration_field
from elasticfusion_ros.io.decoding.images import colour_array, depth_array
from elasticfusion_ros.io.decoding.lens import Lens
from elasticfusion_ros.io.decoding.tf_tree import to_matrix
from elasticfusion_ros.io.sources import stamps
from elasticfusion_ros.io.sources.bags.bag import Bag, Topic, open_bag
from elasticfusion_ros.io.sources.bags.robot import read_robot
from elasticfusion_ros.io.sources.bags.tf import fixed_transform
from elasticfusion_ros.io.sources.bags.topics import find_camera, first_message
from elasticfusion_ros.io.sources.calibration import GIVE_INTRINSICS, Intrinsics
from elasticfusion_ros.io.sources.files import child
from elasticfusion_ros.io.sources.images import Images
from elasticfusion_ros.io.sources.poses import read_trajectory
from elasticfusion_ros.io.sources.source import Choices, Shot, Source
from elasticfusion_ros.wording import Option

GROUND_TRUTH_TOPIC, POSE = "/ground_truth", "geometry_msgs/msg/PoseStamped"

_log = logging.getLogger(__name__)
_ONE_CLOCK = f"record both on one clock, or track by depth alone with {Option.NO_COLOUR}"


def read_bag(path: Path, choices: Choices) -> Source:
    """The frames of the bag's camera, undistorted and registered."""
    bag = open_bag(path)
    camera = _BagCamera(bag, choices)
    depth_s = _stamps_s(camera.depth)
    colour_s = np.empty(0) if camera.colour is None else _stamps_s(camera.colour)
    # Sorted, and of several images with one stamp only the first.
    depth_s, depth_indices = np.unique(depth_s, return_index=True)
    colour_s, colour_indices = np.unique(colour_s, return_index=True)
    partners = stamps.pair_images(depth_s, colour_s, _ONE_CLOCK)
    shots = [
        Shot(
            stamp,
            None if partner < 0 else float(colour_s[partner]),
            partial(camera.images, index, None if partner < 0 else int(colour_indices[partner])),
        )
        for stamp, index, partner in zip(
            depth_s.tolist(), depth_indices.tolist(), partners, strict=True
        )
    ]
    return Source(
        layout=bag.kind,
        shots=shots,
        depth_scale=1000.0,
        depth_scale_origin="ROS's convention",
        read_intrinsics=camera.intrinsics,
        applies_calibration=True,
        read_ground_truth=partial(read_ground_truth, bag),
        read_robot=camera.read_robot,
        details=camera.describe(),
    )


def read_ground_truth(bag: Bag) -> Trajectory | None:
    """From groundtruth.txt in the bag's folder, or from the topic that `write_bag` gives it."""
    if bag.path.is_dir() and (file := child(bag.path, "groundtruth.txt")):
        return read_trajectory(file)
    topic = bag.topics.get(GROUND_TRUTH_TOPIC)
    if topic is None or topic.type != POSE:
        return None
    poses = np.array([to_matrix(each.pose.position, each.pose.orientation) for each in topic])
    stamps_s, first = np.unique(topic.stamps_s, return_index=True)
    return Trajectory(stamps_s, poses[first])


def _stamps_s(topic: Topic) -> Array:
    stamps_s = topic.stamps_s
    if len(topic) > 1 and np.ptp(stamps_s) == 0:
        _log.warning("The images on %s are not stamped: the recorder's times serve.", topic.name)
        return topic.received_ns / 1e9
    return stamps_s


class _BagCamera:
    """The topics of one camera, and all that turns their messages into frames."""

    def __init__(self, bag: Bag, choices: Choices) -> None:
        self._bag, self._given = bag, choices.intrinsics
        self._topics = topics = find_camera(bag, choices.rgb_topic, choices.depth_topic)
        self.depth = bag.topics[topics.depth]
        self.colour = bag.topics[topics.rgb] if topics.rgb else None
        self._decoder = FrameDecoder(
            depth_scale=choices.depth_scale,
            rectified=is_rectified(topics.rgb or topics.depth),
            depth_rectified=is_rectified(topics.depth),
        )
        self._depth_info = self._calibrated_info(topics.depth_info)
        self._colour_from_depth = self._find_colour_from_depth()
        self._latest: Frame | None = None

    def describe(self) -> dict[str, str]:
        """The topics in use."""
        depth = self._topics.depth + (", registered by TF" if self._depth_info else "")
        return {"depth": depth, "colour": self._topics.rgb or "none"}

    def images(self, depth_index: int, colour_index: int | None) -> Images:
        """One frame's images."""
        colour = None
        if self.colour is not None and colour_index is not None:
            colour = self.colour.message(colour_index)
        self._latest = frame = self._decoder.decode(
            self.depth.message(depth_index),
            colour,
            self._calibration,
            depth_info=self._depth_info,
            colour_from_depth=self._colour_from_depth,
        )
        return frame.depth, frame.colour

    def read_robot(self, stamps_s: list[float]) -> Iterator[RobotReadings | None]:
        """What TF and the IMU say at each stamp."""
        camera = frame_id(first_message(self.colour or self.depth))
        return read_robot(self._bag, camera, stamps_s)

    def intrinsics(self) -> Intrinsics:
        """The intrinsics of the frames that `images` has returned."""
        assert self._latest is not None
        width, height, *values = astuple(self._latest.camera)
        origin = self._given.origin if self._given else str(self._topics.camera_info)
        return Intrinsics(tuple(values), origin, (width, height))

    @cached_property
    def _calibration(self) -> Message | Lens:
        if self._given is None:
            if info := self._calibrated_info(self._topics.camera_info):
                return info
            raise InputError(
                f"The bag has no camera_info for {(self.colour or self.depth).name}: record it, "
                f"or for the intrinsics {GIVE_INTRINSICS}."
            )
        sizes = [] if self._depth_info else [depth_array(first_message(self.depth)).shape]
        sizes += [colour_array(first_message(self.colour)).shape] if self.colour else []
        return self._given.lens([(shape[1], shape[0]) for shape in sizes])

    def _calibrated_info(self, name: str | None) -> Message | None:
        """The first calibrated CameraInfo: some drivers send zeros at the start."""
        if name is None:
            return None
        topic = self._bag.topics[name]
        first = first_message(topic)
        return first if calibration_field(first, "k").any() else topic.message(len(topic) - 1)

    def _find_colour_from_depth(self) -> Transform:
        if self._topics.registered or self.colour is None:
            return np.eye(4)
        frames = [frame_id(first_message(topic)) for topic in (self.colour, self.depth)]
        move = fixed_transform(self._bag, *frames)
        if move is not None and (self._depth_info or np.allclose(move, np.eye(4), atol=1e-3)):
            return move
        lacks = "a TF between them" if move is None else f"the camera_info of {self.depth.name}"
        raise InputError(
            f"Depth in '{frames[1]}' is not registered to colour in '{frames[0]}', and the bag "
            f"lacks {lacks}: record /tf_static and both camera_info topics, or registered depth, "
            f"or track by depth alone with {Option.NO_COLOUR}."
        )
