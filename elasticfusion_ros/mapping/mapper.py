"""The stage that owns the map, the trajectory and `map_from_odom`."""

from dataclasses import dataclass, replace

import numpy as np

from elasticfusion_ros.config import LoopsConfig
from elasticfusion_ros.exchange.loops import Closure, ClosureKind, ModelViews, TimedView
from elasticfusion_ros.exchange.tracking import (
    OdometryPose,
    Prediction,
    TrackedFrame,
    Tracking,
    TrackingState,
)
from elasticfusion_ros.geometry.transforms import Transform, inverse, separation
from elasticfusion_ros.mapping.model import MapModel
from elasticfusion_ros.mapping.path import Path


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
        self.path = Path()
        self.map_from_odom: Transform = np.eye(4)
        self.revision = 0  # counts the changes that put a snapshot out of date
        self.closures: list[AppliedClosure] = []
        self._config = config
        self._segment: int | None = None  # of odometry, for which `map_from_odom` holds
        self._latest: TrackedFrame | None = None
        self._predicted: TimedView | None = None  # from the latest frame's pose
        self._snapshot_clock_s = -np.inf
        self._clock_s = 0.0
        self._clock_offsets_s: dict[int, float] = {}  # by segment

    def locate(self, pose: OdometryPose) -> Tracking:
        """The pose in the map, which joins the trajectory."""
        pose = self._on_map_clock(pose)
        map_from_camera = self._in_map(pose)
        if map_from_camera is None:
            return Tracking(pose.stamp, TrackingState.LOST)
        self.path.append(pose.stamp, pose.clock_s, map_from_camera)
        return Tracking(pose.stamp, pose.state, map_from_camera, pose.covariance)

    def fuse(self, frame: TrackedFrame) -> None:
        """Add a frame to the map, unless its place there is unknown."""
        frame = replace(frame, pose=self._on_map_clock(frame.pose))
        self._latest, self._predicted = frame, None
        if (map_from_camera := self._in_map(frame.pose)) is not None:
            self.model.fuse(frame.view, map_from_camera, frame.pose.clock_s)

    def predict(self) -> Prediction | None:
        """The active map from the latest frame's pose, for odometry to track against."""
        if self._latest is None or (map_from_camera := self._in_map(self._latest.pose)) is None:
            return None
        self._predicted = self.model.predict(self._latest.view, map_from_camera)
        self.path.anchor(self._predicted.anchors(map_from_camera))
        return Prediction(self._latest.pose, self._predicted.view)

    def snapshot(self) -> ModelViews | None:
        """Views for the loop closer, when it is time for them; of every frame while lost."""
        if self._latest is None:
            return None
        pose, view = self._latest.pose, self._latest.view
        if (map_from_camera := self._in_map(pose)) is None:
            unborn = np.full(view.depth.shape, pose.clock_s, np.float32)
            return ModelViews(self.revision, pose, None, TimedView(view, unborn))
        waited_s = pose.clock_s - self._snapshot_clock_s
        if self._predicted is None or 0 <= waited_s < self._config.interval_s:
            return None
        self._snapshot_clock_s = pose.clock_s
        if not self._config.enabled:
            return ModelViews(self.revision, pose, map_from_camera, self._predicted)
        inactive = self.model.predict_inactive(self._predicted.view, map_from_camera)
        nodes = self.model.sample_nodes()
        return ModelViews(self.revision, pose, map_from_camera, self._predicted, inactive, nodes)

    def apply(self, closure: Closure) -> bool:
        """Change the map and `map_from_odom` at once, or refuse and change nothing."""
        if self._latest is None or not self._fits(closure):
            return False
        before = self.map_from_odom @ closure.pose.odom_from_camera
        if closure.deformation:
            self.model.deform(closure.deformation)
            self.path.deform(closure.deformation)
        self.map_from_odom = closure.map_from_camera @ inverse(closure.pose.odom_from_camera)
        self._segment = closure.pose.segment
        self.revision += 1

        pose, view = self._latest.pose, self._latest.view
        if closure.kind is ClosureKind.GLOBAL:
            self._snapshot_clock_s = -np.inf  # a local closure is to follow at once
        elif (map_from_camera := self._in_map(pose)) is not None:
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

    def _fits(self, closure: Closure) -> bool:
        """Whether a closure is of this revision of the map, and safe to apply."""
        relocalises = closure.kind is ClosureKind.RELOCALISATION
        return (
            closure.revision == self.revision
            and relocalises == (closure.pose.segment != self._segment)
            and bool(np.isfinite(closure.map_from_camera).all())
            and (closure.deformation is None or closure.deformation.is_sound())
        )

    def _on_map_clock(self, pose: OdometryPose) -> OdometryPose:
        """The map's clock starts at 0 and goes on, whenever odometry started or restarted."""
        offset_s = self._clock_offsets_s.setdefault(pose.segment, self._clock_s - pose.clock_s)
        self._clock_s = max(self._clock_s, pose.clock_s + offset_s)
        return replace(pose, clock_s=pose.clock_s + offset_s)

    def _in_map(self, pose: OdometryPose) -> Transform | None:
        if pose.state is TrackingState.LOST:
            return None
        if self._segment is None:
            self._segment = pose.segment
        return self.map_from_odom @ pose.odom_from_camera if pose.segment == self._segment else None
