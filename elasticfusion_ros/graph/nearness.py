"""What counts as near, for the graph and for the loop detector, whose node holds no graph."""

import math

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, Transform, separation

NEAR_M = 8.0  # of slack: keyframes this near in the graph agree with the camera
LARGE_M, LARGE_DEG = 0.3, 10.0  # a correction of more might come from a look-alike place
_APART_M, _APART_RAD = 0.35, math.radians(20)  # a view this far from every keyframe becomes one


def keyframe_distance(keyframe_from_camera: Transform) -> float:
    """How far a view is from a keyframe's, in units of the spacing of keyframes."""
    shift_m, turn_deg = separation(np.eye(4), keyframe_from_camera)
    return math.hypot(shift_m / _APART_M, math.radians(turn_deg) / _APART_RAD)


def keyframe_distances(poses: Array, pose: Transform) -> Array:
    """The same for each of their poses."""
    shifts_m = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1)
    cosines = (np.einsum("nij,ij->n", poses[:, :3, :3], pose[:3, :3]) - 1) / 2
    return np.asarray(np.hypot(shifts_m / _APART_M, np.arccos(cosines.clip(-1, 1)) / _APART_RAD))
