"""The home map's latched topics: clouds, path, graphs and grid, made only on demand."""

from collections.abc import Callable
from functools import partial

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.layers.grid import occupancy  # noqa: F401 (so that its kernels load early)
from elasticfusion_ros.results import Results
from elasticfusion_ros.ros.cloud_parts import CloudParts
from elasticfusion_ros.ros.conversions import grid as grid_messages
from elasticfusion_ros.ros.conversions.graph import (
    deformation_message,
    keyframes_message,
    loop_labels,
)
from elasticfusion_ros.ros.conversions.poses import pose_message, time_message
from elasticfusion_ros.ros.display import Display
from elasticfusion_ros.ros.grid_display import GridDisplay
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.robot_link import RobotLink
from elasticfusion_ros.ros.topics import Topic

CLOUD = Topic("cloud_map", PointCloud2, 1, latched=True)
SEGMENTS = Topic("cloud_segments", PointCloud2, 1, latched=True)
PATH = Topic("path", Path, 1, latched=True)
GRAPH = Topic("graph", MarkerArray, 1, latched=True)
DEFORMATION_GRAPH = Topic("deformation_graph", MarkerArray, 1, latched=True)
_MAX_PATH_POSES = 1000


class MapDisplays:
    """The mapping node's displays. Other maps have frames of their own, so none shows them."""

    _backend: Backend

    def __init__(self, node: SuiteNode, robot: RobotLink) -> None:
        """`path` is that of this robot, which stamps all."""
        self._robot = robot
        self._max_points = node.live(
            "cloud_max_points", 300_000, "The size limit of cloud_map.", above=0
        )
        builders: dict[Topic, Callable[[], Message]] = {
            CLOUD: partial(self._cloud, CLOUD),
            SEGMENTS: partial(self._cloud, SEGMENTS),
            PATH: self._path,
            GRAPH: self._graph,
            DEFORMATION_GRAPH: self._deformation_graph,
        }
        self._displays = {
            topic: Display(node, topic, 1.0, build) for topic, build in builders.items()
        }
        self._displays[grid_messages.GRID] = GridDisplay(node, grid_messages.GRID, 1.0, self._grid)

    def serve(self, backend: Backend) -> None:
        """Show this atlas from now on."""
        self._backend = backend
        self._clouds = {
            CLOUD: CloudParts(backend, "colour"),
            SEGMENTS: CloudParts(backend, "segment"),
        }
        self.outdate()

    def outdate(self, *changed: Topic) -> None:
        """These displays, or else all, no longer show what the back end holds."""
        for topic in changed or self._displays:
            self._displays[topic].out_of_date = True

    def refresh(self) -> None:
        """Publish those whose time has come."""
        for display in self._displays.values():
            display.refresh()
        for topic, cloud in self._clouds.items():
            self._displays[topic].out_of_date |= not cloud.is_current

    def _home(self) -> Results:
        return Results(self._backend, self._backend.atlas.home)

    def _cloud(self, topic: Topic) -> PointCloud2 | None:
        message = self._clouds[topic].message(self._robot.header, self._max_points.value)
        self._displays[topic].out_of_date = False  # unless `refresh` finds parts left to read
        return message

    def _path(self) -> Path:
        robot = self._robot
        return path_message(
            robot.header, self._home().trajectory(robot.name or None), robot.base_from_camera
        )

    def _graph(self) -> MarkerArray:
        atlas = self._backend.atlas
        shown = self._robot.header, atlas.graph, atlas.graph.maps == atlas.home
        return MarkerArray(markers=[*loop_labels(*shown), *keyframes_message(*shown).markers])

    def _deformation_graph(self) -> MarkerArray:
        backend = self._backend
        nodes = backend.layout.part(backend.atlas.home).own(backend.model.sample_nodes())
        return deformation_message(self._robot.header, nodes.positions)

    def _grid(self) -> Message:
        grid = grid_messages.drawn(self._backend.occupancy(self._backend.atlas.home))
        return grid and grid_messages.grid_message(self._robot.header, grid)


def path_message(header: Header, trajectory: Trajectory, base_from_camera: Transform) -> Path:
    """The base's loop-corrected poses."""
    kept = spread(len(trajectory), _MAX_PATH_POSES)
    map_from_bases = trajectory.poses[kept] @ inverse(base_from_camera)
    poses = [
        PoseStamped(
            header=Header(stamp=time_message(stamp), frame_id=header.frame_id),
            pose=pose_message(pose),
        )
        for stamp, pose in zip(trajectory.stamps[kept].tolist(), map_from_bases, strict=True)
    ]
    return Path(header=header, poses=poses)
