"""The map as a robot's planner sees it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.wording import Message, Option

UNKNOWN, FREE, OCCUPIED = -1, 0, 100  # as in nav_msgs/OccupancyGrid
NO_FLOOR = Message(
    "The map shows no floor at z = 0, so its grid is empty or wrong: show the camera the floor, "
    f"with mapping.level on. Given poses need {Option.UP}, unless z is up from the floor."
)


@dataclass(frozen=True, eq=False)
class OccupancyGrid:
    """Square cells on the map's x and y axes.

    Attributes:
        cells: (rows, columns) of -1 unknown, 0 free and 100 occupied. Row 0 has the least y.
        resolution_m: The side of a cell.
        origin_m: x and y of the outer corner of cell (0, 0).
    """

    cells: NDArray[np.int8]
    resolution_m: float
    origin_m: tuple[float, float]

    def centres_m(self, cells: ArrayLike) -> Array:
        """x and y for (..., 2) rows and columns."""
        return np.asarray((np.asarray(cells)[..., ::-1] + 0.5) * self.resolution_m + self.origin_m)

    def cells_at(self, positions_m: ArrayLike) -> NDArray[np.intp]:
        """The row and column for each (..., 2) x and y; they may lie outside the grid."""
        steps = (np.asarray(positions_m) - self.origin_m) / self.resolution_m
        return np.asarray(np.floor(steps[..., ::-1]), np.intp)

    def values_at(self, positions_m: ArrayLike) -> NDArray[np.int8]:
        """The cell under each (n, 2) x and y; unknown outside the grid."""
        cells = self.cells_at(positions_m)
        inside = ((cells >= 0) & (cells < self.cells.shape)).all(axis=1)
        values = np.full(len(cells), UNKNOWN, np.int8)
        values[inside] = self.cells[tuple(cells[inside].T)]
        return values
