"""A scene, and the exact distance to its surfaces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats1, Floats2
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel, u32
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation.shapes import (
    BOX,
    SPHERE,
    Shape,
    Solids,
    Vector,
    advance,
    column,
    dot,
    half_size,
    pack,
)

_BLOCK = 1024  # points that stay in the cache while every shape passes over them


@dataclass(frozen=True, eq=False)
class Mover:
    """Shapes that move as one body. `world_from_body` takes a time in seconds."""

    shapes: Sequence[Shape]
    world_from_body: Callable[[float], Transform]


@dataclass(frozen=True, eq=False)
class Scene:
    """Static shapes, the positions of unseen lights, and whatever moves. z is up."""

    shapes: Sequence[Shape]
    lights: Sequence[Vector] = ()
    movers: Sequence[Mover] = ()

    def __post_init__(self) -> None:
        if not self.shapes:
            raise InputError("The scene is empty: give it at least one static shape.")

    @property
    def lamps(self) -> Array:
        """(n, 3): the centres of the static shapes that glow."""
        return np.reshape([s.world_from_shape[:3, 3] for s in self.shapes if s.glow], (-1, 3))

    def distance(self, points: Array) -> Array:
        """Metres from each of (n, 3) points to the nearest static surface."""
        return np.abs(self.signed_distance(points))

    def signed_distance(self, points: Array) -> Array:
        """As `distance`, but negative inside a shape; where shapes overlap, the deepest counts."""
        if np.shape(points)[1:] != (3,) or not np.isfinite(points).all():
            raise InputError(
                f"Cannot measure points of shape {np.shape(points)}: give (n, 3) finite numbers."
            )
        shape_from_world = np.linalg.inv([shape.world_from_shape for shape in self.shapes])
        nearest_m = np.full(len(points), np.finfo(np.float32).max, np.float32)
        coordinates = np.ascontiguousarray(np.transpose(points), np.float32)
        _lower_to_nearest(pack(self.shapes, shape_from_world), coordinates, nearest_m)
        return nearest_m.astype(np.float64)


@inlined
def _signed_distance(kind: int, half: Vector, point: Vector) -> float:
    x, y, z = point
    if kind == SPHERE:
        return math.sqrt(dot(point, point)) - half[0]
    if kind == BOX:
        beyond_x, beyond_y = abs(x) - half[0], abs(y) - half[1]
    else:
        beyond_x, beyond_y = math.sqrt(x * x + y * y) - half[0], -half[0]
    beyond_z, zero = abs(z) - half[2], f32(0)
    outside = max(beyond_x, zero), max(beyond_y, zero), max(beyond_z, zero)
    return math.sqrt(dot(outside, outside)) + min(max(beyond_x, beyond_y, beyond_z), zero)


@kernel
def _lower_to_nearest(solids: Solids, coordinates: Floats2, nearest_m: Floats1) -> None:
    x, y, z = coordinates[0], coordinates[1], coordinates[2]
    for start in range(0, len(x), _BLOCK):
        for index in range(len(solids.kind)):
            kind, half = solids.kind[index], half_size(solids, index)
            along_x, along_y = column(solids, index, 0), column(solids, index, 1)
            along_z, origin = column(solids, index, 2), column(solids, index, 3)
            for i in range(u32(start), u32(min(start + _BLOCK, len(x)))):
                point = advance(advance(origin, along_x, x[i]), along_y, y[i])
                distance_m = _signed_distance(kind, half, advance(point, along_z, z[i]))
                nearest_m[i] = min(nearest_m[i], distance_m)
