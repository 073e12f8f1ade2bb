"""The stage that owns the map, the trajectory and `map_from_odom`."""

from dataclasses import dataclass, replace

import numpy as np

from elasticfusion_ros.config import LoopsConfig
from elasticfusion_ros.exchange.level import Level
from elasticfusion_ros.exchange.lights import Lights, Reflections
from elasticfusion_ros.exchange.loops import Closure, ClosureKind, ModelViews, TimedView
from elasticfusion_ros.exchange.runs import Runs
from elasticfusion_ros.exchange.state import State, checked, nested, part, require
from elasticfusion_ros.exchange.tracking import (
    OdometryPose,
    Prediction,
    TrackedFrame,
    Tracking,
    TrackingState,
)
from elasticfusion_ros.geometry.camera import Camera
from elasticfusion_ros.geometry.deformation import TimedPoints
from elasticfusion_ros.geometry.transforms import Transform, from_twist, inverse, separation
from elasticfusion_ros.mapping.lighting import Lighting
from elasticfusion_ros.mapping.model import JointedModel, MapModel, SparseModel
from elasticfusion_ros.mapping.path import Path
from elasticfusion_ros.mapping.placement import Placement
from elasticfusion_ros.navigation.glimpses import Glimpses

_SEARCH_BEFORE_ISLAND_S = 0.5  # in a loaded map; after this the run maps on its own
_ISLAND_GAP_M = 10.0
_JUST_BEFORE_S = 0.01
_PREDICTION_LIFE_S = 0.085
_STRIDE_M = 0.1  # the path is measured in steps of this, so that jitter adds nothing


@dataclass(frozen=True)
class AppliedClosure:
    """A line of the report."""

    kind: str
    stamp: float
    partner_stamp: float | None  # when the place was seen before
    correction_m: float
    correction_deg: float
    deformed: bool


