"""All maps, and where the camera is in them."""

import logging
import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    adjoint,
    inverse,
    nearest_rotation,
)
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import Level
from elasticfusion_ros.core.photo import Photo
from elasticfusion_ros.core.state import State, checked, nested, part, require
from elasticfusion_ros.core.tracking import OdometryPose, Tracking, TrackingState
from elasticfusion_ros.graph.edge import (
    Edge,
    EdgeKind,
    drift,
    information_of,
    slack_m,
    spherical,
    to_other_camera,
)
from elasticfusion_ros.graph.keyframe import Keyframe, keyframes_from_state, keyframes_state
from elasticfusion_ros.graph.loop import Break, Expectation, RelativePose
from elasticfusion_ros.graph.optimiser import Solution, assess, optimise
from elasticfusion_ros.graph.path import NO_SEGMENT, Path
from elasticfusion_ros.graph.pose_graph import NEAR_M, Mask, PoseGraph, Records, as_records
from elasticfusion_ros.graph.robot_edges import RobotEdges
from elasticfusion_ros.graph.stored_photo import StoredPhoto

_log = logging.getLogger(__name__)
_APART_M, _APART_RAD = 0.35, math.radians(20)  # a view this far from every keyframe becomes one
_BETTER_BY = 0.3  # of that distance, for another keyframe to become the reference
_MATCH_VARIANCES = 2.0  # a frame's covariance describes its match; its error lasts for longer
_UNUSED_S = 0.25  # a first map that is lost sooner has served nobody, and the next takes its place
_REVISIT_S, _VELOCITY_MEMORY_S = 0.1, 0.7
_MAX_COASTING_S = 6.0  # after a longer gap, the velocity before it says nothing
_SILENT_S = 0.6
_LEAST_DRIFT_SHARE = 0.1  # of the variance, as the simulated office has it with a rear camera
_ON_SURFACE = spherical(0.01, math.radians(0.3))
_LOST_RADIUS_M, _LOST_M_PER_S = 1.5, 1.0  # how far a camera may get while it is lost
_Seen = tuple[View, Photo]


class Mode(str, Enum):
    """What becomes of the frames."""

    MAPPING = "mapping"
    LOCALISATION = "localization"  # the map is tracked against and left as it is


@dataclass
class _Reference:
    """The keyframe that the camera's pose is relative to."""

    keyframe: int
    keyframe_from_odom: Transform
    pose: OdometryPose  # the latest that was followed
    made_at: OdometryPose | None  # that of the keyframe itself, if the camera has just made it
    covariance: Array  # what the frames since have added, in the latest camera's frame


