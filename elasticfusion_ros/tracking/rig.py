"""Tracks one body through all its cameras. With one camera, it is that camera's `Tracker`."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.findings import Cause
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.core.tracking import (
    OdometryPose,
    Prediction,
    Sight,
    TrackedFrame,
    TrackingState,
)
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.tracking.alignment.lineariser import Lineariser
from elasticfusion_ros.tracking.clock import Clock
from elasticfusion_ros.tracking.support import Sighting, Support
from elasticfusion_ros.tracking.tracker import Tracker

_RECENT_S = 0.25  # after which a camera's word says little of the present
_GAP_MEMORY_S = 2.0
_CROOKED = np.array([0.035, math.radians(0.8)])  # a lasting gap between a camera and the others


@dataclass(eq=False)
class _Eye:
    """One camera."""

    tracker: Tracker
    base_from_camera: Transform | None = None
    sighting: Sighting | None = None
    seen_s: float = -math.inf  # when it last had a view to track by, and a pose
    agreed_s: float = -math.inf  # and when no other last disputed that
    gap: Array = field(default_factory=lambda: np.zeros(6))  # from the others, smoothed

    @property
    def is_crooked(self) -> bool:
        return bool((np.linalg.norm(self.gap.reshape(2, 3), axis=1) > _CROOKED).any())


class Rig:
    """The first frame's camera is the lead: the path is that of its optical frame."""

    def __init__(
        self,
        config: Config,
        workers: Workers,
        first_pose: Transform | None = None,
        segment: int = 0,
        lineariser: Lineariser | None = None,
    ) -> None:
        """`first_pose` is the lead's first `odom_from_camera`."""
        self._config, self._workers, self._lineariser = config, workers, lineariser
        self._clock, self._segment = Clock(), segment
        self._latest = self._lead = _Eye(self._tracker(first_pose))
        self._eyes: dict[str, _Eye] = {}
        self._odom_from_lead: Transform | None = None  # the latest
        self._pose: OdometryPose | None = None  # of the last frame
        self._seen_s = -math.inf  # when any camera last had a view

    def reconfigure(self, config: Config) -> None:
        """As for a `Tracker`."""
        self._config = config
        for eye in (self._lead, *self._eyes.values()):
            eye.tracker.reconfigure(config)

    def accept(self, prediction: Prediction | None) -> None:
        """Hand it to the camera that it was drawn for."""
        if prediction and (eye := self._eyes.get(prediction.pose.camera_name)):
            eye.tracker.accept(prediction)

    def moving_mask(self) -> NDArray[np.bool_] | None:
        """That of the last frame."""
        return self._latest.tracker.moving_mask()

    def sight(self) -> Sight | None:
        """That of the last frame, if there has been one."""
        return self._latest.tracker.sight(self._pose) if self._pose else None

    def track(
        self, frame: Frame, odom_from_camera: Transform | None = None
    ) -> tuple[OdometryPose, TrackedFrame | None]:
        """As a `Tracker` does, with the other cameras' help."""
        eye, lead_from_camera = self._eye_of(frame)
        self._pose = None
        self._latest, support = eye, self._support(eye, frame.time_s, lead_from_camera)
        if odom_from_camera is None:
            self._bring_up(eye, frame.time_s, lead_from_camera, support)
        pose, tracked = eye.tracker.track(frame, odom_from_camera, support)
        if pose.state is not TrackingState.LOST:
            self._note(eye, pose, lead_from_camera, support)
        if support and odom_from_camera is None and not eye.tracker.has_view:
            pose = replace(pose, doubts=(Cause.COVERED.value,))
        if eye is not self._lead:
            doubts = pose.doubts + (Cause.MOUNT.value,) * eye.is_crooked
            pose = replace(pose, lead_from_camera=lead_from_camera, doubts=doubts)
        self._pose = pose
        return pose, tracked and replace(tracked, pose=pose)

    def _tracker(self, first_pose: Transform | None) -> Tracker:
        tools = self._lineariser, self._clock
        return Tracker(self._config, self._workers, first_pose, self._segment, *tools)

    def _eye_of(self, frame: Frame) -> tuple[_Eye, Transform]:
        """And its `lead_from_camera`."""
        mount, name = frame.robot.base_from_camera if frame.robot else None, frame.camera_name
        self._eyes = self._eyes or {name: self._lead}
        if self._eyes.get(name) is self._lead:
            self._lead.base_from_camera = self._lead.base_from_camera if mount is None else mount
            return self._lead, np.eye(4)
        if mount is None or self._lead.base_from_camera is None:
            raise InputError(
                f"The camera '{name}' cannot be placed beside '{next(iter(self._eyes))}': give "
                "both their mounts, in TF or as each frame's `robot.base_from_camera`."
            )
        if name not in self._eyes:
            self._eyes[name] = _Eye(self._tracker(None))
        return self._eyes[name], inverse(self._lead.base_from_camera) @ mount

    def _support(self, eye: _Eye, time_s: float, lead_from_camera: Transform) -> Support | None:
        def recent(each: _Eye) -> Sighting | None:
            seen = each.sighting
            return seen if seen and abs(time_s - seen.time_s) < _RECENT_S else None

        others = [
            seen for each in self._eyes.values() if each is not eye and (seen := recent(each))
        ]
        if not others:
            return None
        # A dispute that lasts is no slip, but a wrong mount.
        yields = eye is not self._lead or time_s - eye.agreed_s < _RECENT_S
        others.sort(key=lambda each: each.time_s)
        return Support(time_s, lead_from_camera, others, recent(eye), yields)

    def _bring_up(
        self, eye: _Eye, time_s: float, lead_from_camera: Transform, support: Support | None
    ) -> None:
        """A camera that has missed a stretch takes the others' pose; with none, a new segment."""
        is_behind = self._seen_s > eye.seen_s + self._config.tracking.patience_s
        if self._odom_from_lead is None or not (is_behind or eye.tracker.segment != self._segment):
            return
        if support:
            eye.tracker.restart(self._segment, support.guess)
        else:
            eye.tracker.restart(self._segment + 1, self._odom_from_lead @ lead_from_camera)
        eye.agreed_s = time_s

    def _note(
        self, eye: _Eye, pose: OdometryPose, lead_from_camera: Transform, support: Support | None
    ) -> None:
        if pose.segment != self._segment:
            self._segment = pose.segment
            for each in self._eyes.values():
                each.sighting = None
        self._odom_from_lead = pose.odom_from_camera @ inverse(lead_from_camera)
        if support and support.gap is not None:
            share = -math.expm1(-min(abs(pose.time_s - eye.seen_s), _RECENT_S) / _GAP_MEMORY_S)
            eye.gap += share * (support.gap - eye.gap)
        if not (support and support.is_disputed):
            eye.agreed_s = pose.time_s
        if eye.tracker.has_view:
            self._seen_s = eye.seen_s = pose.time_s
        if measured := eye.tracker.measured:
            joint = pose.odom_from_camera, eye.tracker.motion
            eye.sighting = Sighting(pose.time_s, lead_from_camera, *measured, *joint)
