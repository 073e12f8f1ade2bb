"""A latched topic that is made only on demand."""

import time
from collections.abc import Callable

from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.topics import Topic

_MAX_SHARE_OF_TIME = 0.05  # for each display, however large the map grows


class Display:
    """It is refreshed while it is out of date and someone listens.

    `build` gives None if it has nothing new, or has done only a part of its work.
    """

    def __init__(
        self, node: SuiteNode, topic: Topic, period_s: float, build: Callable[[], Message]
    ) -> None:
        self.out_of_date = False
        self._publisher = topic.publisher(node)
        self._period_s, self._build, self._due_s = period_s, build, 0.0

    def refresh(self, at_once: bool = False) -> None:
        """Publish, if it is time to."""
        started_s, busy_s = time.monotonic(), time.thread_time()
        is_due = self.out_of_date and (at_once or started_s >= self._due_s)
        if is_due and self._publisher.get_subscription_count():
            if (message := self._build()) is None:
                return
            self.out_of_date = False
            self._send(message)
            rest_s = (time.thread_time() - busy_s) / _MAX_SHARE_OF_TIME
            self._due_s = started_s + max(self._period_s, rest_s)

    def _send(self, message: Message) -> None:
        self._publisher.publish(message)
