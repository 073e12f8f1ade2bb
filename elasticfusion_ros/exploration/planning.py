"""Cheapest paths for a round robot on an occupancy grid."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist
from elasticfusion_ros.core.grid import OCCUPIED, UNKNOWN, OccupancyGrid
from elasticfusion_ros.errors import ConfigError

_MARGIN_M = 0.08  # kept between the robot and an obstacle
_COMFORT_M, _CRAMPED_COST = 0.25, 3.0  # nearer than this to the margin, a metre costs more
_NEIGHBOURS = ((0, 1), (1, -1), (1, 0), (1, 1))


class Pose2(NamedTuple):
    """A place on the floor in metres, and a heading in radians."""

    x: float
    y: float
    yaw: float

    @classmethod
    def of(cls, map_from_base: Transform) -> "Pose2":
        """A pose, seen from above."""
        x, y = map_from_base[:2, 3].tolist()
        return cls(x, y, math.atan2(map_from_base[1, 0], map_from_base[0, 0]))

    @property
    def position(self) -> Array:
        """x and y."""
        return np.array([self.x, self.y])

    @property
    def matrix(self) -> Transform:
        """The inverse of `of`."""
        return from_twist(np.array([self.x, self.y, 0, 0, 0, self.yaw], np.float64))

    def turn_to(self, yaw: float) -> float:
        """The shorter turn to a heading."""
        return math.remainder(yaw - self.yaw, math.tau)


@dataclass(frozen=True)
class Body:
    """The robot's radius, and how far from its centre the camera begins to see the floor."""

    radius_m: float = 0.2
    blind_m: float = 0.8

    def __post_init__(self) -> None:
        if not (0 < self.radius_m <= 2 and self.radius_m <= self.blind_m <= 3):
            raise ConfigError(
                f"The robot's radius is {self.radius_m} m and its blind radius {self.blind_m} m: "
                "give a radius of up to 2 m, and a blind radius between that and 3 m."
            )


class Paths:
    """From the robot to every cell that it can reach without touching the unknown.

    The floor about `start`, which the camera could not see from there, is taken to be free.

    Attributes:
        grid: The given one, widened to hold the robot.
        costs_m: For each of its cells, the length of the path, with cramped stretches counted
            several times; infinite where there is none.
    """

    def __init__(self, grid: OccupancyGrid, body: Body, robot: ArrayLike, start: ArrayLike) -> None:
        self.grid = grid = _widened(grid, np.array([robot, start]), body.blind_m)
        underfoot = _disc(grid, robot, body.radius_m + _MARGIN_M)
        unseen = (grid.cells == UNKNOWN) & ~_disc(grid, start, body.blind_m) & ~underfoot
        # A streak of unknown, as behind a table's leg, is too narrow to hide anything.
        wide = cv2.morphologyEx(unseen.astype(np.uint8), cv2.MORPH_OPEN, np.ones((2, 2), np.uint8))
        clearance_m = _distances_m(grid, grid.cells == OCCUPIED) - body.radius_m
        room_m = np.minimum(clearance_m - _MARGIN_M, _distances_m(grid, wide > 0) - body.radius_m)

        here = tuple(grid.cells_at(robot))
        # A robot that finds itself too near to something may still move away from it.
        allowed = (room_m >= 0) | (underfoot & (room_m >= room_m[here]))
        tolls = 1 + _CRAMPED_COST * np.maximum(1 - room_m / _COMFORT_M, 0) ** 2
        self._cells = np.argwhere(allowed)
        self._nodes = np.full(allowed.shape, -1)
        self._nodes[allowed] = np.arange(len(self._cells))
        costs, self._previous = dijkstra(
            _graph(self._nodes, self._cells, tolls[allowed] * grid.resolution_m),
            directed=False,
            indices=self._nodes[here],
            return_predecessors=True,
        )
        self.costs_m = np.full(allowed.shape, np.inf)
        self.costs_m[allowed] = costs

    def to(self, goal: Array, within_m: float) -> Array | None:
        """(n, 2) positions, to the reachable cell nearest to a goal; None if none is near."""
        reachable = np.argwhere(np.isfinite(self.costs_m))
        gaps_m = np.linalg.norm(self.grid.centres_m(reachable) - goal, axis=1)
        if not gaps_m.min() <= within_m + self.grid.resolution_m:
            return None
        nodes = [self._nodes[tuple(reachable[gaps_m.argmin()])]]
        while self._previous[nodes[-1]] >= 0:
            nodes.append(self._previous[nodes[-1]])
        return self.grid.centres_m(self._cells[nodes[::-1]])


def _widened(grid: OccupancyGrid, positions_m: Array, border_m: float) -> OccupancyGrid:
    border = math.ceil(border_m / grid.resolution_m) + 2
    cells = grid.cells_at(positions_m)
    before = np.maximum(border - cells.min(axis=0), 2)
    after = np.maximum(cells.max(axis=0) + border + 1 - grid.cells.shape, 2)
    x, y = (grid.origin_m - before[::-1] * grid.resolution_m).tolist()
    padded = np.pad(grid.cells, np.column_stack([before, after]), constant_values=UNKNOWN)
    return OccupancyGrid(padded, grid.resolution_m, (x, y))


def _disc(grid: OccupancyGrid, centre: ArrayLike, radius_m: float) -> NDArray[np.bool_]:
    row, column = grid.cells_at(centre)
    rows, columns = np.ogrid[: grid.cells.shape[0], : grid.cells.shape[1]]
    return np.asarray(np.hypot(rows - row, columns - column) <= radius_m / grid.resolution_m)


def _distances_m(grid: OccupancyGrid, obstacles: NDArray[np.bool_]) -> Array:
    steps = cv2.distanceTransform((~obstacles).astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
    return np.asarray(steps, np.float64) * grid.resolution_m


def _graph(nodes: NDArray[np.intp], cells: NDArray[np.intp], step_costs_m: Array) -> csr_matrix:
    """Each allowed cell is joined to its eight neighbours."""
    starts, ends, costs_m = [], [], []
    bordered = np.pad(nodes, 1, constant_values=-1)
    for offset in _NEIGHBOURS:
        others = bordered[tuple((cells + offset + 1).T)]
        start, end = np.flatnonzero(others >= 0), others[others >= 0]
        starts.append(start)
        ends.append(end)
        costs_m.append(math.hypot(*offset) * (step_costs_m[start] + step_costs_m[end]) / 2)
    edges = np.concatenate(starts).astype(np.int32), np.concatenate(ends).astype(np.int32)
    return csr_matrix((np.concatenate(costs_m), edges), (len(cells), len(cells)))
