"""For a local costmap, of each frame: `obstacles` marks, `obstacles_clearing` clears."""

import numpy as np
from sensor_msgs.msg import PointCloud2, PointField
from sensor_msgs_py import point_cloud2
from std_msgs.msg import Header

from elasticfusion_ros.core.compute.arrays import Floats2
from elasticfusion_ros.layers.obstacles.finder import ObstacleFinder
from elasticfusion_ros.ros.nodes.stage import StageNode
from elasticfusion_ros.ros.topics import Topic
from elasticfusion_ros.tracking.rig import Rig

OBSTACLES = Topic("obstacles", PointCloud2, 2)
CLEARING = Topic("obstacles_clearing", PointCloud2, 2)
_FIELDS = [
    PointField(name=name, offset=4 * index, datatype=PointField.FLOAT32, count=1)
    for index, name in enumerate("xyz")
]


class ObstacleOutput:
    """Each cloud is in its own camera's frame, since a costmap casts its rays from that origin."""

    def __init__(self, node: StageNode, cameras: int) -> None:
        self._node, self._finder = node, ObstacleFinder()
        self._publishers = [
            topic.shared_by(cameras).publisher(node) for topic in (OBSTACLES, CLEARING)
        ]

    def publish(self, optical: Header, tracker: Rig) -> None:
        """For the tracker's last frame, if anyone listens."""
        is_wanted = any(each.get_subscription_count() for each in self._publishers)
        if is_wanted and (sight := tracker.sight()):
            found = self._finder.find(sight, self._node.config.grid)
            for publisher, points in zip(self._publishers, found, strict=True):
                publisher.publish(_message(optical, points))


def _message(header: Header, points: Floats2) -> PointCloud2:
    rows = np.ascontiguousarray(points, np.float32).ravel()
    message = point_cloud2.create_cloud(
        header, _FIELDS, rows.view(point_cloud2.dtype_from_fields(_FIELDS))
    )
    message.is_dense = True
    return message
