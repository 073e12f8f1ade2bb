"""What a loop closure does to sparse surfels: it deforms all, and finds the old ones in view."""

from typing import Any

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    Vector,
    dot,
    minus,
    move,
    plus,
    project,
    rotate,
    unit,
)
from elasticfusion_ros.core.geometry.warp import BLOCK, SCRATCH, Nodes, first_candidate, warp_block
from elasticfusion_ros.maps.directional.store import Surfels
from elasticfusion_ros.maps.directional.symmetric import (
    matrix,
    set_matrix,
    set_vector,
    turned,
    vector,
)

_BEHIND_M = 0.1


@inlined
def _times(x: Vector, y: Vector, z: Vector, a: Vector) -> Vector:
    return dot(x, a), dot(y, a), dot(z, a)


@inlined
def _carry(surfel: Any, position: Vector, turn: Any) -> None:
    """Move a surfel's position, normal and statistics by one rigid transform."""
    x, y, z, before = vector(turn[0]), vector(turn[1]), vector(turn[2]), vector(surfel.position)
    for place in (surfel.position, surfel.drawn_position, surfel.observed, surfel.first_position):
        set_vector(place, plus(position, _times(x, y, z, minus(vector(place), before))))
    for normal in (surfel.normal, surfel.drawn_normal):
        set_vector(normal, unit(_times(x, y, z, vector(normal))))
    set_vector(surfel.normal_sum, _times(x, y, z, vector(surfel.normal_sum)))
    set_matrix(surfel.information, turned(matrix(surfel.information), x, y, z))


@kernel
def deform_surfels(surfels: Surfels, nodes: Nodes) -> None:
    """Deform the surfels, a run at a time. Warping three axes gives each one's rotation."""
    scratch, turns, start = np.zeros(1, SCRATCH), np.empty((BLOCK, 3, 3), np.float32), 0
    while start < len(surfels):
        s, first, count = scratch[0], first_candidate(nodes.times_s, surfels[start].born_s), 1
        while count < min(BLOCK, len(surfels) - start) and (
            first_candidate(nodes.times_s, surfels[start + count].born_s) == first
        ):
            count += 1
        for axis in range(3):
            for i in range(count):
                s.x[i], s.y[i], s.z[i] = vector(surfels[start + i].position)
                s.nx[i], s.ny[i], s.nz[i] = f32(axis == 0), f32(axis == 1), f32(axis == 2)
            warp_block(nodes, first, s, count)
            for i in range(count):
                turns[i, 0, axis], turns[i, 1, axis], turns[i, 2, axis] = s.nx[i], s.ny[i], s.nz[i]
        for i in range(count):
            _carry(surfels[start + i], (s.x[i], s.y[i], s.z[i]), turns[i])
        start += count


@kernel
def find_unhidden(
    surfels: Surfels,
    depth: Floats2,
    camera: Pinhole,
    camera_from_map: Rigid,
    margin: float,
    found: Ints1,
) -> int:
    """The surfels that face the camera, not behind `depth`, in the image or a margin round it."""
    count = 0
    for index, surfel in enumerate(surfels):
        point = move(camera_from_map, vector(surfel.position))
        u, v = project(camera, point)
        column = min(max(u, f32(2)), camera.width - f32(3))
        row = min(max(v, f32(2)), camera.height - f32(3))
        outside = max(abs(u - column) / camera.width, abs(v - row) / camera.height)
        if point[2] > f32(NEAREST_M) and outside <= margin and surfel.confidence > 0:
            surface_m = depth[max(i32(row), 0), max(i32(column), 0)]
            hidden = f32(0) < surface_m < point[2] * (f32(1) - outside) - f32(_BEHIND_M)
            if not hidden and dot(rotate(camera_from_map, vector(surfel.normal)), point) < f32(0):
                found[count] = index
                count += 1
    return count
