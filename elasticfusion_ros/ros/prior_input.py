"""Outside odometry, such as a tracking camera's or a filter's, as a prior for each frame."""

from geometry_msgs.msg import TransformStamped
from nav_msgs.msg import Odometry

from elasticfusion_ros.core.geometry.transforms import Transform
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.tf_tree import TfTree, to_matrix
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.topics import Topic, take_waiting
from elasticfusion_ros.wording import FrontEnd

_PRIOR = Topic("odom_prior", Odometry, 200, reliable=False)  # which suits any publisher
_WORLD, _BODY = "world", "body"


class OutsideOdometry:
    """Its poses form a tree of their own, since its world may share a name with a frame on TF."""

    def __init__(self, node: SuiteNode, tree: TfTree, base: str) -> None:
        self._node, self._tree, self._base = node, tree, base
        self._poses = TfTree()
        self._body: str | None = None  # the frame whose pose it gives
        self._subscription = _PRIOR.subscribe(node, self._add)

    def pose(self, camera: str, time_s: float) -> Transform | None:
        """`outside_from_camera`, interpolated to a frame's stamp."""
        for message in take_waiting(self._subscription):
            self._add(message)
        if self._body is None:
            return None
        world = self._poses.ancestors(_BODY, time_s)[-1]
        body_from_camera = self._tree.lookup(self._body, camera, time_s)
        if body_from_camera is None:
            self._set_aside(f"TF does not link its child_frame_id '{self._body}' to '{camera}'.")
        elif not world.timely:
            self._set_aside("It is too far behind the images, or on another clock.")
        else:
            return world.from_leaf @ body_from_camera
        return None

    def _add(self, message: Odometry) -> None:
        position, orientation = message.pose.pose.position, message.pose.pose.orientation
        try:
            to_matrix(position, orientation)
        except InputError as error:
            self._set_aside(FrontEnd.ROS.word(error))
            return
        link = TransformStamped(child_frame_id=_BODY)
        link.header.stamp, link.header.frame_id = message.header.stamp, _WORLD
        link.transform.rotation, shift = orientation, link.transform.translation
        shift.x, shift.y, shift.z = position.x, position.y, position.z
        self._poses.add(link, static=False)
        self._body = message.child_frame_id.lstrip("/") or self._base

    def _set_aside(self, cause: str) -> None:
        self._node.warn_throttled(f"The odometry on `odom_prior` is set aside. {cause}")
