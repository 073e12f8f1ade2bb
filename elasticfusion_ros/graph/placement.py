"""Where odometry's frame lies in the map, and what time it is there."""

from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.core.tracking import OdometryPose, TrackingState

_HINT_LIFETIME_S = 10.0  # a wrong hint must not keep the camera lost for ever


class Placement:
    """`map_from_odom`, which holds for one segment of odometry, and the map's clock."""

    def __init__(self, clock_s: float = 0.0) -> None:
        self.map_from_odom: Transform = np.eye(4)
        self.segment: int | None = None
        self.clock_s = clock_s
        self._clock_offsets_s: dict[int, float] = {}  # by segment
        self._given_hint: Transform | None = None  # a camera pose, until odometry has one
        self._hint: tuple[OdometryPose, Transform] | None = None  # and its `map_from_odom`

    def on_map_clock(self, pose: OdometryPose) -> OdometryPose:
        """The map's clock goes on, whenever odometry started or restarted."""
        offset_s = self._clock_offsets_s.setdefault(pose.segment, self.clock_s - pose.clock_s)
        self.clock_s = max(self.clock_s, pose.clock_s + offset_s)
        return replace(pose, clock_s=pose.clock_s + offset_s)

    def in_map(self, pose: OdometryPose) -> Transform | None:
        """`map_from_camera`, if it is known."""
        if pose.state is TrackingState.LOST or pose.segment != self.segment:
            return None
        return self.map_from_odom @ pose.odom_from_camera

    def place(self, segment: int, map_from_odom: Transform) -> None:
        """From now on this segment is in the map."""
        self.segment, self.map_from_odom = segment, map_from_odom

    def hint(self, map_from_camera: Transform | None) -> None:
        """Take a guess at where the camera is now, or forget it."""
        self._given_hint, self._hint = map_from_camera, None

    def hinted(self, pose: OdometryPose) -> Transform | None:
        """The guess, carried along by odometry."""
        if self._given_hint is not None:
            self._hint = pose, self._given_hint @ inverse(pose.odom_from_camera)
            self._given_hint = None
        if self._hint is None or pose.clock_s - self._hint[0].clock_s > _HINT_LIFETIME_S:
            return None
        return self._hint[1] @ pose.odom_from_camera
