"""Depth as the colour camera would have measured it."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, kernel
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.io.decoding.lens import Lens

_NO_READING = 65535
_NEAREST_M = 0.01
_rays = lru_cache(maxsize=2)(Lens.rays)


def register_depth(
    depth: NDArray[Any], units_per_metre: float, lens: Lens, target: Camera, move: Transform
) -> NDArray[Any]:
    """Depth that `lens` took, as `target` sees it. `move` is target_from_lens; units stay."""
    # Kernels assume finite numbers; NaN fails both comparisons.
    readings = np.where((depth > 0) & (depth < _NO_READING), depth, 0).astype(np.float32)
    projection = target.matrix @ (move[:3] * [1, 1, 1, units_per_metre])
    # Readings cover at least a pixel and overlap by a fifth, or slanted surfaces would crack.
    half_side_px = 0.6 * max(1.0, target.fx / lens.camera.fx)
    registered = np.zeros((target.height, target.width), np.float32)
    _splat_nearest(
        readings,
        _rays(lens),
        projection.astype(np.float32),
        half_side_px,
        _NEAREST_M * units_per_metre,
        registered,
    )
    if depth.dtype.kind == "f":
        return registered
    return np.asarray(np.minimum(registered + 0.5, _NO_READING), np.uint16)


@kernel
def _splat_nearest(
    readings: Floats2,
    rays: Floats3,
    projection: Floats2,
    half_side_px: float,
    nearest: float,
    registered: Floats2,
) -> None:
    """Project each reading by K [R | t]; where several meet, the nearest hides the others."""
    height, width = registered.shape
    p = projection
    for row in range(readings.shape[0]):
        for column in range(readings.shape[1]):
            z = readings[row, column]
            x, y = rays[row, column, 0] * z, rays[row, column, 1] * z
            moved_z = p[2, 0] * x + p[2, 1] * y + p[2, 2] * z + p[2, 3]
            if z == 0 or moved_z < nearest:
                continue
            per_z = f32(1) / moved_z
            u = (p[0, 0] * x + p[0, 1] * y + p[0, 2] * z + p[0, 3]) * per_z
            v = (p[1, 0] * x + p[1, 1] * y + p[1, 2] * z + p[1, 3]) * per_z
            left, right = math.ceil(u - half_side_px), math.floor(u + half_side_px)
            top, bottom = math.ceil(v - half_side_px), math.floor(v + half_side_px)
            for down in range(max(top, 0), min(bottom + 1, height)):
                for across in range(max(left, 0), min(right + 1, width)):
                    if registered[down, across] == 0 or moved_z < registered[down, across]:
                        registered[down, across] = moved_z
