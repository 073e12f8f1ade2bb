"""Steers the simulated robot to a goal. It knows the grid and the estimated pose, not the truth."""

import math

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.grid import OccupancyGrid
from elasticfusion_ros.exploration.planning import Body, Paths, Pose2

_SPEED_M_PER_S, _TURN_RAD_PER_S = 0.4, 0.9
_LOOKAHEAD_M = 0.3
_DRIVES_WITHIN_RAD = 0.6  # of the way ahead; otherwise it turns on the spot
_STEERING_PER_S = 3.0
_ARRIVED_M, _ARRIVED_RAD = 0.08, 0.03
_GOAL_TOLERANCE_M = 0.15


class Driver:
    """Follows the cheapest path, and plans again for each new grid."""

    def __init__(self, body: Body) -> None:
        self._body = body
        self._grid: OccupancyGrid | None = None
        self._goal: Pose2 | None = None
        self._start: Array | None = None
        self._path: Array | None = None
        self._planned = self._arrived = False

    def use(self, grid: OccupancyGrid) -> None:
        """Drive on this grid from now on."""
        self._grid, self._planned = grid, False

    def go_to(self, goal: Pose2) -> None:
        """It stands still for a goal that it cannot reach."""
        self._goal, self._planned, self._arrived = goal, False, False

    def change_frame(self) -> None:
        """Poses and grids are in another frame from now on, so it stops."""
        self._goal = self._start = None

    @property
    def is_blocked(self) -> bool:
        """Whether the grid shows no way to the goal."""
        return self._planned and self._path is None

    def command(self, robot: Pose2 | None) -> tuple[float, float]:
        """The speed and the rate of turn. A robot that is lost looks round for a known place."""
        if self._goal is None or self._grid is None:
            return 0.0, 0.0
        if robot is None:
            return 0.0, _TURN_RAD_PER_S / 2
        self._start = robot.position if self._start is None else self._start
        if not self._planned and not self._arrived:
            paths = Paths(self._grid, self._body, robot.position, self._start)
            self._path, self._planned = paths.to(self._goal.position, _GOAL_TOLERANCE_M), True
        if self._path is None:
            return 0.0, 0.0
        gaps_m = np.linalg.norm(self._path - robot.position, axis=1)
        self._arrived |= bool(gaps_m[-1] < _ARRIVED_M)
        if self._arrived:
            turn = robot.turn_to(self._goal.yaw)
            return 0.0, _steering(turn) if abs(turn) > _ARRIVED_RAD else 0.0
        nearest = int(gaps_m.argmin())
        ahead = np.append(gaps_m[nearest:-1] >= _LOOKAHEAD_M, True).argmax()
        x, y = self._path[nearest + ahead] - robot.position
        turn = robot.turn_to(math.atan2(y, x))
        eagerness = max(1 - (turn / _DRIVES_WITHIN_RAD) ** 2, 0)
        return eagerness * min(_SPEED_M_PER_S, 2 * gaps_m[-1]), _steering(turn)


def _steering(turn_rad: float) -> float:
    return min(max(_STEERING_PER_S * turn_rad, -_TURN_RAD_PER_S), _TURN_RAD_PER_S)
