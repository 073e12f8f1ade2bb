"""Projective association: what a view measures where each surfel falls (section 5.1)."""

from typing import Annotated, Any, NamedTuple

import cv2
import numba
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2, Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.core.geometry.projection import (
    NEAREST_M,
    Pinhole,
    Rigid,
    as_rigid,
    back_project,
    dot,
    move,
    plus,
    project,
    rotate,
    surface_thickness_m,
    unit,
)
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.maps.directional.store import Surfels
from elasticfusion_ros.maps.directional.symmetric import set_vector, vector

# A surfel NEAR the surface is not updated, but is tracked against, which undoes drift.
MATCHED, NEAR, UNSURE, HIDDEN, SEEN_THROUGH = range(5)
_NEAR_M, _CLEAR_M = 0.04, 0.1
REACH_PX = 2  # of the pixels whose normals are averaged
_NORMALS_AGREE = 0.5  # cosine
_SMOOTH = 0.95  # the least length of the mean of all nine normals, away from edges and creases
_PLAIN_GREY = 160

OBSERVATION = np.dtype(
    [
        *((name, "i4") for name in ("surfel", "verdict")),
        *((name, "f4") for name in ("u", "v")),
        ("gradient", "f4"),  # 0 at a depth edge or a crease, which belongs to no one plane
        ("nearest_m", "f4"),  # the least depth round it
        *((name, "f4", 3) for name in ("point", "normal", "colour")),  # in the camera's frame
    ]
)
Observations = Annotated[NDArray[Any], numba.from_dtype(OBSERVATION)[::1]]


class Images(NamedTuple):
    """A view as a kernel's argument."""

    camera: Pinhole
    depth: Floats2
    normals: Floats3
    colour: Bytes3
    gradient: Floats2  # grey levels per pixel


def images_of(view: View) -> Images:
    """A view without colour is plain grey."""
    colour = view.colour
    if colour is None:
        colour = np.full((*view.depth.shape, 3), _PLAIN_GREY, np.uint8)
    across, down = (cv2.Sobel(view.grey, -1, *order, scale=1 / 8) for order in ((1, 0), (0, 1)))
    # Not cv2.magnitude, whose rounding depends on where in memory the arrays lie.
    gradient = np.sqrt(across * across + down * down, dtype=np.float32)
    return Images(view.pinhole, view.depth, view.normals, colour, gradient)


def sight(
    surfels: Surfels, among: Ints1, images: Images, map_from_camera: Transform
) -> Observations:
    """One record for each of those surfels that is in the image and faces the camera."""
    found = np.empty(len(among), OBSERVATION)
    return found[: _sight(surfels, among, images, as_rigid(inverse(map_from_camera)), found)]


@inlined
def _between(plane: Any, u: float, v: float) -> float:
    """Bilinear interpolation."""
    west, north = u32(u), u32(v)
    east, south, right, down = u32(west + 1), u32(north + 1), u - f32(west), v - f32(north)
    upper = (f32(1) - right) * f32(plane[north, west]) + right * f32(plane[north, east])
    lower = (f32(1) - right) * f32(plane[south, west]) + right * f32(plane[south, east])
    return upper + down * (lower - upper)


@inlined
def is_inside(camera: Pinhole, u: float, v: float) -> bool:
    """Whether `measure` may be called there."""
    edge = f32(REACH_PX)
    return edge <= u < camera.width - edge - f32(1) and edge <= v < camera.height - edge - f32(1)


@inlined
def measure(images: Images, u: float, v: float, out: Any) -> bool:
    """Fill an observation with the surface at a place in the image, if there is one."""
    depth, normals, west, north = images.depth, images.normals, i32(u), i32(v)
    out.u, out.v = u, v
    upper = depth[u32(north), u32(west)], depth[u32(north), u32(west + 1)]
    lower = depth[u32(north + 1), u32(west)], depth[u32(north + 1), u32(west + 1)]
    if min(min(upper), min(lower)) <= f32(0):
        return False
    z, column, row = _between(depth, u, v), i32(u + f32(0.5)), i32(v + f32(0.5))
    same_m = surface_thickness_m(images.camera, z) + f32(3 * REACH_PX) * z / images.camera.fx
    total, count, nearest_m = (f32(0), f32(0), f32(0)), 0, z
    for down in range(-1, 2):
        for across in range(-1, 2):
            y, x = u32(row + REACH_PX * down), u32(column + REACH_PX * across)
            nearest_m = min(nearest_m, depth[y, x])
            if abs(depth[y, x] - z) < same_m:
                total = plus(total, (normals[0, y, x], normals[1, y, x], normals[2, y, x]))
                count += 1
    set_vector(out.point, back_project(images.camera, u, v, z))
    set_vector(out.normal, unit(total))
    for channel in range(3):
        out.colour[channel] = images.colour[u32(row), u32(column), channel]
    out.nearest_m = nearest_m
    smooth = dot(total, total) > f32(81 * _SMOOTH**2)
    out.gradient = images.gradient[u32(row), u32(column)] if smooth else f32(0)
    return count >= 5 and dot(total, total) > f32(1)


@kernel
def _sight(
    surfels: Surfels, among: Ints1, images: Images, camera_from_map: Rigid, found: Observations
) -> int:
    count = 0
    for index in among:
        surfel = surfels[index]
        point = move(camera_from_map, vector(surfel.position))
        u, v = project(images.camera, point)
        if point[2] <= f32(NEAREST_M) or not is_inside(images.camera, u, v):
            continue
        normal = rotate(camera_from_map, vector(surfel.normal))
        if surfel.confidence <= f32(0) or dot(normal, point) >= f32(0):
            continue
        seen = found[count]
        seen.surfel, seen.verdict = index, UNSURE
        count += 1
        if not measure(images, u, v, seen):
            continue
        gap_m, gate_m = seen.point[2] - point[2], surface_thickness_m(images.camera, point[2])
        if abs(gap_m) < gate_m + f32(_NEAR_M):
            if dot(normal, vector(seen.normal)) > f32(_NORMALS_AGREE):
                seen.verdict = MATCHED if abs(gap_m) < gate_m else NEAR
        elif gap_m < f32(0):
            seen.verdict = HIDDEN
        elif seen.nearest_m > point[2] + gate_m + f32(_CLEAR_M):
            seen.verdict = SEEN_THROUGH
    return count
