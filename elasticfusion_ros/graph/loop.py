"""What passes between the back end and the loop detector. None of it goes out of date."""

from collections.abc import Generator
from dataclasses import dataclass
from enum import Enum
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, separation
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.tracking import OdometryPose
from elasticfusion_ros.graph.edge import Edge, EdgeKind, seen_from
from elasticfusion_ros.graph.keyframe import Keyframe

_Result = TypeVar("_Result")
Steps = Generator[None, None, _Result]  # a long search, which yields every few milliseconds


class ClosureKind(str, Enum):
    """What a loop achieved. The values are keys of the report."""

    LOCAL = "local"
    GLOBAL = "global"
    RELOCALISATION = "relocalisation"  # a localising camera is placed, or a young map merges
    MERGE = "join"  # a grown map merges with another


class RefusedError(Exception):
    """A loop failed a check. The message is the reason, as the report counts it."""


@dataclass(frozen=True, eq=False)
class RelativePose:
    """The camera's pose, relative to a keyframe."""

    keyframe: int
    keyframe_from_camera: Transform

    def in_map(self, poses: Array) -> Transform:
        """`map_from_camera`, given the keyframes' poses."""
        return np.asarray(poses[self.keyframe] @ self.keyframe_from_camera)


@dataclass(frozen=True, eq=False)
class Expectation:
    """Near where the camera should have been at one pose of odometry."""

    where: RelativePose
    odom_from_camera: Transform
    radius_m: float

    def miss_m(self, camera: Transform, pose: OdometryPose, seen: "Snapshot") -> float:
        """How far off it was, if the camera is at `camera` now that odometry is at `pose`."""
        then = camera @ inverse(pose.odom_from_camera) @ self.odom_from_camera
        return separation(then, self.where.in_map(seen.poses))[0]

    def allows(
        self, keyframe: int, camera: Transform, pose: OdometryPose, seen: "Snapshot"
    ) -> bool:
        """Whether a pose in a keyframe's map fits it."""
        is_there = seen.share_map(keyframe, self.where.keyframe)
        return is_there and self.miss_m(camera, pose, seen) < self.radius_m


@dataclass(frozen=True, eq=False)
class Break:
    """A loss of tracking that began a new map."""

    before: RelativePose  # the last pose that was known
    after: int  # the first keyframe
    radius_m: float  # how far the camera can have gone
    coasting: Array  # the shift that it made if it kept its velocity, along its own axes


@dataclass(frozen=True, eq=False)
class Query:
    """A pose of the camera, and what is known of its place."""

    pose: OdometryPose
    own: RelativePose | None  # None for a camera that only localises
    hint: Expectation | None  # a user's
    strayed: Expectation | None  # where a localising camera last knew itself to be
    is_first: bool  # whether the session has never had to start a new map, or lost a known place
    travelled_m: float  # in this session


@dataclass(frozen=True, eq=False)
class Probe:
    """A measured view to be recognised."""

    query: Query
    keyframe: Keyframe  # not always one of the graph's
    kind: ClosureKind  # what recognising it in another map would be


@dataclass(frozen=True, eq=False)
class ModelViews:
    """The active and the inactive model from one pose, each with the keyframe that owns most."""

    query: Query
    active: View
    inactive: View
    old: RelativePose


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The graph as the camera sees it, and what is to be searched for."""

    poses: Array
    maps: NDArray[np.intp]
    slack_m: Array  # from the camera to each keyframe
    levelled: NDArray[np.bool_]  # whether each keyframe's map stands on its floor
    breaks: tuple[Break, ...]  # between maps that are still apart
    probe: Probe | None
    views: ModelViews | None

    def share_map(self, first: int, second: int) -> bool:
        """Whether two keyframes are of one map."""
        return bool(self.maps[first] == self.maps[second])


@dataclass(frozen=True, eq=False)
class Loop:
    """One pose of the camera, as an old keyframe has it and as its own has it."""

    pose: OdometryPose
    old: RelativePose
    own: RelativePose | None
    information: Array  # in the camera's frame
    kind: ClosureKind
    support: int = 1  # how many views agree on it

    def edge(self) -> Edge:
        """From the old keyframe to the camera's own."""
        assert self.own is not None
        camera_from_own = inverse(self.own.keyframe_from_camera)
        measured = self.old.keyframe_from_camera @ camera_from_own
        kind = EdgeKind.LOCAL if self.kind is ClosureKind.LOCAL else EdgeKind.GLOBAL
        information = seen_from(self.information, camera_from_own)
        return Edge(self.old.keyframe, self.own.keyframe, measured, information, kind)


@dataclass(frozen=True, eq=False)
class ProvenLoop:
    """One pose of the camera, as the primary submap has it and as an old one has it."""

    born_s: tuple[float, float]  # of the two submaps
    poses: tuple[Transform, Transform]
    information: Array
