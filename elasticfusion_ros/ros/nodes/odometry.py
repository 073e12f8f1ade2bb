"""The `odometry` node: from a camera's images to `odom`."""

import math
import time
from dataclasses import replace

import numpy as np
from geometry_msgs.msg import TwistWithCovariance
from nav_msgs.msg import Odometry
from numpy.typing import NDArray
from sensor_msgs.msg import Image
from std_msgs.msg import Header
from std_srvs.srv import Empty

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.transforms import inverse, to_twist
from elasticfusion_ros.core.tracking import OdometryPose, TrackingState
from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.gpu.devices import Devices
from elasticfusion_ros.io.decoding.fields import Message, frame_id, stamp_s
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.camera_input import CameraInput
from elasticfusion_ros.ros.conversions import poses, wire
from elasticfusion_ros.ros.conversions.codecs import as_bytes
from elasticfusion_ros.ros.nodes.stage import StageNode
from elasticfusion_ros.ros.robot_input import Mount, Robot
from elasticfusion_ros.tracking.tracker import Tracker
from elasticfusion_ros.wording import FrontEnd

_ODOM = topics.Topic("odom", Odometry, 50)
_MOVING = topics.Topic("moving_mask", Image, 2)
_LONG_LOST_FRAMES = 15
_UNKNOWN_VARIANCE = 9999.0


