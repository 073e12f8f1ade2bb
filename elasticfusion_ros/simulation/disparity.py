"""Turns exact depth into the readings of a sensor that measures disparity."""

import functools
import math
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
_BIAS_CORRELATION_PX = 160.0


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


def disparity_noise(camera: Camera, correlation_px: float, random: Generator) -> Floats2:
    """An image of unit deviation, which neighbours share as they share the matching window.

    The correlation falls to 1/e over `correlation_px` of an image 640 wide. With 0, it spans two
    pixels at any width.
    """
    size = camera.width, camera.height
    if not correlation_px:
        # Doubling the size of an image linearly leaves 5/8 of its deviation.
        coarse = random.standard_normal(((camera.height + 1) // 2, (camera.width + 1) // 2), "f4")
        return np.asarray(cv2.resize(coarse * 1.6, size), np.float32)
    # White noise under a Gaussian of one cell falls to 1/e in two cells, and keeps 1 / (2 √π) of
    # its deviation. The margin keeps the filter's border out of the image.
    rows, columns = (math.ceil(2 * side / correlation_px) for side in (480, 640))
    white = random.standard_normal((rows + 6, columns + 6), "f4") * (2 * math.sqrt(math.pi))
    smooth = cv2.GaussianBlur(white, (7, 7), 1)[3:-3, 3:-3]
    return np.asarray(cv2.resize(smooth, size, interpolation=cv2.INTER_CUBIC), np.float32)


@functools.lru_cache(maxsize=4)
def disparity_bias(camera: Camera, rms_px: float, seed: int) -> Floats2:
    """A smooth error of zero mean that is the same in every frame."""
    pattern = disparity_noise(camera, _BIAS_CORRELATION_PX, np.random.default_rng(seed))
    return np.asarray((pattern - pattern.mean()) / pattern.std() * rms_px, np.float32)


def read_depth(
    model: DepthModel, hits: Hits, camera: Camera, speckle: Floats2, bias_px: Floats2
) -> NDArray[np.uint16]:
    """Depth in units of 1 / `DEPTH_SCALE` m, and 0 where there is no reading."""
    padded_m = np.pad(hits.depth_m, 1, "edge")
    units = np.empty_like(speckle)
    model = DepthModel(*np.array(model, np.float32))
    _read(model, hits, padded_m, camera.fx, speckle, bias_px, units)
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
    bias_px: Floats2,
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
            disparity_px += bias_px[v, u]
            if model.step_px > 0:
                disparity_px = np.rint(disparity_px / model.step_px) * model.step_px
            read_m = f32(_FOCAL_TIMES_BASELINE) / disparity_px
            lost |= disparity_px < f32(_FOCAL_TIMES_BASELINE / DEEPEST_M)
            units[v, u] = f32(0) if lost else np.rint(read_m * f32(DEPTH_SCALE))
