"""The camera's past poses, which move with the map."""

import numpy as np

from elasticfusion_ros.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.geometry.trajectory import Trajectory
from elasticfusion_ros.geometry.transforms import Transform, inverse


class Path:
    """Poses in short stretches. Each stretch hangs on a few points of the surface that it saw."""

    def __init__(self) -> None:
        self._stamps: list[float] = []
        self._clocks_s: list[float] = []
        self._poses: list[Transform] = []  # as first placed
        self._stretch_of_pose: list[int] = []
        self._anchors: list[TimedPoints] = []
        self._moved_from_placed: list[Transform] = [np.eye(4)]  # one more, for unanchored poses

    def anchor(self, points: TimedPoints) -> None:
        """Start a stretch: the poses that follow hang on these points."""
        self._anchors.append(points)
        self._moved_from_placed.append(np.eye(4))

    def append(self, stamp: float, clock_s: float, map_from_camera: Transform) -> None:
        """Add a pose, as it stands in the map now."""
        since = self._moved_from_placed[-1]
        self._stamps.append(stamp)
        self._clocks_s.append(clock_s)
        self._poses.append(inverse(since) @ map_from_camera)
        self._stretch_of_pose.append(len(self._anchors))

    def deform(self, deformation: Deformation) -> None:
        """Move each stretch as its anchors move."""
        if not self._anchors:
            return
        anchors = TimedPoints(
            np.array([points.positions for points in self._anchors]),
            np.array([points.times_s for points in self._anchors]),
        )
        moved, new_from_old = deformation.carry(anchors)
        self._anchors = list(map(TimedPoints, moved.positions, moved.times_s))
        self._moved_from_placed[1:] = new_from_old @ np.array(self._moved_from_placed[1:])

    def stamp_at(self, clock_s: float) -> float | None:
        """The stamp of the pose nearest to a time on the map's clock."""
        if not self._stamps:
            return None
        return self._stamps[int(np.abs(np.subtract(self._clocks_s, clock_s)).argmin())]

    def trajectory(self) -> Trajectory:
        """Every pose, where it stands now."""
        corrections = np.array(self._moved_from_placed)[np.array(self._stretch_of_pose, int)]
        poses = corrections @ np.reshape(self._poses, (-1, 4, 4))
        return Trajectory(np.array(self._stamps, np.float64), poses)
