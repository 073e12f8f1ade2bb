"""Turning the map so that z is up, and lifting it so that the floor is z = 0.

Poses that were given out earlier stay in the old frame, so the map moves early and seldom: at the
first word of the vertical, at the first floor, and if that floor proves to have been a table.
After that, priors in the graph only keep it level.
"""

import logging
import math

import numpy as np

from elasticfusion_ros.config import MappingConfig
from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    separation,
)
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import AXES, Level, angle_deg, image_up
from elasticfusion_ros.core.tracking import TrackedFrame
from elasticfusion_ros.graph.atlas import Atlas
from elasticfusion_ros.graph.floor import Floor, find_floor
from elasticfusion_ros.graph.pose_graph import PRIOR, appended
from elasticfusion_ros.graph.posture import Posture
from elasticfusion_ros.graph.vertical import SEARCH_DEG, Candidate, Witnesses
from elasticfusion_ros.graph.walls import wall_direction
from elasticfusion_ros.wording import Option

_log = logging.getLogger(__name__)
_PATIENCE_S = 3.0
_KNOWN_TILT_DEG, _LYING_DEG = 12.0, 60.0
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

    def __init__(self, atlas: Atlas, config: MappingConfig, adds_priors: bool) -> None:
        self._atlas, self._config, self.adds_priors = atlas, config, adds_priors
        self._told, self._unsolved = False, 0
        self._tied_at: Array | None = None  # the position in odometry of the latest prior
        self._witnesses, self._posture = Witnesses(config.up), Posture()
        self._seems_to_lie = False  # the home map's first camera, by a sensor's word

    @property
    def findings(self) -> list[Finding]:
        """The sensors that were outvoted, and any doubt that is left about the home map."""
        found, level = list(self._witnesses.findings.values()), self._atlas.level(self._atlas.home)
        if self._witnesses.is_confirmed or level.source == "loaded":
            return found
        if self._posture.is_upside_down:
            doubt = "be upside down, since its level surfaces face down"
        elif self._posture.is_on_its_side:
            doubt = "lie on its side, since the camera turned about an axis that is level in it"
        elif self._seems_to_lie and not level.has_floor:
            doubt = "not be level, since the IMU or TF says that the camera is far from upright"
        else:
            return found
        remedy = (
            f"say with {Option.UP} which axis of the first image is up: -y for an upright camera, "
            "y for one that is upside down, x or -x if the right or the left side is on top"
        )
        return [*found, Finding(Cause.UP, f"The map may {doubt}: {remedy}.")]

    def observe(self, frame: TrackedFrame, view: View, is_keyframe: bool) -> None:
        """Take in the map's view from a frame's pose. It may move the graph's poses.

        Given poses keep their frame, unless the settings name the axis that is up in it.
        """
        atlas, own = self._atlas, self._atlas.relative(frame.pose)
        if (
            own is None
            or not self._config.level
            or (frame.is_given and self._config.up not in AXES)
        ):
            return
        graph, chosen = atlas.graph, int(atlas.graph.maps[own.keyframe])
        is_fresh = len(atlas.keyframes) - 1 == chosen
        if self._witnesses.hear(frame) and atlas.level(chosen).source != "loaded":
            is_fresh = True
            atlas.levels.pop(chosen, None)
            graph.priors = graph.priors[graph.maps[graph.priors["keyframe"]] != chosen]
        level, pose = atlas.level(chosen), own.in_map(graph.poses)
        is_overdue = frame.pose.clock_s > _PATIENCE_S
        # Only a new view can show that a floor was a table.
        is_open = not level.settled and (is_keyframe or not (level.has_floor and is_overdue))
        if is_open and (vertical := self._vertical(frame, view, level, pose, is_fresh)):
            move, atlas.levels[chosen] = _levelling(vertical, pose)
            members = graph.maps == chosen
            graph.poses = np.where(members[:, None, None], move @ graph.poses, graph.poses)
            if atlas.is_home and separation(np.eye(4), move)[1] > _KNOWN_TILT_DEG:
                self._posture = Posture()
            if atlas.is_home and not vertical.floor:
                is_lying = angle_deg(vertical.up, image_up(view.camera)) > _LYING_DEG
                self._seems_to_lie = is_lying and vertical.source is not None
        elif is_keyframe and self.adds_priors and level.source and not frame.is_given:
            self._tie(frame, view, level, pose, own.keyframe)
        if is_keyframe and atlas.is_home and not self._witnesses.is_confirmed:
            self._posture.add(view, own.in_map(graph.poses))
        level = atlas.level(own.keyframe)
        if is_overdue and atlas.is_home and not (level.settled or level.has_floor or self._told):
            self._told = True
            kept = "its height" if level.source else "the first camera's frame"
            _log.info("No floor is in sight: the map keeps %s until one is.", kept)

    def _vertical(
        self, frame: TrackedFrame, view: View, level: Level, pose: Transform, is_fresh: bool
    ) -> Candidate | None:
        """What a view tells of the vertical and the floor, if the map does not have it yet."""
        up = pose[2, :3]
        if level.has_floor:
            floor = _better_floor(view, up, pose[2, 3])
            return Candidate(level.source, up, floor) if floor else None
        best = self._witnesses.elect(frame, view, level.source, up)
        if best.floor or (best.source and not level.source):
            return best
        # Without a floor, the map moves only to another axis: a rival sensor's, or the user's.
        is_other_axis = angle_deg(best.up, up) > SEARCH_DEG["tf"]
        return best if is_other_axis and (best.source or is_fresh) else None

    def _tie(
        self, frame: TrackedFrame, view: View, level: Level, pose: Transform, key: int
    ) -> None:
        """Views from one spot share their bias, so priors are taken only as the camera moves on."""
        position = frame.pose.odom_from_camera[:3, 3]
        self._tied_at = position if self._tied_at is None else self._tied_at
        if np.linalg.norm(position - self._tied_at) < _PRIOR_SPACING_M:
            return
        up, gravity, priors = pose[2, :3], self._witnesses.gravity(frame), np.zeros(2, PRIOR)
        priors["keyframe"], seen, felt = key, priors[0], priors[1]
        if level.has_floor and level.settled and (floor := find_floor(view, up[None], _RAMP_DEG)):
            seen["up"], seen["up_weight"] = floor.up, 1 / _FLOOR_SIGMA_RAD
            # A table or another storey is level too, but says nothing of the height.
            if abs(floor.height_m - pose[2, 3]) < _OTHER_PLANE_M:
                seen["height_m"], seen["height_weight"] = floor.height_m, 1 / _FLOOR_SIGMA_M
        if wall := wall_direction(view, pose[:3, :3]):
            seen["wall"], seen["wall_weight"] = wall[0], 1 / wall[1]
        if gravity is not None and gravity @ up > _UPRIGHT_COSINE:
            felt["up"], felt["up_weight"] = gravity, 1 / _GRAVITY_SIGMA_RAD
        if len(priors := priors[priors["up_weight"] + priors["wall_weight"] > 0]):
            graph, self._tied_at = self._atlas.graph, position
            graph.priors = appended(graph.priors, priors)
            self._unsolved += 1

    def settle(self, is_busy: bool) -> bool:
        """Solve the graph if enough priors wait; twice as many in a busy frame. Tells if so."""
        graph, key = self._atlas.graph, self._atlas.reference
        if key is None or self._unsolved < _SOLVE_EVERY * (1 + is_busy):
            return False
        graph.poses = self._atlas.solve(graph, key, free=graph.window(key))[0].poses
        self._unsolved = 0
        return True


