"""Whether two passes can be of one place: neither may stand in what the other saw through."""

from functools import lru_cache

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.pose_graph import Mask

CONTRADICTS = 0.3  # as a share; someone who walks past at arm's length makes about this much
_STEP_PX = 5
_FARTHEST_M = 4.5
_MARGIN_M, _MARGIN_SHARE = 0.15, 0.06  # of the depth
_PARTNERS, _PARTNERS_WITHIN_M = 6, 3.0
_MIN_POINTS = 100
_TOP_SHARE = 0.08  # of its depth: a point that is so near the view's upper edge is at the top
_OVERHEAD_M, _PLUMB_M = 0.7, 0.15  # above the camera; beside a plumb line
_CHANGED, _MIN_CHANGED_POINTS = 0.03, 12  # as much as a chair makes, 2 m away


def conflict(
    keyframe: Keyframe, pose: Transform, keyframes: list[Keyframe], poses: Array, among: np.ndarray
) -> float | None:
    """The share of points in conflict with the keyframes in a mask; None if they share no view.

    Furniture may have been moved, so only what may be a wall is in conflict.
    """
    others, ahead = np.flatnonzero(among), np.array([0, 0, 1.5, 1])
    distances_m = np.linalg.norm((poses[others] - pose) @ ahead, axis=1)
    counts, own_walls = np.zeros(2), _may_be_wall(keyframe, pose[2, :3])
    for index in np.argsort(distances_m)[:_PARTNERS]:
        if distances_m[index] < _PARTNERS_WITHIN_M:
            other, other_pose = keyframes[others[index]], poses[others[index]]
            own_from_other = inverse(pose) @ other_pose
            walls = _may_be_wall(other, other_pose[2, :3])
            counts += _compare(keyframe, other, own_from_other, walls)
            counts += _compare(other, keyframe, inverse(own_from_other), own_walls)
    return float(counts[0] / counts.sum()) if counts.sum() >= _MIN_POINTS else None


def differ(first: Keyframe, second: Keyframe, first_from_second: Transform) -> bool:
    """Whether something has come or gone between two views of one place."""
    through, seen = np.add(
        _compare(first, second, first_from_second),
        _compare(second, first, inverse(first_from_second)),
    )
    return bool(through > max(_CHANGED * (through + seen), _MIN_CHANGED_POINTS))


def _compare(
    viewer: Keyframe, other: Keyframe, viewer_from_other: Transform, fixed: Mask | bool = True
) -> tuple[int, int]:
    """How many of the other's `fixed` points the viewer saw through, and how many of all it saw."""
    points = transform_points(viewer_from_other, sample_points(other))
    pixels, inside = _pixels(viewer, points)
    inside &= (points[:, 2] > 0.3) & (points[:, 2] < _FARTHEST_M)
    rows, columns, depth_m = *pixels[inside].T, points[inside, 2]
    margin_m = _MARGIN_M + _MARGIN_SHARE * depth_m
    through = nearest_around(viewer)[rows, columns] > depth_m + margin_m
    seen = np.abs(viewer.depth_m[rows, columns] - depth_m) < margin_m
    return int((through & (inside & fixed)[inside]).sum()), int(seen.sum())


def _may_be_wall(keyframe: Keyframe, up: Array) -> Mask:
    """For each sample point, whether its surface goes on up out of the view, or far overhead."""
    points = sample_points(keyframe)
    heights_m = points @ up
    raised = points + _TOP_SHARE * points[:, 2:] * up
    is_top = ~_pixels(keyframe, raised)[1] | (heights_m > _OVERHEAD_M)
    plan = points - heights_m[:, None] * up
    return np.asarray(KDTree(plan[is_top]).query(plan)[0] < _PLUMB_M)


def _pixels(keyframe: Keyframe, points: Array) -> tuple[NDArray[np.intp], Mask]:
    """Each point's row and column, and whether the image has those."""
    depth_m = points[:, 2:].clip(1e-3)
    pixels = np.rint(points @ keyframe.camera.matrix[1::-1].T / depth_m).astype(np.intp)
    return pixels, ((pixels >= 0) & (pixels < keyframe.depth_m.shape)).all(axis=1)


@lru_cache(256)
def sample_points(keyframe: Keyframe) -> Array:
    """(n, 3): a grid of the points that it measured well, in its own frame."""
    points = keyframe.points(_STEP_PX)
    return np.asarray(points[(points[..., 2] > 0) & (points[..., 2] < _FARTHEST_M)])


@lru_cache(32)
def nearest_around(keyframe: Keyframe) -> np.ndarray:
    """A small error of angle must not count as seeing past an edge or along a wall."""
    return cv2.erode(keyframe.depth_m.astype(np.float32), np.ones((5, 5), np.uint8))
