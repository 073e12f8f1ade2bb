"""Whether two passes can be of one place: neither may stand in what the other saw through."""

from functools import lru_cache

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes1, Bytes2, Doubles1, Doubles2, Floats2
from elasticfusion_ros.core.compute.kernels import inlined, kernel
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
            counted = _compare(viewer, other, inverse(viewer_pose) @ other_pose)
            counted[0] &= walls
            areas += counted @ (sample_points(other)[:, 2] / other.camera.fx) ** 2
            count += int(np.count_nonzero(counted))
    return float(areas[0] / areas.sum()) if count >= _MIN_POINTS else None


def differ(first: Keyframe, second: Keyframe, first_from_second: Transform) -> bool:
    """Whether something has come or gone between two views of one place."""
    there = _compare(first, second, first_from_second)
    back = _compare(second, first, inverse(first_from_second))
    through, seen = np.hstack([there, back]).sum(axis=1)
    return bool(through > max(_CHANGED * (through + seen), _MIN_CHANGED_POINTS))


def _compare(viewer: Keyframe, other: Keyframe, viewer_from_other: Transform) -> Mask:
    """(2, n): which of the other's sample points the viewer saw through, and which it saw."""
    rays = transform_points(viewer.camera.matrix @ viewer_from_other[:3], sample_points(other))
    found = np.zeros((2, len(rays)), bool)
    _look(rays, *_depths(viewer), found.view(np.uint8))
    return found


def _may_be_wall(keyframe: Keyframe, up: Array) -> Mask:
    """For each sample point, whether its surface goes on up out of the view, or far overhead."""
    points, camera = sample_points(keyframe), keyframe.camera
    heights_m, is_wall = points @ up, np.zeros(len(points), bool)
    raised = (points + _TOP_SHARE * points[:, 2:] * up) @ camera.matrix.T
    plan = points - heights_m[:, None] * up
    _mark_walls(raised, camera.width, camera.height, heights_m, plan, is_wall.view(np.uint8))
    return is_wall


@inlined
def _pixel(ray: Doubles1, width: int, height: int) -> tuple[int, int]:
    """The row and the column of (u z, v z, z); -1 outside the image."""
    u, v = np.rint(ray[0] / max(ray[2], 1e-3)), np.rint(ray[1] / max(ray[2], 1e-3))
    return (int(v), int(u)) if 0 <= u < width and 0 <= v < height else (-1, -1)


@kernel
def _look(rays: Doubles2, depth_m: Floats2, nearest_m: Floats2, found: Bytes2) -> None:
    for i in range(len(rays)):
        (row, column), z = _pixel(rays[i], depth_m.shape[1], depth_m.shape[0]), rays[i, 2]
        if row >= 0 and 0.3 < z < _FARTHEST_M:
            margin_m = _MARGIN_M + _MARGIN_SHARE * z
            found[0, i] = nearest_m[row, column] > z + margin_m
            found[1, i] = abs(depth_m[row, column] - z) < margin_m


@kernel
def _mark_walls(
    raised: Doubles2, width: int, height: int, heights_m: Doubles1, plan: Doubles2, is_wall: Bytes1
) -> None:
    x, y, z = np.empty(len(plan)), np.empty(len(plan)), np.empty(len(plan))
    for i in range(len(plan)):
        x[i], y[i], z[i] = plan[i, 0], plan[i, 1], plan[i, 2]
    for top in range(len(plan)):
        if heights_m[top] > _OVERHEAD_M or _pixel(raised[top], width, height)[0] < 0:
            a, b, c = x[top], y[top], z[top]
            for i in range(len(plan)):
                is_wall[i] |= (x[i] - a) ** 2 + (y[i] - b) ** 2 + (z[i] - c) ** 2 < _PLUMB_M**2


@lru_cache(256)
def sample_points(keyframe: Keyframe) -> Array:
    """(n, 3): a grid of the points that it measured well, in its own frame."""
    points = keyframe.points(_STEP_PX)
    return np.asarray(points[(points[..., 2] > 0) & (points[..., 2] < _FARTHEST_M)])


def nearest_around(keyframe: Keyframe) -> np.ndarray:
    """A small error of angle must not count as seeing past an edge or along a wall."""
    return _depths(keyframe)[1]


@lru_cache(32)
def _depths(keyframe: Keyframe) -> tuple[np.ndarray, np.ndarray]:
    depth_m = keyframe.depth_m.astype(np.float32, order="C")
    return depth_m, cv2.erode(depth_m, np.ones((5, 5), np.uint8))
