"""Whether two passes can be of one place: neither may stand in what the other saw through."""

from functools import lru_cache

import cv2
import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.graph.keyframe import Keyframe

CONTRADICTS = 0.3  # as a share; someone who walks past at arm's length makes about this much
_STEP_PX = 5
_FARTHEST_M = 4.5
_MARGIN_M, _MARGIN_SHARE = 0.15, 0.06  # of the depth
_PARTNERS, _PARTNERS_WITHIN_M = 6, 3.0
_MIN_POINTS = 100


def conflict(
    keyframe: Keyframe, pose: Transform, keyframes: list[Keyframe], poses: Array, among: np.ndarray
) -> float | None:
    """The share of points in conflict with the keyframes in a mask; None if they share no view."""
    others, ahead = np.flatnonzero(among), np.array([0, 0, 1.5, 1])
    distances_m = np.linalg.norm((poses[others] - pose) @ ahead, axis=1)
    counts = np.zeros(2)
    for index in np.argsort(distances_m)[:_PARTNERS]:
        if distances_m[index] < _PARTNERS_WITHIN_M:
            other, own_from_other = keyframes[others[index]], inverse(pose) @ poses[others[index]]
            counts += _compare(keyframe, other, own_from_other)
            counts += _compare(other, keyframe, inverse(own_from_other))
    return float(counts[0] / counts.sum()) if counts.sum() >= _MIN_POINTS else None


def _compare(viewer: Keyframe, other: Keyframe, viewer_from_other: Transform) -> tuple[int, int]:
    """How many of the other's points the viewer saw through, and how many it saw."""
    points = transform_points(viewer_from_other, sample_points(other))
    points = points[(points[:, 2] > 0.3) & (points[:, 2] < _FARTHEST_M)]
    pixels = np.rint(points @ viewer.camera.matrix[1::-1].T / points[:, 2:]).astype(int)
    inside = ((pixels >= 0) & (pixels < viewer.depth_m.shape)).all(axis=1)
    rows, columns, depth_m = *pixels[inside].T, points[inside, 2]
    margin_m = _MARGIN_M + _MARGIN_SHARE * depth_m
    through = nearest_around(viewer)[rows, columns] > depth_m + margin_m
    seen = np.abs(viewer.depth_m[rows, columns] - depth_m) < margin_m
    return int(through.sum()), int(seen.sum())


@lru_cache(256)
def sample_points(keyframe: Keyframe) -> Array:
    """(n, 3): a grid of the points that it measured well, in its own frame."""
    points = keyframe.points(_STEP_PX)
    return np.asarray(points[(points[..., 2] > 0) & (points[..., 2] < _FARTHEST_M)])


@lru_cache(32)
def nearest_around(keyframe: Keyframe) -> np.ndarray:
    """A small error of angle must not count as seeing past an edge or along a wall."""
    return cv2.erode(keyframe.depth_m.astype(np.float32), np.ones((5, 5), np.uint8))
