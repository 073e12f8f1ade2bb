"""Sparse surfels as a dense view, for loops and for localising. Tracking does not need one."""

import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    as_rigid,
    back_project,
    dot,
    move,
    project,
    rotate,
    surface_thickness_m,
    unit,
)
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.maps.directional.store import Surfels
from elasticfusion_ros.maps.directional.symmetric import vector

_REACH_RADII, _WIDEST_REACH_PX = 1.3, 24.0
_MIN_FACING = 0.15  # cosine
_WEIGHT, _Z, _NORMAL, _COLOUR, _BORN, _CHANNELS = 0, 1, 2, 5, 8, 9


def draw(
    surfels: Surfels, chosen: Ints1, background: View, map_from_camera: Transform, now_s: float
) -> TimedView:
    """Discs over a copy of `background`. A pixel is mostly the nearest disc's on its surface."""
    camera, shape = background.pinhole, background.depth.shape
    sums = np.zeros((*shape, _CHANNELS), np.float32)
    vertices, normals = background.vertices.copy(), background.normals.copy()
    _draw(surfels, chosen, camera, as_rigid(inverse(map_from_camera)), sums)
    _resolve(sums, camera, vertices, normals)
    drawn, colour = sums[..., _WEIGHT] > 0, background.colour
    if colour is not None:
        colour = np.where(drawn[..., None], sums[..., _COLOUR:_BORN].astype(np.uint8), colour)
    born_s = np.where(drawn, sums[..., _BORN], np.float32(now_s))
    return TimedView(
        View(background.camera, vertices, normals, colour, None, background.noise), born_s
    )


@inlined
def _span(centre: float, reach: float, size: float) -> range:
    return range(i32(max(centre - reach + f32(1), f32(0))), i32(min(centre + reach + f32(1), size)))


@kernel
def _draw(
    surfels: Surfels, chosen: Ints1, camera: Pinhole, camera_from_map: Rigid, sums: Floats3
) -> None:
    for index in chosen:
        surfel = surfels[index]
        point = move(camera_from_map, vector(surfel.position))
        normal = rotate(camera_from_map, vector(surfel.normal))
        u, v = project(camera, point)
        if point[2] <= f32(NEAREST_M) or dot(normal, unit(point)) > -f32(_MIN_FACING):
            continue
        if not (f32(0) <= u < camera.width and f32(0) <= v < camera.height):
            continue
        reach = f32(_REACH_RADII) * surfel.radius_m * camera.fx / point[2]
        reach, plane = min(max(reach, f32(2)), f32(_WIDEST_REACH_PX)), dot(normal, point)
        thickness_m = surface_thickness_m(camera, point[2])
        for row in _span(v, reach, camera.height):
            for column in _span(u, reach, camera.width):
                square = (f32(column) - u) * (f32(column) - u) + (f32(row) - v) * (f32(row) - v)
                slope = dot(normal, back_project(camera, f32(column), f32(row), f32(1)))
                if square >= reach * reach or slope > -f32(_MIN_FACING / 2):
                    continue
                y, x, z = u32(row), u32(column), plane / slope
                if (z + thickness_m) * sums[y, x, _WEIGHT] < sums[y, x, _Z]:
                    sums[y, x, :] = 0
                if (z - thickness_m) * sums[y, x, _WEIGHT] <= sums[y, x, _Z]:
                    weight = f32(1) / ((square + f32(1)) * (square + f32(1)))
                    sums[y, x, _WEIGHT] += weight
                    sums[y, x, _Z] += weight * z
                    for axis in range(3):
                        sums[y, x, _NORMAL + axis] += weight * normal[axis]
                        sums[y, x, _COLOUR + axis] += weight * f32(surfel.colour[axis])
                    sums[y, x, _BORN] = surfel.born_s


@kernel
def _resolve(sums: Floats3, camera: Pinhole, vertices: Floats3, normals: Floats3) -> None:
    """The colours' sums become their means, in place."""
    for v in range(sums.shape[0]):
        for u in range(sums.shape[1]):
            if sums[v, u, _WEIGHT] > f32(0):
                mean = f32(1) / sums[v, u, _WEIGHT]
                for channel in range(_Z, _BORN):
                    sums[v, u, channel] *= mean
                point = back_project(camera, f32(u), f32(v), sums[v, u, _Z])
                normal = unit(
                    (sums[v, u, _NORMAL], sums[v, u, _NORMAL + 1], sums[v, u, _NORMAL + 2])
                )
                for axis in range(3):
                    vertices[axis, v, u], normals[axis, v, u] = point[axis], normal[axis]
