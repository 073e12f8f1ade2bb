"""A bag's TF and IMU as the readings that go with its frames."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import repeat

from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import Message, stamp_s
from elasticfusion_ros.io.decoding.robot_feed import RobotFeed
from elasticfusion_ros.io.decoding.tf_tree import TfTree
from elasticfusion_ros.io.sources.bags.bag import TF_TYPES, Bag, Topic

_log = logging.getLogger(__name__)
_IMU = "sensor_msgs/msg/Imu"
_AHEAD_S = 0.5  # read this far beyond a frame, so that it lies between two messages of each link


def find_imu(bag: Bag) -> Topic | None:
    """The bag's IMU topic, if any; of several, one with the usual name."""
    usual = "imu", "imu/data"
    return min(bag.of_type(_IMU), key=lambda topic: not topic.name.endswith(usual), default=None)


def read_robot(bag: Bag, camera: str, stamps_s: Iterable[float]) -> Iterator[RobotReadings | None]:
    """The readings at each stamp. A damaged message loses readings, but no frame."""
    try:
        yield from _readings(bag, camera, stamps_s)
    except InputError as error:
        _log.warning("The bag's TF and IMU are set aside from here on. %s", error)
        yield from repeat(None)


def _readings(bag: Bag, camera: str, stamps_s: Iterable[float]) -> Iterator[RobotReadings | None]:
    tree = TfTree()
    feed = RobotFeed(tree)
    moving = []
    for topic in bag.of_type(*TF_TYPES):
        if "static" in topic.name:
            for link in _links(topic):
                with suppress(InputError):  # a link that is no pose joins nothing
                    tree.add(link, static=True)
        else:
            moving.append(_Cursor(_links(topic)))
    samples = _Cursor(iter(find_imu(bag) or ()))
    for time_s in stamps_s:
        for links in moving:
            for link in links.until(time_s + _AHEAD_S):
                tree.add(link, static=False)
        for sample in samples.until(time_s + _AHEAD_S):
            feed.add_imu(sample)
        yield feed.readings(camera, time_s)


def _links(topic: Topic) -> Iterator[Message]:
    return (link for message in topic for link in message.transforms)


class _Cursor:
    """Stamped messages, each handed out once."""

    def __init__(self, messages: Iterator[Message]) -> None:
        self._messages, self._next = messages, next(messages, None)

    def until(self, time_s: float) -> Iterator[Message]:
        while self._next is not None and stamp_s(self._next) <= time_s:
            yield self._next
            self._next = next(self._messages, None)
