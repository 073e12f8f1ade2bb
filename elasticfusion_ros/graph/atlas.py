"""The poses: where odometry lies in the map, the camera's path, and the sessions."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    inverse,
    separation,
)
from elasticfusion_ros.core.level import Level
from elasticfusion_ros.core.state import State, checked, nested, part, require
from elasticfusion_ros.core.tracking import OdometryPose, Tracking, TrackingState
from elasticfusion_ros.graph.closure import Closure, ClosureKind, Correction, Levelling
from elasticfusion_ros.graph.path import Path
from elasticfusion_ros.graph.placement import Placement
from elasticfusion_ros.graph.sessions import Sessions

_SEARCH_S = 0.5  # in a loaded map; after this the session starts a map of its own
_MAP_GAP_M = 10.0
_JUST_BEFORE_S = 0.01
_STRIDE_M = 0.1  # the path is measured in steps of this, so that jitter adds nothing


class Mode(str, Enum):
    """What becomes of the frames."""

    MAPPING = "mapping"
    LOCALISATION = "localization"  # the map is tracked against and left as it is


class _Phase(Enum):
    EMPTY = auto()  # the first pose will set the map's frame
    SEARCHING = auto()  # for the camera in a loaded map
    PLACED = auto()  # the camera has had a pose, though it may be lost now


@dataclass(frozen=True)
class AppliedClosure:
    """A line of the report."""

    kind: str
    stamp: float
    partner_stamp: float | None  # when the place was seen before
    correction_m: float
    correction_deg: float
    deformed: bool


class Atlas:
    """Owns `map_from_odom`, which takes every correction so that `odom` never jumps."""

    def __init__(self, mode: Mode, bounds: Callable[[], Array]) -> None:
        """`bounds` gives a box round all maps, beside which a new one starts."""
        self.mode = mode
        self.placement, self.path, self.sessions = Placement(), Path(), Sessions()
        self.level = Level()
        self.revision = 0  # counts the changes that put a snapshot out of date
        self.closures: list[AppliedClosure] = []
        self.travelled_m, self._last_stride = 0.0, np.zeros(3)
        self._bounds = bounds
        self._phase, self._loaded_sessions = _Phase.EMPTY, 0
        self._searching_since_s: float | None = None

    @property
    def joined(self) -> bool | None:
        """Whether this session has found its place in a loaded map; None if none was loaded."""
        if not self._loaded_sessions:
            return None
        return self._phase is _Phase.PLACED and max(self.sessions.maps) < self._loaded_sessions

    def enter(self, pose: OdometryPose) -> tuple[OdometryPose, Transform | None]:
        """The pose on the atlas's clock, and `map_from_camera` if that is known."""
        pose = self.placement.on_map_clock(pose)
        if self._phase is not _Phase.PLACED and pose.state is not TrackingState.LOST:
            self._start_map_if_due(pose)
        return pose, self.placement.in_map(pose)

    def locate(self, pose: OdometryPose) -> Tracking:
        """The pose in the map, which joins the path."""
        pose, map_from_camera = self.enter(pose)
        if map_from_camera is None:
            return Tracking(pose.stamp, TrackingState.LOST)
        self.path.append(pose.stamp, pose.clock_s, map_from_camera)
        return Tracking(pose.stamp, pose.state, map_from_camera, pose.covariance)

    def measure_path(self, pose: OdometryPose) -> None:
        """Add to `travelled_m`."""
        position = pose.odom_from_camera[:3, 3]
        stride_m = float(np.linalg.norm(position - self._last_stride))
        if stride_m > _STRIDE_M:
            self.travelled_m, self._last_stride = self.travelled_m + stride_m, position

    def move_camera(self, pose: OdometryPose, map_from_camera: Transform) -> None:
        """Set `map_from_odom` so that this pose of odometry lies at this pose in the map."""
        self._place(pose.segment, map_from_camera @ inverse(pose.odom_from_camera))
        self.revision += 1

    def accepts(self, correction: Correction) -> bool:
        """Whether it was made for this revision and mode, and is safe to apply."""
        is_placed = correction.pose.segment == self.placement.segment
        if isinstance(correction, Closure) and correction.kind is ClosureKind.RELOCALISATION:
            is_due = self.mode is Mode.LOCALISATION or not is_placed
        else:
            is_due = self.mode is Mode.MAPPING and is_placed
        return (
            is_due
            and correction.revision == self.revision
            and bool(np.isfinite(correction.map_from_camera).all())
            and (correction.deformation is None or correction.deformation.is_sound())
        )

    def apply(self, correction: Levelling | Closure) -> None:
        """Follow a correction that it `accepts`."""
        if correction.deformation:
            self.path.deform(correction.deformation)
        if isinstance(correction, Levelling):
            self.level = correction.level
        else:
            self._record(correction)
        self.move_camera(correction.pose, correction.map_from_camera)

    def _record(self, closure: Closure) -> None:
        pose, partner_s = closure.pose, closure.partner_clock_s
        found_map = int(self.sessions.map_at(partner_s))
        is_there = self._phase is _Phase.PLACED and self.sessions.maps[-1] == found_map
        if closure.kind is ClosureKind.MERGE:
            self.sessions = self.sessions.merged(partner_s)
        elif closure.kind is ClosureKind.RELOCALISATION and not is_there:
            self.sessions = self.sessions.extended(pose.clock_s - _JUST_BEFORE_S, found_map)
        if closure.kind in (ClosureKind.MERGE, ClosureKind.RELOCALISATION):
            self.placement.hint(None)
        before = self.placement.map_from_odom @ pose.odom_from_camera
        when = pose.stamp, self.path.stamp_at(partner_s)
        moved = separation(before, closure.map_from_camera)
        deformed = closure.deformation is not None
        self.closures.append(AppliedClosure(closure.kind.value, *when, *moved, deformed))

    def hint(self, map_from_camera: Transform) -> None:
        """Search for the camera near this pose. Until it is found there, it counts as lost."""
        self.placement.hint(map_from_camera)
        if self.mode is Mode.LOCALISATION or self.joined is not False:
            self.placement.segment = None

    def state(self) -> State:
        """A copy of everything that a later session needs."""
        return {
            **nested(path=self.path.state()),
            "clock_s": np.array(self.placement.clock_s),
            "travelled_m": np.array(self.travelled_m),
            "run_starts_s": np.array(self.sessions.starts_s, np.float64),
            "run_islands": np.array(self.sessions.maps, np.int64),
        }

    def restore(self, state: State, pause_s: float) -> None:
        """Start a session `pause_s` after the last frame of a saved atlas."""
        saved_s = float(checked(state, "clock_s", np.float64))
        starts_s = checked(state, "run_starts_s", np.float64, None)
        maps = checked(state, "run_islands", np.int64, len(starts_s))
        require(len(starts_s) > 0 and (np.diff([*starts_s, saved_s]) >= 0).all(), "run_starts_s")
        require(((maps >= 0) & (maps <= np.arange(len(maps)))).all(), "run_islands")
        self.path.restore(part(state, "path"))
        self.level = Level("loaded", settled=True)
        self.travelled_m = float(checked(state, "travelled_m", np.float64))
        self.placement = Placement(saved_s + pause_s)
        self.sessions = Sessions(tuple(starts_s.tolist()), tuple(maps.tolist()))
        self._phase, self._loaded_sessions = _Phase.SEARCHING, len(maps)

    def _start_map_if_due(self, pose: OdometryPose) -> None:
        """The first map starts at once; one beside a loaded map, when the search has failed."""
        if self._phase is _Phase.EMPTY:
            self._place(pose.segment, np.eye(4))
            return
        if self._searching_since_s is None or self.mode is Mode.LOCALISATION:
            self._searching_since_s = pose.clock_s
        if pose.clock_s - self._searching_since_s > _SEARCH_S:
            beyond_m = self._bounds()[1, 0] + _MAP_GAP_M - pose.odom_from_camera[0, 3]
            self._place(pose.segment, from_twist(np.array([beyond_m, 0, 0, 0, 0, 0])))
            self.sessions = self.sessions.extended(pose.clock_s - _JUST_BEFORE_S)

    def _place(self, segment: int, map_from_odom: Transform) -> None:
        self.placement.place(segment, map_from_odom)
        self._phase = _Phase.PLACED
