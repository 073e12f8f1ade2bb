"""The explorer's goals: to Nav2's action where that is offered, and else on `goal_pose`."""

from enum import Enum
from typing import Any

from action_msgs.msg import GoalStatus
from geometry_msgs.msg import PoseStamped
from rclpy.action import ActionClient

from elasticfusion_ros.ros.conversions.grid import GOAL
from elasticfusion_ros.ros.nodes.base import SuiteNode

try:
    from nav2_msgs.action import NavigateToPose
except ImportError:
    NavigateToPose = None


class Progress(Enum):
    """What is known of the latest goal."""

    UNANSWERED = "unanswered"  # as it stays on the topic, and while Nav2 is inactive
    ACCEPTED = "accepted"
    REACHED = "reached"
    FAILED = "failed"


class GoalOutput:
    """Never both ways at once: Nav2 listens on the topic too, and would start the goal twice."""

    def __init__(self, node: SuiteNode) -> None:
        self._topic = GOAL.publisher(node)
        self._action = NavigateToPose and ActionClient(node, NavigateToPose, "navigate_to_pose")
        self._handle: Any = None  # futures, of the latest goal
        self._result: Any = None

    @property
    def is_heard(self) -> bool:
        """Whether anything would take a goal."""
        return self._is_offered() or bool(self._topic.get_subscription_count())

    def send(self, goal: PoseStamped) -> None:
        """It takes the place of the goal before."""
        self._handle = self._result = None
        if self._is_offered():
            self._handle = self._action.send_goal_async(NavigateToPose.Goal(pose=goal))
        else:
            self._topic.publish(goal)

    def progress(self) -> Progress:
        """A goal that someone cancels has failed."""
        if not (self._handle and self._handle.done() and self._handle.result().accepted):
            return Progress.UNANSWERED
        self._result = self._result or self._handle.result().get_result_async()
        if not self._result.done():
            return Progress.ACCEPTED if self._is_offered() else Progress.UNANSWERED
        succeeded = self._result.result().status == GoalStatus.STATUS_SUCCEEDED
        return Progress.REACHED if succeeded else Progress.FAILED

    def cancel(self) -> None:
        """Stop the robot, if the action drives it."""
        handle, self._handle, self._result = self._handle, None, None
        if handle and handle.done():
            _cancel(handle)
        elif handle:
            handle.add_done_callback(_cancel)

    def close(self) -> None:
        """Stop the robot, and leave the action."""
        self.cancel()
        if self._action:
            self._action.destroy()

    def _is_offered(self) -> bool:
        return bool(self._action and self._action.server_is_ready())


def _cancel(handle: Any) -> None:
    if handle.result().accepted:
        handle.result().cancel_goal_async()
