"""Finds the first shape along each pixel's ray, a tile of the image at a time."""

import math
from typing import NamedTuple

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats1, Floats2, Ints2
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.simulation.shapes import (
    BOX,
    SPHERE,
    Solids,
    Vector,
    advance,
    column,
    dot,
    half_size,
)

NOTHING = -1
FAR_M = 1e6
_TILE_COLUMNS, _TILE_ROWS = 64, 16
_ROUNDING_M = 1e-3


class Hits(NamedTuple):
    """What each pixel sees. The ray of a pixel is (`ray_x[column]`, `ray_y[row]`, 1).

    Where it meets no shape, `depth_m` is `FAR_M` and `shape` is `NOTHING`.
    """

    ray_x: Floats1
    ray_y: Floats1
    depth_m: Floats2
    shape: Ints2


def cast_rays(solids: Solids, camera: Camera) -> Hits:
    """Look at solids that are given relative to the camera."""
    size = (camera.height, camera.width)
    hits = Hits(
        ((np.arange(camera.width) - camera.cx) / camera.fx).astype(np.float32),
        ((np.arange(camera.height) - camera.cy) / camera.fy).astype(np.float32),
        np.full(size, FAR_M, np.float32),
        np.full(size, NOTHING, np.int32),
    )
    _cast(solids, hits, np.empty(math.ceil(camera.width / _TILE_COLUMNS), np.float32))
    return hits


@inlined
def _slab(origin: float, direction: float, half: float) -> tuple[float, float]:
    """The depths at which a ray enters and leaves the space between two parallel planes."""
    per_metre = f32(1) / (direction if abs(direction) > f32(1e-9) else f32(1e-9))
    middle, reach = -origin * per_metre, half * abs(per_metre)
    return middle - reach, middle + reach


@inlined
def _ball(origin: Vector, direction: Vector, radius: float) -> tuple[float, float]:
    """The same for a ball. On a miss the ray leaves before it enters."""
    per_square = f32(1) / max(dot(direction, direction), f32(1e-18))
    middle = -dot(origin, direction) * per_square
    closest = advance(origin, direction, middle)
    room = radius * radius - dot(closest, closest)
    reach = math.sqrt(abs(room) * per_square) if room > 0 else f32(-1)
    return middle - reach, middle + reach


@inlined
def first_hit(kind: int, half: Vector, origin: Vector, ray: Vector) -> float:
    """In a kernel: the ray parameter at which a ray, in a shape's frame, enters the shape."""
    if kind == SPHERE:
        enter, leave = _ball(origin, ray, half[0])
    else:
        if kind == BOX:
            enter, leave = _slab(origin[0], ray[0], half[0])
            enter_y, leave_y = _slab(origin[1], ray[1], half[1])
            enter, leave = max(enter, enter_y), min(leave, leave_y)
        else:
            enter, leave = _ball((origin[0], origin[1], f32(0)), (ray[0], ray[1], f32(0)), half[0])
        enter_z, leave_z = _slab(origin[2], ray[2], half[2])
        enter, leave = max(enter, enter_z), min(leave, leave_z)
    return enter if (enter > 0) & (enter <= leave) else f32(FAR_M)


@inlined
def _behind(half: Vector, origin: Vector, normal: Vector) -> bool:
    """Whether a shape's bounding box lies wholly behind a plane through `origin`."""
    return dot(half, (abs(normal[0]), abs(normal[1]), abs(normal[2]))) < dot(origin, normal)


@inlined
def _outside_wedge(
    half: Vector, origin: Vector, across: Vector, forward: Vector, first: float, last: float
) -> bool:
    """Frustum culling: whether a shape misses all rays with slopes from `first` to `last`."""
    above_low = advance(across, forward, -min(first, last))
    above_high = advance(across, forward, -max(first, last))
    below_high = -above_high[0], -above_high[1], -above_high[2]
    return _behind(half, origin, above_low) | _behind(half, origin, below_high)


@inlined
def _farthest(depth_m: Floats2, rows: tuple[int, int], columns: tuple[int, int]) -> float:
    """The greatest depth in a tile."""
    farthest_m = f32(0)
    for v in range(u32(rows[0]), u32(rows[1])):
        for u in range(u32(columns[0]), u32(columns[1])):
            farthest_m = max(farthest_m, depth_m[v, u])
    return farthest_m


@kernel
def _cast(solids: Solids, hits: Hits, farthest_m: Floats1) -> None:
    """`farthest_m` is scratch space for occlusion culling: one depth for each tile of a row."""
    ray_x, ray_y, depth_m, shape = hits
    height, width = depth_m.shape
    for top in range(0, height, _TILE_ROWS):
        bottom = min(top + _TILE_ROWS, height)
        farthest_m[:] = FAR_M
        for index in range(len(solids.kind)):
            kind, half = solids.kind[index], half_size(solids, index)
            right, down = column(solids, index, 0), column(solids, index, 1)
            forward, origin = column(solids, index, 2), column(solids, index, 3)
            if _behind(half, origin, forward):
                continue
            if _outside_wedge(half, origin, down, forward, ray_y[top], ray_y[bottom - 1]):
                continue
            reach_m = dot(half, (abs(forward[0]), abs(forward[1]), abs(forward[2])))
            nearest_m = -dot(origin, forward) - reach_m - f32(_ROUNDING_M)
            for tile in range(len(farthest_m)):
                if nearest_m > farthest_m[tile]:
                    continue
                left = tile * _TILE_COLUMNS
                end = min(left + _TILE_COLUMNS, width)
                if _outside_wedge(half, origin, right, forward, ray_x[left], ray_x[end - 1]):
                    continue
                for v in range(u32(top), u32(bottom)):
                    row_ray = advance(forward, down, ray_y[v])
                    for u in range(u32(left), u32(end)):
                        hit_m = first_hit(kind, half, origin, advance(row_ray, right, ray_x[u]))
                        shape[v, u] = i32(index) if hit_m < depth_m[v, u] else shape[v, u]
                        depth_m[v, u] = min(hit_m, depth_m[v, u])
                farthest_m[tile] = _farthest(depth_m, (top, bottom), (left, end))
