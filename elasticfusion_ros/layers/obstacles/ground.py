"""Tells the ground from what stands on it, and from where it falls away.

The ground is followed outwards along each line of the image, and may slope. So ramps, and a plane
that is a few degrees off, make neither obstacles nor drops.
"""

import functools
import math
from typing import NamedTuple

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes2, Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, kernel
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import USUAL_NOISE, DepthNoise
from elasticfusion_ros.core.geometry.transforms import Array

NOTHING, GROUND, ABOVE, DROP = range(4)
STEEPEST_GROUND = 0.12

# A reading of the floor may be off by this much, and by this much more per metre of range.
_ROUGHNESS_M, _ROUGHNESS_PER_M = 0.05, 0.012
_SIGMAS = 3.0
_LONGEST_SHADOW_M = 0.4  # in which a ramp may fall unseen; over more, a step would pass for one
_LEAST_DROP = 0.004  # of the image; false matches and glints on a shiny floor make smaller patches


class Ground(NamedTuple):
    """Images, in a level frame whose origin is on the floor beneath the camera."""

    kinds: Bytes2
    points: Floats3  # (height, width, 3)
    levels_m: Floats2  # the z of the ground that was last seen on the way to each point


@functools.lru_cache(8)
def rays_of(camera: Camera) -> Floats3:
    """(height, width, 3): the point at depth 1 behind each pixel."""
    v, u = np.indices((camera.height, camera.width))
    rays = np.dstack([(u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy, np.ones(u.shape)])
    return rays.astype(np.float32)


def find_ground(
    rays: Floats3,
    depth_m: Floats2,
    camera_height_m: float,
    step_m: float,
    noise: DepthNoise = USUAL_NOISE,
    is_sure: bool = False,
) -> Ground:
    """`rays` are level, and a fall of up to `step_m` is no drop.

    Unless the floor's height `is_sure`, a drop counts only beyond ground that is in view. Glossy
    floors give many pixels no reading, so those count as a drop only on the way to one.
    """
    points = rays * depth_m[..., None]
    points[..., 2] += camera_height_m
    doubts_m = _SIGMAS * (noise.near_m + noise.per_m * depth_m**2) * np.abs(rays[..., 2])
    doubts_m = np.maximum(doubts_m, _ROUGHNESS_M + _ROUGHNESS_PER_M * depth_m)
    # Turned so that the first row looks the most steeply down, however the camera is mounted.
    turns = int(np.argmin([np.rot90(rays[..., 2], each)[0].mean() for each in range(4)]))
    turned = [np.ascontiguousarray(np.rot90(each, turns)) for each in (points, depth_m, doubts_m)]
    kinds, levels_m = np.zeros(turned[1].shape, np.uint8), np.zeros_like(turned[1])
    _follow(turned[0], turned[1], turned[2], step_m, is_sure, kinds, levels_m)
    kinds = np.ascontiguousarray(np.rot90(kinds, -turns))
    if (drops := kinds == DROP).any():
        patches = np.asarray(cv2.connectedComponents(drops.view(np.uint8))[1], np.intp)
        is_small = np.bincount(patches.ravel(), depth_m.ravel() > 0) < _LEAST_DROP * drops.size
        kinds[drops & (is_small[patches] | (rays[..., 2] >= 0))] = NOTHING
    return Ground(kinds, points, np.rot90(levels_m, -turns))


def level_from(up: Array) -> Array:
    """3x3: the turn from a camera's frame into one whose z is `up`."""
    aside = np.cross(up, np.eye(3)[np.abs(up).argmin()])
    aside /= np.linalg.norm(aside)
    return np.array([aside, np.cross(up, aside), up])


@kernel
def _follow(
    points: Floats3,
    depth_m: Floats2,
    doubts_m: Floats2,
    step_m: float,
    is_sure: bool,
    kinds: Bytes2,
    levels_m: Floats2,
) -> None:
    """The level changes only as the line gets farther out, so it climbs no wall."""
    for u in range(depth_m.shape[1]):
        level_m, reach_m, has_ground, last = f32(0), f32(0), is_sure, -1
        for v in range(depth_m.shape[0]):
            if depth_m[v, u] <= f32(0):
                continue
            x, y, rise_m = points[v, u, 0], points[v, u, 1], points[v, u, 2] - level_m
            advance_m = max(math.sqrt(x * x + y * y) - reach_m, f32(0))
            reach_m += advance_m
            slope_m = f32(STEEPEST_GROUND) * min(advance_m, f32(_LONGEST_SHADOW_M))
            rough_m = doubts_m[v, u]
            if rise_m > rough_m:
                kinds[v, u] = ABOVE
            elif rise_m > -rough_m - slope_m:
                kinds[v, u], has_ground = GROUND, True
                level_m += min(max(rise_m, -slope_m), slope_m)
            elif has_ground and rise_m < -max(rough_m, step_m) - slope_m:
                kinds[v, u] = DROP
                if last >= 0 and kinds[last, u] != ABOVE:  # a stairwell's far side is out of range
                    for between in range(last + 1, v):
                        kinds[between, u], levels_m[between, u] = DROP, level_m
            levels_m[v, u], last = level_m, v
