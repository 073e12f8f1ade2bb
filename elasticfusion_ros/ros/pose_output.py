"""The robot's place in the map, as `pose` and map -> odom."""

from geometry_msgs.msg import PoseWithCovarianceStamped
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.msg import TrackedPose
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import poses
from elasticfusion_ros.ros.nodes.stage import StageNode
from elasticfusion_ros.ros.stamp_order import StampOrder

_POSE = topics.Topic("pose", PoseWithCovarianceStamped, 50)
_TF_LEAD_S = 0.1  # map -> odom is stamped ahead, so that it covers the newest odometry


class PoseOutput:
    """A frame gets both or neither: no transform is published for a frame that has no pose."""

    def __init__(self, node: StageNode) -> None:
        self._frame_id, self._order = node.map_frame_id, StampOrder()
        self._pose, self._tf = _POSE.publisher(node), topics.TF.publisher(node)

    def publish(self, tracked: TrackedPose, map_from_camera: Transform, with_tf: bool) -> None:
        """For the frame that odometry has described in `tracked`."""
        header = Header(stamp=tracked.header.stamp, frame_id=self._frame_id)
        covariance, mount = tracked.covariance.reshape(6, 6), tracked.base_from_camera.reshape(4, 4)
        pose = poses.base_pose(map_from_camera, covariance, mount)
        self._pose.publish(PoseWithCovarianceStamped(header=header, pose=pose))
        if self._order.admits(tracked.camera_name, tracked.stamp) and with_tf:
            stamp = poses.time_message(tracked.stamp + _TF_LEAD_S)
            header = Header(stamp=stamp, frame_id=self._frame_id)
            map_from_root = map_from_camera @ inverse(tracked.root_from_camera.reshape(4, 4))
            link = poses.transform_message(header, tracked.root_frame_id, map_from_root)
            self._tf.publish(TFMessage(transforms=[link]))
