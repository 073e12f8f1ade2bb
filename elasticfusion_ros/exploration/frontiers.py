"""Where free space meets the unknown (Yamauchi, A frontier-based approach for autonomous
exploration), and from where a camera that looks ahead can see it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from elasticfusion_ros.exploration.planning import Body, Paths, Pose2

_MIN_LENGTH_M, _MAX_LENGTH_M = 0.25, 1.2  # a longer frontier does not fit into one view, and is cut
_VIEWING_M = 1.0  # how far beyond the blind radius the robot may stand
_VIEWPOINT_SPACING_M = 0.1
_METRES_PER_RADIAN = 0.5  # what a turn costs
_GOAL_COST_M = 0.5  # the fixed cost of a goal
_NEAR_DROPPED_M = 0.15
_BEYOND_M = 0.3
_ELSEWHERE_M, _SAME_WAY = 0.5, math.cos(0.5)  # how a viewpoint must differ from a failed one


@dataclass(frozen=True, eq=False)
class Frontier:
    """A stretch of the border of what is known."""

    positions_m: Array  # (n, 2), of its cells
    gain_m: float  # its length
    viewpoint: Pose2
    cost_m: float  # of getting there and turning to it

    @property
    def middle_m(self) -> tuple[float, float]:
        """The mean of its cells."""
        x, y = self.positions_m.mean(axis=0).tolist()
        return x, y

    @property
    def score(self) -> float:
        """Gain over squared cost, so that the robot finishes one room before the next."""
        return self.gain_m / (self.cost_m + _GOAL_COST_M) ** 2


def frontier_cells(grid: OccupancyGrid) -> NDArray[np.bool_]:
    """Free cells beside the unknown, unless they are beside an obstacle too."""
    cross, square = (
        cv2.getStructuringElement(k, (3, 3)) for k in (cv2.MORPH_CROSS, cv2.MORPH_RECT)
    )
    by_unknown = cv2.dilate((grid.cells == UNKNOWN).astype(np.uint8), cross) > 0
    by_obstacle = cv2.dilate((grid.cells == OCCUPIED).astype(np.uint8), square) > 0
    return np.asarray((grid.cells == FREE) & by_unknown & ~by_obstacle)


def rank_frontiers(
    paths: Paths, body: Body, robot: Pose2, dropped_m: Array, spent: Sequence[Pose2] = ()
) -> list[Frontier]:
    """The frontiers that can be seen from a reachable place, best first.

    `dropped_m` are (n, 2) cells to leave out, and `spent` are viewpoints that showed nothing.
    """
    grid = paths.grid
    unknown_depths = cv2.distanceTransform((grid.cells == UNKNOWN).astype(np.uint8), cv2.DIST_L2, 3)
    stride = max(round(_VIEWPOINT_SPACING_M / grid.resolution_m), 1)
    cells = stride * np.argwhere(np.isfinite(paths.costs_m[::stride, ::stride]))
    places_m = np.vstack([robot.position, grid.centres_m(cells)])
    travel_m = np.append(0, paths.costs_m[tuple(cells.T)])

    frontiers = []
    for positions_m in _stretches(grid, dropped_m):
        sights = _target(grid, unknown_depths, positions_m) - places_m
        beyond_blind_m = np.linalg.norm(sights, axis=1) - body.blind_m
        usable = np.flatnonzero((beyond_blind_m > 0) & (beyond_blind_m < _VIEWING_M))
        for used in spent:
            apart = np.linalg.norm(places_m[usable] - used.position, axis=1) > _ELSEWHERE_M
            off = np.cos(np.arctan2(sights[usable, 1], sights[usable, 0]) - used.yaw) < _SAME_WAY
            usable = usable[apart | off]
        usable = usable[_are_clear(grid, places_m[usable], sights[usable])]
        if not len(usable):
            continue
        yaws = np.arctan2(sights[usable, 1], sights[usable, 0])
        costs_m = travel_m[usable] + _METRES_PER_RADIAN * _turning(robot, places_m[usable], yaws)
        best = int(costs_m.argmin())
        viewpoint = Pose2(*np.append(places_m[usable[best]], yaws[best]).tolist())
        gain_m = len(positions_m) * grid.resolution_m
        frontiers.append(Frontier(positions_m, gain_m, viewpoint, float(costs_m[best])))
    return sorted(frontiers, key=lambda frontier: -frontier.score)


def _stretches(grid: OccupancyGrid, dropped_m: Array) -> Iterator[Array]:
    dropped = np.zeros(grid.cells.shape, np.uint8)
    for row, column in grid.cells_at(dropped_m).tolist():
        cv2.circle(dropped, (column, row), math.ceil(_NEAR_DROPPED_M / grid.resolution_m), (1,), -1)
    border = frontier_cells(grid) & (dropped == 0)
    labels = cv2.connectedComponents(border.astype(np.uint8))[1][border]
    order = np.argsort(labels, kind="stable")
    positions_m = grid.centres_m(np.argwhere(border)[order])
    pieces = np.split(positions_m, np.flatnonzero(np.diff(labels[order])) + 1)
    while pieces:
        piece = pieces.pop()
        if len(piece) * grid.resolution_m < _MIN_LENGTH_M:
            continue
        extents_m = np.ptp(piece, axis=0)
        if extents_m.max() <= _MAX_LENGTH_M:
            yield piece
        else:
            pieces += np.array_split(
                piece[np.argsort(piece[:, extents_m.argmax()], kind="stable")], 2
            )


def _target(grid: OccupancyGrid, unknown_depths: NDArray[Any], positions_m: Array) -> Array:
    """The point to look at: well inside the unknown, since its edge may be in view already."""
    middle = positions_m[np.linalg.norm(positions_m - positions_m.mean(axis=0), axis=1).argmin()]
    angles = np.arange(16) * math.tau / 16
    ways = np.column_stack([np.cos(angles), np.sin(angles)])
    ways = np.vstack([np.zeros(2), *(share * _BEYOND_M * ways for share in (0.3, 0.6, 1))])
    ways = ways[_are_clear(grid, middle, ways)]
    cells = grid.cells_at(middle + ways).clip(0, np.subtract(grid.cells.shape, 1))
    return np.asarray(middle + ways[unknown_depths[tuple(cells.T)].argmax()])


def _are_clear(grid: OccupancyGrid, starts_m: Array, sights_m: Array) -> NDArray[np.bool_]:
    """Whether no obstacle lies on each line of sight."""
    steps = math.ceil(2 * np.abs(sights_m).max(initial=0) / grid.resolution_m) + 1
    cells = grid.cells_at(starts_m + np.linspace(0, 1, steps)[:, None, None] * sights_m)
    cells = cells.clip(0, np.subtract(grid.cells.shape, 1))
    return np.asarray((grid.cells[cells[..., 0], cells[..., 1]] != OCCUPIED).all(axis=0))


def _turning(robot: Pose2, places_m: Array, yaws: Array) -> Array:
    """The turn in radians towards each place, plus the turn there to its heading."""
    ways = places_m - robot.position
    headings = np.where(ways.any(axis=1), np.arctan2(ways[:, 1], ways[:, 0]), robot.yaw)
    turns = np.array([headings - robot.yaw, yaws - headings])
    return np.asarray(np.abs((turns + math.pi) % math.tau - math.pi).sum(axis=0))
