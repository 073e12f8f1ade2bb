"""Transforms between the frames of a bag's TF topics."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.decoding.tf_tree import TfTree
from elasticfusion_ros.io.sources.bags.bag import TF_TYPES, Bag

_SEARCHED_MESSAGES = 2000  # ROS 1 drivers repeat their fixed transforms on /tf


def fixed_transform(bag: Bag, target: str, source: str) -> Transform | None:
    """`target_from_source` for two frames of one rigid body, if TF joins them."""
    tree, known = TfTree(), set()
    for link in _links(bag):
        if link.child_frame_id in known:
            continue
        with suppress(InputError):  # some drivers send zeros until they are calibrated
            tree.add(link, static=True)
            known.add(link.child_frame_id)
        if (target_from_source := tree.lookup(target, source, 0)) is not None:
            return target_from_source
    return None


def _links(bag: Bag) -> Iterator[Message]:
    for topic in sorted(bag.of_type(*TF_TYPES), key=lambda topic: "static" not in topic.name):
        for message in islice(topic, _SEARCHED_MESSAGES):
            yield from message.transforms
