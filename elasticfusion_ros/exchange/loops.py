"""What passes between the mapper and the loop closer."""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from elasticfusion_ros.compute.arrays import Floats2
from elasticfusion_ros.exchange.level import Level
from elasticfusion_ros.exchange.places import Keyframe
from elasticfusion_ros.exchange.runs import Runs
from elasticfusion_ros.exchange.submaps import PoseGraph
from elasticfusion_ros.exchange.tracking import OdometryPose
from elasticfusion_ros.geometry.deformation import Deformation, TimedPoints
from elasticfusion_ros.geometry.transforms import Transform, transform_points
from elasticfusion_ros.geometry.view import View

ANCHORS = 8
_GRID_COLUMNS = 32
_SAME_DEPTH = 0.03  # as a share of it


@dataclass(frozen=True, eq=False)
class TimedView:
    """A view of the map that knows when the surface at each pixel was born."""

    view: View
    born_s: Floats2

    def grid(self, map_from_camera: Transform, among: np.ndarray | None = None) -> TimedPoints:
        """The surface at a regular grid of pixels, or of those in a mask, in the map frame."""
        step = max(self.view.camera.width // _GRID_COLUMNS, 1)
        for pixels in (np.s_[step // 2 :: step, step // 2 :: step], np.s_[:, :]):
            found = self.view.depth[pixels] > 0 if among is None else among[pixels]
            if found.any():
                break
        points = np.stack([plane[pixels][found] for plane in self.view.vertices], axis=1)
        in_map = transform_points(map_from_camera, points.astype(np.float64))
        return TimedPoints(in_map, self.born_s[pixels][found].astype(np.float64))

    def anchors(self, map_from_camera: Transform) -> TimedPoints:
        """A few points across the view, by which `Deformation.carry` moves its pose."""
        return spread(self.grid(map_from_camera), ANCHORS)

    def explains(self, measured: View) -> bool:
        """Whether the map, and not the filling of its holes, matches most of a measured view."""
        gaps_m = np.abs(self.view.depth - measured.depth)
        matching = (gaps_m > 0) & (gaps_m < _SAME_DEPTH * measured.depth)
        return bool(matching.mean() > measured.coverage / 2)


def spread(points: TimedPoints, count: int) -> TimedPoints:
    """`count` of a grid's points. Steps of the golden ratio keep them off any one line."""
    return points[((np.arange(1, count + 1) * 0.618034) % 1 * len(points)).astype(int)]


@dataclass(frozen=True, eq=False)
class ModelViews:
    """A snapshot of the map from one pose.

    While the camera's place in the map is unknown, `map_from_camera` is None and `active` is the
    frame itself.
    """

    revision: int
    pose: OdometryPose
    map_from_camera: Transform | None
    active: TimedView
    inactive: TimedView | None = None  # None when too little of the inactive map is in view
    nodes: TimedPoints | None = None  # sampled from the map in birth order, for a graph
    graph: PoseGraph | None = None  # of a map of rigid parts
    travelled_m: float = 0.0
    runs: Runs = field(default_factory=Runs)
    hint: Transform | None = None  # a guess at `map_from_camera`, to search near
    level: Level = field(default_factory=lambda: Level(settled=True))


class ClosureKind(str, Enum):
    """How a closure was found."""

    LOCAL = "local"
    GLOBAL = "global"
    RELOCALISATION = "relocalisation"
    JOIN = "join"  # of two islands
    LEVEL = "level"  # no loop: the whole map is set on its floor


@dataclass(frozen=True, eq=False)
class Closure:
    """Where the camera really was at a snapshot, and the deformation that makes the map agree."""

    kind: ClosureKind
    revision: int  # of the snapshot
    pose: OdometryPose
    map_from_camera: Transform
    partner_clock_s: float  # when the place was seen before
    deformation: Deformation | None = None  # None when the map need not move
    # Pairs of points, as (sources, destinations), that later deformations must keep together.
    ties: tuple[TimedPoints, TimedPoints] | None = None
    level: Level | None = None  # what a levelling has achieved
    tentative: bool = False  # nothing moves until the model has proved it, by tracking


@dataclass(frozen=True, eq=False)
class Findings:
    """What the loop closer made of one snapshot."""

    keyframe: Keyframe | None = None  # a new or corrected one, posed as before the closure
    closure: Closure | None = None
