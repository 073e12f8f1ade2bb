"""A bag's camera, or several, as a recording."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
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
from elasticfusion_ros.io.decoding.stereo_messages import StereoDecoder
from elasticfusion_ros.io.decoding.tf_tree import to_matrix
from elasticfusion_ros.io.sources.bags.bag import Bag, Topic, open_bag
from elasticfusion_ros.io.sources.bags.cameras import choose_cameras
from elasticfusion_ros.io.sources.bags.robot import read_robot
from elasticfusion_ros.io.sources.bags.stages import Stream, read_in_stages
from elasticfusion_ros.io.sources.bags.tf import fixed_transform
from elasticfusion_ros.io.sources.bags.timing import pair_sides, pair_streams
from elasticfusion_ros.io.sources.bags.topics import (
    CameraTopics,
    PairTopics,
    find_camera,
    find_pair,
    first_message,
)
from elasticfusion_ros.io.sources.calibration import GIVE_INTRINSICS, Intrinsics
from elasticfusion_ros.io.sources.files import child
from elasticfusion_ros.io.sources.images import Images
from elasticfusion_ros.io.sources.poses import read_trajectory
from elasticfusion_ros.io.sources.source import Choices, Companion, Source
from elasticfusion_ros.io.sources.stamps import spread
from elasticfusion_ros.wording import Option

GROUND_TRUTH_TOPIC, POSE = "/ground_truth", "geometry_msgs/msg/PoseStamped"


def read_bag(path: Path, choices: Choices) -> Source:
    """The frames of the bag's camera, undistorted and registered, or matched."""
    bag = open_bag(path, in_part=choices.begins_early)
    return read_in_stages(bag, partial(_read_cameras, bag, choices), choices.frames_needed)


def _read_cameras(bag: Bag, choices: Choices) -> list[Stream]:
    if not choices.cameras:
        named = choices.rgb_topic, choices.depth_topic
        return [_stream(bag, find_pair(bag, *named) or find_camera(bag, *named), choices)]
    members = choose_cameras(bag, choices.cameras, with_colour=choices.rgb_topic is None)
    rig: list[Stream] = []
    for member in members:
        # Among several cameras, a depth scale is not meant for a stereo head's metres.
        is_matched = isinstance(member.topics, PairTopics) and len(members) > 1
        own = replace(
            choices,
            intrinsics=None if rig else choices.intrinsics,
            depth_scale=member.depth_scale or (None if is_matched else choices.depth_scale),
        )
        joined = partial(
            Companion, member.name, choices=own, lead_from_camera=member.lead_from_camera
        )
        rig.append(replace(_stream(bag, member.topics, own), on_rig=joined))
    return rig


def _stream(bag: Bag, topics: CameraTopics | PairTopics, choices: Choices) -> Stream:
    camera: _BagCamera | _BagStereo
    grey: Topic | None
    if isinstance(topics, PairTopics):
        camera, stated_scale = _BagStereo(bag, topics, choices), 1.0
        shots, findings = pair_sides(camera.left, camera.right, camera.images)
        first, second, grey = camera.left, camera.right, camera.left
    else:
        camera = _BagCamera(bag, topics, choices)
        shots, findings = pair_streams(camera.depth, camera.colour, camera.images)
        first, second, grey = camera.depth, camera.colour or camera.depth, camera.colour
        stated_scale = bag.depth_scales.get(camera.depth.name, 0.0)
    shown = topics.images[0] if isinstance(topics, PairTopics) else topics.depth
    shifts_s = {shot.clock_shift_s for shot in shots}
    source = Source(
        layout=bag.kind,
        shots=shots,
        depth_scale=stated_scale or 1000.0,
        depth_scale_origin="the bag" if stated_scale else "ROS's convention",
        states_depth_scale=bool(stated_scale),
        read_intrinsics=camera.intrinsics,
        applies_calibration=True,
        read_baseline_m=camera.baseline_m,
        read_ground_truth=partial(read_ground_truth, bag, shown.split("/")[1:2]),
        read_robot=lambda times_s: read_robot(bag, camera.frame, shifts_s, times_s),
        details=camera.describe(),
        findings=findings,
    )
    return Stream(source, first, second, needs_all=_is_deep_grey(grey))


