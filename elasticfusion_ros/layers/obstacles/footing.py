"""The plane of the floor beneath one camera, with no help from the map."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import image_up
from elasticfusion_ros.core.tracking import OdometryPose, TrackingState
from elasticfusion_ros.graph.floor import Floor, find_floor, surface_of

_LOOK_EVERY_S, _LOOKS = 0.5, 61  # a mount's error is the median of so many, which outlasts a ramp
_LOWEST_CAMERA_M, _HIGHEST_CAMERA_M = 0.05, 2.3
_SAME_FLOOR_M = 0.14  # less than a stair's step
_KNOWN_DEG, _UPRIGHT_DEG = 12.0, 50.0
_FLAT, _NEAR_SHARE, _ON_PLANE_M = 0.9, 0.3, 0.015
_STOOD_ON_M2 = 2.5  # less may be a table


class Plane(NamedTuple):
    """In the camera's frame."""

    up: Array
    height_m: float
    is_sure: bool  # a robot stands on it


class Footing:
    """A robot's mount gives it, and the floor in view corrects that. Otherwise it is found in the
    images, and odometry carries it while it is out of view.
    """

    def __init__(self) -> None:
        self._errors: deque[Array] = deque(maxlen=_LOOKS)
        self._error, self._looked_s = np.zeros(4), -math.inf
        self._in_odom: Array | None = None
        self._segment: int | None = None  # in which that was found
        self._area_m2 = 0.0

    def plane(self, view: View, pose: OdometryPose) -> Plane | None:
        """None until there has been a sign of the floor."""
        upright = pose.upright
        if upright.mount is not None and upright.stands and upright.height_m > _LOWEST_CAMERA_M:
            plane = self._mounted(view, np.append(upright.mount, upright.height_m), pose.time_s)
            return Plane(plane[:3] / np.linalg.norm(plane[:3]), float(plane[3]), True)
        self._look(view, pose)
        if self._in_odom is None:
            return None
        plane = self._in_odom @ pose.odom_from_camera
        return Plane(plane[:3], float(plane[3]), False)

    def _mounted(self, view: View, mount: Array, time_s: float) -> Array:
        if abs(time_s - self._looked_s) >= _LOOK_EVERY_S:
            self._looked_s, floor = time_s, find_floor(view, mount[None, :3], _KNOWN_DEG)
            if (
                floor
                and abs(floor.height_m - mount[3]) < _SAME_FLOOR_M
                and _is_underfoot(view, floor)
            ):
                self._errors.append(np.append(floor.up, floor.height_m) - mount)
                self._error = np.median(self._errors, axis=0)
        return np.asarray(mount + self._error)

    def _look(self, view: View, pose: OdometryPose) -> None:
        known = None if self._in_odom is None else self._in_odom @ pose.odom_from_camera
        is_carried = pose.segment == self._segment and pose.state is not TrackingState.LOST
        if known is not None and is_carried and _LOWEST_CAMERA_M < known[3] < _HIGHEST_CAMERA_M:
            if (floor := find_floor(view, known[None, :3], _KNOWN_DEG)) is None:
                return
            lower_m = floor.height_m - known[3]
            if lower_m < -_SAME_FLOOR_M or (
                lower_m > _SAME_FLOOR_M and self._area_m2 > _STOOD_ON_M2
            ):
                return  # a table, or the foot of some stairs
        else:
            gravity, self._area_m2 = pose.upright.gravity, 0.0
            up = image_up(view.camera) if gravity is None else gravity
            if (floor := find_floor(view, up[None], _UPRIGHT_DEG)) is None:
                return
        self._in_odom = np.append(floor.up, floor.height_m) @ inverse(pose.odom_from_camera)
        self._segment, self._area_m2 = pose.segment, max(self._area_m2, floor.area_m2)


def _is_underfoot(view: View, floor: Floor) -> bool:
    """Whether the nearest ground lies on it. A ramp or a lower floor ahead can be the wider."""
    points, normals, _ = surface_of(view)
    heights_m = points @ floor.up + floor.height_m
    lying = (normals @ floor.up > _FLAT) & (np.abs(heights_m) < 2 * _SAME_FLOOR_M)
    nearest = np.argsort(points[lying, 2])[: int(_NEAR_SHARE * lying.sum()) + 1]
    return bool(lying.any() and np.median(np.abs(heights_m[lying][nearest])) < _ON_PLANE_M)
