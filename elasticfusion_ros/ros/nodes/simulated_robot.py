"""The `simulated_robot` node: a robot indoors, with its drivers and a stand-in for Nav2."""

import time
from collections import deque

import numpy as np
from geometry_msgs.msg import PoseStamped, Vector3
from nav_msgs.msg import Odometry
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, Imu
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, separation
from elasticfusion_ros.errors import ConfigError, InputError
from elasticfusion_ros.exploration.planning import Pose2
from elasticfusion_ros.io.decoding.fields import Message, frame_id, stamp_s
from elasticfusion_ros.io.decoding.stereo import StereoPair, beside
from elasticfusion_ros.io.decoding.tf_tree import to_matrix
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import grid as grid_messages
from elasticfusion_ros.ros.conversions.codecs import as_bytes
from elasticfusion_ros.ros.conversions.poses import pose_message, time_message, transform_message
from elasticfusion_ros.ros.launch.suite import inputs_of, topic_of
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.topics import Topic
from elasticfusion_ros.simulation.driver import Driver
from elasticfusion_ros.simulation.robot import (
    BASE_FROM_CAMERA,
    BASE_FROM_REAR,
    BODY,
    STARTS,
    SimulatedRobot,
)
from elasticfusion_ros.wording import FrontEnd

_ODOM, _BASE = "odom", "base_link"
_MOUNTS = {"camera_optical_frame": BASE_FROM_CAMERA, "rear_optical_frame": BASE_FROM_REAR}
_EPOCH_S = 1.0  # to TF, a stamp of 0 means the latest
_MAX_WAIT_S = 0.5
_LOST_S = 1.5
_MERGED_M = 1.0  # a pose that jumps so far is in another map


