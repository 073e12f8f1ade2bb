"""A bag's camera as a recording."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import astuple
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding import FrameDecoder, frame_id, is_rectified
from elasticfusion_ros.io.decoding.fields import Message, calibration_field
from elasticfusion_ros.io.decoding.images import colour_array, depth_array, holds_depth
from elasticfusion_ros.io.decoding.infrared import SAMPLES, InfraredScale
from elasticfusion_ros.io.decoding.lens import Lens
from elasticfusion_ros.io.decoding.tf_tree import to_matrix
from elasticfusion_ros.io.sources.bags.bag import Bag, open_bag
from elasticfusion_ros.io.sources.bags.robot import read_robot
from elasticfusion_ros.io.sources.bags.tf import fixed_transform
from elasticfusion_ros.io.sources.bags.timing import pair_streams
from elasticfusion_ros.io.sources.bags.topics import find_camera, first_message
from elasticfusion_ros.io.sources.calibration import GIVE_INTRINSICS, Intrinsics
from elasticfusion_ros.io.sources.files import child
from elasticfusion_ros.io.sources.images import Images
from elasticfusion_ros.io.sources.poses import read_trajectory
from elasticfusion_ros.io.sources.source import Choices, Source
from elasticfusion_ros.io.sources.stamps import spread
from elasticfusion_ros.wording import Option

GROUND_TRUTH_TOPIC, POSE = "/ground_truth", "geometry_msgs/msg/PoseStamped"


def read_bag(path: Path, choices: Choices) -> Source:
    """The frames of the bag's camera, undistorted and registered."""
    bag = open_bag(path)
    camera = _BagCamera(bag, choices)
    shots, findings = pair_streams(camera.depth, camera.colour, camera.images)
    stated_scale = bag.depth_scales.get(camera.depth.name)
    shifts_s = {shot.clock_shift_s for shot in shots}
    return Source(
        layout=bag.kind,
        shots=shots,
        depth_scale=stated_scale or 1000.0,
        depth_scale_origin="the bag" if stated_scale else "ROS's convention",
        states_depth_scale=stated_scale is not None,
        read_intrinsics=camera.intrinsics,
        applies_calibration=True,
        read_ground_truth=partial(read_ground_truth, bag),
        read_robot=lambda times_s: read_robot(bag, camera.frame, shifts_s, times_s),
        details=camera.describe(),
        findings=findings,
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


class _BagCamera:
    """The topics of one camera, and all that turns their messages into frames."""

    def __init__(self, bag: Bag, choices: Choices) -> None:
        self._bag, self._given = bag, choices.intrinsics
        self._topics = topics = find_camera(bag, choices.rgb_topic, choices.depth_topic)
        self.depth = bag.topics[topics.depth]
        self.colour = bag.topics[topics.rgb] if topics.rgb else None
        self._decoder = FrameDecoder(
            depth_scale=choices.depth_scale or bag.depth_scales.get(topics.depth),
            infrared=InfraredScale(self._deep_grey_samples()),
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

    @property
    def frame(self) -> str:
        """The TF frame of the frames."""
        return frame_id(first_message(self.colour or self.depth))

    def intrinsics(self) -> Intrinsics:
        """The intrinsics of the frames that `images` has returned."""
        assert self._latest is not None
        width, height, *values = astuple(self._latest.camera)
        origin = self._given.origin if self._given else str(self._topics.camera_info)
        return Intrinsics(tuple(values), origin, (width, height))

    def _deep_grey_samples(self) -> Iterator[NDArray[Any]]:
        if self.colour is not None and holds_depth(first_message(self.colour)):
            for index in spread(len(self.colour), SAMPLES):
                with suppress(InputError):
                    yield colour_array(self.colour.message(index))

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
