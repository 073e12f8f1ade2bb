"""Which frames are worth fusing and predicting from: a view that has hardly changed adds little."""

from elasticfusion_ros.core.geometry.transforms import separation
from elasticfusion_ros.core.tracking import OdometryPose

_YOUNG_S = 0.5  # of a segment, whose first surfels are to become stable at once
_LONGEST_S = 0.25
_MAPPED = 0.1  # where more is unmapped, the tracker leans on the last view, and must stay nearer it
_NEW_VIEW_M, _NEW_VIEW_DEG = 0.25, 12.0  # either alone; or a share of each


class Pace:
    """That of one camera."""

    def __init__(self) -> None:
        self._taken: OdometryPose | None = None
        self._segment_s = 0.0

    def takes(self, pose: OdometryPose, is_needed: bool, unmapped: float) -> bool:
        """Ask it of each frame on offer. `unmapped` is a share of the last prediction."""
        last = self._taken
        if last is None or last.segment != pose.segment:
            self._segment_s = pose.clock_s
        elif not is_needed and pose.clock_s - self._segment_s >= _YOUNG_S:
            moved_m, turned_deg = separation(last.odom_from_camera, pose.odom_from_camera)
            change = moved_m / _NEW_VIEW_M + turned_deg / _NEW_VIEW_DEG
            is_new = change * max(1, unmapped / _MAPPED) >= 1
            if not is_new and 0 < pose.clock_s - last.clock_s < _LONGEST_S:
                return False
        self._taken = pose
        return True