def _levelling(vertical: Candidate, map_from_camera: Transform) -> tuple[Transform, Level]:
    """The rigid move of the whole map to a vertical and its floor, and what that achieves."""
    source, up, floor = vertical.source, vertical.up, vertical.floor
    if floor and (source in (None, "floor") or angle_deg(floor.up, up) > _SENSOR_TILT_DEG):
        up, source = floor.up, "floor"
    new_from_old = _turn_to_z(map_from_camera[:3, :3] @ up)
    if floor:
        new_from_old[2, 3] = floor.height_m - (new_from_old @ map_from_camera)[2, 3]
    new = Level(source, bool(floor), bool(floor and _is_no_table(floor)))
    shift_m, turn_deg = separation(np.eye(4), new_from_old)
    is_negligible = shift_m < _NEGLIGIBLE_M and turn_deg < _NEGLIGIBLE_DEG
    return np.eye(4) if is_negligible else new_from_old, new


def _better_floor(view: View, up: Array, height_m: float) -> Floor | None:
    """The floor in view, if it tells more than the one that the camera is `height_m` above."""
    if (floor := find_floor(view, up[None], _KNOWN_TILT_DEG)) is None:
        return None
    lower_m = floor.height_m - height_m
    confirms = _is_no_table(floor) and lower_m > -_LOWEST_TABLE_M
    return floor if confirms or lower_m > _LOWEST_TABLE_M else None


def _is_no_table(floor: Floor) -> bool:
    """A wall that goes on down behind a table looks like its own reflection."""
    return floor.area_m2 > _LARGER_THAN_A_TABLE_M2 and not floor.is_shiny


def _turn_to_z(up: Array) -> Transform:
    """The least rotation about the origin that makes `up` the z axis."""
    axis = np.cross(up, (0, 0, 1))
    sine = float(np.linalg.norm(axis))
    axis = axis / sine if sine > 1e-9 else np.array([1.0, 0, 0])
    return from_twist(np.concatenate([np.zeros(3), axis * math.atan2(sine, up[2])]))
