"""The camera's past poses, which move with the map."""

import numpy as np

from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.core.state import State, checked, require
from elasticfusion_ros.core.timed_view import ANCHORS


class Path:
    """Poses in short stretches. Each stretch hangs on a few points of the surface that it saw."""

    def __init__(self) -> None:
        self._stamps: list[float] = []
        self._clocks_s: list[float] = []
        self._poses: list[Transform] = []  # as first placed
        self._stretch_of_pose: list[int] = []
        self._anchors: list[TimedPoints] = []
        self._moved_from_placed: list[Transform] = [np.eye(4)]  # one more, for unanchored poses
        self._loaded = 0  # poses of earlier sessions

    def anchor(self, points: TimedPoints) -> None:
        """Start a stretch: the poses that follow hang on these points."""
        if not self._anchors:  # between nodes, the first poses may overtake the first frame
            self._stretch_of_pose[self._loaded :] = [1] * (len(self._stamps) - self._loaded)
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
        moved, new_from_old = deformation.carry(TimedPoints.stacked(self._anchors))
        self._anchors = list(map(TimedPoints, moved.positions, moved.times_s))
        self._moved_from_placed[1:] = new_from_old @ np.array(self._moved_from_placed[1:])

    def stamp_at(self, clock_s: float) -> float | None:
        """The stamp of the pose nearest to a time on the map's clock."""
        if not self._stamps:
            return None
        return self._stamps[int(np.abs(np.subtract(self._clocks_s, clock_s)).argmin())]

    def trajectory(self) -> Trajectory:
        """Every pose of this session, where it stands now."""
        own = slice(self._loaded, None)
        return Trajectory(np.array(self._stamps[own], np.float64), self._poses_now(own))

    def state(self) -> State:
        """A copy of the poses of all sessions."""
        return {
            "stamps": np.array(self._stamps, np.float64),
            "clocks_s": np.array(self._clocks_s, np.float64),
            "poses": self._poses_now(slice(None)),
            "stretches": np.array(self._stretch_of_pose, np.int64),
            "anchors": TimedPoints.stacked(self._anchors).table().reshape(-1, ANCHORS, 4),
        }

    def restore(self, state: State) -> None:
        """Go on after the poses of earlier sessions."""
        stamps = checked(state, "stamps", np.float64, None)
        anchors = TimedPoints.from_table(checked(state, "anchors", np.float64, None, ANCHORS, 4))
        stretches = checked(state, "stretches", np.int64, len(stamps))
        require(((stretches >= 0) & (stretches <= len(anchors))).all(), "stretches")
        self._clocks_s = checked(state, "clocks_s", np.float64, len(stamps)).tolist()
        self._poses = list(checked(state, "poses", np.float64, len(stamps), 4, 4))
        self._stamps, self._stretch_of_pose = stamps.tolist(), stretches.tolist()
        self._anchors = list(map(TimedPoints, anchors.positions, anchors.times_s))
        self._moved_from_placed = [np.eye(4)] * (len(anchors) + 1)
        self._loaded = len(stamps)

    def _poses_now(self, chosen: slice) -> Array:
        stretches = np.array(self._stretch_of_pose[chosen], int)
        placed = np.reshape(self._poses[chosen], (-1, 4, 4))
        return np.asarray(np.array(self._moved_from_placed)[stretches] @ placed)
