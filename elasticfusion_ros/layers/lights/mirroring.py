"""Where lights are reflected in a predicted view (journal paper, section 9.1)."""

import math
from collections.abc import Sequence
from typing import cast

import cv2
import numpy as np

from elasticfusion_ros.config import LightsConfig
from elasticfusion_ros.core.compute.arrays import Bytes2, Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import Vector, dot, minus, scaled, unit, vector
from elasticfusion_ros.core.geometry.transforms import Transform, inverse, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.lights import Light

_MASK_COLUMNS = 64
_MAX_MASKED = 0.7  # under many lights, some colour must be left to track


def highlight_mask(
    view: View, map_from_camera: Transform, lights: Sequence[Light], config: LightsConfig
) -> Bytes2 | None:
    """255 where the surface, were it a mirror, would show a light or nearly; None if nowhere."""
    if not lights or not config.mask_angle_deg:
        return None
    centres = transform_points(inverse(map_from_camera), np.array([x.position for x in lights]))
    step = max(view.camera.width // _MASK_COLUMNS, 1)
    cosines = np.full((view.camera.height // step, view.camera.width // step), -1, np.float32)
    _aim(view.vertices, view.normals, step, centres.astype(np.float32), config.reach_m, cosines)
    near = cosines > math.cos(math.radians(config.mask_angle_deg))
    if not (count := np.count_nonzero(near)):
        return None
    if count > _MAX_MASKED * near.size:
        near = cosines > np.quantile(cosines, 1 - _MAX_MASKED)
    coarse = near * np.uint8(255)
    size = view.camera.width, view.camera.height
    return cast(Bytes2, cv2.resize(coarse, size, interpolation=cv2.INTER_NEAREST))


@inlined
def at_pixel(planes: Floats3, v: int, u: int) -> Vector:
    """In a kernel: a view's vertex or normal."""
    return planes[0, v, u], planes[1, v, u], planes[2, v, u]


@inlined
def reflected(point: Vector, normal: Vector) -> Vector:
    """In a kernel: equation 31, in the camera's frame."""
    sight = unit(point)
    return minus(sight, scaled(normal, f32(2) * dot(sight, normal)))


@kernel
def _aim(
    vertices: Floats3,
    normals: Floats3,
    step: int,
    centres: Floats2,
    reach_m: float,
    cosines: Floats2,
) -> None:
    """How near each reflected line of sight comes to pointing at a light."""
    for row in range(cosines.shape[0]):
        for column in range(cosines.shape[1]):
            v, u = row * step + step // 2, column * step + step // 2
            point = at_pixel(vertices, v, u)
            ray = reflected(point, at_pixel(normals, v, u))
            for light in range(len(centres) if point[2] > 0 else 0):
                towards = minus(vector(centres, light), point)
                distance_m = math.sqrt(dot(towards, towards))
                if f32(0) < distance_m < reach_m:
                    cosines[row, column] = max(cosines[row, column], dot(ray, towards) / distance_m)
