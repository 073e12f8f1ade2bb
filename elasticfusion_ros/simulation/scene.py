"""A scene, and the exact distance to its surfaces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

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
    """Static shapes, the positions of unseen lights, and whatever moves. z is up.

    `light_cell_m` is the resolution of the baked light maps; a large scene bakes sooner with more.
    """

    shapes: Sequence[Shape]
    lights: Sequence[Vector] = ()
    movers: Sequence[Mover] = ()
    light_cell_m: float = 0.08

    def __post_init__(self) -> None:
        if not self.shapes:
            raise InputError("The scene is empty: give it at least one static shape.")

    @cached_property
    def lamps(self) -> Array:
        """(n, 3): the centres of the static shapes that glow."""
        return np.reshape([s.world_from_shape[:3, 3] for s in self.shapes if s.glow], (-1, 3))

    @cached_property
    def all_shapes(self) -> list[Shape]:
        """The static shapes, followed by those of the movers."""
        return [*self.shapes, *(shape for mover in self.movers for shape in mover.shapes)]

    def solids(self, world_from_camera: Transform, time_s: float) -> Solids:
        """`all_shapes` at an instant, relative to a camera."""
        shape_from_world = self._shape_from_world.copy()
        moved = []
        for mover in self.movers:
            world_from_body = mover.world_from_body(time_s)
            moved += [world_from_body @ part.world_from_shape for part in mover.shapes]
        if moved:
            shape_from_world[len(self.shapes) :] = np.linalg.inv(moved)
        shape_from_camera = (shape_from_world @ world_from_camera).astype(np.float32)
        return self._solids._replace(shape_from_reference=shape_from_camera)

    @cached_property
    def _shape_from_world(self) -> Array:
        return np.asarray(np.linalg.inv([shape.world_from_shape for shape in self.all_shapes]))

    @cached_property
    def _solids(self) -> Solids:
        return pack(self.all_shapes, self._shape_from_world)

    def distance(self, points: Array) -> Array:
        """Metres from each of (n, 3) points to the nearest static surface."""
        return np.abs(self.signed_distance(points))

    def signed_distance(self, points: Array) -> Array:
        """As `distance`, but negative inside a shape; where shapes overlap, the deepest counts."""
        if np.shape(points)[1:] != (3,) or not np.isfinite(points).all():
            raise InputError(
                f"Cannot measure points of shape {np.shape(points)}: give (n, 3) finite numbers."
            )
        static = Solids._make(values[: len(self.shapes)] for values in self._solids)
        nearest_m = np.full(len(points), np.finfo(np.float32).max, np.float32)
        coordinates = np.ascontiguousarray(np.transpose(points), np.float32)
        _lower_to_nearest(static, coordinates, nearest_m)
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
