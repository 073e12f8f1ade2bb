"""Keyframes at one small size, stacked, so that hundreds of pairs are compared at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.graph.keyframe import Keyframe

Floats = NDArray[np.float32]
Indices = NDArray[np.intp]

WIDTH, HEIGHT = 80, 60
_V, _U = np.mgrid[3 : HEIGHT - 2 : 3, 3 : WIDTH - 2 : 3].reshape(2, -1)  # the sampled pixels
SAMPLES = len(_U)
_BLOCK = np.ones((3, 3), np.uint8)
_EDGE_RATIO = 1.15  # of the depths in a block
_NEAREST_M = 0.1
_MIN_KNOWN_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Thumbnails:
    """Each array has one row for each keyframe. Depth is 0 in holes and at edges."""

    intrinsics: Floats  # fx, fy, cx, cy
    depth_m: Floats
    nearest_m: Floats  # of the pixel and its neighbours: a small turn must not see past an edge
    slopes: Floats  # (2, SAMPLES), of the inverse depth, which is linear on a plane; or NaN
    texture: Floats  # fine detail of the log brightness, which exposure does not change

    @classmethod
    def of(cls, keyframes: Sequence[Keyframe]) -> Thumbnails:
        """There must be at least one."""
        stacks = [np.empty((len(keyframes), *a.shape), a.dtype) for a in _shrunk(keyframes[0])]
        for index, keyframe in enumerate(keyframes):
            for stack, image in zip(stacks, _shrunk(keyframe), strict=True):
                stack[index] = image
        return cls(*stacks)

    def __getitem__(self, rows: Indices) -> Thumbnails:
        return Thumbnails(*(getattr(self, each.name)[rows] for each in fields(self)))

    @cached_property
    def points(self) -> Floats:
        """(keyframes, 3, SAMPLES), in the camera's frame; 0 where there is no depth."""
        return self.back_project(np.arange(len(self.depth_m)), _U, _V, self.depth_m[:, _V, _U])

    @cached_property
    def normals(self) -> Floats:
        """Those of `points`, facing the camera; 0 where there is none."""
        (across, down), depth_m = self.slopes.swapaxes(0, 1), self.points[:, 2]
        fx, fy, cx, cy = self.intrinsics.T[..., None]
        along = 1 / np.maximum(depth_m, _NEAREST_M) - (_U - cx) * across - (_V - cy) * down
        normals = -np.stack([fx * across, fy * down, along], axis=1).astype(np.float32)
        normals *= ((depth_m > 0) / np.linalg.norm(normals, axis=1))[:, None]
        return np.asarray(np.nan_to_num(normals))

    @cached_property
    def sampled_texture(self) -> Floats:
        """That of `points`."""
        return self.texture[:, _V, _U]

    def surface(self, view: int) -> NDArray[np.float64]:
        """(n, 3): the points of one keyframe that have depth."""
        points = self.points[view].T
        return np.asarray(points[points[:, 2] > 0], np.float64)

    def back_project(self, views: Indices, u: np.ndarray, v: np.ndarray, z: Floats) -> Floats:
        """(views, 3, n) from pixels and their depths."""
        fx, fy, cx, cy = self.intrinsics[views].T[..., None]
        u, v = u.astype(np.float32), v.astype(np.float32)
        return np.stack([(u - cx) / fx * z, (v - cy) / fy * z, z], axis=1)

    def project(self, views: Indices, points: Floats) -> tuple[Floats, Floats, Indices]:
        """The pixel of each of (views, 3, n) points, and its index in the flattened images.

        A point that is out of view gets a view's first pixel, which never has depth.
        """
        fx, fy, cx, cy = self.intrinsics[views].T[..., None]
        inverse_m = 1 / np.maximum(points[:, 2], np.float32(_NEAREST_M))
        u = np.rint(points[:, 0] * inverse_m * fx + cx)
        v = np.rint(points[:, 1] * inverse_m * fy + cy)
        inside = (u >= 0) & (u < WIDTH) & (v >= 0) & (v < HEIGHT) & (points[:, 2] > _NEAREST_M)
        pixels = np.where(inside, v * WIDTH + u, 0).astype(np.intp)
        return u, v, pixels + (views * (WIDTH * HEIGHT))[:, None]


def _shrunk(keyframe: Keyframe) -> tuple[Floats, ...]:
    def small(image: np.ndarray) -> np.ndarray:
        return cv2.resize(image, (WIDTH, HEIGHT), interpolation=cv2.INTER_AREA)

    camera, depth_m = keyframe.camera, keyframe.depth_m.astype(np.float32)
    x, y = WIDTH / camera.width, HEIGHT / camera.height
    intrinsics = x * camera.fx, y * camera.fy, x * (camera.cx + 0.5), y * (camera.cy + 0.5)
    known = depth_m > _NEAREST_M
    inverse_m = known / np.maximum(depth_m, np.float32(_NEAREST_M))
    is_smooth = cv2.dilate(inverse_m, _BLOCK) * cv2.dilate(depth_m, _BLOCK) < _EDGE_RATIO
    share = small(known.astype(np.float32))
    is_sound = (share > _MIN_KNOWN_SHARE) & (small(is_smooth.astype(np.float32)) > 0.999)
    depth_m = is_sound * share / np.maximum(small(inverse_m), np.float32(1e-6))
    depth_m[0, 0] = 0
    texture = np.zeros_like(depth_m)
    if keyframe.has_colour:
        brightness = small(keyframe.log_brightness(1.5))
        texture = brightness - cv2.blur(brightness, (13, 13))
    shifted = np.subtract(intrinsics, (0, 0, 0.5, 0.5)).astype(np.float32)
    nearest_m = np.asarray(cv2.erode(depth_m, _BLOCK), np.float32)
    return shifted, depth_m, nearest_m, _slopes(depth_m), texture


def _slopes(depth_m: Floats) -> Floats:
    """Means over the neighbouring pairs of pixels that have depth, so that holes cost little."""
    inverse_m, slopes = 1 / np.maximum(depth_m, np.float32(_NEAREST_M)), []
    for axis in (1, 0):
        known = ((depth_m > 0) & (np.roll(depth_m, 1, axis) > 0)).astype(np.float32)
        steps = known * (inverse_m - np.roll(inverse_m, 1, axis))
        total, share = (cv2.blur(each, (5, 5))[_V, _U] for each in (steps, known))
        slopes.append(total / np.where(share > _MIN_KNOWN_SHARE, share, np.float32(np.nan)))
    return np.stack(slopes)
