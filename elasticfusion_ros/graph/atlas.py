"""All maps, and where each robot is in them."""

import logging
import math
import operator
from dataclasses import replace
from enum import Enum

import numpy as np

from elasticfusion_ros.core.compute.kernels import load_kernels
from elasticfusion_ros.core.geometry.correction import Births
from elasticfusion_ros.core.geometry.transforms import (
    Transform,
    inverse,
    nearest_rotation,
)
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import Level
from elasticfusion_ros.core.photo import Photo
from elasticfusion_ros.core.state import State, checked, nested, part, require
from elasticfusion_ros.core.tracking import OdometryPose, Tracking, TrackingState
from elasticfusion_ros.graph.edge import Edge, EdgeKind, information_of, slack_m, spherical
from elasticfusion_ros.graph.free_space import differ
from elasticfusion_ros.graph.keyframe import (
    VISIT_S,
    Keyframe,
    keyframes_from_state,
    keyframes_state,
)
from elasticfusion_ros.graph.loop import Break, Expectation, RelativePose
from elasticfusion_ros.graph.nearness import NEAR_M, keyframe_distance, keyframe_distances
from elasticfusion_ros.graph.optimiser import Solution, assess, optimise
from elasticfusion_ros.graph.path import NO_SEGMENT, Path
from elasticfusion_ros.graph.pose_graph import Mask, PoseGraph, Records, appended, as_records
from elasticfusion_ros.graph.steady import optimise_steadily
from elasticfusion_ros.graph.stored_photo import StoredPhoto
from elasticfusion_ros.graph.whereabouts import MATCH_VARIANCES, SILENT_S, Reference, Whereabouts

_log = logging.getLogger(__name__)
_BETTER_BY = 0.3  # of that distance, for another keyframe to become the reference
_UNUSED_S = 0.25  # a first map that is lost sooner has served nobody, and the next takes its place
_REVISIT_S, _TURN_S = 0.1, 0.001
_MAX_COASTING_S = 6.0  # after a longer gap, the velocity before it says nothing
_ON_SURFACE = spherical(0.01, math.radians(0.3))
_LOST_RADIUS_M, _LOST_M_PER_S = 1.5, 1.0  # how far a camera may get while it is lost
_Seen = tuple[View, Photo]


class Mode(str, Enum):
    """What becomes of the frames."""

    MAPPING = "mapping"
    LOCALISATION = "localization"  # the map is tracked against and left as it is


