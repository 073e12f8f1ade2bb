"""A short way from a message or a timer to its callback.

rclpy's executor builds a wait set twice for each callback and runs it as a coroutine, which costs
the nodes a fifth of their time. Here it serves only the services.
"""

from typing import Any

from rclpy.executors import Executor
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node

from elasticfusion_ros.ros.topics import take_one


class Dispatcher:
    """For a node with no clients or actions, whose topics and timers have plain callbacks."""

    def __init__(self, node: Node, executor: Executor) -> None:
        self._node, self._executor = node, executor
        self._wait_set: Any = None
        self._sizes: tuple[int, ...] = ()

    def spin_once(self) -> None:
        """Wait, and give a turn to each that is ready."""
        node = self._node
        services = list(node.services)
        if not all(map(_may_run, services)):  # one is under way, and only the executor resumes it
            self._executor.spin_once()
            return
        subscriptions = list(filter(_may_run, node.subscriptions))
        timers = list(filter(_may_run, node.timers))
        ready = self._wait(subscriptions, timers, services).get_ready_entities
        have_messages, are_due, is_called = ready("subscription"), ready("timer"), ready("service")
        for each in subscriptions:
            if each.handle.pointer in have_messages and (message := take_one(each)) is not None:
                each.callback(message)
        for each in timers:
            if each.handle.pointer in are_due:
                each.handle.call_timer()
                each.callback()
        if is_called:
            self._executor.spin_once()

    def _wait(self, subscriptions: list[Any], timers: list[Any], services: list[Any]) -> Any:
        # Guard conditions, clients and events are the zeros.
        if (sizes := (len(subscriptions), 0, len(timers), 0, len(services), 0)) != self._sizes:
            self._wait_set = rclpy_implementation.WaitSet(*sizes, self._node.context.handle)
            self._sizes = sizes
        wait_set = self._wait_set
        wait_set.clear_entities()
        for each in subscriptions:
            wait_set.add_subscription(each.handle)
        for each in timers:
            wait_set.add_timer(each.handle)
        for each in services:
            wait_set.add_service(each.handle)
        wait_set.wait(-1)
        return wait_set


def _may_run(entity: Any) -> bool:
    return bool(entity.callback_group.can_execute(entity))
