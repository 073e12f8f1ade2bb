"""Depth as the colour camera would have measured it."""

from functools import lru_cache
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Floats1, Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, i32, kernel, u32
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.io.decoding.lens import Lens

_NO_READING = 65535
_NEAREST_M = 0.01
_HUGE = 1e12


def register_depth(
    depth: NDArray[Any], units_per_metre: float, lens: Lens, target: Camera, move: Transform
) -> NDArray[Any]:
    """Depth that `lens` took, as `target` sees it. `move` is target_from_lens; units stay.

    `target` must not be over 1.6 times as fine as `lens`: a reading covers 2x2 pixels at most.
    """
    if is_float := depth.dtype.kind == "f":  # kernels assume finite numbers; NaN fails both tests
        depth = np.where((depth > 0) & (depth < _NO_READING), depth, 0)
    projection = target.matrix @ (move[:3] * [1, 1, 1, units_per_metre])
    # Readings cover at least a pixel and overlap by a fifth, or slanted surfaces would crack.
    half_side_px = 0.6 * max(1.0, target.fx / lens.camera.fx)
    registered = np.full((target.height, target.width), _NO_READING, np.float32)
    _splat_nearest(
        np.ascontiguousarray(depth, np.float32),
        _rays(lens),
        _bounded(projection).ravel(),
        half_side_px,
        _NEAREST_M * units_per_metre,
        registered,
    )
    cv2.threshold(registered, _NO_READING - 1, 0, cv2.THRESH_TOZERO_INV, registered)
    return registered if is_float else np.rint(registered, registered).astype(np.uint16)


@lru_cache(maxsize=4)
def _rays(lens: Lens) -> Floats3:
    return _bounded(np.moveaxis(lens.rays(), 2, 0))


def _bounded(values: NDArray[Any]) -> NDArray[np.float32]:
    """So that the kernel's products stay finite, however wild the calibration."""
    return np.ascontiguousarray(np.nan_to_num(values, nan=_HUGE).clip(-_HUGE, _HUGE), np.float32)


@kernel
def _splat_nearest(
    readings: Floats2,
    rays: Floats3,
    projection: Floats1,
    half_side_px: float,
    nearest: float,
    registered: Floats2,
) -> None:
    """Project each reading by K [R | t]; where several meet, the nearest hides the others."""
    height, width = registered.shape
    last_u, last_v, count = f32(width - 1), f32(height - 1), readings.shape[1]
    ux, uy, uz, ut, vx, vy, vz, vt, zx, zy, zz, zt = projection
    pixels, depths = registered.reshape(-1), np.empty(count, np.float32)
    firsts, lasts = np.empty(count, np.int32), np.empty(count, np.int32)
    spans = np.empty(count, np.int32)
    for row in range(readings.shape[0]):
        z, x, y = readings[row], rays[0, row], rays[1, row]
        for i in range(count):  # this pass vectorises
            moved_z = (zx * x[i] + zy * y[i] + zz) * z[i] + zt
            per_z = f32(1) / max(moved_z, nearest)
            u = ((ux * x[i] + uy * y[i] + uz) * z[i] + ut) * per_z
            v = ((vx * x[i] + vy * y[i] + vz) * z[i] + vt) * per_z
            left, right = np.ceil(u - half_side_px), min(np.floor(u + half_side_px), last_u)
            top, bottom = np.ceil(v - half_side_px), min(np.floor(v + half_side_px), last_v)
            left, top = max(left, f32(0)), max(top, f32(0))
            is_read = (z[i] > f32(0)) & (z[i] < f32(_NO_READING)) & (moved_z >= nearest)
            is_seen = is_read & (left <= right) & (top <= bottom)
            depths[i] = moved_z if is_seen else f32(0)
            firsts[i] = i32(top) * i32(width) + i32(left)
            lasts[i] = i32(bottom) * i32(width) + i32(right)
            spans[i] = i32(right - left)
        for i in range(count):
            depth = depths[i]
            if depth > f32(0):
                a, b = u32(firsts[i]), u32(firsts[i] + spans[i])
                c, d = u32(lasts[i] - spans[i]), u32(lasts[i])
                # They may be one pixel: with all read first, no read waits for a write.
                old = pixels[a], pixels[b], pixels[c], pixels[d]
                pixels[a], pixels[b] = min(old[0], depth), min(old[1], depth)
                pixels[c], pixels[d] = min(old[2], depth), min(old[3], depth)
