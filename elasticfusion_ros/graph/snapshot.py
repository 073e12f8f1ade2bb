"""What the back end shows the loop detector."""

from dataclasses import dataclass

from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.level import Level
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.core.tracking import OdometryPose
from elasticfusion_ros.graph.sessions import Sessions
from elasticfusion_ros.graph.submap_graph import PoseGraph


@dataclass(frozen=True, eq=False)
class Deformable:
    """What it takes to close a loop in a map of surfels."""

    nodes: TimedPoints  # sampled from the map in birth order, for a deformation graph
    inactive: TimedView | None  # None when too little of the inactive map is in view


@dataclass(frozen=True, eq=False)
class LostView:
    """A measured view whose pose in the map is unknown."""

    revision: int
    pose: OdometryPose
    view: View
    hint: Transform | None  # a guess at `map_from_camera`, to search near


@dataclass(frozen=True, eq=False)
class MapView:
    """The map as seen from a known pose."""

    revision: int
    pose: OdometryPose
    map_from_camera: Transform
    active: TimedView
    structure: Deformable | PoseGraph | None  # None if the map is rigid, or loops are off
    travelled_m: float
    sessions: Sessions
    level: Level
    hint: Transform | None  # a guess at the camera's pose in another map


Snapshot = LostView | MapView
