"""What the loop detector proposes to the back end."""

from dataclasses import dataclass
from enum import Enum

from elasticfusion_ros.core.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.level import Level
from elasticfusion_ros.core.tracking import OdometryPose
from elasticfusion_ros.graph.keyframe import Keyframe


class ClosureKind(str, Enum):
    """How a closure was found. The values are keys of the report."""

    LOCAL = "local"
    GLOBAL = "global"
    RELOCALISATION = "relocalisation"
    MERGE = "join"


@dataclass(frozen=True, eq=False)
class Correction:
    """Where the camera really was at a snapshot, and the deformation that makes the map agree."""

    revision: int  # of the snapshot
    pose: OdometryPose
    map_from_camera: Transform
    deformation: Deformation | None  # None when the map need not move


@dataclass(frozen=True, eq=False)
class Levelling(Correction):
    """Sets the whole map on its floor."""

    level: Level


@dataclass(frozen=True, eq=False)
class Closure(Correction):
    """The camera is at a place that it has seen before."""

    kind: ClosureKind
    partner_clock_s: float  # when the place was seen before
    # Pairs of points, as (sources, destinations), that later deformations must keep together.
    constraints: tuple[TimedPoints, TimedPoints] | None = None


@dataclass(frozen=True, eq=False)
class SubmapClosure(Closure):
    """Moves the submaps so that their poses include a new edge."""


@dataclass(frozen=True, eq=False)
class LoopCandidate:
    """A loop that a submap-based map must prove by tracking before anything moves."""

    revision: int
    born_s: float  # of the submap that was recognised
    corrected_from_map: Transform


Proposal = Levelling | Closure | SubmapClosure | LoopCandidate


@dataclass(frozen=True, eq=False)
class Findings:
    """What the loop detector made of one snapshot."""

    keyframe: Keyframe | None = None  # a new or corrected one, posed as before the proposal
    proposal: Proposal | None = None