class OdometryNode(StageNode):
    """Tracks the newest frame against the newest prediction."""

    def __init__(self) -> None:
        super().__init__("odometry")

    def configure(self) -> None:
        super().configure()
        self._tf_wait_s = self.parameter(
            "wait_for_transform", 0.3, "Seconds that the first frame waits for the camera's mount."
        )
        self._max_depth_m = self.config.input.max_depth_m
        self._workers = Workers(self.config.compute.threads)
        self._devices = Devices(self.config, self._workers)
        self._lineariser = self._devices.lineariser
        self.get_logger().info(self._devices.describe())
        self._tracker: Tracker | None = None  # made at the first frame, when the mount is known
        self._images: tuple[Message, Message] | None = None
        self._first_images_s: float | None = None
        self._predicted_s = -math.inf
        self._previous: tuple[OdometryPose, Mount] | None = None
        self._state, self._tracked, self._lost_in_a_row = "waiting", 0, 0

        self._odom, self._moving = _ODOM.publisher(self), _MOVING.publisher(self)
        self._poses = topics.TRACKED_POSE.publisher(self)
        self._frames = topics.TRACKED_FRAME.publisher(self)
        self._predictions = topics.PREDICTION.subscribe(self, self._on_prediction)
        self._robot = Robot(self, self.map_frame_id)
        width_px = self.config.input.working_width_px
        self._camera = CameraInput(self, self._robot.tree, self._on_input, width_px)
        self.create_service(Empty, "~/reset_odom", self._on_reset)
        self.every(0.25, self._on_input)  # for a first frame that is waiting

    def _on_input(self) -> None:
        self._images = self._camera.newest() or self._images
        if self._images is None:
            return
        depth, colour = self._images
        camera = frame_id(colour) or frame_id(depth) or "camera"
        try:
            if self._tracker is None and self._awaits_mount(camera, stamp_s(depth)):
                return
            self._images = None
            frame = self._camera.decode(depth, colour)
            frame = replace(frame, robot=self._robot.readings(camera, frame.stamp))
            mount = self._robot.mount(camera, frame.stamp)
        except InputError as error:
            self._images = None
            self.warn_throttled(FrontEnd.ROS.word(error), error=True)
            return
        if self._tracker is None:
            first_pose = None if mount.base == camera else mount.base_from_camera
            # Numbering segments from the time keeps them unique across restarts.
            number = time.time_ns() // 1000
            self._tracker = Tracker(
                self.config, self._workers, first_pose, number, self._lineariser
            )
        header = Header(stamp=depth.header.stamp, frame_id=self._robot.odom_frame_id)
        optical = Header(stamp=header.stamp, frame_id=camera)
        self._track(self._tracker, frame, header, optical, mount)
        mask = self._tracker.moving_mask() if self._moving.get_subscription_count() else None
        if mask is not None:
            self._moving.publish(_mask_message(optical, mask))

    def _track(
        self, tracker: Tracker, frame: Frame, header: Header, optical: Header, mount: Mount
    ) -> None:
        for message in topics.take_waiting(self._predictions):
            self._on_prediction(message)
        pose, tracked = tracker.track(frame)
        if pose.state is not TrackingState.LOST:
            self._odom.publish(self._odom_message(header, pose, mount))
            self._previous = pose, mount
        if tracked and self._frames.get_subscription_count():
            self._frames.publish(wire.encode(tracked, optical, self.compress))
        if pose.state is not TrackingState.LOST:
            self._robot.broadcast(header, pose.odom_from_camera, mount)
        self._poses.publish(_tracked_pose(header, pose, mount))
        self._count(pose.state)

    def _on_prediction(self, message: Message) -> None:
        self._predicted_s = time.monotonic()
        if self._tracker:
            self._tracker.accept(wire.decode(message))

    def _awaits_mount(self, camera: str, time_s: float) -> bool:
        """Whether to wait for the mount, which sets the map's axes and may follow the images."""
        self._first_images_s = self._first_images_s or time.monotonic()
        patient = time.monotonic() - self._first_images_s < self._tf_wait_s
        return patient and not self._robot.knows(camera, time_s)

    def _odom_message(self, header: Header, pose: OdometryPose, mount: Mount) -> Odometry:
        return Odometry(
            header=header,
            child_frame_id=mount.base,
            pose=poses.base_pose(pose.odom_from_camera, pose.covariance, mount.base_from_camera),
            twist=self._velocity(pose, mount),
        )

    def _velocity(self, pose: OdometryPose, mount: Mount) -> TwistWithCovariance:
        """The base's velocity since the last pose, in its own frame."""
        message = TwistWithCovariance()
        earlier, earlier_mount = self._previous or (pose, mount)
        elapsed_s, on_base = pose.stamp - earlier.stamp, mount.base_from_camera
        if elapsed_s <= 0 or earlier.segment != pose.segment:
            message.covariance[::7] = _UNKNOWN_VARIANCE
            return message
        step = inverse(earlier.odom_from_camera) @ pose.odom_from_camera
        twist = to_twist(earlier_mount.base_from_camera @ step @ inverse(on_base)) / elapsed_s
        linear, angular = message.twist.linear, message.twist.angular
        linear.x, linear.y, linear.z, angular.x, angular.y, angular.z = twist.tolist()
        covariance = (earlier.covariance + pose.covariance) / elapsed_s**2
        message.covariance = poses.base_covariance(covariance, on_base, on_base).ravel()
        return message

    def _count(self, state: TrackingState) -> None:
        self.count_work()
        lost = state is TrackingState.LOST
        self._state, self._tracked = state.value, self._tracked + (not lost)
        self._lost_in_a_row = self._lost_in_a_row + 1 if lost else 0
        if self._lost_in_a_row >= _LONG_LOST_FRAMES:
            near_m, far_m = self.config.input.min_depth_m, self.config.input.max_depth_m
            self.warn_throttled(
                f"Tracking is lost. The camera needs to see surfaces {near_m:g} to {far_m:g} m "
                "away; if it does, check depth_scale."
            )

    def _on_reset(self, _: Empty.Request, response: Empty.Response) -> Empty.Response:
        self._tracker = self._previous = None
        self.get_logger().info("Odometry starts again at the origin.")
        return response

    def check_settings(self, config: Config) -> None:
        if config.input.max_depth_m > self._max_depth_m:
            raise ConfigError(
                f"The map draws nothing much beyond the {self._max_depth_m:g} m that it began "
                "with: for a larger input.max_depth_m, start the nodes again with it."
            )

    def follow_settings(self) -> None:
        if self._tracker:
            self._tracker.reconfigure(self.config)

    def status(self) -> tuple[str, dict[str, object]]:
        pairing = self._camera.pairing
        return self._state, {
            "frames": pairing.received,
            "tracked": self._tracked,
            "dropped": pairing.dropped,
            "map_listens": self._frames.get_subscription_count() > 0,
            "map_answers": time.monotonic() - self._predicted_s < 1.0,
            "backend": self._devices.name,
        }


def _mask_message(header: Header, mask: NDArray[np.bool_]) -> Image:
    (height, width), data = mask.shape, as_bytes(mask * np.uint8(255))
    return Image(header=header, height=height, width=width, encoding="mono8", step=width, data=data)


def _tracked_pose(header: Header, pose: OdometryPose, mount: Mount) -> Message:
    message = wire.encode(pose, header)
    message.base_from_camera = mount.base_from_camera.ravel()
    message.root_frame_id = mount.root.name if mount.has_own_odometry else header.frame_id
    root_from_camera = mount.root.from_leaf if mount.has_own_odometry else pose.odom_from_camera
    message.root_from_camera = root_from_camera.ravel()
    return message