class Mapper:
    """Places odometry's poses in the map, fuses its frames and predicts what it will see."""

    def __init__(self, model: MapModel, config: LoopsConfig) -> None:
        self.model = model
        self._jointed = model if isinstance(model, JointedModel) else None
        self._sparse = model if isinstance(model, SparseModel) else None
        self.path = Path()
        self.glimpses = Glimpses()
        self.level = Level()
        self.lighting = Lighting()
        self.runs = Runs()
        self.localising = False  # if set, the map is tracked against and left as it is
        self.revision = 0  # counts the changes that put a snapshot out of date
        self.closures: list[AppliedClosure] = []
        self.last_prediction: tuple[TrackedFrame, Prediction] | None = None  # for the viewer
        self._config = config
        self._placement = Placement()
        self._latest: TrackedFrame | None = None
        self._predicted: TimedView | None = None  # from the latest frame's pose
        self._anchors: TimedPoints | None = None  # of the latest prediction
        # The revision, the time and the anchors of the one that was last due.
        self._serving: tuple[int, float, TimedPoints | None] = -1, 0.0, None
        self._snapshot_clock_s = -np.inf
        self._searching_since_s: float | None = None
        self._placed_once = False
        self._loaded_runs = 0
        self._dormant = False  # the map has aged while it was not fused
        self._travelled_m, self._last_stride = 0.0, np.zeros(3)

    @property
    def map_from_odom(self) -> Transform:
        """It takes every correction, so that `odom` never jumps."""
        return self._placement.map_from_odom

    @property
    def camera(self) -> Camera | None:
        """That of the latest frame, at working resolution."""
        return self._latest.view.camera if self._latest else None

    @property
    def joined(self) -> bool | None:
        """Whether this run has found its place in a loaded map; None if none was loaded."""
        if not self._loaded_runs:
            return None
        return self._placed_once and max(self.runs.islands) < self._loaded_runs

    def locate(self, pose: OdometryPose) -> Tracking:
        """The pose in the map, which joins the trajectory."""
        pose = self._placement.on_map_clock(pose)
        map_from_camera = self._in_map(pose)
        if map_from_camera is None:
            return Tracking(pose.stamp, TrackingState.LOST)
        self.path.append(pose.stamp, pose.clock_s, map_from_camera)
        return Tracking(pose.stamp, pose.state, map_from_camera, pose.covariance)

    def fuse(self, frame: TrackedFrame) -> None:
        """Add a frame to the map, unless its place there is unknown."""
        pose = self._placement.on_map_clock(frame.pose)
        self._latest, self._predicted = replace(frame, pose=pose), None
        self._measure_path(pose)
        if self._sparse is not None:
            self._sparse.hear(frame)
        if self.localising:
            self._dormant = True
        elif (map_from_camera := self._in_map(pose)) is not None:
            self._latest = replace(self._latest, view=self.lighting.diffuse(self._latest))
            if self._dormant:
                self.model.reactivate(frame.view, map_from_camera, pose.clock_s)
            corrected = self.model.fuse(self._latest.view, map_from_camera, pose.clock_s)
            if corrected is not None:
                self._place(pose.segment, corrected @ inverse(pose.odom_from_camera))
                map_from_camera, self._anchors = corrected, None
                self.revision += 1
            self.glimpses.offer(frame.view, map_from_camera, pose.clock_s, self._anchors)
            self._dormant, self._anchors = False, None

    def predict_if_due(self) -> Prediction | None:
        """However often frames are fused, a prediction serves for a few of them."""
        revision, clock_s, anchors = self._serving
        age_s = self._latest.pose.clock_s - clock_s if self._latest else 0
        if revision == self.revision and 0 < age_s < _PREDICTION_LIFE_S:
            self._anchors = anchors
            return None
        if made := self.predict():
            self._serving = self.revision, made.pose.clock_s, self._anchors
        return made

    def predict(self) -> Prediction | None:
        """The map from the latest frame's pose, for odometry to track against."""
        if self._latest is None or (map_from_camera := self._in_map(self._latest.pose)) is None:
            return None
        view = self._latest.view
        self._predicted = self.model.predict(view, map_from_camera, whole=self.localising)
        self._anchors = self._predicted.anchors(map_from_camera)
        self.path.anchor(self._anchors)
        pose = self._latest.pose
        masked = self.lighting.masked(pose, self._predicted, map_from_camera)
        made = Prediction(pose, masked, None if self._sparse is None else self._sparse.ranked())
        self.last_prediction = self._latest, made
        return made

    def reflections(self) -> Reflections | None:
        """What the latest frame says about lights, if they are looked for."""
        if not self.lighting.highlights or not (self._predicted or self.predict()):
            return None
        return self.lighting.highlights.reflections(self.revision)

    def accept(self, lights: Lights) -> None:
        """Take the estimator's lights, unless the map has changed since it saw it."""
        if lights.revision == self.revision:
            self.lighting.found = lights.lights

    def snapshot(self) -> ModelViews | None:
        """Views for the loop closer, when it is time for them; of every frame while lost."""
        if self._latest is None:
            return None
        pose, view = self._latest.pose, self._latest.view
        measured = TimedView(view, np.full(view.depth.shape, pose.clock_s, np.float32))
        views = ModelViews(self.revision, pose, None, measured, travelled_m=self._travelled_m)
        views = replace(views, runs=self.runs, level=self.level, hint=self._placement.hinted(pose))
        if (map_from_camera := self._in_map(pose)) is None:
            return views
        waited_s = pose.clock_s - self._snapshot_clock_s
        if self._predicted is None or 0 <= waited_s < self._config.interval_s:
            return None
        self._snapshot_clock_s = pose.clock_s
        if self.localising:  # the camera may have drifted while it was off the map
            agrees = self._predicted.explains(view)
            return None if agrees else replace(views, hint=map_from_camera)
        views = replace(views, map_from_camera=map_from_camera, active=self._predicted)
        if not self._config.enabled:
            return views
        inactive = self.model.predict_inactive(self._predicted.view, map_from_camera)
        graph = self._jointed.pose_graph() if self._jointed else None
        return replace(views, inactive=inactive, nodes=self.model.sample_nodes(), graph=graph)

    def apply(self, closure: Closure) -> bool:
        """Change the map and `map_from_odom` at once, or refuse and change nothing."""
        if self._latest is None or not self._fits(closure):
            return False
        odom_from_camera = closure.pose.odom_from_camera
        before = self.map_from_odom @ odom_from_camera
        if closure.tentative and self._jointed:
            corrected_from_map = closure.map_from_camera @ inverse(before)
            self._jointed.attempt(closure.partner_clock_s, corrected_from_map)
            return False
        if closure.deformation:
            self.model.deform(closure.deformation)
            self.path.deform(closure.deformation)
            self.lighting.deform(closure.deformation)
            self.glimpses.deform(closure.deformation)
        island = int(self.runs.island_at(closure.partner_clock_s))
        if closure.kind is ClosureKind.JOIN:
            self.runs = self.runs.joined(closure.partner_clock_s)
        elif closure.kind is ClosureKind.RELOCALISATION and not self._is_on(island):
            self.runs = self.runs.extended(closure.pose.clock_s - _JUST_BEFORE_S, island)
        self._place(closure.pose.segment, closure.map_from_camera @ inverse(odom_from_camera))
        if closure.kind in (ClosureKind.JOIN, ClosureKind.RELOCALISATION):
            self._placement.hint(None)
        self.revision += 1
        if closure.level:
            self.level = closure.level
            return True

        pose, view = self._latest.pose, self._latest.view
        if self._jointed and closure.kind in (ClosureKind.LOCAL, ClosureKind.GLOBAL):
            self._jointed.settle()
        elif closure.kind in (ClosureKind.GLOBAL, ClosureKind.JOIN):
            self._snapshot_clock_s = -np.inf  # a local closure is to follow at once
        elif not self.localising and (map_from_camera := self._in_map(pose)) is not None:
            self.model.reactivate(view, map_from_camera, pose.clock_s)
        self.closures.append(
            AppliedClosure(
                closure.kind.value,
                closure.pose.stamp,
                self.path.stamp_at(closure.partner_clock_s),
                *separation(before, closure.map_from_camera),
                deformed=closure.deformation is not None,
            )
        )
        return True

    def hint(self, map_from_camera: Transform) -> None:
        """Search for the camera near this pose. Until it is found there, it counts as lost."""
        self._placement.hint(map_from_camera)
        if self._placed_once and (self.localising or self.joined is not False):
            self._placement.segment = None

    def state(self) -> State:
        """A copy of everything that a later run needs."""
        return {
            **nested(model=self.model.state(), path=self.path.state()),
            **nested(glimpses=self.glimpses.state()),
            **nested(lights=self.lighting.state()),
            "clock_s": np.array(self._placement.clock_s),
            "travelled_m": np.array(self._travelled_m),
            "run_starts_s": np.array(self.runs.starts_s, np.float64),
            "run_islands": np.array(self.runs.islands, np.int64),
        }

    def restore(self, state: State, pause_s: float) -> None:
        """Start a run in a saved map, `pause_s` after its last frame. For a new mapper only."""
        saved_s = float(checked(state, "clock_s", np.float64))
        starts_s = checked(state, "run_starts_s", np.float64, None)
        islands = checked(state, "run_islands", np.int64, len(starts_s))
        require(len(starts_s) > 0 and (np.diff([*starts_s, saved_s]) >= 0).all(), "run_starts_s")
        require(((islands >= 0) & (islands <= np.arange(len(islands)))).all(), "run_islands")
        self.model.restore(part(state, "model"), saved_s + pause_s)
        self.path.restore(part(state, "path"))
        self.lighting.restore(part(state, "lights"))
        self.glimpses.restore(part(state, "glimpses"))
        self.level = Level("loaded", settled=True)
        self._travelled_m = float(checked(state, "travelled_m", np.float64))
        self._placement = Placement(saved_s + pause_s)
        self.runs = Runs(tuple(starts_s.tolist()), tuple(islands.tolist()))
        self._loaded_runs = len(islands)

    def _is_on(self, island: int) -> bool:
        return self._placed_once and self.runs.islands[-1] == island

    def _fits(self, closure: Closure) -> bool:
        """Whether a closure is of this revision of the map, and safe to apply."""
        placed = closure.pose.segment == self._placement.segment
        if closure.kind is ClosureKind.RELOCALISATION:
            due = self.localising or not placed
        else:
            due = placed and not self.localising
        return (
            due
            and closure.revision == self.revision
            and bool(np.isfinite(closure.map_from_camera).all())
            and (closure.deformation is None or closure.deformation.is_sound())
        )

    def _in_map(self, pose: OdometryPose) -> Transform | None:
        if not self._placed_once and pose.state is not TrackingState.LOST:
            self._start_mapping(pose)
        return self._placement.in_map(pose)

    def _start_mapping(self, pose: OdometryPose) -> None:
        """A new map starts at once. Beside a loaded one, an island starts if the search fails."""
        if self.joined is None:
            self._place(pose.segment, np.eye(4))
            return
        if self._searching_since_s is None or self.localising:
            self._searching_since_s = pose.clock_s
        if pose.clock_s - self._searching_since_s > _SEARCH_BEFORE_ISLAND_S:
            beyond_m = self.model.bounds()[1, 0] + _ISLAND_GAP_M - pose.odom_from_camera[0, 3]
            self._place(pose.segment, from_twist(np.array([beyond_m, 0, 0, 0, 0, 0])))
            self.runs = self.runs.extended(pose.clock_s - _JUST_BEFORE_S)

    def _place(self, segment: int, map_from_odom: Transform) -> None:
        self._placement.place(segment, map_from_odom)
        self._placed_once = True

    def _measure_path(self, pose: OdometryPose) -> None:
        position = pose.odom_from_camera[:3, 3]
        stride_m = float(np.linalg.norm(position - self._last_stride))
        if stride_m > _STRIDE_M:
            self._travelled_m, self._last_stride = self._travelled_m + stride_m, position
