"""The robot round the camera: its mount, wheels and IMU, and odometry's link in TF (REP 105)."""

from collections import deque
from dataclasses import dataclass, replace
from functools import partial

from sensor_msgs.msg import Imu
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import Message, frame_id, stamp_s
from elasticfusion_ros.io.decoding.robot_feed import RobotFeed
from elasticfusion_ros.io.decoding.tf_tree import Ancestor, TfTree
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions.poses import transform_message
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.prior_input import OutsideOdometry
from elasticfusion_ros.wording import FrontEnd

_IMU = topics.Topic("imu", Imu, 1000, reliable=False)  # which suits any driver
_TF = replace(topics.TF, queue=1000)  # all that comes between two frames


@dataclass(frozen=True, eq=False)
class Mount:
    """The camera on the robot, at one instant."""

    base: str  # the frame that `odom` and `pose` describe
    base_from_camera: Transform
    root: Ancestor  # of the camera's tree
    has_own_odometry: bool  # another node moves the base, and a frame can have only one parent


class Robot:
    """Listens to the IMU and to TF, ignoring the links that these nodes publish."""

    def __init__(self, node: SuiteNode, map_frame_id: str) -> None:
        self.base = node.parameter("frame_id", "base_link", "The robot's frame, which is tracked.")
        self.odom_frame_id = node.parameter("odom_frame_id", "odom", "The frame of odometry.")
        self._publish_tf = node.live("publish_tf", True, "Publish odom -> frame_id on /tf.")
        self.tree = TfTree()
        self._node, self._map_frame_id = node, map_frame_id
        self._sent: deque[tuple[object, ...]] = deque(maxlen=2 * topics.TF.queue)
        self._told: set[str] = set()
        self._tf = topics.TF.publisher(node)
        self._feed = RobotFeed(self.tree, self.base, self.odom_frame_id)
        self._samples = _IMU.subscribe(node, self._feed.add_imu)
        self._outside = OutsideOdometry(node, self.tree, self.base)
        self._links = _TF.subscribe(node, partial(self._on_tf, static=False))
        topics.TF_STATIC.subscribe(node, partial(self._on_tf, static=True))
        # Hundreds come each second, and only a frame needs them.
        node.poll(self._samples)
        node.poll(self._links)
        node.every(0.25, self._catch_up)

    def knows(self, camera: str, time_s: float) -> bool:
        """Whether TF links the camera to the robot's frame."""
        self._catch_up()
        return self.tree.lookup(self.base, camera, time_s) is not None

    def readings(self, camera: str, time_s: float) -> RobotReadings | None:
        """The other sensors' readings for a frame, after taking in all waiting messages."""
        self._catch_up()
        readings = self._feed.readings(camera, time_s)
        if (outside := self._outside.pose(camera, time_s)) is None:
            return readings
        return replace(readings or RobotReadings(), outside_from_camera=outside)

    def mount(self, camera: str, time_s: float) -> Mount:
        """The camera's mount on the robot's frame, or else on the root of the camera's TF tree."""
        above_camera = self.tree.ancestors(camera, time_s)
        base, base_from_camera = self.base, self.tree.lookup(self.base, camera, time_s)
        if base_from_camera is None:
            body = [each for each in above_camera if each.rigid][-1]
            base, base_from_camera = body.name, body.from_leaf
            self._tell(
                f"TF does not link '{self.base}' to '{camera}', so the camera itself ('{base}') is "
                "tracked. On a robot, publish the camera's mount or set frame_id."
            )
        root = above_camera[-1]
        moved = not self.tree.ancestors(base, time_s)[-1].rigid or root.name == self.odom_frame_id
        if moved:
            self._tell(
                f"Another node publishes '{root.name}' -> '{base}' on TF. That link is left to it, "
                f"and '{self._map_frame_id}' becomes the parent of '{root.name}'."
            )
        return Mount(base, base_from_camera, root, moved)

    def broadcast(self, header: Header, odom_from_camera: Transform, mount: Mount) -> None:
        """Publish the TF link from the odometry frame to the root of the robot's tree."""
        if self._publish_tf.value and not mount.has_own_odometry:
            odom_from_root = odom_from_camera @ inverse(mount.root.from_leaf)
            link = transform_message(header, mount.root.name, odom_from_root)
            self._sent.appendleft(_signature(link))
            self._tf.publish(TFMessage(transforms=[link]))

    def _catch_up(self) -> None:
        for message in topics.take_waiting(self._links):
            self._on_tf(message, static=False)
        for sample in topics.take_waiting(self._samples):
            self._feed.add_imu(sample)

    def _on_tf(self, message: TFMessage, *, static: bool) -> None:
        for link in message.transforms:
            if frame_id(link) != self._map_frame_id and _signature(link) not in self._sent:
                try:
                    self.tree.add(link, static)
                except InputError as error:
                    self._node.warn_throttled(
                        f"The TF of '{link.child_frame_id}' is ignored. {FrontEnd.ROS.word(error)}"
                    )

    def _tell(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            self._node.get_logger().info(text)


def _signature(link: Message) -> tuple[object, ...]:
    return stamp_s(link), link.child_frame_id, link.transform.translation.x