class Atlas:
    """`map_from_odom` follows from the reference keyframe's pose, so `odom` never jumps.

    The home map is the one whose frame users know: the first, or that of the loaded file.
    "The camera" is that of `robot`, the one of a fleet that was attended to last.
    """

    def __init__(self, mode: Mode, pause_s: float) -> None:
        """`pause_s` passes on the clock at each break, so that all surfaces before it are old."""
        self.mode, self.pause_s = mode, pause_s
        load_kernels(Atlas)
        self.keyframes: list[Keyframe] = []
        self.graph, self.path = PoseGraph(), Path()
        self.levels: dict[int, Level] = {}  # by map
        self.loaded_keyframes = 0
        self.regroupings = 0  # counts the merges and splits of maps
        self.clock_s = 0.0
        self.travelled_m = 0.0  # by all robots; turns count too
        self.robot = Whereabouts(0)
        self._robots: dict[str, Whereabouts] = {}
        self._turn, self._turn_s = self.robot, -math.inf  # whose frame was the latest, and when
        self._home = 0  # a keyframe of the home map
        self._near: tuple[tuple[object, ...], Births] | None = None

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
        return self.robot.reference.keyframe if self.robot.reference else None

    @property
    def is_home(self) -> bool:
        """Whether the camera is in the home map."""
        return self.reference is not None and bool(self.graph.maps[self.reference] == self.home)

    @property
    def known_map(self) -> int | None:
        """The camera's map if it gives poses in that: the home map, or the one that it began."""
        if self.reference is None:
            return None
        own, start = int(self.graph.maps[self.reference]), self.robot.start
        return (
            own if self.is_home or (start is not None and self.graph.maps[start] == own) else None
        )

    @property
    def is_away(self) -> bool:
        """Whether the camera is in a map that it gives no poses in."""
        return self.reference is not None and self.known_map is None

    def attend_to(self, name: str) -> None:
        """Make this one of a fleet the `robot`."""
        if name not in self._robots:
            self._robots[name] = Whereabouts(len(self._robots)) if self._robots else self.robot
        self.robot = self._robots[name]

    def level(self, keyframe: int) -> Level:
        """How far a keyframe's map has been levelled."""
        return (
            self.levels.get(int(self.graph.maps[keyframe]), Level()) if self.keyframes else Level()
        )

    def on_clock(self, pose: OdometryPose) -> OdometryPose:
        """The atlas has a clock and segments of its own, whenever odometry started."""
        segments = self.robot.segments
        if pose.segment not in segments:
            known = [n for each in self.robots for n, _ in each.segments.values()]
            last = max([self.path.stretches["segment"].max(initial=-1), *known])
            start_s = self.clock_s + self.pause_s * bool(known or len(self.path.stretches))
            segments[pose.segment] = int(last) + 1, start_s - pose.clock_s
        segment, offset_s = segments[pose.segment]
        self.clock_s = max(self.clock_s, pose.clock_s + offset_s)
        return replace(pose, clock_s=pose.clock_s + offset_s, segment=segment)

    def in_turn(self, pose: OdometryPose) -> OdometryPose:
        """`on_clock`, for a frame that is to be fused.

        A time of birth tells which keyframe owns a surfel, so no two robots may share one.
        """
        clocked = self.on_clock(pose)
        if self.robot is not self._turn:
            after_s = max(self._turn_s, self.path.stretches["start_s"].max(initial=0))
            after_s += max(_TURN_S, 2 * float(np.spacing(np.float32(after_s))))
            self.robot.delay(max(after_s - clocked.clock_s, 0))
            self._turn, clocked = self.robot, self.on_clock(pose)
            if (old := self.robot.reference) and old.pose.segment == clocked.segment:
                self.path.refer(
                    clocked.clock_s, clocked.segment, old.keyframe, old.keyframe_from_odom
                )
        self._turn_s = clocked.clock_s
        return clocked

    @property
    def robots(self) -> list[Whereabouts]:
        """All of a fleet, or the only one."""
        return list(self._robots.values()) or [self.robot]

    def relative(self, pose: OdometryPose) -> RelativePose | None:
        """The pose relative to the reference keyframe, if that is of the same odometry."""
        reference = self.robot.reference
        if not reference or reference.pose.segment != pose.segment:
            return None
        return RelativePose(
            reference.keyframe, reference.keyframe_from_odom @ pose.odom_from_camera
        )

    def locate(self, pose: OdometryPose) -> Tracking:
        """Add a frame to the path. It is lost unless its pose is in a `known_map`."""
        pose = self.on_clock(pose)
        if pose.state is not TrackingState.LOST:
            self.path.append(pose, self.robot.number)
            if self.known_map is not None and (own := self.relative(pose)):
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
        seen, self.robot.heard[pose.camera_name] = (view, photo or Photo.of_view(view)), pose
        if self.robot.reference is None or self.robot.reference.pose.segment != pose.segment:
            return self._after_break(pose, seen)
        if not self.guides(pose):
            return self._follow_other(pose, seen, doubted)
        reference = self.robot.reference
        self.robot.advance(pose)
        map_from_camera = self._map_from_odom() @ pose.odom_from_camera
        from_odom = reference.keyframe_from_odom @ pose.odom_from_camera
        if keyframe_distance(from_odom) < 1:
            return False
        distances = keyframe_distances(self.graph.poses, map_from_camera)
        distances[~self._usable(doubted)] = np.inf
        nearest = int(distances.argmin())
        if self.mode is Mode.LOCALISATION and nearest == reference.keyframe:
            return False
        self.travelled_m += slack_m(from_odom)
        near = np.flatnonzero(distances < 1 - _BETTER_BY)
        if self.mode is Mode.LOCALISATION or (
            len(near) and not self._is_outdated(int(near[-1]), view, map_from_camera)
        ):
            self.refer(
                pose, RelativePose(nearest, inverse(self.graph.poses[nearest]) @ map_from_camera)
            )
            return False
        self._add_keyframe(pose, seen, reference)
        return True

    def _is_outdated(self, index: int, view: View, map_from_camera: Transform) -> bool:
        """Whether a keyframe is of an earlier visit, since which the place has changed."""
        old, old_from_map = self.keyframes[index], inverse(self.graph.poses[index])
        is_earlier = index < self.loaded_keyframes or old.clock_s < self.clock_s - VISIT_S
        return is_earlier and differ(old, Keyframe.of_shape(view), old_from_map @ map_from_camera)

    def guides(self, pose: OdometryPose) -> bool:
        """Whether the chain of keyframes follows this camera. A rig's others hang theirs on it."""
        return (
            self.robot.reference is None
            or self.robot.reference.pose.camera_name == pose.camera_name
        )

    def _follow_other(self, pose: OdometryPose, seen: _Seen, doubted: Mask) -> bool:
        """It takes the chain over if it is the lead, or if the guide has stopped sending."""
        reference = self.robot.reference
        assert reference
        is_silent = pose.clock_s - reference.pose.clock_s > SILENT_S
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
            self.robot.reference = None
            self.refer(
                pose, RelativePose(nearest, inverse(self.graph.poses[nearest]) @ map_from_camera)
            )
        return False

    def _usable(self, doubted: Mask) -> Mask:
        """The keyframes that the camera may be referred to."""
        assert self.robot.reference
        slack = self.graph.slack_m(self.robot.reference.keyframe, doubted)
        return np.asarray(slack < NEAR_M if self.mode is Mode.MAPPING else np.isfinite(slack))

    def births_near(self, keyframe: int, within_m: float) -> Births:
        """The times of the keyframes near one. Every fused frame asks, and they seldom change."""
        of = self.graph.slack_m(keyframe), self.path.ownership, within_m
        if not (self._near and all(map(operator.is_, self._near[0], of))):
            self._near = of, of[1].births(of[0] < within_m)
        return self._near[1]

    def refer(self, pose: OdometryPose, where: RelativePose, start_s: float | None = None) -> None:
        """From now on, odometry's `pose` lies at `where`."""
        from_odom, old = (
            where.keyframe_from_camera @ inverse(pose.odom_from_camera),
            self.robot.reference,
        )
        from_odom[:3, :3] = nearest_rotation(from_odom[:3, :3])  # rounding errors would compound
        if old and old.keyframe == where.keyframe and old.pose.segment == pose.segment:
            old.keyframe_from_odom = from_odom
        else:
            self.robot.reference = Reference(
                where.keyframe, from_odom, pose, None, np.zeros((6, 6))
            )
        self.path.refer(start_s or pose.clock_s, pose.segment, where.keyframe, from_odom)

    def revisit(self, keyframe: int) -> float:
        """For fusing a keyframe afresh: a new time, at which whatever is born belongs to it."""
        self._skip(_REVISIT_S)
        self.path.refer(self.clock_s, NO_SEGMENT, keyframe, np.eye(4))
        return self.clock_s

    def carry_on(self, pose: OdometryPose) -> OdometryPose:
        """After fusing afresh: the latest pose at a new time, when all surfaces are old."""
        own = self.relative(pose)
        assert own and self.robot.reference
        self._skip(self.pause_s)
        self.robot.reference.pose = pose = replace(pose, clock_s=self.clock_s)
        self.refer(pose, own)
        return pose

    def _skip(self, time_s: float) -> None:
        self.clock_s += time_s
        for each in self.robots:
            each.delay(time_s)

    def lose(self, clock_s: float) -> None:
        """The pose has proved wrong: frames have none until the camera is found again."""
        if self.robot.reference:
            self.path.refer(clock_s, NO_SEGMENT, self.robot.reference.keyframe, np.eye(4))
        self.robot.reference = None

    def expect(self, map_from_camera: Transform, pose: OdometryPose, radius_m: float) -> None:
        """Take a user's hint that the camera is near a pose in the home map."""
        if self.keyframes:
            where = RelativePose(
                self._home, inverse(self.graph.poses[self._home]) @ map_from_camera
            )
            self.robot.hint = Expectation(where, pose.odom_from_camera, radius_m)

    def _after_break(self, pose: OdometryPose, seen: _Seen) -> bool:
        """The wheels or the gyro bridge a break in odometry; otherwise a new map starts."""
        before = self.robot.reference
        self.robot.hint = (
            None if before else self.robot.hint
        )  # it was given in the odometry before the break
        if before and pose.bridge is not None and before.pose.segment == pose.segment - 1:
            before.covariance = before.covariance + pose.bridge
            if self.mode is Mode.MAPPING:
                self._add_keyframe(pose, seen, before)
                return True
        if before and (last := self.relative(before.pose)):
            gap_s = abs(pose.time_s - before.pose.time_s)
            radius_m = _LOST_RADIUS_M + _LOST_M_PER_S * gap_s
            if self.mode is Mode.MAPPING:
                coasting = self.robot.velocity * gap_s * (gap_s < _MAX_COASTING_S)
                self.robot.breaks.append(Break(last, len(self.keyframes), radius_m, coasting))
            else:
                self.robot.strayed = Expectation(last, pose.odom_from_camera, radius_m)
        self.robot.reference = None
        if self.mode is Mode.LOCALISATION:
            return False
        start, new = self.robot.start, len(self.keyframes)
        lasted_s = before.pose.clock_s - self.keyframes[start or 0].clock_s if before else math.inf
        if start is None and not self.loaded_keyframes:
            self.robot.start = new
        elif start is not None and len(self.robot.breaks) == 1 and lasted_s < _UNUSED_S:
            _log.warning("Tracking was lost in the first frames: the map's frame starts afresh.")
            self.robot.start, self._home = new, new if self._home == start else self._home
        self._add_keyframe(pose, seen, None)
        return True

    def _add_keyframe(
        self, pose: OdometryPose, seen: _Seen, before: Reference | None, is_reference: bool = True
    ) -> None:
        index, edges, map_from_camera = len(self.keyframes), [], pose.odom_from_camera
        if before:
            edges = self.robot.edges_to(index, pose, before)
            map_from_camera = self.graph.poses[before.keyframe] @ edges[0].first_from_second
        taken = replace(
            seen[1].taken, camera_name=pose.camera_name, lead_from_camera=pose.lead_from_camera
        )
        photo = StoredPhoto.of(replace(seen[1], taken=taken))
        self.keyframes.append(Keyframe.of(seen[0], pose.stamp, pose.clock_s, photo))
        self.graph.add_keyframe(map_from_camera, edges)
        if is_reference:
            self.refer(pose, RelativePose(index, np.eye(4)))
            assert self.robot.reference
            self.robot.reference.made_at = pose

    def map_from_odom(self, segment: int) -> Transform | None:
        """For a segment as odometry numbers it, if the camera is in that now."""
        reference, (own, _) = self.robot.reference, self.robot.segments.get(segment, (None, 0))
        return self._map_from_odom() if reference and reference.pose.segment == own else None

    def _map_from_odom(self) -> Transform:
        assert self.robot.reference
        return np.asarray(
            self.graph.poses[self.robot.reference.keyframe]
            @ self.robot.reference.keyframe_from_odom
        )

    def tie_to_surface(self, pose: OdometryPose, owner: int) -> None:
        """The newest keyframe was tracked against surface that an earlier visit has mapped."""
        graph, index = self.graph, len(self.keyframes) - 1
        is_earlier = pose.clock_s - self.keyframes[owner].clock_s > self.pause_s
        if is_earlier and graph.maps[owner] == graph.maps[index]:
            step = inverse(graph.poses[owner]) @ graph.poses[index]
            information = information_of(_ON_SURFACE + MATCH_VARIANCES * pose.covariance)
            edge = Edge(owner, index, step, information, EdgeKind.TRACKING)
            graph.edges = appended(graph.edges, as_records([edge]))

    def solve(
        self,
        graph: PoseGraph,
        keyframe: int,
        firm: Mask | None = None,
        steps: bool = True,
        free: Mask | None = None,
    ) -> tuple[Solution, Records]:
        """The optimum of a keyframe's map in this graph or a trial one, and the edges that it used.

        `firm` edges are believed whatever they cost. Only `free` keyframes move, and without
        `steps` none does.
        """
        members, edges = graph.maps == graph.maps[keyframe], graph.edges
        free = members if free is None else members & free
        used = np.flatnonzero((free[edges["first"]] | free[edges["second"]]) & ~edges["retracted"])
        anchor = self._home if members[self._home] else int(graph.maps[keyframe])
        is_level = self.level(anchor).source is not None
        priors = graph.priors[members[graph.priors["keyframe"]] & is_level]
        problem = graph.poses, edges.take(used), priors
        firmly = np.zeros(len(used), bool) if firm is None else firm[used]
        if not steps:
            return assess(*problem, firmly), used
        if anchor < self.loaded_keyframes and self.robot.reference:
            return optimise_steadily(*problem, anchor, firmly, self.loaded_keyframes, free), used
        return optimise(*problem, anchor, firmly, anchor < self.loaded_keyframes, free), used

    def adopt(self, graph: PoseGraph) -> None:
        """Take a graph's poses and edges. A map that merges or splits keeps its anchor's level."""
        anchors = {int(m): int(m) for m in np.unique(graph.maps)}
        anchors[int(graph.maps[self._home])] = self._home
        self.levels = {each: self.level(anchor) for each, anchor in anchors.items()}
        if not np.array_equal(graph.maps, self.graph.maps):
            self.regroupings += 1
            for each in self.robots:
                each.hint = None
        self.graph = graph

    def state(self, images: bool = True) -> State:
        """A copy of everything that a later session needs, or what a journal does."""
        floors = [self.level(index).has_floor for index in range(len(self.graph.poses))]
        return {
            **nested(keyframes=keyframes_state(self.keyframes if images else [])),
            **nested(graph=self.graph.state(), path=self.path.state(by_robot=images)),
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
