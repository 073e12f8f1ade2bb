"""Which frames are worth fusing and predicting from: a view that has hardly changed adds little."""

from elasticfusion_ros.core.geometry.transforms import separation
from elasticfusion_ros.core.tracking import OdometryPose

_YOUNG_S = 0.5  # of a segment, whose first surfels are to become stable at once
_LONGEST_S = 0.25
_NEW_VIEW_M, _NEW_VIEW_DEG = 0.25, 12.0  # either alone; or a share of each


class Pace:
    """That of one camera."""

    def __init__(self) -> None:
        self._taken: OdometryPose | None = None
        self._segment_s = 0.0
        self._spared = 0

    def views(self, pose: OdometryPose, is_needed: bool) -> int:
        """How many frames this one stands for: itself and those spared; 0 if it is spared too."""
        last = self._taken
        if last is None or last.segment != pose.segment:
            self._segment_s, self._spared = pose.clock_s, 0
        elif not is_needed and pose.clock_s - self._segment_s >= _YOUNG_S:
            moved_m, turned_deg = separation(last.odom_from_camera, pose.odom_from_camera)
            is_new = moved_m / _NEW_VIEW_M + turned_deg / _NEW_VIEW_DEG >= 1
            if not is_new and 0 < pose.clock_s - last.clock_s < _LONGEST_S:
                self._spared += 1
                return 0
        views, self._taken, self._spared = 1 + self._spared, pose, 0
        return views
