"""A bag's TF and IMU as the readings that go with its frames."""

import logging
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import repeat

from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import Message, stamp_s
from elasticfusion_ros.io.decoding.robot_feed import RobotFeed
from elasticfusion_ros.io.decoding.tf_tree import TfTree
from elasticfusion_ros.io.sources.bags.bag import TF_TYPES, Bag, Topic
from elasticfusion_ros.io.sources.bags.messages import IMU, header

_log = logging.getLogger(__name__)
_AHEAD_S = 0.5  # read this far beyond a frame, so that it lies between two messages of each link


def find_imu(bag: Bag) -> Topic | None:
    """The bag's IMU topic, if any; of several, one with the usual name."""
    usual = "imu", "imu/data"
    return min(bag.of_type(IMU), key=lambda topic: not topic.name.endswith(usual), default=None)


def read_robot(
    bag: Bag, camera: str, shifts_s: Collection[float], times_s: Iterable[float]
) -> Iterator[RobotReadings | None]:
    """The readings at each steady time. A damaged message loses readings, but no frame.

    `shifts_s` undo the steps of the camera's clock, which the other sensors may have taken too.
    """
    try:
        yield from _readings(bag, camera, shifts_s, times_s)
    except InputError as error:
        _log.warning("The bag's TF and IMU are set aside from here on. %s", error)
        yield from repeat(None)


def _readings(
    bag: Bag, camera: str, shifts_s: Collection[float], times_s: Iterable[float]
) -> Iterator[RobotReadings | None]:
    tree = TfTree()
    feed = RobotFeed(tree)
    moving = []
    for topic in bag.of_type(*TF_TYPES):
        if "static" in topic.name:
            for link in _links(topic):
                with suppress(InputError):  # a link that is no pose joins nothing
                    tree.add(link, static=True)
        else:
            moving.append(_Cursor(_steady(_links(topic), shifts_s)))
    samples = _Cursor(_steady(find_imu(bag) or (), shifts_s))
    for time_s in times_s:
        for links in moving:
            for link in links.until(time_s + _AHEAD_S):
                tree.add(link, static=False)
        for sample in samples.until(time_s + _AHEAD_S):
            feed.add_imu(sample)
        yield feed.readings(camera, time_s)


def _links(topic: Topic) -> Iterator[Message]:
    return (link for message in topic for link in message.transforms)


def _steady(messages: Iterable[Message], shifts_s: Collection[float]) -> Iterator[Message]:
    """Each message restamped by the shift that lets it follow the last of its frame."""
    latest_s: dict[str, float] = {}
    for message in messages:
        if len(shifts_s) > 1:
            frame, own_s = getattr(message, "child_frame_id", ""), stamp_s(message)
            last_s = latest_s.get(frame, own_s)
            times_s = (own_s + shift_s for shift_s in shifts_s)
            latest_s[frame] = time_s = min(times_s, key=lambda each: abs(each - last_s))
            message.header = header(time_s, message.header.frame_id)
        yield message


class _Cursor:
    """Stamped messages, each handed out once."""

    def __init__(self, messages: Iterator[Message]) -> None:
        self._messages, self._next = messages, next(messages, None)

    def until(self, time_s: float) -> Iterator[Message]:
        while self._next is not None and stamp_s(self._next) <= time_s:
            yield self._next
            self._next = next(self._messages, None)
