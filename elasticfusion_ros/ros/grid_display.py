"""The grid on `map`, and its changes on `map_updates`, as RViz and Nav2 take them."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.ros.conversions.codecs import as_sequence
from elasticfusion_ros.ros.display import Display
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.topics import Topic

try:
    from map_msgs.msg import OccupancyGridUpdate
except ImportError:
    OccupancyGridUpdate = None

_REPEAT_S = 10.0  # a whole grid this often keeps the latched one fresh, and is a sign of life


class GridDisplay(Display):
    """A patch takes the place of the whole grid only while every listener takes patches.

    Each covers all that has changed since the whole grid, so it makes up for a lost one. Nav2 does
    lose those that come between a whole grid and its next cycle.
    """

    def __init__(
        self, node: SuiteNode, topic: Topic, period_s: float, build: Callable[[], Message]
    ) -> None:
        super().__init__(node, topic, period_s, build)
        patches = Topic(f"{topic.name}_updates", OccupancyGridUpdate, 1)
        self._node, self._patches = node, OccupancyGridUpdate and patches.publisher(node)
        self._known: tuple[object, ...] = ()  # the whole grid's geometry, and who got it
        self._whole_s = 0.0
        self._cells, self._changed = np.zeros((0, 0), np.int8), np.zeros((0, 0), np.uint8)

    def _send(self, message: Message) -> None:
        info, listeners = message.info, self._listeners(self._publisher)
        cells = np.frombuffer(message.data, np.int8).reshape(info.height, info.width)
        reached = {bytes(each.endpoint_gid) for each in listeners}
        known = info.origin, info.resolution, cells.shape, reached
        is_known = known == self._known and time.monotonic() - self._whole_s < _REPEAT_S
        if not (is_known and self._patch(message, cells, listeners)):
            self._publisher.publish(message)
            self._known, self._whole_s = known, time.monotonic()
            self._changed = np.zeros(cells.shape, np.uint8)
        self._cells = cells
        self.out_of_date = bool(self._changed.any())  # a whole one is to follow

    def _patch(self, message: Message, cells: NDArray[np.int8], listeners: list[Any]) -> bool:
        """Tells whether the listeners now have these cells."""
        if not (news := cells != self._cells).any():
            return True
        if not self._patches or _by_node(listeners) - _by_node(self._listeners(self._patches)):
            return False
        self._changed |= news
        x, y, width, height = cv2.boundingRect(self._changed)
        data = as_sequence(cells[y : y + height, x : x + width])
        box = {"x": x, "y": y, "width": width, "height": height}
        self._patches.publish(OccupancyGridUpdate(header=message.header, data=data, **box))
        return True

    def _listeners(self, publisher: Any) -> list[Any]:
        return list(self._node.get_subscriptions_info_by_topic(publisher.topic))


def _by_node(listeners: list[Any]) -> Counter[tuple[str, str]]:
    return Counter((each.node_namespace, each.node_name) for each in listeners)
