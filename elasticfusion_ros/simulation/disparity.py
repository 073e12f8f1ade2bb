"""Turns exact depth into the readings of a sensor that measures disparity."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.simulation.raycast import Hits
from elasticfusion_ros.simulation.shapes import Vector, dot

DEPTH_SCALE = 5000.0
DEEPEST_M = 65534 / DEPTH_SCALE
_FOCAL_TIMES_BASELINE = 580 * 0.075  # a Kinect's disparity in pixels at 1 m
_RAGGEDNESS = 0.2  # how much the noise moves the limit of incidence


class DepthModel(NamedTuple):
    """The depth fields of a `Sensor`, as the kernel takes them."""

    min_range_m: float
    max_range_m: float
    step_px: float
    noise_px: float
    min_cosine: float
    scale: float
    bowl_per_m: float
    tilt_per_m: float


def read_depth(
    model: DepthModel, hits: Hits, camera: Camera, random: Generator
) -> NDArray[np.uint16]:
    """Depth in units of 1 / `DEPTH_SCALE` m, and 0 where there is no reading."""
    # Neighbours share noise, as they share the matching window. Doubling the size of an image
    # linearly leaves 5/8 of its deviation.
    coarse = random.standard_normal(((camera.height + 1) // 2, (camera.width + 1) // 2), "f4")
    speckle = np.asarray(cv2.resize(coarse * 1.6, (camera.width, camera.height)), np.float32)
    padded_m = np.pad(hits.depth_m, 1, "edge")
    units = np.empty_like(speckle)
    _read(DepthModel(*np.array(model, np.float32)), hits, padded_m, camera.fx, speckle, units)
    return units.astype(np.uint16)


@inlined
def _steeper(ray: Vector, depth_m: float, slope_x: float, slope_y: float, cosine: float) -> bool:
    """Whether a ray is further from the normal than a limit, given inverse depth's slopes."""
    # On a plane, inverse depth is the scalar product of the ray and a multiple of the normal.
    normal = slope_x, slope_y, f32(1) / depth_m - slope_x * ray[0] - slope_y * ray[1]
    return cosine * cosine * depth_m * depth_m * dot(normal, normal) * dot(ray, ray) > f32(1)


@kernel
def _read(
    model: DepthModel,
    hits: Hits,
    padded_m: Floats2,
    focal_px: float,
    speckle: Floats2,
    units: Floats2,
) -> None:
    ray_x, one, half_focal_px = hits.ray_x, f32(1), f32(0.5) * focal_px
    for v in range(units.shape[0]):
        above_m, level_m, below_m, y = padded_m[v], padded_m[v + 1], padded_m[v + 2], hits.ray_y[v]
        for u in range(units.shape[1]):
            x, depth_m, noise = ray_x[u], level_m[u + 1], speckle[v, u]
            # A jump in depth counts as a steep surface, so edges drop out too.
            slope_x = (one / level_m[u + 2] - one / level_m[u]) * half_focal_px
            slope_y = (one / below_m[u + 1] - one / above_m[u + 1]) * half_focal_px
            cosine = model.min_cosine * (one + f32(_RAGGEDNESS) * noise)
            lost = _steeper((x, y, one), depth_m, slope_x, slope_y, cosine)
            lost |= (depth_m < model.min_range_m) | (depth_m > model.max_range_m)

            warp_per_m = model.bowl_per_m * (x * x + y * y) + model.tilt_per_m * x
            warped_m = depth_m * (model.scale + warp_per_m * depth_m)
            disparity_px = f32(_FOCAL_TIMES_BASELINE) / warped_m + model.noise_px * noise
            if model.step_px > 0:
                disparity_px = np.rint(disparity_px / model.step_px) * model.step_px
            read_m = f32(_FOCAL_TIMES_BASELINE) / disparity_px
            lost |= disparity_px < f32(_FOCAL_TIMES_BASELINE / DEEPEST_M)
            units[v, u] = f32(0) if lost else np.rint(read_m * f32(DEPTH_SCALE))
