"""Turning the map so that z is up, and lifting it so that the floor is z = 0.

Poses that were given out earlier stay in the old frame, so the map moves early and seldom: at the
first word of the vertical, at the first floor, and if that floor proves to have been a table.
After that, priors in the graph only keep it level.
"""

import logging
import math

import numpy as np

from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    separation,
)
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import Level, Upright
from elasticfusion_ros.core.tracking import TrackedFrame
from elasticfusion_ros.graph.atlas import Atlas
from elasticfusion_ros.graph.floor import Floor, find_floor
from elasticfusion_ros.graph.pose_graph import PRIOR
from elasticfusion_ros.graph.walls import wall_direction

_log = logging.getLogger(__name__)
_PATIENCE_S = 3.0
# How far from the supposed vertical a floor's normal is sought.
_UNKNOWN_TILT_DEG, _MOUNTED_TILT_DEG, _KNOWN_TILT_DEG = 50.0, 40.0, 12.0
# A mount that was measured worse than this, or an accelerating IMU, gives way to the floor.
_SENSOR_TILT_DEG = 2.0
_LARGER_THAN_A_TABLE_M2 = 2.5
_LOWEST_TABLE_M = 0.2
_NEGLIGIBLE_M, _NEGLIGIBLE_DEG = 0.01, 0.2
_PRIOR_SPACING_M, _SOLVE_EVERY = 0.6, 4
_FLOOR_SIGMA_M, _FLOOR_SIGMA_RAD, _GRAVITY_SIGMA_RAD = 0.03, math.radians(1.5), math.radians(3)
_RAMP_DEG, _OTHER_PLANE_M = 3.0, 0.12  # a plane that departs by more is not the map's floor
_UPRIGHT_COSINE = math.cos(math.radians(6))  # beyond this, the IMU is accelerating


class Leveller:
    """Levels each map, and then keeps it level with priors in the graph."""

    def __init__(self, atlas: Atlas, levels: bool, adds_priors: bool) -> None:
        self._atlas, self._levels, self._adds_priors = atlas, levels, adds_priors
        self.findings: list[Finding] = []
        self._told, self._unsolved = False, 0
        self._tied_at: Array | None = None  # the position in odometry of the latest prior

    def observe(self, frame: TrackedFrame, view: View, is_keyframe: bool) -> None:
        """Take in the map's view from a frame's pose. It may move the graph's poses."""
        atlas, own = self._atlas, self._atlas.relative(frame.pose)
        if own is None or not self._levels:
            return
        graph, level = atlas.graph, atlas.level(own.keyframe)
        pose = own.in_map(graph.poses)
        if not level.settled and (found := _levelling(level, view, pose, frame.pose.upright)):
            members = graph.maps == graph.maps[own.keyframe]
            graph.poses = np.where(members[:, None, None], found[0] @ graph.poses, graph.poses)
            atlas.levels[int(graph.maps[own.keyframe])] = found[1]
        elif is_keyframe and self._adds_priors and level.source:
            self._tie(frame, view, level, pose, own.keyframe)
        level, is_overdue = atlas.level(own.keyframe), frame.pose.clock_s > _PATIENCE_S
        if is_overdue and atlas.is_home and not (level.settled or level.has_floor or self._told):
            self._told = True
            kept = "its height" if level.source else "the first camera's frame"
            _log.info("No floor is in sight: the map keeps %s until one is.", kept)

    def _tie(
        self, frame: TrackedFrame, view: View, level: Level, pose: Transform, key: int
    ) -> None:
        """Views from one spot share their bias, so priors are taken only as the camera moves on."""
        position = frame.pose.odom_from_camera[:3, 3]
        self._tied_at = position if self._tied_at is None else self._tied_at
        if np.linalg.norm(position - self._tied_at) < _PRIOR_SPACING_M:
            return
        up, upright, priors = pose[2, :3], frame.pose.upright, np.zeros(2, PRIOR)
        priors["keyframe"], seen, felt = key, priors[0], priors[1]
        if level.has_floor and level.settled and (floor := find_floor(view, up[None], _RAMP_DEG)):
            seen["up"], seen["up_weight"] = floor.up, 1 / _FLOOR_SIGMA_RAD
            # A table or another storey is level too, but says nothing of the height.
            if abs(floor.height_m - pose[2, 3]) < _OTHER_PLANE_M:
                seen["height_m"], seen["height_weight"] = floor.height_m, 1 / _FLOOR_SIGMA_M
        if wall := wall_direction(view, pose[:3, :3]):
            seen["wall"], seen["wall_weight"] = wall[0], 1 / wall[1]
        if upright and upright.source == "gravity" and upright.up @ up > _UPRIGHT_COSINE:
            felt["up"], felt["up_weight"] = upright.up, 1 / _GRAVITY_SIGMA_RAD
        if len(priors := priors[priors["up_weight"] + priors["wall_weight"] > 0]):
            graph, self._tied_at = self._atlas.graph, position
            graph.priors = np.append(graph.priors, priors)
            self._unsolved += 1
            if self._unsolved >= _SOLVE_EVERY:
                graph.poses, self._unsolved = self._atlas.solve(graph, key)[0].poses, 0


def _levelling(
    old: Level, view: View, map_from_camera: Transform, upright: Upright | None
) -> tuple[Transform, Level] | None:
    """The rigid move of the whole map that a view calls for, if any, and what it achieves."""
    up, source = map_from_camera[2, :3], old.source
    if upright and source is None:
        up, source = upright.up, upright.source
    floor = _new_floor(old, view, map_from_camera[2, 3], up, source)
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
    is_negligible = shift_m < _NEGLIGIBLE_M and turn_deg < _NEGLIGIBLE_DEG
    return np.eye(4) if is_negligible else new_from_old, new


def _new_floor(
    level: Level, view: View, height_m: float, up: Array, source: str | None
) -> Floor | None:
    """The floor in view, if it tells more than the one that the camera is `height_m` above."""
    if source is None:
        image_up = np.array([0, -math.copysign(1, view.camera.fy), 0])
        return find_floor(view, np.array([image_up, up]), _UNKNOWN_TILT_DEG)
    # TF knows how the camera is mounted, but not whether someone holds the whole in a hand.
    doubtful = source == "tf" and not level.has_floor
    floor = find_floor(view, up[None], _MOUNTED_TILT_DEG if doubtful else _KNOWN_TILT_DEG)
    if floor is None or not level.has_floor:
        return floor
    lower_m = floor.height_m - height_m
    confirms = floor.area_m2 > _LARGER_THAN_A_TABLE_M2 and lower_m > -_LOWEST_TABLE_M
    return floor if confirms or lower_m > _LOWEST_TABLE_M else None


def _turn_to_z(up: Array) -> Transform:
    """The least rotation about the origin that makes `up` the z axis."""
    axis = np.cross(up, (0, 0, 1))
    sine = float(np.linalg.norm(axis))
    axis = axis / sine if sine > 1e-9 else np.array([1.0, 0, 0])
    return from_twist(np.concatenate([np.zeros(3), axis * math.atan2(sine, up[2])]))
