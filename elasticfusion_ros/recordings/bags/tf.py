"""Transforms between the frames of a bag's TF topics."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from elasticfusion_ros.geometry.transforms import Transform, inverse
from elasticfusion_ros.messages import frame_id
from elasticfusion_ros.messages.fields import Message
from elasticfusion_ros.recordings.bags.bag import TF_TYPES, Bag
from elasticfusion_ros.recordings.poses import to_poses

_SEARCHED_MESSAGES = 2000  # ROS 1 drivers repeat their fixed transforms on /tf


def pose_of(position: Message, rotation: Message) -> Transform:
    """From a Point or Vector3 and a Quaternion."""
    row = [position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w]
    return np.asarray(to_poses(np.array([row]))[0])


def fixed_transform(bag: Bag, target: str, source: str) -> Transform | None:
    """`target_from_source` for two frames of one rigid body, if TF joins them."""
    parents: dict[str, tuple[str, Transform]] = {}
    for link in _links(bag):
        child, rotation = link.child_frame_id.lstrip("/"), link.transform.rotation
        if child in parents or not any((rotation.x, rotation.y, rotation.z, rotation.w)):
            continue
        parents[child] = frame_id(link), pose_of(link.transform.translation, rotation)
        above_target, above_source = _ancestors(parents, target), _ancestors(parents, source)
        for name, ancestor_from_source in above_source.items():
            if name in above_target:
                return inverse(above_target[name]) @ ancestor_from_source
    return None


def _links(bag: Bag) -> Iterator[Message]:
    for topic in sorted(bag.of_type(*TF_TYPES), key=lambda topic: "static" not in topic.name):
        for message in islice(topic, _SEARCHED_MESSAGES):
            yield from message.transforms


def _ancestors(parents: dict[str, tuple[str, Transform]], frame: str) -> dict[str, Transform]:
    """The frame's pose in itself and in each frame above it."""
    poses = {frame: np.eye(4)}
    while frame in parents and parents[frame][0] not in poses:
        parent, parent_from_frame = parents[frame]
        poses[parent], frame = parent_from_frame @ poses[frame], parent
    return poses
