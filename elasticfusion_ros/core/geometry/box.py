"""A part of the map, as a user names it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError


@dataclass(frozen=True, eq=False)
class Box:
    """On the map's axes, in metres. A side may be infinitely far."""

    low_m: Array
    high_m: Array

    @classmethod
    def between(cls, corners: ArrayLike) -> "Box":
        """From x, y and z of one corner, and of the opposite one."""
        try:
            low_m, high_m = np.sort(np.reshape(np.asarray(corners, np.float64), (2, 3)), axis=0)
            if (low_m < high_m).all():
                return cls(low_m, high_m)
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"{corners!r} is no box: give x, y and z of one corner and then of the opposite one, "
            "in metres."
        )

    def holds(self, positions_m: ArrayLike, margin_m: float = 0.0) -> NDArray[np.bool_]:
        """Whether each of (n, 3) points is inside; or each of (n, 2), seen from above."""
        points = np.asarray(positions_m)
        low_m, high_m = self.low_m[: points.shape[1]], self.high_m[: points.shape[1]]
        return np.asarray(((points >= low_m - margin_m) & (points <= high_m + margin_m)).all(1))


EVERYWHERE = Box(np.full(3, -np.inf), np.full(3, np.inf))