class SimulatedRobotNode(SuiteNode):
    """Runs in real time, but waits for the suite on a machine that cannot keep up."""

    def __init__(self) -> None:
        super().__init__("simulated_robot")
        seed = self.parameter("seed", 0, "Chooses the patterns, the noise and the wheels' faults.")
        self._is_stereo = {  # by camera: the front one, and perhaps the rear one
            camera: self.camera_parameter(
                camera, "stereo", False, "Send stereo pairs, and no depth."
            )
            for camera in self.cameras()
        }
        if len(self._is_stereo) > len(_MOUNTS):
            raise ConfigError("The simulated robot has two cameras: give cameras:=front,rear.")
        width = self.parameter("image_width", 320, "Pixels.")
        rate_hz = self.parameter("frame_rate", 15.0, "Frames per simulated second.")
        if seed < 0:
            raise ConfigError(f"The seed is {seed}: give 0 or more.")
        if not (5 <= rate_hz <= 100 and 80 <= width <= 4096):
            raise ConfigError(
                f"frame_rate is {rate_hz} and image_width {width}: give 5 to 100, and 80 to 4096."
            )
        self._period_s, self._driver = 1 / rate_hz, Driver(BODY)
        start = self.parameter("start", "living_room", f"One of {', '.join(STARTS)}.")
        if start not in STARTS:
            raise ConfigError(f"There is no place '{start}': start in one of {', '.join(STARTS)}.")
        scene, pose = STARTS[start]
        self._robot = SimulatedRobot(scene(), pose, seed=seed, width=width)
        for index in range(len(self._is_stereo)):
            self._robot.frame(rear=index > 0)  # bakes the scene
        self._history: deque[tuple[float, Transform]] = deque(maxlen=300)  # of the wheels' pose
        self._map_from_wheels: Transform | None = None
        self._map_frame_id = "map"
        self._sent_s = self._tracked_s = self._located_s = 0.0  # stamps
        self._sent_wall_s = 0.0

        names = [name for camera in self._is_stereo.items() for name in inputs_of(*camera)]
        self._outlets = {
            topic.name: topic.publisher(self)
            for topic in (
                Topic("/clock", Clock, 1),
                topics.TF,
                topics.TF_STATIC,
                Topic("imu", Imu, 10),
                Topic("ground_truth", PoseStamped, 10),
                *(
                    Topic(name, CameraInfo if name.endswith("info") else Image, 5)
                    for name in names
                    if not name.endswith("depth/camera_info")
                ),
            )
        }
        mounts = [transform_message(Header(frame_id=_BASE), *each) for each in _MOUNTS.items()]
        self._outlets[topics.TF_STATIC.name].publish(
            TFMessage(transforms=mounts[: len(self._is_stereo)])
        )
        Topic("odom", Odometry, 1).subscribe(self, self._on_odom)
        grid_messages.ROBOT_POSE.subscribe(self, self._on_pose)
        grid_messages.GRID.subscribe(self, self._on_grid)
        grid_messages.GOAL.subscribe(self, self._on_goal)
        self.every(self._period_s, self._on_tick)

    def _on_odom(self, message: Message) -> None:
        self._tracked_s = stamp_s(message)

    def _on_pose(self, message: Message) -> None:
        for time_s, wheels_from_base in reversed(self._history):
            if abs(time_s - stamp_s(message)) < self._period_s / 2:
                map_from_base = to_matrix(message.pose.pose.position, message.pose.pose.orientation)
                before, self._map_from_wheels = (
                    self._map_from_wheels,
                    map_from_base @ inverse(wheels_from_base),
                )
                if (
                    before is not None
                    and separation(before @ wheels_from_base, map_from_base)[0] > _MERGED_M
                ):
                    self._driver.change_frame()
                self._located_s = time_s
                break

    def _on_grid(self, message: Message) -> None:
        try:
            self._driver.use(grid_messages.to_grid(message))
            self._map_frame_id = frame_id(message)
        except InputError as error:
            self.warn_throttled(FrontEnd.ROS.word(error), error=True)

    def _on_goal(self, message: Message) -> None:
        try:
            if frame_id(message) not in ("", self._map_frame_id):
                raise InputError(
                    f"It is in '{frame_id(message)}': give it in '{self._map_frame_id}'."
                )
            self._driver.go_to(Pose2.of(to_matrix(message.pose.position, message.pose.orientation)))
        except InputError as error:
            self.get_logger().error(f"The goal is ignored. {FrontEnd.ROS.word(error)}")

    def _on_tick(self) -> None:
        if self._is_ahead():
            return
        robot, estimate = self._robot, None
        if self._map_from_wheels is not None and self._sent_s - self._located_s < _LOST_S:
            estimate = Pose2.of(self._map_from_wheels @ robot.wheel_pose.matrix)
        collisions = robot.collisions
        robot.drive(*self._driver.command(estimate), self._period_s)
        if robot.collisions > collisions:
            self.get_logger().error("The robot has run into something.")
        if self._driver.is_blocked:
            self.warn_throttled(
                "The grid shows no way to the goal, so the robot waits for another."
            )
        self._sent_s = _EPOCH_S + robot.time_s
        self._history.append((self._sent_s, robot.wheel_pose.matrix))
        for name, message in self._messages().items():
            self._outlets[name].publish(message)
        self._sent_wall_s = time.monotonic()

    def _is_ahead(self) -> bool:
        """Whether the simulation has run ahead of odometry, or of a live mapping node."""
        untracked = self._sent_s - self._tracked_s > 1.5 * self._period_s
        unlocated = 2.5 * self._period_s < self._sent_s - self._located_s < 5.5 * self._period_s
        return (untracked or unlocated) and time.monotonic() - self._sent_wall_s < _MAX_WAIT_S

    def _messages(self) -> dict[str, Message]:
        robot, stamp = self._robot, time_message(self._sent_s)
        odom, base, world, *opticals = (
            Header(stamp=stamp, frame_id=name) for name in (_ODOM, _BASE, "world", *_MOUNTS)
        )
        imu = Imu(header=base, angular_velocity=_vector(robot.angular_velocity))
        imu.linear_acceleration, imu.orientation_covariance[0] = _vector(robot.acceleration), -1
        wheels = transform_message(odom, _BASE, robot.wheel_pose.matrix)
        messages = {
            "/clock": Clock(clock=stamp),
            topics.TF.name: TFMessage(transforms=[wheels]),
            "imu": imu,
            "ground_truth": PoseStamped(header=world, pose=pose_message(robot.world_from_camera)),
        }
        for index, (camera, is_stereo) in enumerate(self._is_stereo.items()):
            optical, rear = opticals[index], index > 0
            own = (
                _stereo(optical, robot.pair(rear))
                if is_stereo
                else _rgbd(optical, robot.frame(rear))
            )
            messages |= {topic_of(camera, name): message for name, message in own.items()}
        return messages


def _rgbd(header: Header, frame: Frame) -> dict[str, Message]:
    assert frame.colour is not None
    millimetres = np.rint(frame.depth * (1000 * frame.metres_per_unit)).astype("<u2")
    return {
        "rgb/camera_info": _info(header, frame.camera),
        "rgb/image": _image(header, frame.colour, "rgb8"),
        "depth/image": _image(header, millimetres, "16UC1"),
    }


def _stereo(header: Header, pair: StereoPair) -> dict[str, Message]:
    return {
        "left/camera_info": _info(header, pair.camera),
        "right/camera_info": _info(header, pair.camera, pair.baseline_m),
        "left/image_rect": _image(header, pair.left, "rgb8"),
        "right/image_rect": _image(header, pair.right, "rgb8"),
    }


def _info(header: Header, camera: Camera, baseline_m: float = 0.0) -> CameraInfo:
    info = CameraInfo(header=header, width=camera.width, height=camera.height)
    info.k, info.p = camera.matrix.ravel(), (camera.matrix @ beside(-baseline_m)[:3]).ravel()
    info.r, info.distortion_model, info.d = np.eye(3).ravel(), "plumb_bob", [0.0] * 5
    return info


def _vector(values: Array) -> Vector3:
    x, y, z = values.tolist()
    return Vector3(x=x, y=y, z=z)


def _image(header: Header, pixels: np.ndarray, encoding: str) -> Image:
    height, width = pixels.shape[:2]
    image = Image(header=header, height=height, width=width, encoding=encoding)
    image.step, image.data = pixels[0].nbytes, as_bytes(pixels)
    return image