def read_ground_truth(bag: Bag, namespace: Sequence[str] = ()) -> Trajectory | None:
    """From groundtruth.txt in the bag's folder, or from the topic that `write_bag` gives it.

    A camera other than the first has that topic in its own namespace.
    """
    if any(channel.topic.endswith(GROUND_TRUTH_TOPIC) for channel in bag.listed):
        bag.scan()
    topic = bag.topics.get(f"/{'/'.join(namespace)}{GROUND_TRUTH_TOPIC}")
    if topic is None and bag.path.is_dir() and (file := child(bag.path, "groundtruth.txt")):
        return read_trajectory(file)
    topic = bag.topics.get(GROUND_TRUTH_TOPIC) if topic is None else topic
    if topic is None or topic.type != POSE:
        return None
    poses = np.array([to_matrix(each.pose.position, each.pose.orientation) for each in topic])
    stamps_s, first = np.unique(topic.stamps_s, return_index=True)
    return Trajectory(stamps_s, poses[first])


class _Decoded:
    """What the frames that have been decoded tell of their camera."""

    _latest: Frame | None = None
    _origin: str

    def intrinsics(self) -> Intrinsics:
        assert self._latest is not None
        return Intrinsics.of(self._latest.camera, self._origin)

    def baseline_m(self) -> float | None:
        assert self._latest is not None
        return self._latest.baseline_m


class _BagCamera(_Decoded):
    """The topics of one camera, and all that turns their messages into frames."""

    def __init__(self, bag: Bag, topics: CameraTopics, choices: Choices) -> None:
        self._bag, self._topics, self._given = bag, topics, choices.intrinsics
        self.depth = bag.topics[topics.depth]
        self.colour = bag.topics[topics.rgb] if topics.rgb else None
        self._decoder = FrameDecoder(
            depth_scale=choices.depth_scale or bag.depth_scales.get(topics.depth),
            infrared=InfraredScale(_deep_grey_samples(self.colour)),
            rectified=is_rectified(topics.rgb or topics.depth),
            depth_rectified=is_rectified(topics.depth),
        )
        self._depth_info = _calibrated_info(bag, topics.depth_info)
        self._colour_from_depth = self._find_colour_from_depth()
        self._origin = self._given.origin if self._given else str(topics.camera_info)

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

    @cached_property
    def _calibration(self) -> Message | Lens:
        if self._given is None:
            if info := _calibrated_info(self._bag, self._topics.camera_info):
                return info
            raise InputError(
                f"The bag has no camera_info for {(self.colour or self.depth).name}: record it, "
                f"or for the intrinsics {GIVE_INTRINSICS}."
            )
        sizes = [] if self._depth_info else [depth_array(first_message(self.depth)).shape]
        sizes += [colour_array(first_message(self.colour)).shape] if self.colour else []
        return self._given.lens([(shape[1], shape[0]) for shape in sizes])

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


class _BagStereo(_Decoded):
    """The same for a stereo head."""

    def __init__(self, bag: Bag, topics: PairTopics, choices: Choices) -> None:
        self.left, self.right = (bag.topics[name] for name in topics.images)
        self._infos = [_calibrated_info(bag, name) for name in topics.infos]
        self._has_colour = (choices.rgb_topic or "").lower() != "none"
        given, first = choices.intrinsics, first_message(self.left)
        if given is None and None in self._infos:
            raise InputError(
                f"The bag has no camera_info for {topics.images[self._infos.index(None)]}: record "
                f"that of both cameras, or for intrinsics that they share {GIVE_INTRINSICS}."
            )
        self._decoder = StereoDecoder(
            lookup=partial(fixed_transform, bag),
            rectified=is_rectified(self.left.name),
            working_width_px=choices.working_width_px,
            infrared=InfraredScale(_deep_grey_samples(self.left)),
            lens=given.lens([colour_array(first).shape[1::-1]]) if given else None,
        )
        self._origin = given.origin if given else str(topics.infos[0])
        self.frame = frame_id(first)

    def describe(self) -> dict[str, str]:
        """The topics in use."""
        return {"left": self.left.name, "right": self.right.name}

    def images(self, left_index: int, right_index: int | None) -> Images:
        """One frame's images."""
        if right_index is None:
            raise InputError(f"Image {left_index + 1} on {self.left.name} has no right image.")
        images = self.left.message(left_index), self.right.message(right_index)
        self._latest = frame = self._decoder.decode(images, self._infos)
        return frame.depth, frame.colour if self._has_colour else None


def _is_deep_grey(colour: Topic | None) -> bool:
    return colour is not None and holds_depth(first_message(colour))


def _deep_grey_samples(colour: Topic | None) -> Iterator[NDArray[Any]]:
    if colour is not None and _is_deep_grey(colour):
        for index in spread(len(colour), SAMPLES):
            with suppress(InputError):
                yield colour_array(colour.message(index))


def _calibrated_info(bag: Bag, name: str | None) -> Message | None:
    """The first calibrated CameraInfo: some drivers send zeros at the start."""
    if name is None:
        return None
    topic = bag.topics[name]
    first = first_message(topic)
    return first if calibration_field(first, "k").any() else topic.message(len(topic) - 1)
