"""Whether two passes can be of one place: neither may stand in what the other saw through."""

from functools import lru_cache

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.pose_graph import Mask

CONTRADICTS = 0.2  # as a share; where twin corridors part, it is 0.2 to 0.4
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
    """The share of surface in conflict with the keyframes in a mask; None if they share no view.

    Furniture may have been moved. So only what may be a wall is in conflict, and points count by
    their area, or a cupboard close by would outvote the room.
    """
    others, ahead = np.flatnonzero(among), np.array([0, 0, 1.5, 1])
    distances_m = np.linalg.norm((poses[others] - pose) @ ahead, axis=1)
    areas, count = np.zeros(2), 0
    own = keyframe, pose, _may_be_wall(keyframe, pose[2, :3])
    for index in np.argsort(distances_m)[:_PARTNERS]:
        if distances_m[index] >= _PARTNERS_WITHIN_M:
            break
        partner, its_pose = keyframes[others[index]], poses[others[index]]
        pair = own, (partner, its_pose, _may_be_wall(partner, its_pose[2, :3]))
        for (viewer, viewer_pose, _), (other, other_pose, walls) in (pair, pair[::-1]):
            through, seen = _compare(viewer, other, inverse(viewer_pose) @ other_pose)
            counted = np.array([through & walls, seen])
            areas += counted @ (sample_points(other)[:, 2] / other.camera.fx) ** 2
            count += counted.sum()
    return float(areas[0] / areas.sum()) if count >= _MIN_POINTS else None


def differ(first: Keyframe, second: Keyframe, first_from_second: Transform) -> bool:
    """Whether something has come or gone between two views of one place."""
    there = _compare(first, second, first_from_second)
    back = _compare(second, first, inverse(first_from_second))
    through, seen = np.hstack([there, back]).sum(axis=1)
    return bool(through > max(_CHANGED * (through + seen), _MIN_CHANGED_POINTS))


def _compare(viewer: Keyframe, other: Keyframe, viewer_from_other: Transform) -> Mask:
    """(2, n): which of the other's sample points the viewer saw through, and which it saw."""
    points = transform_points(viewer_from_other, sample_points(other))
    (pixels, inside), depth_m = _pixels(viewer, points), points[:, 2]
    rows, columns = pixels.T * inside
    margin_m = _MARGIN_M + _MARGIN_SHARE * depth_m
    through = nearest_around(viewer)[rows, columns] > depth_m + margin_m
    seen = np.abs(viewer.depth_m[rows, columns] - depth_m) < margin_m
    return np.asarray(
        np.array([through, seen]) & inside & (depth_m > 0.3) & (depth_m < _FARTHEST_M)
    )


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
