"""The occupancy grid and the frontiers as ROS messages, and the topics of exploration."""

import array
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from geometry_msgs.msg import Point, PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid as GridMessage
from std_msgs.msg import Bool, ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.grid import FREE, OCCUPIED, UNKNOWN, OccupancyGrid
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.exploration.claims import Claim
from elasticfusion_ros.msg import Claims, PackedGrid, Picture
from elasticfusion_ros.ros.conversions.codecs import Pixels, Sending
from elasticfusion_ros.ros.conversions.poses import pose_message
from elasticfusion_ros.ros.topics import Topic

if TYPE_CHECKING:  # odometry only passes a grid on
    from elasticfusion_ros.layers.grid.occupancy import Occupancy

GRID = Topic("map", GridMessage, 1, latched=True)
ROBOT_POSE = Topic("pose", PoseWithCovarianceStamped, 1)
GOAL = Topic("goal_pose", PoseStamped, 1)
FRONTIERS = Topic("frontiers", MarkerArray, 1, latched=True)
DONE = Topic("exploration_done", Bool, 1, latched=True)
PACKED_GRID = Topic("elasticfusion/grid", PackedGrid, 1, latched=True)
CLAIM = Topic("elasticfusion/claim", Claims, 1)
RIVALS = Topic("elasticfusion/rivals", Claims, 1, latched=True)
_CELLS = Pixels(np.int8, "mono8", Picture.PNG)
_MAX_FREE = 25  # grids from other SLAM systems may hold probabilities, in per cent
_KEYFRAMES_AT_ONCE = 40


def grid_message(header: Header, grid: OccupancyGrid) -> GridMessage:
    """The grid in the form that Nav2's static layer takes."""
    message = GridMessage(header=header, data=array.array("b", grid.cells.tobytes()))
    message.info.map_load_time, message.info.resolution = header.stamp, grid.resolution_m
    message.info.height, message.info.width = grid.cells.shape
    message.info.origin.position.x, message.info.origin.position.y = grid.origin_m
    return message


def drawn(occupancy: "Occupancy") -> OccupancyGrid | None:
    """None until it is complete, as a large one is drawn in parts."""
    return occupancy.grid(update=False) if occupancy.update(_KEYFRAMES_AT_ONCE) else None


def packed_message(header: Header, grid: OccupancyGrid) -> PackedGrid:
    """About a thirtieth of the size of `grid_message`."""
    message = PackedGrid(header=header, resolution_m=grid.resolution_m, origin_m=grid.origin_m)
    _CELLS.put(message, "cells", grid.cells, Sending(header, compress=True))
    return message


def unpacked(message: PackedGrid) -> OccupancyGrid:
    """The inverse of `packed_message`."""
    x, y = message.origin_m.tolist()
    return OccupancyGrid(_CELLS.get(message, "cells"), message.resolution_m, (x, y))


def claims_message(chosen: int, claims: Iterable[Claim]) -> Claims:
    """Of robots in this map."""
    message = Claims(map=chosen)
    for (x, y), (goal_x, goal_y) in claims:
        message.places.append(Point(x=x, y=y))
        message.goals.append(Point(x=goal_x, y=goal_y))
    return message


def to_claims(message: Claims) -> list[Claim]:
    """The inverse of `claims_message`."""
    pairs = zip(message.places, message.goals, strict=False)
    return [Claim((place.x, place.y), (goal.x, goal.y)) for place, goal in pairs]


def to_grid(message: GridMessage) -> OccupancyGrid:
    """The inverse of `grid_message`."""
    info, values = message.info, np.asarray(message.data, np.int8)
    origin_m = info.origin.position.x, info.origin.position.y
    whole = 0 < len(values) == info.width * info.height and 0.005 < info.resolution < 10
    if not (whole and np.isfinite(origin_m).all() and abs(info.origin.orientation.z) < 1e-6):
        raise InputError(
            "The grid on `map` is empty, malformed or turned: publish width times height cells, "
            "along the axes of its frame."
        )
    cells = np.select([values < 0, values <= _MAX_FREE], [UNKNOWN, FREE], OCCUPIED)
    cells = cells.astype(np.int8).reshape(info.height, info.width)
    return OccupancyGrid(cells, round(info.resolution, 6), origin_m)


def frontiers_message(
    header: Header, ranked_m: list[Array], side_m: float, goal: Transform | None
) -> MarkerArray:
    """The cells of the best frontier in green and of the others in blue, and the goal."""

    def marker(name: str, kind: int, shown: bool, *rgb: float) -> Marker:
        colour = ColorRGBA(r=rgb[0], g=rgb[1], b=rgb[2], a=1.0)
        drawn = Marker(header=header, ns=name, type=kind, color=colour)
        drawn.scale.x = drawn.scale.y = drawn.scale.z = side_m
        drawn.action = Marker.ADD if shown else Marker.DELETE
        return drawn

    best = marker("best", Marker.CUBE_LIST, bool(ranked_m), 0.1, 0.8, 0.3)
    others = marker("others", Marker.CUBE_LIST, len(ranked_m) > 1, 0.2, 0.5, 1.0)
    for cubes, frontiers in ((best, ranked_m[:1]), (others, ranked_m[1:])):
        cubes.points = [Point(x=x, y=y) for each in frontiers for x, y in each.tolist()]
    arrow = marker("goal", Marker.ARROW, goal is not None, 1.0, 0.3, 0.1)
    arrow.pose, arrow.scale.x = pose_message(np.eye(4) if goal is None else goal), 0.4
    return MarkerArray(markers=[best, others, arrow])
