"""The distance field as a planner sees it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array


@dataclass(frozen=True, eq=False)
class Distances:
    """At given points. Both are NaN where the space is unknown.

    Attributes:
        distances_m: (n,) to the nearest surface that was seen, up to `distances.max_m`.
        gradients: (n, 3) of that distance: away from the surface, and about 1 long.
    """

    distances_m: NDArray[np.float32]
    gradients: NDArray[np.float32]


@dataclass(frozen=True, eq=False)
class DistanceGrid:
    """Cubic voxels on the map's axes.

    Attributes:
        distances_m: At the centres, by x, y, z: positive free, negative occupied, NaN unknown.
        voxel_m: The side of a voxel.
        origin_m: The lowest corner of voxel (0, 0, 0), a multiple of `voxel_m`.
    """

    distances_m: NDArray[np.float32]
    voxel_m: float
    origin_m: Array
