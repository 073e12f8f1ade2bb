"""The results of a session, as the exports and the report page read them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.findings import Cause
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.grid import OccupancyGrid
from elasticfusion_ros.core.lights import Light
from elasticfusion_ros.core.timeline import Timeline
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.pose_graph import EDGE, PoseGraph, Records
from elasticfusion_ros.io.report.evaluation import Evaluation


@dataclass(frozen=True, eq=False)
class MapGraph:
    """The keyframes of one map, and the edges that join two of them."""

    positions: Array = field(default_factory=lambda: np.zeros((0, 3)))
    edges: Records = field(default_factory=lambda: np.zeros(0, EDGE))
    ends: Array = field(default_factory=lambda: np.zeros((0, 2, 3)))  # of each edge
    chosen: int = 0

    @classmethod
    def of(cls, graph: PoseGraph, chosen: int) -> "MapGraph":
        """A copy of the part of the graph that is this map."""
        own, positions = graph.maps == chosen, graph.poses[:, :3, 3]
        pairs = np.column_stack([graph.edges["first"], graph.edges["second"]])
        inside = own[pairs].all(axis=1)
        return cls(positions[own], graph.edges[inside], positions[pairs[inside]], chosen)


@dataclass(frozen=True, eq=False)
class Outcome:
    """A session's map, trajectory and report. They are copies, so any thread may write them."""

    report: Mapping[str, Any]
    trajectory: Trajectory
    cloud: Cloud  # as much of it as the page shows
    timeline: Timeline
    lights: Sequence[Light] = ()
    grid: OccupancyGrid | None = None
    evaluation: Evaluation | None = None
    camera: Camera | None = None
    other_maps: Sequence[tuple[Trajectory, Cloud]] = ()  # that never merged with this one
    trouble: Array = field(default_factory=lambda: np.zeros((0, 3)))  # surface out of place
    graph: MapGraph = field(default_factory=MapGraph)
    whole_graph: PoseGraph = field(default_factory=PoseGraph)  # of all maps
    keyframes: Sequence[Keyframe] = ()  # likewise

    @property
    def positions(self) -> Array:
        """(n, 3) of the camera, for each frame that has a pose."""
        return self.trajectory.poses[:, :3, 3]

    @cached_property
    def tracked_frames(self) -> NDArray[np.intp]:
        """The frame of each pose."""
        return np.flatnonzero(~self.timeline.lost)

    @cached_property
    def unbroken(self) -> list[Array]:
        """`positions`, cut wherever tracking was lost."""
        cuts = np.flatnonzero(np.diff(self.tracked_frames) > 1) + 1
        return [part for part in np.split(self.positions, cuts) if len(part)]

    @cached_property
    def elsewhere(self) -> NDArray[np.bool_]:
        """Whether each frame has a pose in another map."""
        stamps = np.concatenate([[], *(trajectory.stamps for trajectory, _ in self.other_maps)])
        return self.timeline.lost & np.isin(self.timeline.stamps, stamps)

    @cached_property
    def troubled_frames(self) -> NDArray[np.intp]:
        """Those at which the map disagrees with its images."""
        findings, causes = self.report["verdict"]["findings"], (Cause.INCONSISTENT, Cause.POSES)
        stamps = [each["stamps"] for each in findings if each["cause"] in causes]
        return np.flatnonzero(np.isin(self.timeline.stamps, np.concatenate([[], *stamps])))

    def loops(self, retracted: bool = False) -> NDArray[np.intp]:
        """(n, 2): the frame that closed each loop, and the one it returned to; -1 if not known."""
        closures = [
            (each["stamp"], each["partner_stamp"])
            for each in self.report["closures"]
            if each["retracted"] == retracted and (retracted or each["kind"] != "relocalisation")
        ]
        frames = self.timeline.frames_at(np.array(closures, np.float64).ravel()).reshape(-1, 2)
        return frames[frames[:, 0] >= 0]

    def positions_at(self, frames: NDArray[np.intp]) -> Array:
        """Where the camera was at each frame, or when it was next found."""
        poses = np.searchsorted(self.tracked_frames, frames)
        return np.take(self.positions, poses, axis=0, mode="clip")
