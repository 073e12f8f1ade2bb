"""What the checks look at."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.tracking import TrackedFrame
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import RelativePose

SURFACE_POINTS = 4000


@dataclass(frozen=True, eq=False)
class Evidence:
    """Nothing in it changes while mapping goes on, so any thread may check it.

    Attributes:
        keyframes: Those of all maps, in the order in which they were made.
        poses: `map_from_camera` of each, in its own map.
        maps: The map of each.
        chosen: The map that is judged.
        surface: (n, 3), a sample of that map's points.
        parents: The keyframe from which odometry came to each; -1 after a break.
        sessions: A number for the session of each.
        loaded: How many are of earlier sessions.
        odometry: The session's frames in that map, with their poses in `odom`.
        segments: The unbroken piece of odometry that each is of.
        times_s: Their stamps in seconds.
        are_poses_given: Whether they came from outside, in place of tracking.
    """

    keyframes: Sequence[Keyframe]
    poses: Array
    maps: NDArray[np.intp]
    chosen: int
    surface: Array
    parents: NDArray[np.intp]
    sessions: NDArray[np.intp]
    loaded: int
    odometry: Trajectory
    segments: Array
    times_s: Array
    are_poses_given: bool

    @property
    def members(self) -> NDArray[np.intp]:
        """The keyframes of the chosen map."""
        return np.flatnonzero(self.maps == self.chosen)

    def with_frame(self, frame: TrackedFrame, where: RelativePose) -> Evidence:
        """With the latest frame as one more keyframe, or the path's end would go unchecked."""
        if frame.pose.stamp == self.keyframes[-1].stamp:
            return self
        keyframe = Keyframe.of(frame.view, frame.pose.stamp, frame.pose.clock_s)
        return replace(
            self,
            keyframes=(*self.keyframes, keyframe),
            poses=np.concatenate([self.poses, [where.in_map(self.poses)]]),
            maps=np.append(self.maps, self.maps[where.keyframe]),
            parents=np.append(self.parents, where.keyframe),
            sessions=np.append(self.sessions, self.sessions[-1]),
        )
