"""Surface prediction by ray casting (Newcombe et al., section 3.4).

A ray is `origin + z * direction`, in voxels, so its parameter is the depth in metres.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2, Floats3
from elasticfusion_ros.core.compute.borrowing import borrowing
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.core.compute.workers import Tickets, take_ticket
from elasticfusion_ros.core.geometry.projection import (
    Pinhole,
    Rigid,
    Vector,
    back_project,
    dot,
    plus,
    rotate,
    scaled,
)
from elasticfusion_ros.maps.tsdf.blocks import (
    COLOUR_STEPS,
    NOWHERE,
    SIDE,
    UNSEEN,
    VOID,
    WEIGHT_STEPS,
    Grid,
    channels,
    corner_share,
    corner_voxel,
    decoded,
    floored,
    index_of,
    interpolate,
    key_of,
    slot_at,
)
from elasticfusion_ros.maps.tsdf.integration import band_of, slope_of
from elasticfusion_ros.maps.tsdf.visibility import TILE_PX

_ROWS_PER_TICKET = 8
_CLOSE = 1.5  # voxels: nearer a surface than this, the nearest voxel is too coarse
_ON_SURFACE = 0.5
_MIN_RISE = 0.7  # across a cell: where views disagree the distance is flatter, and misleads
_RUN = 80  # rays that pass through the steps together
_AIM = ("dx", "dy", "dz", "z", "per_voxel_m", "reach", "marched", "right", "back", "up")
_FOUND = ("distance", "rise", "weight", "painted", "red", "green", "blue")
_SCRATCH = np.dtype(
    [
        *((name, "f4", _RUN) for name in _AIM + _FOUND),
        *((name, "i4", _RUN) for name in ("voxel_x", "voxel_y", "voxel_z")),
        *((name, "i4", (8, _RUN)) for name in ("codes", "colours")),
    ]
)


class Rays(NamedTuple):
    """A camera in a volume, and where its rays may find a surface."""

    camera: Pinhole
    voxels_from_camera: Rigid
    voxel_m: float
    spans_m: Floats3  # from `find_visible`
    vertices: Floats3  # what was measured from about here; zeros where nothing was
    normals: Floats3


class Hits(NamedTuple):
    """What the rays met. Pixels that met nothing are left as they were."""

    depth_m: Floats2
    weights: Floats2  # in views
    colour: Bytes3


@inlined
def _to_next_block(at: float, direction: float) -> float:
    """The depth that takes a ray out of its block along one axis."""
    within = at - f32(math.floor(at * f32(1 / SIDE)) * SIDE)
    return (f32(SIDE) - within if direction > f32(0) else within) / (abs(direction) + f32(1e-9))


@borrowing
def _march(grid: Grid, origin: Vector, direction: Vector, z: float, far_m: float) -> float:
    """The depth of the first crossing from outside to inside; 0 if there is none."""
    voxel = f32(1) / math.sqrt(dot(direction, direction))  # as a step in depth
    last_z, last = z, f32(NOWHERE)
    while z < far_m:
        point = plus(origin, scaled(direction, z))
        nearest = plus(point, (f32(0.5), f32(0.5), f32(0.5)))
        x, y, up = floored(nearest)
        slot = slot_at(grid, x, y, up)
        code = grid.blocks[slot].distance[index_of(x, y, up)]
        distance = f32(NOWHERE) if code == UNSEEN else decoded(code)
        if distance < f32(_CLOSE):
            finer = interpolate(grid, point)
            distance = finer if finer < f32(NOWHERE) else distance
        if distance <= f32(0) < last < f32(NOWHERE):
            return last_z + (z - last_z) * last / (last - distance)  # equation 15
        last_z, last = z, distance
        if slot == VOID:
            leave = _to_next_block(nearest[0], direction[0])
            leave = min(leave, _to_next_block(nearest[1], direction[1]))
            z += min(leave, _to_next_block(nearest[2], direction[2])) + f32(0.1) * voxel
        else:
            z += voxel * (f32(_CLOSE) if code == UNSEEN else min(max(distance, f32(1)), f32(3)))
    return f32(0)


@inlined
def _locate(origin: Vector, s: Any) -> None:
    """The cell of eight voxels that each ray has reached."""
    for i in range(_RUN):
        point = plus(origin, scaled((s.dx[i], s.dy[i], s.dz[i]), s.z[i]))
        x, y, z = np.floor(point[0]), np.floor(point[1]), np.floor(point[2])
        s.voxel_x[i], s.voxel_y[i], s.voxel_z[i] = i32(x), i32(y), i32(z)
        s.right[i], s.back[i], s.up[i] = point[0] - x, point[1] - y, point[2] - z


@borrowing
def _gather(grid: Grid, s: Any, with_colour: bool) -> None:
    """The only pass with random access. Neighbouring rays mostly share their block."""
    last_key, first = -1, u32(VOID)
    for i in range(_RUN):
        x, y, z = s.voxel_x[i], s.voxel_y[i], s.voxel_z[i]
        key = key_of(x >> 3, y >> 3, z >> 3)
        if key != last_key:
            last_key, first = key, slot_at(grid, x, y, z)
        block, start = grid.blocks[first], index_of(x, y, z)
        if with_colour:
            s.weight[i] = block.weight[start]
        if max(x & 7, y & 7, z & 7) < 7:
            for corner in range(8):
                index = u32(start + index_of(corner & 1, corner >> 1 & 1, corner >> 2))
                s.codes[corner, i] = block.distance[index]
                if with_colour:
                    s.colours[corner, i] = block.colour[index]
        else:
            for corner in range(8):
                slot, index = corner_voxel(grid, first, x, y, z, corner)
                s.codes[corner, i] = grid.blocks[slot].distance[index]
                if with_colour:
                    s.colours[corner, i] = grid.blocks[slot].colour[index]


@inlined
def _blend_distances(s: Any) -> None:
    for i in range(_RUN):
        total, seen = f32(0), s.z[i] > f32(0)
        low = high = s.codes[0, i]
        for corner in range(8):
            total += corner_share((s.right[i], s.back[i], s.up[i]), corner) * decoded(
                s.codes[corner, i]
            )
            seen &= s.codes[corner, i] != UNSEEN
            low, high = min(low, s.codes[corner, i]), max(high, s.codes[corner, i])
        s.rise[i] = decoded(high) - decoded(low)
        s.distance[i] = total if seen else f32(NOWHERE)


@inlined
def _blend_colours(s: Any) -> None:
    for i in range(_RUN):
        painted, rgb = f32(0), (f32(0), f32(0), f32(0))
        for corner in range(8):
            share = corner_share((s.right[i], s.back[i], s.up[i]), corner)
            painted += share if s.colours[corner, i] != 0 else f32(0)
            rgb = plus(rgb, scaled(channels(s.colours[corner, i]), share))
        s.red[i], s.green[i], s.blue[i] = scaled(
            rgb, f32(1 / COLOUR_STEPS) / max(painted, f32(0.5))
        )
        s.painted[i] = painted


@inlined
def _aim(rays: Rays, v: int, left: int, count: int, s: Any) -> None:
    """Start a run of rays at their measured depths."""
    camera, pose, voxel_m, _, vertices, normals = rays
    z, nx, ny, nz = (
        vertices[2, v, left:],
        normals[0, v, left:],
        normals[1, v, left:],
        normals[2, v, left:],
    )
    for i in range(count):
        s.z[i], s.dx[i], s.dy[i], s.dz[i] = z[i], nx[i], ny[i], nz[i]
    for i in range(_RUN):
        ray = back_project(camera, f32(left) + f32(i32(i)), f32(v), f32(1))
        s.per_voxel_m[i] = voxel_m / slope_of(ray, (s.dx[i], s.dy[i], s.dz[i]))
        s.reach[i] = f32(0.6) * band_of(camera, s.z[i], voxel_m)
        s.dx[i], s.dy[i], s.dz[i] = rotate(pose, ray)


@borrowing
def _approach(
    grid: Grid, rays: Rays, origin: Vector, v: int, left: int, count: int, s: Any
) -> None:
    """Take each ray to its surface: by a step of Newton's where that is near, or by marching.

    The rays of a cell of 2x2 pixels share one march.
    """
    for i in range(count):
        if abs(s.distance[i]) < s.reach[i] and s.rise[i] > f32(_MIN_RISE):
            s.z[i] += s.distance[i] * s.per_voxel_m[i]
            continue
        direction, z = (s.dx[i], s.dy[i], s.dz[i]), s.marched[i // 2]
        if z < f32(0):
            row, column = v // TILE_PX, (left + i) // TILE_PX
            near_m, far_m = rays.spans_m[0, row, column], rays.spans_m[1, row, column]
            z = s.marched[i // 2] = _march(grid, origin, direction, near_m, far_m)
        elif z > f32(0):
            distance = interpolate(grid, plus(origin, scaled(direction, z)))
            z = z + distance * rays.voxel_m if distance < f32(NOWHERE) else f32(0)
        s.z[i], s.per_voxel_m[i] = z, rays.voxel_m


@borrowing
def _record(hits: Hits, v: int, left: int, count: int, s: Any) -> None:
    for i in range(count):
        if abs(s.distance[i]) < f32(_ON_SURFACE):
            row, u = u32(v), u32(left + i)
            hits.depth_m[row, u] = s.z[i] + s.distance[i] * s.per_voxel_m[i]
            hits.weights[row, u] = s.weight[i] * f32(1 / WEIGHT_STEPS)
            if s.painted[i] > f32(0.5):
                hits.colour[row, u, 0] = i32(s.red[i] + f32(0.5))
                hits.colour[row, u, 1] = i32(s.green[i] + f32(0.5))
                hits.colour[row, u, 2] = i32(s.blue[i] + f32(0.5))


@kernel
def cast_rays(tickets: Tickets, grid: Grid, rays: Rays, hits: Hits) -> None:
    """Most rays find the surface within the band round their measurement, and need not march."""
    (height, width), pose = hits.depth_m.shape, rays.voxels_from_camera
    scratch, origin = np.zeros(1, _SCRATCH), (pose.x, pose.y, pose.z)
    while True:
        top = take_ticket(tickets) * _ROWS_PER_TICKET
        if top >= height:
            break
        for left in range(0, width, _RUN):
            s, count = scratch[0], min(_RUN, width - left)
            for v in range(top, min(top + _ROWS_PER_TICKET, height)):
                for i in range(0 if v % 2 else _RUN // 2):
                    s.marched[i] = f32(-1)
                _aim(rays, v, left, count, s)
                _locate(origin, s)
                _gather(grid, s, False)
                _blend_distances(s)
                _approach(grid, rays, origin, v, left, count, s)
                _locate(origin, s)
                _gather(grid, s, True)
                _blend_distances(s)
                _blend_colours(s)
                _record(hits, v, left, count, s)
