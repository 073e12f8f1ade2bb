"""The `explorer` node: sends the robot to one frontier of `map` after another."""

import math
import time
from collections.abc import Callable

from geometry_msgs.msg import PoseStamped
from std_msgs.msg import Bool, Header

from elasticfusion_ros.core.grid import OccupancyGrid
from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.exploration.explorer import STALE_S, Explorer
from elasticfusion_ros.exploration.planning import Body, Pose2
from elasticfusion_ros.io.decoding.fields import Message, stamp_s
from elasticfusion_ros.io.decoding.tf_tree import to_matrix
from elasticfusion_ros.ros.conversions import grid as grid_messages
from elasticfusion_ros.ros.conversions.poses import pose_message
from elasticfusion_ros.ros.goal_output import GoalOutput, Progress
from elasticfusion_ros.ros.nodes.managed import ManagedNode
from elasticfusion_ros.wording import FrontEnd

_PERIOD_S = 0.5
_MAX_TICK_S = 2.0  # time without a pose is not held against a goal
_REPEAT_S, _STILL = 3.0, 0.05  # a goal is sent again to a robot that has not moved
_PATIENCE_S = 10.0  # before the warning about a missing input


class ExplorerNode(ManagedNode):
    """Sends goals. Its clock is the poses' stamps, so it works with or without /clock."""

    niceness = 4

    def __init__(self) -> None:
        super().__init__("explorer")
        self._has_ended = False

    def configure(self) -> None:
        body = Body(
            self.parameter("robot_radius", Body.radius_m, "Metres, as Nav2's."),
            self.parameter(
                "blind_radius", Body.blind_m, "Metres from the robot to where it sees the floor."
            ),
        )
        patience_s = self.parameter(
            "progress_timeout", 15.0, "Seconds without progress after which a goal is dropped."
        )
        if not patience_s > 0:
            raise ConfigError(f"progress_timeout is {patience_s}: give a number above zero.")
        self._exits = self.parameter("exit_when_done", False, "End when nothing is left to see.")
        self._explorer = Explorer(body, patience_s)
        self._grid: Message = None
        self._pose: Message = None
        self._rivals: Message = None  # in a fleet, they come with each grid
        self._stamp_s, self._clock_s = math.nan, 0.0
        self._sent: tuple[float, Pose2] | None = None  # when, and where the robot was

        self._goals = GoalOutput(self)
        self._markers = grid_messages.FRONTIERS.publisher(self)
        self._done = grid_messages.DONE.publisher(self)
        self._done.publish(Bool(data=False))
        grid_messages.GRID.subscribe(self, lambda message: setattr(self, "_grid", message))
        grid_messages.ROBOT_POSE.subscribe(self, lambda message: setattr(self, "_pose", message))
        self._claims = grid_messages.CLAIM.publisher(self)
        grid_messages.RIVALS.subscribe(self, self._on_rivals)
        self.every(_PERIOD_S, self._on_tick)

    def serve(self, should_stop: Callable[[], bool]) -> None:
        """Run until stopped, or until exploration is done if `exit_when_done` is set."""
        super().serve(lambda: should_stop() or self._has_ended)

    def deactivate(self) -> None:
        self._goals.cancel()
        self._sent = None

    def close(self) -> None:
        self._goals.close()

    def _on_rivals(self, rivals: Message) -> None:
        if self._rivals and self._rivals.map != rivals.map:
            self._explorer.change_frame()
            self._goals.cancel()
            self._grid = self._pose = None
            self.working_since_s = time.monotonic()
        self._rivals = rivals

    def _on_tick(self) -> None:
        if lack := self._lack():
            if time.monotonic() - self.working_since_s > _PATIENCE_S:
                self.warn_throttled(f"Exploring waits: {lack}.")
            return
        elapsed_s, self._stamp_s = stamp_s(self._pose) - self._stamp_s, stamp_s(self._pose)
        if elapsed_s == 0:
            return
        self._clock_s += min(elapsed_s, _MAX_TICK_S) if elapsed_s > 0 else 0
        try:
            pose = self._pose.pose.pose
            robot = Pose2.of(to_matrix(pose.position, pose.orientation))
            self._explore(grid_messages.to_grid(self._grid), robot)
        except InputError as error:
            self.warn_throttled(FrontEnd.ROS.word(error), error=True)

    def _lack(self) -> str | None:
        if self._grid is None or self._pose is None:
            return "there is no `map` or no `pose`; start mapping and the camera"
        if not self._goals.is_heard:
            return "nothing offers `navigate_to_pose` or listens on `goal_pose`; start Nav2"
        return None

    def _explore(self, grid: OccupancyGrid, robot: Pose2) -> None:
        explorer, was_done = self._explorer, self._explorer.done
        if (progress := self._goals.progress()) in (Progress.REACHED, Progress.FAILED):
            explorer.conclude(progress is Progress.REACHED, self._clock_s)
        rivals, is_stale = [], False
        if self._rivals:
            rivals = grid_messages.to_claims(self._rivals)
            is_stale = stamp_s(self._pose) - stamp_s(self._grid) > STALE_S
        is_new = explorer.update(grid, robot, self._clock_s, rivals, is_stale) is not None
        if self._rivals:
            own = filter(None, [explorer.claim(robot)])
            self._claims.publish(grid_messages.claims_message(self._rivals.map, own))
        header = Header(stamp=self._pose.header.stamp, frame_id=self._grid.header.frame_id)
        goal = explorer.goal.matrix if explorer.goal else None
        if goal is None:
            self._goals.cancel()
        elif is_new or (progress is Progress.UNANSWERED and self._was_ignored(robot)):
            self._goals.send(PoseStamped(header=header, pose=pose_message(goal)))
            self._sent = self._clock_s, robot
        ranked_m = [frontier.positions_m for frontier in explorer.frontiers]
        self._markers.publish(
            grid_messages.frontiers_message(header, ranked_m, grid.resolution_m, goal)
        )
        if explorer.done != was_done:
            self._done.publish(Bool(data=explorer.done))
        self._has_ended = self._exits and explorer.done

    def _was_ignored(self, robot: Pose2) -> bool:
        """Whether the robot ignored the goal, as Nav2 does until it is active."""
        if self._sent is None:
            return True
        sent_s, then = self._sent
        return self._clock_s - sent_s > _REPEAT_S and math.dist(robot, then) < _STILL
