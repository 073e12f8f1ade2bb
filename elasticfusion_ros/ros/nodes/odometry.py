"""The `odometry` node: from the cameras' images to `odom`."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
from geometry_msgs.msg import TwistWithCovariance
from nav_msgs.msg import Odometry
from numpy.typing import NDArray
from rclpy.publisher import Publisher
from sensor_msgs.msg import Image
from std_msgs.msg import Header
from std_srvs.srv import Empty

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.transforms import Transform, inverse, to_twist
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.core.tracking import OdometryPose, TrackingState
from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.gpu.devices import Devices
from elasticfusion_ros.io.decoding.fields import Message, frame_id, stamp_s
from elasticfusion_ros.io.sources.poses import BODY_FROM_OPTICAL
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.camera_input import CameraInput
from elasticfusion_ros.ros.conversions import poses, wire
from elasticfusion_ros.ros.conversions.codecs import as_bytes
from elasticfusion_ros.ros.launch.suite import parameter_of, topic_of
from elasticfusion_ros.ros.nodes.stage import StageNode
from elasticfusion_ros.ros.obstacle_output import ObstacleOutput
from elasticfusion_ros.ros.robot_input import Mount, Robot
from elasticfusion_ros.ros.stamp_order import StampOrder
from elasticfusion_ros.ros.uplink import Uplink
from elasticfusion_ros.tracking.rig import Rig
from elasticfusion_ros.wording import FrontEnd

_ODOM = topics.Topic("odom", Odometry, 50)
_MOVING = topics.Topic("moving_mask", Image, 2)
_LONG_LOST_FRAMES = 15
_UNKNOWN_VARIANCE = 9999.0
_OTHER_CLOCK_S = 5.0
_HEAD_START_S = 2.0  # for which the other cameras wait for the first one, so that it leads


@dataclass(eq=False)
class _Camera:
    input: CameraInput
    moving: Publisher
    images: tuple[Message, Message] | None = None  # that wait to be tracked
    failing_s: float | None = None  # when a frame of it was first refused
    previous: tuple[OdometryPose, Mount] | None = None


@dataclass(frozen=True, eq=False)
class _Lead:
    """The camera whose frame was tracked first."""

    name: str
    frame: str
    base_from_camera: Transform
    stamp: float  # of its latest frame
    taken_s: float  # and when that was tracked


class OdometryNode(StageNode):
    """Tracks each camera's newest frame against its newest prediction."""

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
        self._tracker: Rig | None = None  # made at the first frame, when the mount is known
        self._lead: _Lead | None = None
        self._first_images_s: float | None = None
        self._held_since_s: float | None = None
        self._order = StampOrder()
        self._predicted_s = -math.inf
        self._state, self._tracked, self._lost_in_a_row = "waiting", 0, 0

        names = self.cameras()
        self.config.input.check_cameras(len(names))
        self._odom = _ODOM.publisher(self)
        self._uplink = Uplink(self, len(names))
        self._predictions = topics.PREDICTION.shared_by(len(names)).subscribe(
            self, self._on_prediction
        )
        self._robot = Robot(self, self.map_frame_id)
        self._obstacles = ObstacleOutput(self, len(names))
        width_px = self.config.input.working_width_px
        self._cameras = [
            _Camera(
                CameraInput(self, self._robot.tree, self._on_input, width_px, name),
                replace(_MOVING, name=topic_of(name, _MOVING.name)).publisher(self),
            )
            for name in names
        ]
        self.create_service(Empty, "~/reset_odom", self._on_reset)
        self.every(0.25, self._on_input)  # for a first frame that is waiting

    def _on_input(self) -> None:
        """One turn for each camera that has a frame, so that a fast one starves no other."""
        for each in self._cameras:
            each.images = each.input.newest() or each.images
        ready = [(each, each.images) for each in self._cameras if each.images]
        if self._tracker:
            ready.sort(key=lambda turn: stamp_s(turn[1][0]))
        for each, images in ready:
            if self._tracker or each is self._cameras[0] or not self._awaits_lead():
                self._take(each, *images)

    def _take(self, source: _Camera, depth: Message, colour: Message) -> None:
        camera = frame_id(colour) or frame_id(depth) or "camera"
        try:
            if self._tracker is None and self._awaits_mount(camera, stamp_s(depth)):
                return
            source.images = None
            frame = source.input.decode(depth, colour)
            robot = self._robot.readings(camera, frame.stamp)
            frame = replace(frame, robot=robot, camera_name=source.input.name)
            frame = self._on_rig(frame, camera) if len(self._cameras) > 1 else frame
            mount = self._robot.mount(camera, frame.stamp)
        except InputError as error:
            source.images = None
            source.failing_s = source.failing_s or time.monotonic()
            # A further camera's mount may follow its first images.
            if source is self._cameras[0] or time.monotonic() - source.failing_s > self._tf_wait_s:
                source.input.warn(FrontEnd.ROS.word(error), error=True)
            return
        if self._tracker is None:
            first_pose = None if mount.base == camera else mount.base_from_camera
            # Numbering segments from the time keeps them unique across restarts.
            number = time.time_ns() // 1000
            self._tracker = Rig(self.config, self._workers, first_pose, number, self._lineariser)
        header = Header(stamp=depth.header.stamp, frame_id=self._robot.odom_frame_id)
        optical = Header(stamp=header.stamp, frame_id=camera)
        self._track(source, frame, header, optical, mount)
        self._obstacles.publish(optical, self._tracker)
        mask = self._tracker.moving_mask() if source.moving.get_subscription_count() else None
        if mask is not None:
            source.moving.publish(_mask_message(optical, mask))

    def _on_rig(self, frame: Frame, camera: str) -> Frame:
        """With its mount. Where TF has no base, the lead is its own, as a hand-held camera."""
        robot, lead = frame.robot or RobotReadings(), self._lead
        if self._tracker is None or lead is None or lead.name == frame.camera_name:
            mount = BODY_FROM_OPTICAL if robot.base_from_camera is None else robot.base_from_camera
            self._lead = _Lead(frame.camera_name, camera, mount, frame.stamp, time.monotonic())
        elif time.monotonic() - lead.taken_s < 1 and abs(frame.stamp - lead.stamp) > _OTHER_CLOCK_S:
            raise InputError(
                f"Its stamps are {abs(frame.stamp - lead.stamp):.0f} s from those of "
                f"'{lead.name}', so its frames are left out: have all drivers stamp by one clock."
            )
        elif camera == lead.frame:
            raise InputError(
                f"Its images are in the frame '{camera}', as are those of '{lead.name}': have "
                "each driver use frames of its own."
            )
        elif (lead_from_camera := self._robot.tree.lookup(lead.frame, camera, frame.stamp)) is None:
            raise InputError(
                f"TF does not link '{camera}' to '{lead.frame}', so its frames are left out: "
                "publish the mounts of all cameras."
            )
        else:
            mount = lead.base_from_camera @ lead_from_camera
        return replace(frame, robot=replace(robot, base_from_camera=mount))

    def _track(
        self, source: _Camera, frame: Frame, header: Header, optical: Header, mount: Mount
    ) -> None:
        assert self._tracker
        for message in topics.take_waiting(self._predictions):
            self._on_prediction(message)
        pose, tracked = self._tracker.track(frame)
        if pose.state is not TrackingState.LOST:
            self._odom.publish(self._odom_message(header, pose, mount, source))
            source.previous = pose, mount
        if tracked:
            self._uplink.send_frame(tracked, optical)
        if pose.state is not TrackingState.LOST and self._order.admits(
            pose.camera_name, pose.stamp
        ):
            self._robot.broadcast(header, pose.odom_from_camera, mount)
        self._uplink.send_pose(pose, _tracked_pose(header, pose, mount))
        self._count(pose.state)

    def _on_prediction(self, message: Message) -> None:
        self._predicted_s = time.monotonic()
        if self._tracker:
            self._tracker.accept(wire.decode(message))

    def _awaits_lead(self) -> bool:
        self._held_since_s = self._held_since_s or time.monotonic()
        return time.monotonic() - self._held_since_s < _HEAD_START_S

    def _awaits_mount(self, camera: str, time_s: float) -> bool:
        """Whether to wait for the mount, which sets the map's axes and may follow the images."""
        self._first_images_s = self._first_images_s or time.monotonic()
        patient = time.monotonic() - self._first_images_s < self._tf_wait_s
        return patient and not self._robot.knows(camera, time_s)

    def _odom_message(
        self, header: Header, pose: OdometryPose, mount: Mount, source: _Camera
    ) -> Odometry:
        return Odometry(
            header=header,
            child_frame_id=mount.base,
            pose=poses.base_pose(pose.odom_from_camera, pose.covariance, mount.base_from_camera),
            twist=self._velocity(pose, mount, source),
        )

    def _velocity(self, pose: OdometryPose, mount: Mount, source: _Camera) -> TwistWithCovariance:
        """The base's velocity since this camera's last pose, in its own frame."""
        message = TwistWithCovariance()
        earlier, earlier_mount = source.previous or (pose, mount)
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
        self._tracker = self._held_since_s = None
        for each in self._cameras:
            each.previous = None
        self.get_logger().info("Odometry starts again at the origin.")
        return response

    def close(self) -> None:
        self._uplink.close()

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
        inputs = [each.input for each in self._cameras]
        of_rig: dict[str, object] = {
            "lead": self._lead.name if self._lead else "",
            "silent": ",".join(each.name for each in inputs if each.is_silent),
            **{parameter_of(each.name, "frames"): each.pairing.received for each in inputs},
        }
        return self._state, {
            **(of_rig if len(inputs) > 1 else {}),
            "frames": sum(each.pairing.received for each in inputs),
            "tracked": self._tracked,
            "dropped": sum(each.pairing.dropped for each in inputs),
            **self._uplink.figures(),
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
