"""Where on the mapped surface a virtual object stands."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import cKDTree

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.wording import Option

_MAX_POINTS, _CANDIDATES, _VIEWS = 300_000, 1500, 24
_SNAP_M = 0.3
_UPWARDS = _ALIKE = 0.8  # cosines
_FLAT = 0.1  # of the object's height: how far the surface under it may stray from a plane
_SIDES = 6
_DEPTH_MAP_WIDTH = 64
_SOFT_PX = 3
_NEAREST_M, _BEHIND_M = 0.05, 0.15


class Stand(NamedTuple):
    """A point of the surface, and its normal, in the map frame."""

    point: Array
    normal: Array


class DepthMap:
    """What a camera would see of some points: coarse, but enough to tell what they hide."""

    def __init__(self, points: Array, camera: Camera, map_from_camera: Transform) -> None:
        self._camera, self._camera_from_map = camera, inverse(map_from_camera)
        _, pixels, depths_m = self.project(points)
        nearest_m = np.full((camera.height, camera.width), np.inf, np.float32)
        np.minimum.at(nearest_m, pixels, depths_m.astype(np.float32))
        # What shows through small gaps between the points is hidden all the same.
        self._nearest_m = cv2.morphologyEx(nearest_m, cv2.MORPH_OPEN, np.ones((5, 5), np.uint8))

    def project(self, points: Array) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray], Array]:
        """Which points fall on the image, and for those their rows, columns and depths."""
        camera = self._camera
        x, y, z = transform_points(self._camera_from_map, points).T
        u = np.rint(camera.fx * x / np.maximum(z, _NEAREST_M) + camera.cx)
        v = np.rint(camera.fy * y / np.maximum(z, _NEAREST_M) + camera.cy)
        inside = (z > _NEAREST_M) & (u >= 0) & (u < camera.width) & (v >= 0) & (v < camera.height)
        return inside, (v[inside].astype(int), u[inside].astype(int)), z[inside]

    def hides(self, points: Array) -> np.ndarray:
        """Whether each point is on the image and behind something."""
        hidden, pixels, depths_m = self.project(points)
        hidden[hidden.copy()] = depths_m > self._nearest_m[pixels] + _BEHIND_M
        return hidden

    def shade(self, points: Array) -> Array:
        """As `hides`, but from 0 to 1: the mean over a patch of the image, so edges are soft."""
        inside, (rows, columns), depths_m = self.project(points)
        nearest_m, shares = np.pad(self._nearest_m, _SOFT_PX, "edge"), np.zeros(len(points))
        offsets = list(itertools.product(range(2 * _SOFT_PX + 1), repeat=2))
        hidden = (depths_m > nearest_m[rows + v, columns + u] + _BEHIND_M for v, u in offsets)
        shares[inside] = sum(hidden) / len(offsets)
        return shares


def stand_near(cloud: Cloud, point: Sequence[float], height_m: float) -> Stand:
    """A stand on the mapped surface nearest to a point."""
    gaps_m = np.linalg.norm(cloud.positions - np.array(point), axis=1)
    nearest = cloud.positions[gaps_m.argmin()]
    if not gaps_m.min() <= _SNAP_M:
        raise InputError(
            f"No mapped surface is within {_SNAP_M} m of the point given; the nearest is at "
            f"{' '.join(f'{each:.2f}' for each in nearest)}. Give a point of map.ply."
        )
    around = np.linalg.norm(cloud.positions - nearest, axis=1) <= height_m / 4
    normals = cloud.normals[around]
    normal = normals[normals @ cloud.normals[gaps_m.argmin()] > _ALIKE].sum(
        axis=0, dtype=np.float64
    )
    return Stand(nearest.astype(np.float64), normal / np.linalg.norm(normal))


def best_stand(cloud: Cloud, poses: Array, camera: Camera, height_m: float) -> Stand:
    """The free, flat place that the cameras see best; on top of something, if there is one."""
    step = len(cloud) // _MAX_POINTS + 1
    points, normals = (a[::step].astype(np.float64) for a in (cloud.positions, cloud.normals))
    tree, shown = cKDTree(points), poses[:: len(poses) // _VIEWS + 1]
    coarse = camera.shrunk(max(camera.width // _DEPTH_MAP_WIDTH, 1))
    views = [DepthMap(points, coarse, pose) for pose in shown]
    for chosen in (np.flatnonzero(normals[:, 2] > _UPWARDS), np.arange(len(points))):
        chosen = chosen[:: len(chosen) // _CANDIDATES + 1]
        middles = points[chosen] + normals[chosen] * height_m / 2
        scores = sum(_prominence(view, coarse, middles) for view in views) + np.zeros(len(chosen))
        for index in chosen[np.argsort(-scores)[: np.count_nonzero(scores > 0)]]:
            around = points[tree.query_ball_point(points[index], height_m)] - points[index]
            if _has_room(around, normals[index], height_m):
                return stand_near(cloud, points[index].tolist(), height_m)
    raise InputError(
        f"No mapped surface is flat and free enough for an object of {height_m:g} m: give a "
        f"smaller {Option.OBJECT_HEIGHT}, or a place with {Option.OBJECT_PLACE}."
    )


def _prominence(view: DepthMap, camera: Camera, points: Array) -> Array:
    """Large for a point that is near, unhidden and central."""
    inside, (rows, columns), depths_m = view.project(points)
    off_centre = np.maximum(abs(2 * rows / camera.height - 1), abs(2 * columns / camera.width - 1))
    scores = np.zeros(len(points))
    scores[inside] = (1 - off_centre**2) / np.maximum(depths_m, 1)
    return np.where(view.hides(points), 0, scores)


def _has_room(around: Array, normal: Array, height_m: float) -> bool:
    """Whether the points round a place leave space above it, and carry it on all sides."""
    heights_m = around @ normal
    flat = np.abs(heights_m) < _FLAT * height_m
    sideways = around - np.outer(heights_m, normal)
    beside_m = np.linalg.norm(sideways, axis=1)
    if ((heights_m > 0) & ~flat & (beside_m < height_m / 2)).any():
        return False
    rim = sideways[flat & (beside_m > height_m / 4) & (beside_m < height_m / 2)]
    across = np.cross(normal, np.eye(3)[np.abs(normal).argmin()])
    bearings = np.arctan2(rim @ np.cross(normal, across), rim @ across)
    return bool(np.histogram(bearings, _SIDES, (-np.pi, np.pi))[0].all())
