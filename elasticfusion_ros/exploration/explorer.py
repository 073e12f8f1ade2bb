"""Chooses where the robot goes next, until nothing that it can reach is unknown."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.grid import FREE, OccupancyGrid
from elasticfusion_ros.exploration.claims import Claim, unclaimed
from elasticfusion_ros.exploration.frontiers import Frontier, frontier_cells, rank_frontiers
from elasticfusion_ros.exploration.planning import Body, Paths, Pose2

_log = logging.getLogger(__name__)
_ARRIVED_M, _ARRIVED_RAD = 0.3, 0.35  # a little more than Nav2's usual tolerances
_LOOKING_S = 2.5  # at the goal, for the grid to catch up
STALE_S = 2.5  # a grid that is older cannot show what a robot saw at its goal
_PROGRESS_M, _PROGRESS_RAD = 0.15, 0.5
_SLOWEST_M_PER_S = 0.05  # a robot that moves, but never arrives, fails too
_LEFT_OF_A_FRONTIER = 0.3  # with less of it left, a frontier counts as seen
_SAME_FRONTIER_M = 0.2
_SURE_AFTER_S = 2.0
_FIRST_TURNS = (math.tau / 3, 2 * math.tau / 3, 0.0)


@dataclass(eq=False)
class _Errand:
    goal: Pose2
    frontier: Frontier | None  # None for a first look round
    deadline_s: float
    last_pose: Pose2  # where the robot last made progress,
    last_s: float  # and when
    arrived_s: float = math.inf


class Explorer:
    """Looks round once, and then sends the robot to see one frontier after another.

    Attributes:
        frontiers: As last ranked, best first.
        done: Whether none is left. If a later grid has one, exploring goes on.
        goals, failures: How many goals were set, and how many the robot failed to reach.
    """

    def __init__(self, body: Body, patience_s: float = 15.0) -> None:
        self.frontiers: list[Frontier] = []
        self.done = False
        self.goals = self.failures = 0
        self._body, self._patience_s = body, patience_s
        self._turns: list[float] = []
        self._has_turned = self._is_stale = False
        self.change_frame()

    def change_frame(self) -> None:
        """The grid has another frame from now on, as after a merge: forget all places."""
        self._start: Array | None = None
        self._has_turned &= not self._turns
        self._errand: _Errand | None = None
        self._dropped_m, self._missed_m, self._awaited_m = np.zeros((3, 0, 2))
        self._spent: list[Pose2] = []
        self._idle_since_s = math.inf

    @property
    def goal(self) -> Pose2 | None:
        """Where the robot should be going."""
        return self._errand.goal if self._errand else None

    def claim(self, robot: Pose2) -> Claim | None:
        """What the other explorers of a fleet should leave to this one."""
        frontier = self._errand and self._errand.frontier
        return Claim((robot.x, robot.y), frontier.middle_m) if frontier else None

    def update(
        self,
        grid: OccupancyGrid,
        robot: Pose2,
        time_s: float,
        rivals: Sequence[Claim] = (),
        is_stale: bool = False,
    ) -> Pose2 | None:
        """Call this about once a second. It gives a goal when there is a new one.

        A grid `is_stale` if it lacks what the robot has lately seen, as in an outage.
        """
        self._start = robot.position if self._start is None else self._start
        if not self._has_turned:
            self._has_turned, self._turns = True, [robot.yaw + turn for turn in _FIRST_TURNS]
        self._is_stale, self._awaited_m = is_stale, self._awaited_m[: None if is_stale else 0]
        paths, own = Paths(grid, self._body, robot.position, self._start), self.claim(robot)
        is_beaten = own and any(each.beats(own) for each in rivals)
        if self._errand and (is_beaten or self._is_over(self._errand, paths, robot, time_s)):
            self._errand = None
        left_out_m = np.vstack([self._dropped_m, self._awaited_m])
        found = rank_frontiers(paths, self._body, robot, left_out_m, self._spent)
        self.frontiers = unclaimed(found, rivals)
        if self._errand:
            return None
        if self._turns:
            return self._send(robot._replace(yaw=self._turns.pop(0)), None, robot, time_s)
        if self.frontiers:
            return self._send(self.frontiers[0].viewpoint, self.frontiers[0], robot, time_s)
        if rivals or is_stale:  # more may come to light
            self._idle_since_s = math.inf
            return None
        self._idle_since_s = min(self._idle_since_s, time_s)
        if not self.done and time_s - self._idle_since_s >= _SURE_AFTER_S:
            self.done = True
            self._sum_up(grid)
        return None

    def conclude(self, reached: bool, time_s: float) -> None:
        """Take the word of whatever drives the robot for how the goal ended."""
        if errand := self._errand:
            if reached:
                errand.arrived_s = min(errand.arrived_s, time_s)
            else:
                errand.deadline_s = -math.inf

    def _send(self, goal: Pose2, frontier: Frontier | None, robot: Pose2, time_s: float) -> Pose2:
        allowed_s = 2 * self._patience_s + (frontier.cost_m / _SLOWEST_M_PER_S if frontier else 0)
        self._errand = _Errand(goal, frontier, time_s + allowed_s, robot, time_s)
        self.done, self.goals, self._idle_since_s = False, self.goals + 1, math.inf
        return goal

    def _is_over(self, errand: _Errand, paths: Paths, robot: Pose2, time_s: float) -> bool:
        frontier = errand.frontier
        if frontier and _share_left(paths.grid, frontier) < _LEFT_OF_A_FRONTIER:
            return True
        if _is_near(robot, errand.goal, _ARRIVED_M, _ARRIVED_RAD):
            errand.arrived_s = min(errand.arrived_s, time_s)
        if errand.arrived_s <= time_s:
            if frontier and time_s - errand.arrived_s < _LOOKING_S:
                return False
            self._miss(errand)
            return True
        if frontier and paths.to(errand.goal.position, _ARRIVED_M / 3) is None:
            self._miss(errand)
            return True
        if not _is_near(robot, errand.last_pose, _PROGRESS_M, _PROGRESS_RAD):
            errand.last_pose, errand.last_s = robot, time_s
        if time_s - errand.last_s < self._patience_s and time_s < errand.deadline_s:
            return False
        _log.warning(
            "The robot did not reach the goal at (%.2f, %.2f), so it is dropped.", *errand.goal[:2]
        )
        self.failures += 1
        self._drop(frontier)
        return True

    def _miss(self, errand: _Errand) -> None:
        """Give up a viewpoint that showed nothing or is out of reach; one more may be tried."""
        if errand.frontier and self._is_stale:  # what it showed is yet to be known
            self._awaited_m = np.vstack([self._awaited_m, errand.frontier.positions_m])
        elif errand.frontier:
            middle = errand.frontier.middle_m
            if (np.linalg.norm(self._missed_m - middle, axis=1) < _SAME_FRONTIER_M).any():
                self._drop(errand.frontier)
            self._missed_m = np.vstack([self._missed_m, middle])
            self._spent.append(errand.goal)

    def _drop(self, frontier: Frontier | None) -> None:
        if frontier:
            self._dropped_m = np.vstack([self._dropped_m, frontier.positions_m])

    def _sum_up(self, grid: OccupancyGrid) -> None:
        free_m2 = np.count_nonzero(grid.cells == FREE) * grid.resolution_m**2
        _log.info(
            "Exploration is done: %.1f square metres are free, after %d goals, of which %d failed.",
            *(free_m2, self.goals, self.failures),
        )
        if not free_m2 or self.failures > self.goals / 2:
            _log.warning(
                "Little was explored. Check that the camera sees the floor, and that something "
                "drives the robot to its goals."
            )


def _is_near(pose: Pose2, other: Pose2, within_m: float, within_rad: float) -> bool:
    return math.dist(pose[:2], other[:2]) < within_m and abs(pose.turn_to(other.yaw)) < within_rad


def _share_left(grid: OccupancyGrid, frontier: Frontier) -> float:
    border = OccupancyGrid(frontier_cells(grid).astype(np.int8), grid.resolution_m, grid.origin_m)
    return float(np.mean(border.values_at(frontier.positions_m) > 0))