class Atlas:
    """`map_from_odom` follows from the reference keyframe's pose, so `odom` never jumps.

    The home map is the one whose frame users know: the first, or that of the loaded file.
    """

    def __init__(self, mode: Mode, pause_s: float) -> None:
        """`pause_s` passes on the clock at each break, so that all surfaces before it are old."""
        self.mode, self.pause_s = mode, pause_s
        self.keyframes: list[Keyframe] = []
        self.graph, self.path = PoseGraph(), Path()
        self.levels: dict[int, Level] = {}  # by map
        self.loaded_keyframes = 0
        self.regroupings = 0  # counts the merges and splits of maps
        self.clock_s = 0.0
        self.travelled_m = 0.0  # turns count too
        self.breaks: list[Break] = []
        self.hint: Expectation | None = None
        self.strayed: Expectation | None = None  # of a localising camera that has lost its place
        self._velocity = np.zeros(3)  # along the camera's axes
        self._robot_edges = RobotEdges()
        self._heard: dict[str, OdometryPose] = {}  # the latest of each camera
        self._home = 0  # a keyframe of the home map
        self._reference: _Reference | None = None
        self._segments: dict[int, tuple[int, float]] = {}  # odometry's: our number, clock offset

    @property
    def home(self) -> int:
        """The home map."""
        return int(self.graph.maps[self._home]) if self.keyframes else 0

    @property
    def home_keyframe(self) -> int:
        """The keyframe that holds the home map's frame in place."""
        return self._home

    @property
    def reference(self) -> int | None:
        """The keyframe that the camera's pose is relative to, if it has one."""
        return self._reference.keyframe if self._reference else None

    @property
    def is_home(self) -> bool:
        """Whether the camera is in the home map."""
        return self.reference is not None and bool(self.graph.maps[self.reference] == self.home)

    @property
    def is_away(self) -> bool:
        """Whether the camera is in a map that has not merged with the home map."""
        return self.reference is not None and not self.is_home

    def level(self, keyframe: int) -> Level:
        """How far a keyframe's map has been levelled."""
        return (
            self.levels.get(int(self.graph.maps[keyframe]), Level()) if self.keyframes else Level()
        )

    def on_clock(self, pose: OdometryPose) -> OdometryPose:
        """The atlas has a clock and segments of its own, whenever odometry started."""
        if pose.segment not in self._segments:
            known = [*self.path.stretches["segment"], *(n for n, _ in self._segments.values())]
            start_s = self.clock_s + self.pause_s * bool(known)
            self._segments[pose.segment] = int(max(known, default=-1)) + 1, start_s - pose.clock_s
        segment, offset_s = self._segments[pose.segment]
        self.clock_s = max(self.clock_s, pose.clock_s + offset_s)
        return replace(pose, clock_s=pose.clock_s + offset_s, segment=segment)

    def relative(self, pose: OdometryPose) -> RelativePose | None:
        """The pose relative to the reference keyframe, if that is of the same odometry."""
        reference = self._reference
        if not reference or reference.pose.segment != pose.segment:
            return None
        return RelativePose(
            reference.keyframe, reference.keyframe_from_odom @ pose.odom_from_camera
        )

    def locate(self, pose: OdometryPose) -> Tracking:
        """Add a frame to the path. It is lost unless its pose is known in the home map."""
        pose = self.on_clock(pose)
        if pose.state is not TrackingState.LOST:
            self.path.append(pose)
            if self.is_home and (own := self.relative(pose)):
                map_from_camera = own.in_map(self.graph.poses)
                return Tracking(pose.stamp, pose.state, map_from_camera, pose.covariance)
        return Tracking(pose.stamp, TrackingState.LOST)

    def follow(
        self, pose: OdometryPose, view: View, doubted: Mask, photo: Photo | None = None
    ) -> bool:
        """Refer the camera to the nearest keyframe or make one; tells whether it made one.

        It takes no keyframe that only `doubted` edges bring near, since the chain of odometry
        must be whole if they are retracted.
        """
        seen, self._heard[pose.camera_name] = (view, photo or Photo.of_view(view)), pose
        if self._reference is None or self._reference.pose.segment != pose.segment:
            return self._after_break(pose, seen)
        if not self.guides(pose):
            return self._follow_other(pose, seen, doubted)
        reference = self._reference
        step = inverse(reference.pose.odom_from_camera) @ pose.odom_from_camera
        carry = adjoint(inverse(step))
        reference.covariance = carry @ reference.covariance @ carry.T
        reference.covariance += _MATCH_VARIANCES * pose.covariance
        if (elapsed_s := pose.time_s - reference.pose.time_s) > 0:
            share = -math.expm1(-elapsed_s / _VELOCITY_MEMORY_S)
            self._velocity += share * (step[:3, 3] / elapsed_s - self._velocity)
        reference.pose = pose
        map_from_camera = self._map_from_odom() @ pose.odom_from_camera
        distances = keyframe_distances(self.graph.poses, map_from_camera)
        if distances[reference.keyframe] < 1:
            return False
        nearest = int(np.where(self._usable(doubted), distances, np.inf).argmin())
        from_odom = reference.keyframe_from_odom @ pose.odom_from_camera
        if self.mode is Mode.LOCALISATION and nearest == reference.keyframe:
            return False
        self.travelled_m += slack_m(from_odom)
        if distances[nearest] < 1 - _BETTER_BY or self.mode is Mode.LOCALISATION:
            self.refer(
                pose, RelativePose(nearest, inverse(self.graph.poses[nearest]) @ map_from_camera)
            )
            return False
        self._add_keyframe(pose, seen, reference)
        return True

    def guides(self, pose: OdometryPose) -> bool:
        """Whether the chain of keyframes follows this camera. A rig's others hang theirs on it."""
        return self._reference is None or self._reference.pose.camera_name == pose.camera_name

    def _follow_other(self, pose: OdometryPose, seen: _Seen, doubted: Mask) -> bool:
        """It takes the chain over if it is the lead, or if the guide has stopped sending."""
        reference = self._reference
        assert reference
        is_silent = pose.clock_s - reference.pose.clock_s > _SILENT_S
        takes_over = is_silent or pose.lead_from_camera is None
        map_from_camera = self._map_from_odom() @ pose.odom_from_camera
        distances = keyframe_distances(self.graph.poses, map_from_camera)
        if distances.min() < 1 or self.mode is Mode.LOCALISATION:
            distances[~self._usable(doubted)] = np.inf
        nearest = int(distances.argmin())
        if distances[nearest] >= 1 and self.mode is Mode.MAPPING:
            self._add_keyframe(pose, seen, reference, is_reference=takes_over)
            return True
        if takes_over:
            self._reference = None
            self.refer(
                pose, RelativePose(nearest, inverse(self.graph.poses[nearest]) @ map_from_camera)
            )
        return False

    def _usable(self, doubted: Mask) -> Mask:
        """The keyframes that the camera may be referred to."""
        assert self._reference
        slack = self.graph.slack_m(self._reference.keyframe, doubted)
        return np.asarray(slack < NEAR_M if self.mode is Mode.MAPPING else np.isfinite(slack))

    def refer(self, pose: OdometryPose, where: RelativePose, start_s: float | None = None) -> None:
        """From now on, odometry's `pose` lies at `where`."""
        from_odom, old = (
            where.keyframe_from_camera @ inverse(pose.odom_from_camera),
            self._reference,
        )
        from_odom[:3, :3] = nearest_rotation(from_odom[:3, :3])  # rounding errors would compound
        if old and old.keyframe == where.keyframe and old.pose.segment == pose.segment:
            old.keyframe_from_odom = from_odom
        else:
            self._reference = _Reference(where.keyframe, from_odom, pose, None, np.zeros((6, 6)))
        self.path.refer(start_s or pose.clock_s, pose.segment, where.keyframe, from_odom)

    def revisit(self, keyframe: int) -> float:
        """For fusing a keyframe afresh: a new time, at which whatever is born belongs to it."""
        self._skip(_REVISIT_S)
        self.path.refer(self.clock_s, NO_SEGMENT, keyframe, np.eye(4))
        return self.clock_s

    def carry_on(self, pose: OdometryPose) -> OdometryPose:
        """After fusing afresh: the latest pose at a new time, when all surfaces are old."""
        own = self.relative(pose)
        assert own and self._reference
        self._skip(self.pause_s)
        self._reference.pose = pose = replace(pose, clock_s=self.clock_s)
        self.refer(pose, own)
        return pose

    def _skip(self, time_s: float) -> None:
        self.clock_s += time_s
        self._segments = {key: (n, at_s + time_s) for key, (n, at_s) in self._segments.items()}

    def lose(self, clock_s: float) -> None:
        """The pose has proved wrong: frames have none until the camera is found again."""
        if self._reference:
            self.path.refer(clock_s, NO_SEGMENT, self._reference.keyframe, np.eye(4))
        self._reference = None

    def expect(self, map_from_camera: Transform, pose: OdometryPose, radius_m: float) -> None:
        """Take a user's hint that the camera is near a pose in the home map."""
        if self.keyframes:
            where = RelativePose(
                self._home, inverse(self.graph.poses[self._home]) @ map_from_camera
            )
            self.hint = Expectation(where, pose.odom_from_camera, radius_m)

    def _after_break(self, pose: OdometryPose, seen: _Seen) -> bool:
        """The wheels or the gyro bridge a break in odometry; otherwise a new map starts."""
        before = self._reference
        self.hint = None if before else self.hint  # it was given in the odometry before the break
        if before and pose.bridge is not None and before.pose.segment == pose.segment - 1:
            before.covariance = before.covariance + pose.bridge
            if self.mode is Mode.MAPPING:
                self._add_keyframe(pose, seen, before)
                return True
        if before and (last := self.relative(before.pose)):
            gap_s = abs(pose.time_s - before.pose.time_s)
            radius_m = _LOST_RADIUS_M + _LOST_M_PER_S * gap_s
            if self.mode is Mode.MAPPING:
                coasting = self._velocity * gap_s * (gap_s < _MAX_COASTING_S)
                self.breaks.append(Break(last, len(self.keyframes), radius_m, coasting))
            else:
                self.strayed = Expectation(last, pose.odom_from_camera, radius_m)
        self._reference = None
        if self.mode is Mode.LOCALISATION:
            return False
        is_first = before and not self.loaded_keyframes and not self.graph.maps.any()
        if before and is_first and before.pose.clock_s - self.keyframes[0].clock_s < _UNUSED_S:
            _log.warning("Tracking was lost in the first frames: the map's frame starts afresh.")
            self._home = len(self.keyframes)
        self._add_keyframe(pose, seen, None)
        return True

    def _add_keyframe(
        self, pose: OdometryPose, seen: _Seen, before: _Reference | None, is_reference: bool = True
    ) -> None:
        index, edges, map_from_camera = len(self.keyframes), [], pose.odom_from_camera
        if before:
            edges = self._edges_to(pose, before)
            map_from_camera = self.graph.poses[before.keyframe] @ edges[0].first_from_second
        taken = replace(
            seen[1].taken, camera_name=pose.camera_name, lead_from_camera=pose.lead_from_camera
        )
        photo = StoredPhoto.of(replace(seen[1], taken=taken))
        self.keyframes.append(Keyframe.of(seen[0], pose.stamp, pose.clock_s, photo))
        self.graph.add_keyframe(map_from_camera, edges)
        if is_reference:
            self.refer(pose, RelativePose(index, np.eye(4)))
            assert self._reference
            self._reference.made_at = pose

    def _edges_to(self, pose: OdometryPose, before: _Reference) -> list[Edge]:
        """Drift is gathered along the way of the reference's own camera."""
        is_own = pose.camera_name == before.pose.camera_name
        guide_from_camera = np.eye(4) if is_own else before.pose.camera_from(pose)
        step = before.keyframe_from_odom @ pose.odom_from_camera @ inverse(guide_from_camera)
        information = information_of(self._drift_share(pose) * drift(step) + before.covariance)
        edge = Edge(before.keyframe, len(self.keyframes), step, information, EdgeKind.ODOMETRY)
        if not is_own:
            return [to_other_camera(edge, guide_from_camera)]
        if before.made_at:
            return self._robot_edges.with_robot(edge, before.made_at, pose)
        return [edge]

    def _drift_share(self, now: OdometryPose) -> float:
        """Most of the drift comes from a bias, which cancels as far as cameras look apart."""
        heard = [each for each in self._heard.values() if now.clock_s - each.clock_s < _SILENT_S]
        ahead = np.mean([now.camera_from(each)[:3, 2] for each in heard], axis=0)
        return 1.0 if len(heard) == 1 else max(float(ahead @ ahead), _LEAST_DRIFT_SHARE)

    def _map_from_odom(self) -> Transform:
        assert self._reference
        return np.asarray(
            self.graph.poses[self._reference.keyframe] @ self._reference.keyframe_from_odom
        )

    def tie_to_surface(self, pose: OdometryPose, owner: int) -> None:
        """The newest keyframe was tracked against surface that an earlier visit has mapped."""
        graph, index = self.graph, len(self.keyframes) - 1
        is_earlier = pose.clock_s - self.keyframes[owner].clock_s > self.pause_s
        if is_earlier and graph.maps[owner] == graph.maps[index]:
            step = inverse(graph.poses[owner]) @ graph.poses[index]
            information = information_of(_ON_SURFACE + _MATCH_VARIANCES * pose.covariance)
            edge = Edge(owner, index, step, information, EdgeKind.TRACKING)
            graph.edges = np.append(graph.edges, as_records([edge]))

    def solve(
        self, graph: PoseGraph, keyframe: int, firm: Mask | None = None, steps: bool = True
    ) -> tuple[Solution, Records]:
        """The optimum of a keyframe's map in this graph or a trial one, and the edges that it used.

        `firm` edges are believed whatever they cost. Without `steps` nothing moves.
        """
        members = graph.maps == graph.maps[keyframe]
        used = np.flatnonzero(members[graph.edges["first"]] & ~graph.edges["retracted"])
        anchor = self._home if members[self._home] else int(graph.maps[keyframe])
        is_level = self.level(anchor).source is not None
        priors = graph.priors[members[graph.priors["keyframe"]] & is_level]
        problem = graph.poses, graph.edges[used], priors
        firmly = np.zeros(len(used), bool) if firm is None else firm[used]
        if not steps:
            return assess(*problem, firmly), used
        return optimise(*problem, anchor, firmly, anchor < self.loaded_keyframes), used

    def adopt(self, graph: PoseGraph) -> None:
        """Take a graph's poses and edges. A map that merges or splits keeps its anchor's level."""
        anchors = {int(m): int(m) for m in np.unique(graph.maps)}
        anchors[int(graph.maps[self._home])] = self._home
        self.levels = {each: self.level(anchor) for each, anchor in anchors.items()}
        if not np.array_equal(graph.maps, self.graph.maps):
            self.regroupings, self.hint = self.regroupings + 1, None
        self.graph = graph

    def state(self, images: bool = True) -> State:
        """A copy of everything that a later session needs, or of all but the keyframes."""
        floors = [self.level(index).has_floor for index in range(len(self.graph.poses))]
        return {
            **nested(keyframes=keyframes_state(self.keyframes if images else [])),
            **nested(graph=self.graph.state(), path=self.path.state()),
            "graph/on_floor": np.array(floors, np.bool_),
            "graph/home": np.array(self._saved_home(), np.int64),
            "clock_s": np.array(self.clock_s),
        }

    def _saved_home(self) -> int:
        """The loaded home stays. A first session's is the map whose files and grid users get."""
        if self.loaded_keyframes or not self.graph.maps.any():
            return self._home
        keyframes = self.path.placed(self.graph.poses).keyframes
        frames = np.bincount(self.graph.maps[keyframes[keyframes >= 0]], minlength=self.home + 1)
        return self._home if frames[self.home] == frames.max() else int(frames.argmax())

    def restore(self, state: State) -> None:
        """Start a session after those of a saved atlas."""
        self.keyframes += keyframes_from_state(part(state, "keyframes"))
        self.loaded_keyframes = count = len(self.keyframes)
        self.graph.restore(part(state, "graph"), count)
        self.path.restore(part(state, "path"), count)
        self.clock_s = float(checked(state, "clock_s", np.float64))
        require((self.path.stretches["start_s"] <= self.clock_s).all(), "clock_s")
        on_floor = checked(state, "graph/on_floor", np.bool_, count)
        self.levels = {int(m): Level("loaded", bool(on_floor[m]), True) for m in self.graph.maps}
        self._home = int(checked(state, "graph/home", np.int64))
        require(0 <= self._home < max(count, 1), "graph/home")


def keyframe_distances(poses: Array, pose: Transform) -> Array:
    """How far each keyframe's view is from a pose's, in units of the spacing of keyframes."""
    shifts_m = np.linalg.norm(poses[:, :3, 3] - pose[:3, 3], axis=1)
    cosines = (np.einsum("nij,ij->n", poses[:, :3, :3], pose[:3, :3]) - 1) / 2
    return np.asarray(np.hypot(shifts_m / _APART_M, np.arccos(cosines.clip(-1, 1)) / _APART_RAD))
