"""Turning the map so that z is up, and lifting it so that the floor is z = 0.

Poses that were given out earlier stay in the old frame, so the map moves early and seldom: at the
first word of the vertical, at the first floor, and if that floor proves to have been a table.
"""

import logging
import math

import numpy as np

from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist, separation
from elasticfusion_ros.core.geometry.warp import CANDIDATES
from elasticfusion_ros.core.level import Level
from elasticfusion_ros.graph.closure import Levelling
from elasticfusion_ros.graph.floor import Floor, find_floor
from elasticfusion_ros.graph.snapshot import MapView

_log = logging.getLogger(__name__)
_PATIENCE_S = 3.0
# How far from the supposed vertical a floor's normal is sought.
_UNKNOWN_TILT_DEG, _MOUNTED_TILT_DEG, _KNOWN_TILT_DEG = 50.0, 40.0, 12.0
# A mount that was measured worse than this, or an accelerating IMU, gives way to the floor.
_SENSOR_TILT_DEG = 2.0
_LARGER_THAN_A_TABLE_M2 = 2.5
_LOWEST_TABLE_M = 0.2
_NEGLIGIBLE_M, _NEGLIGIBLE_DEG = 0.01, 0.2


class Leveller:
    """Proposes the moves, and says once if it finds no floor."""

    def __init__(self) -> None:
        self._told = False

    def propose(self, seen: MapView) -> Levelling | None:
        """The rigid move of the whole map that this snapshot calls for, if any."""
        if seen.level.settled:
            return None
        levelling = _levelling(seen)
        overdue = not seen.level.has_floor and seen.pose.clock_s > _PATIENCE_S
        if overdue and not levelling and not self._told:
            self._told = True
            kept = "its height" if seen.level.source else "the first camera's frame"
            _log.info("No floor is in sight: the map keeps %s until one is.", kept)
        return levelling


def _levelling(seen: MapView) -> Levelling | None:
    old, upright, map_from_camera = seen.level, seen.pose.upright, seen.map_from_camera
    up, source = map_from_camera[2, :3], old.source
    if upright and source is None:
        up, source = upright.up, upright.source
    floor = _new_floor(seen, up, source)
    if floor is None and source == old.source:
        return None
    if floor:
        agrees = floor.up @ up > math.cos(math.radians(_SENSOR_TILT_DEG))
        if source in (None, "floor") or not agrees:
            up, source = floor.up, "floor"

    new_from_old = _turn_to_z(map_from_camera[:3, :3] @ up)
    if floor:
        new_from_old[2, 3] = floor.height_m - (new_from_old @ map_from_camera)[2, 3]
    new = Level(source, bool(floor), bool(floor and floor.area_m2 > _LARGER_THAN_A_TABLE_M2))
    shift_m, turn_deg = separation(np.eye(4), new_from_old)
    deformation = None
    if shift_m > _NEGLIGIBLE_M or turn_deg > _NEGLIGIBLE_DEG:
        deformation, map_from_camera = _rigid(new_from_old), new_from_old @ map_from_camera
    return Levelling(seen.revision, seen.pose, map_from_camera, deformation, new)


def _new_floor(seen: MapView, up: Array, source: str | None) -> Floor | None:
    """The floor in view, if it tells more than the one that the map stands on."""
    view = seen.active.view
    if source is None:
        image_up = np.array([0, -math.copysign(1, view.camera.fy), 0])
        return find_floor(view, np.array([image_up, up]), _UNKNOWN_TILT_DEG)
    # TF knows how the camera is mounted, but not whether someone holds the whole in a hand.
    doubtful = source == "tf" and not seen.level.has_floor
    floor = find_floor(view, up[None], _MOUNTED_TILT_DEG if doubtful else _KNOWN_TILT_DEG)
    if floor is None or not seen.level.has_floor:
        return floor
    lower_m = floor.height_m - seen.map_from_camera[2, 3]
    confirms = floor.area_m2 > _LARGER_THAN_A_TABLE_M2 and lower_m > -_LOWEST_TABLE_M
    return floor if confirms or lower_m > _LOWEST_TABLE_M else None


def _turn_to_z(up: Array) -> Transform:
    """The least rotation about the origin that makes `up` the z axis."""
    axis = np.cross(up, (0, 0, 1))
    sine = float(np.linalg.norm(axis))
    axis = axis / sine if sine > 1e-9 else np.array([1.0, 0, 0])
    return from_twist(np.concatenate([np.zeros(3), axis * math.atan2(sine, up[2])]))


def _rigid(new_from_old: Transform) -> Deformation:
    nodes = TimedPoints(np.zeros((CANDIDATES, 3)), np.zeros(CANDIDATES))
    return Deformation(nodes, np.tile((new_from_old - np.eye(4))[:3], (CANDIDATES, 1, 1)))
