"""How densely a view's pixels become surfels: one each where there is detail, fewer where not."""

import functools
from typing import cast

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes2, Bytes3, Floats2, Ints2
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import Pinhole, Vector, depth_noise_m, dot
from elasticfusion_ros.core.geometry.view import View

COARSE = 2  # pixels from one surfel to the next on a plain surface
# A plain pixel gets a coarse surfel, and only a detailed one gets a fine surfel beside a coarse
# one. Without the step between them, noise would fill every plain surface in time.
PLAIN, UNSURE, DETAILED = range(3)
TILE = 16  # new surfels are taken tile by tile, which keeps a chunk's box small
_MARGIN = 2 * COARSE
_PLAIN_LEVELS = 12  # the range of each colour channel round a pixel
_MAX_PIXEL_M = 0.04  # where a pixel covers more, coarse surfels would leave holes in a mesh
_PLAIN_SIGMAS = 3.0  # how far the depth bends there


def detail_of(view: View, rgb: Bytes3) -> Bytes2:
    """`PLAIN`, `UNSURE` or `DETAILED` for each pixel."""
    ranges = cv2.morphologyEx(rgb, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    detail = np.full(view.depth.shape, UNSURE, np.uint8)
    depth_m = np.zeros(np.add(detail.shape, 2 * _MARGIN), np.float32)
    depth_m[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] = view.depth
    _grade(depth_m, cast(Bytes2, ranges.reshape(len(detail), -1)), view.pinhole, detail)
    return detail


@inlined
def may_be_coarse(camera: Pinhole, point: Vector, facing: Vector) -> bool:
    """Whether pixels lie close enough on a surface, along its slope too."""
    return bool(point[2] * point[2] <= f32(_MAX_PIXEL_M) * camera.fx * abs(dot(facing, point)))


@inlined
def _bend_m(before: float, z: float, after: float) -> float:
    """How far a depth lies off the line between its neighbours; 0 if one of those is missing."""
    # On a plane it is the inverse of depth that is linear.
    between = f32(2) * before * after / (before + after + f32(1e-9))
    return abs(z - between) if between > f32(0) else f32(0)


@inlined
def _either(near_m: float, far_m: float) -> float:
    """A view lacks the pixels beside a step, so it looks beyond a missing neighbour."""
    return near_m if near_m > f32(0) else far_m


@kernel
def _grade(depth: Floats2, ranges: Bytes2, camera: Pinhole, detail: Bytes2) -> None:
    """`depth` has a `_MARGIN`. The outermost pixels of `detail` stay as they are."""
    height, width = detail.shape
    contrast = np.empty(width, np.float32)
    for v in range(1, height - 1):
        top, upper, row = depth[v], depth[v + COARSE], depth[v + _MARGIN]
        lower, bottom = depth[v + _MARGIN + COARSE], depth[v + 2 * _MARGIN]
        colours, grades = ranges[v], detail[v]
        for i in range(width):
            red, green, blue = np.uint64(3 * i), np.uint64(3 * i + 1), np.uint64(3 * i + 2)
            contrast[i] = f32(i32(max(colours[red], colours[green], colours[blue])))
        for column in range(width - 2):
            u, own = np.uint64(column + 1), np.uint64(column + 1 + _MARGIN)
            west = _either(row[np.uint64(column + 1 + COARSE)], row[u])
            east = _either(
                row[np.uint64(column + 1 + 3 * COARSE)], row[np.uint64(column + 1 + 4 * COARSE)]
            )
            above, below, z = (
                _either(upper[own], top[own]),
                _either(lower[own], bottom[own]),
                row[own],
            )
            bend_m = max(_bend_m(west, z, east), _bend_m(above, z, below))
            level = bend_m / (f32(_PLAIN_SIGMAS) * depth_noise_m(camera, z))
            level = max(level, contrast[u] * f32(1 / _PLAIN_LEVELS))
            is_thin = min(west + east, above + below) <= f32(0)
            grades[u] = i32((level > f32(1)) | is_thin) + i32(level > f32(2))


@functools.cache
def tiles_of(height: int, width: int) -> Ints2:
    """The top left pixel of each, down one strip of four tiles after another.

    Each comes after those above it and to its left, so coarse surfels keep to one lattice.
    """
    corners = np.mgrid[:height:TILE, :width:TILE].reshape(2, -1)
    order = np.argsort(corners[1] // (4 * TILE), kind="stable")
    return np.ascontiguousarray(corners.T[order], np.int32)


def unclaimed_of(claims: Bytes3, detail: Bytes2, depth_m: Floats2) -> Bytes2:
    """1 at the measured pixels that no surfel covers. Its rows are padded to whole tiles.

    `claims` marks the top left of the 2x2 pixels round each matched surfel, and then the middle of
    the 3x3 round each coarse one.
    """
    unclaimed = np.zeros((len(detail), -(-detail.shape[1] // TILE) * TILE), np.uint8)
    _find_unclaimed(claims[0], claims[1], detail, depth_m, unclaimed)
    return unclaimed


@kernel
def _find_unclaimed(
    near: Bytes2, wide: Bytes2, detail: Bytes2, depth_m: Floats2, unclaimed: Bytes2
) -> None:
    height, width = detail.shape
    nears, wides = np.zeros(width + 2, np.uint8), np.zeros(width + 2, np.uint8)
    for v in range(height):
        above, below = max(v - 1, 0), min(v + 1, height - 1)
        near_above, near_own = near[above], near[v]
        wide_above, wide_own, wide_below = wide[above], wide[v], wide[below]
        for u in range(width):
            nears[np.uint64(u + 1)] = near_above[u] | near_own[u]
            wides[np.uint64(u + 1)] = wide_above[u] | wide_own[u] | wide_below[u]
        grades, depths_m, row = detail[v], depth_m[v], unclaimed[v]
        for u in range(width):
            own, east = np.uint64(u + 1), np.uint64(u + 2)
            is_under_coarse = ((wides[u] | wides[own] | wides[east]) != 0) & (grades[u] != DETAILED)
            row[u] = (depths_m[u] > f32(0)) & ((nears[u] | nears[own]) == 0) & (not is_under_coarse)
