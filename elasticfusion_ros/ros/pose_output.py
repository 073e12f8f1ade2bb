"""The robot's place in the home map: `pose` and map -> odom go out, and `initialpose` comes in."""

from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import frame_id
from elasticfusion_ros.io.decoding.tf_tree import to_matrix
from elasticfusion_ros.msg import TrackedPose
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import poses, wire
from elasticfusion_ros.ros.nodes.stage import StageNode
from elasticfusion_ros.ros.stamp_order import StampOrder
from elasticfusion_ros.wording import FrontEnd

_POSE = topics.Topic("pose", PoseWithCovarianceStamped, 50)
_INITIAL_POSE = topics.Topic("initialpose", PoseWithCovarianceStamped, 1, reliable=False)
_TF_LEAD_S = 0.1  # map -> odom is stamped ahead, so that it covers the newest odometry
_LONG_UNPLACED_FRAMES = 60
_REMEDY = "show it a mapped place, give an initialpose, or call ~/reset to start a new map."
_UNKNOWN = f"The camera's place in the map is unknown: {_REMEDY}"
_UNMERGED = (
    f"The camera is in a map that has not merged with the home map, so there is no pose: {_REMEDY}"
)


class PoseOutput:
    """A frame gets both `pose` and map -> odom, or neither: no old transform is ever repeated."""

    _backend: Backend

    def __init__(self, node: StageNode, on_pose: Callable[[], None]) -> None:
        self.header = Header(frame_id=node.map_frame_id)  # of the latest frame
        self.base_from_camera: Transform = np.eye(4)  # of the camera whose path is kept
        self._order = StampOrder()
        self.unplaced_frames = 0  # in a row
        self._node, self._on_pose = node, on_pose
        self._publish_tf = node.live("publish_map_tf", True, "Publish map -> odom on /tf.")
        self._hint: Transform | None = None  # map_from_base, until a frame brings the mount
        self._pose, self._tf = _POSE.publisher(node), topics.TF.publisher(node)
        self._tracked = topics.TRACKED_POSE.subscribe(node, self.locate_waiting)
        _INITIAL_POSE.subscribe(node, self._on_initial_pose)

    def serve(self, backend: Backend) -> None:
        """Locate the robot in this atlas from now on."""
        self._backend = backend

    def locate_waiting(self, *taken: TrackedPose) -> None:
        """Deal with every pose that odometry has sent."""
        for message in (*taken, *topics.take_waiting(self._tracked)):
            self._locate(message)

    def watch(self) -> None:
        """Say why there is no pose, for as long as that lasts."""
        atlas = self._backend.atlas
        is_searching = self.unplaced_frames and self._backend.camera and atlas.reference is None
        if atlas.is_away:
            self._node.warn_throttled(_UNMERGED)
        elif is_searching or self.unplaced_frames >= _LONG_UNPLACED_FRAMES:
            self._node.warn_throttled(_UNKNOWN)

    def _locate(self, message: TrackedPose) -> None:
        self.header = Header(stamp=message.header.stamp, frame_id=self._node.map_frame_id)
        odometry, base_from_camera = wire.decode(message), message.base_from_camera.reshape(4, 4)
        mount = odometry.lead_from_camera
        self.base_from_camera = (
            base_from_camera if mount is None else base_from_camera @ inverse(mount)
        )
        if self._hint is not None:
            self._backend.scheduler.hint(self._hint @ self.base_from_camera)
            self._hint = None
        tracking = self._backend.locate(odometry)
        if tracking.pose is None or tracking.covariance is None:
            self.unplaced_frames += 1
            return
        self.unplaced_frames = 0
        pose = poses.base_pose(tracking.pose, tracking.covariance, base_from_camera)
        self._pose.publish(PoseWithCovarianceStamped(header=self.header, pose=pose))
        if self._order.admits(odometry.camera_name, tracking.stamp) and self._publish_tf.value:
            stamp = poses.time_message(tracking.stamp + _TF_LEAD_S)
            header = Header(stamp=stamp, frame_id=self._node.map_frame_id)
            map_from_root = tracking.pose @ inverse(message.root_from_camera.reshape(4, 4))
            link = poses.transform_message(header, message.root_frame_id, map_from_root)
            self._tf.publish(TFMessage(transforms=[link]))
        self._on_pose()

    def _on_initial_pose(self, message: PoseWithCovarianceStamped) -> None:
        log, map_frame_id = self._node.get_logger(), self._node.map_frame_id
        try:
            if frame_id(message) not in ("", map_frame_id):
                raise InputError(f"It is in '{frame_id(message)}': give it in '{map_frame_id}'.")
            self._hint = to_matrix(message.pose.pose.position, message.pose.pose.orientation)
        except InputError as error:
            log.error(f"The initialpose is ignored. {FrontEnd.ROS.word(error)}")
        else:
            log.info("Searching near the initialpose.")
