"""Poses, covariances and stamps as ROS messages, and back."""

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Pose, PoseWithCovariance, TransformStamped
from std_msgs.msg import Header
from tf_transformations import quaternion_from_matrix

from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse
from elasticfusion_ros.io.decoding.fields import Message


def time_message(seconds: float) -> Time:
    """Seconds as a ROS time."""
    whole = int(seconds // 1)
    return Time(sec=whole, nanosec=min(round((seconds - whole) * 1e9), 999_999_999))


def _fill(position: Message, orientation: Message, matrix: Transform) -> None:
    # Fields take Python's floats only: NumPy's are corrupted without a word.
    position.x, position.y, position.z = map(float, matrix[:3, 3])
    quaternion = map(float, quaternion_from_matrix(matrix))
    orientation.x, orientation.y, orientation.z, orientation.w = quaternion


def pose_message(matrix: Transform) -> Pose:
    """A pose with no header."""
    pose = Pose()
    _fill(pose.position, pose.orientation, matrix)
    return pose


def transform_message(header: Header, child: str, parent_from_child: Transform) -> TransformStamped:
    """A link of TF; `header` names the parent."""
    link = TransformStamped(header=header, child_frame_id=child)
    _fill(link.transform.translation, link.transform.rotation, parent_from_child)
    return link


def base_covariance(covariance: Array, axes_from_camera: Transform, mount: Transform) -> Array:
    """The camera's covariance as that of the base, along other axes.

    `mount` is base_from_camera: a turn of the camera swings the base round it.
    """
    rotation, (x, y, z) = axes_from_camera[:3, :3], (mount[:3, 3] @ mount[:3, :3]).tolist()
    jacobian = np.zeros((6, 6))
    jacobian[:3, :3] = jacobian[3:, 3:] = rotation
    jacobian[:3, 3:] = rotation @ [[0, -z, y], [z, 0, -x], [-y, x, 0]]
    return np.asarray(jacobian @ covariance @ jacobian.T)


def base_pose(
    world_from_camera: Transform, covariance: Array, mount: Transform
) -> PoseWithCovariance:
    """The base's pose, with its covariance along the world's axes as ROS has it."""
    return PoseWithCovariance(
        pose=pose_message(world_from_camera @ inverse(mount)),
        covariance=base_covariance(covariance, world_from_camera, mount).ravel(),
    )
