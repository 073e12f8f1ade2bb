"""Ranked surfels and direction segments: the outputs of the `directional` model."""

from dataclasses import dataclass

from elasticfusion_ros.core.compute.arrays import Floats1, Floats2


@dataclass(frozen=True, eq=False)
class RankedSurfels:
    """Surfels in a camera's frame, in the order in which tracking is to take them."""

    points: Floats2  # (3, n) metres
    normals: Floats2  # (3, n)
    greys: Floats2  # (levels, n): for each level of a pyramid, at that camera's exposure
    variances_m2: Floats1  # (n,): along the normal
    coverage: float  # the share of the image that they were chosen from


@dataclass(frozen=True)
class Direction:
    """A segment of the map: surfels that face one way, wherever they are.

    Attributes:
        direction: The mean of the closest half of their normals, as a unit vector in the map frame.
        concentration: Of the von Mises-Fisher distribution of their normals. Planes have
            hundreds, and at most 1000; clutter and curved surfaces have less than about 50.
        surfels: How many there are.
    """

    direction: tuple[float, float, float]
    concentration: float
    surfels: int
