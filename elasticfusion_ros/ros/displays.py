"""The map for people to look at: cloud, path and deformation graph, made only on demand."""

import time
from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2, PointField
from sensor_msgs_py import point_cloud2
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.exports.colouring import coloured
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.ros.conversions.poses import pose_message, time_message
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.topics import Topic

CLOUD = Topic("cloud_map", PointCloud2, 1, latched=True)
SEGMENTS = Topic("cloud_segments", PointCloud2, 1, latched=True)
PATH = Topic("path", Path, 1, latched=True)
GRAPH = Topic("deformation_graph", MarkerArray, 1, latched=True)
_MAX_PATH_POSES = 1000
_MAX_SHARE_OF_TIME = 0.05  # for each display, however large the map grows
_FIELDS = [
    PointField(name=name, offset=4 * index, datatype=PointField.FLOAT32, count=1)
    for index, name in enumerate(("x", "y", "z", "rgb"))
]


class Display:
    """A latched topic that is refreshed while it is out of date and someone listens.

    `build` may do its work in parts, and give None for all but the last.
    """

    def __init__(
        self, node: SuiteNode, topic: Topic, period_s: float, build: Callable[[], Message]
    ) -> None:
        self.out_of_date = False
        self._publisher = topic.publisher(node)
        self._period_s, self._build = period_s, build
        self._due_s = 0.0

    def refresh(self) -> None:
        """Publish, if it is time to."""
        started_s, busy_s = time.monotonic(), time.thread_time()
        if self.out_of_date and started_s >= self._due_s and self._has_listeners():
            if (message := self._build()) is None:
                return
            self._publisher.publish(message)
            rest_s = (time.thread_time() - busy_s) / _MAX_SHARE_OF_TIME
            self.out_of_date, self._due_s = False, started_s + max(self._period_s, rest_s)

    def _has_listeners(self) -> bool:
        return bool(self._publisher.get_subscription_count())


def cloud_message(header: Header, cloud: Cloud, colouring: str) -> PointCloud2:
    """Points in one of the `COLOURINGS`."""
    table = np.zeros((len(cloud), 4), np.float32)
    table[:, :3] = cloud.positions
    table.view(np.uint8)[:, 12:15] = coloured(cloud, colouring)[0][:, ::-1]  # 0x00RRGGBB
    points = table.view(point_cloud2.dtype_from_fields(_FIELDS)).ravel()
    message = point_cloud2.create_cloud(header, _FIELDS, points)
    message.is_dense = True
    return message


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


def graph_message(header: Header, nodes: TimedPoints) -> MarkerArray:
    """The nodes of the deformation graph, and the chain that joins them in order of time."""
    points = [Point(x=x, y=y, z=z) for x, y, z in nodes.positions.tolist()]

    def marker(name: str, kind: int, size_m: float, alpha: float) -> Marker:
        colour = ColorRGBA(r=1.0, g=0.6, b=0.1, a=alpha)
        drawn = Marker(header=header, ns=name, type=kind, points=points, color=colour)
        drawn.scale.x = drawn.scale.y = drawn.scale.z = size_m
        drawn.action = Marker.ADD if points else Marker.DELETE
        return drawn

    spheres = marker("nodes", Marker.SPHERE_LIST, 0.04, 1.0)
    return MarkerArray(markers=[spheres, marker("edges", Marker.LINE_STRIP, 0.004, 0.5)])
