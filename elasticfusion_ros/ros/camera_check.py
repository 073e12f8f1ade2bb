"""Listens to the cameras as `odometry` would, and tells what would keep that from tracking."""

import time
from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
import rclpy
from rclpy.logging import LoggingSeverity
from rclpy.signals import SignalHandlerOptions
from sensor_msgs.msg import Imu

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding import frame_id, shares_frame, stamp_s
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.camera_input import CameraInput
from elasticfusion_ros.ros.diagnosis import FAULT, GOOD, NOTE, Diagnosis
from elasticfusion_ros.ros.launch.description import describe
from elasticfusion_ros.ros.launch.suite import make_room_for_images
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.robot_input import Robot
from elasticfusion_ros.wording import FrontEnd

_PATIENCE_S, _WATCHING_S = 6.0, 3.0  # for the first frame, and after it
_MIN_RATE_HZ, _MAX_IMU_RATE_HZ = 10, 500
_LIKELY_DEPTHS_M = 0.1, 20.0


def check_camera(given: Mapping[str, str]) -> list[Diagnosis]:
    """`given` are arguments of slam.launch.py. With none, it is no fault that nothing is heard."""
    words = describe("slam", {**given, "nodes": "odometry", "single_process": "false"})[0].arguments
    make_room_for_images()
    arguments = [word.replace("__node:=odometry", "__node:=doctor") for word in words]
    rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = _Listener()
        node.serve(lambda: time.monotonic() > node.until_s)
        found = list(node.diagnoses(FAULT if given else NOTE))
        node.destroy_node()
    finally:
        rclpy.try_shutdown()
    return found


class _Listener(SuiteNode):
    def __init__(self) -> None:
        super().__init__("doctor")
        self.get_logger().set_level(LoggingSeverity.FATAL)
        self._map_frame_id = self.parameter("map_frame_id", "map", "The frame of the map.")
        self._robot = Robot(self, self._map_frame_id)
        self._cameras = [
            CameraInput(self, self._robot.tree, self._on_input, name=name)
            for name in self.cameras()
        ]
        self._pairs: dict[CameraInput, tuple[Message, Message]] = {}
        self._stamps_s: dict[CameraInput, list[float]] = {each: [] for each in self._cameras}
        self._samples: list[Message] = []
        self._owned_by_others: set[str] = set()  # the frames below `map`
        topics.Topic("imu", Imu, 1000, reliable=False).subscribe(self, self._samples.append)
        topics.TF.subscribe(self, self._on_tf)
        self.until_s = time.monotonic() + _PATIENCE_S

    def _on_input(self) -> None:
        for source in self._cameras:
            if pair := source.newest():
                if self._pairs.keys() == set(self._cameras) - {source}:
                    self.until_s = time.monotonic() + _WATCHING_S
                self._pairs[source] = pair
                self._stamps_s[source].append(stamp_s(pair[0]))

    def _on_tf(self, message: Message) -> None:
        links = (each for each in message.transforms if frame_id(each) == self._map_frame_id)
        self._owned_by_others.update(link.child_frame_id for link in links)

    def diagnoses(self, grade_of_silence: str) -> Iterator[Diagnosis]:
        warnings = [text for _, text in self.current_warnings()]
        unpaired = "No colour and depth images of about one stamp came: see max_stamp_gap_s."
        for source in self._cameras:
            is_explained = any(text.startswith(source.about("")) for text in warnings)
            warnings += [] if source in self._pairs or is_explained else [source.about(unpaired)]
        is_heard = any(each.pairing.received for each in self._cameras)
        yield from (Diagnosis(FAULT if is_heard else grade_of_silence, text) for text in warnings)
        if not (heard := [each for each in self._cameras if each in self._pairs]):
            return
        lead, time_s = self._moment(heard[0])
        for source in heard:
            beside = () if source is heard[0] else self._beside(source, lead, time_s)
            for each in (*self._camera(source), *beside):
                yield Diagnosis(each.grade, source.about(each.text))
        yield from self._map_frame()
        if len(self._samples) > 1:
            yield self._imu(lead, time_s)

    def _moment(self, source: CameraInput) -> tuple[str, float]:
        """The TF frame and the stamp of its latest images."""
        depth, colour = self._pairs[source]
        return frame_id(colour) or frame_id(depth) or "camera", stamp_s(depth)

    def _beside(self, source: CameraInput, lead: str, lead_s: float) -> Iterator[Diagnosis]:
        camera, time_s = self._moment(source)
        if camera == lead or self._robot.tree.lookup(lead, camera, time_s) is None:
            yield Diagnosis(
                FAULT,
                f"TF does not place '{camera}' beside '{lead}': give each camera a frame of its "
                "own, and publish their mounts.",
            )
        if abs(time_s - lead_s) > _WATCHING_S:
            yield Diagnosis(
                FAULT,
                f"Its stamps are {abs(time_s - lead_s):.3g} s from those in '{lead}': have all "
                "drivers stamp by one clock.",
            )

    def _camera(self, source: CameraInput) -> Iterator[Diagnosis]:
        yield self._rate(source)
        depth, colour = self._pairs[source]
        try:
            yield _depths(frame := source.decode(depth, colour))
            how = "shares colour's frame" if shares_frame(depth, colour) else "can be registered"
            how = f"is matched over {frame.baseline_m:.3g} m" if frame.baseline_m else how
            yield Diagnosis(GOOD, f"Depth {how}")
        except InputError as error:
            yield Diagnosis(FAULT, FrontEnd.ROS.word(error))
        yield from self._frames(*self._moment(source))

    def _rate(self, source: CameraInput) -> Diagnosis:
        rate_hz = _rate_hz(self._stamps_s[source])
        streams = "Left and right" if source.is_stereo else "Colour and depth"
        text = f"{streams} come in pairs at {rate_hz:.0f} Hz"
        if round(rate_hz) >= _MIN_RATE_HZ:
            return Diagnosis(GOOD, text)
        return Diagnosis(
            FAULT,
            f"{text}, too seldom to follow a moving camera: set the driver to 15 or 30 Hz. If it "
            "is, and sends best effort, start it with the profile config/fastdds.xml.",
        )

    def _frames(self, camera: str, time_s: float) -> Iterator[Diagnosis]:
        base = self._robot.base
        if (mount := self._robot.tree.lookup(base, camera, time_s)) is None:
            yield Diagnosis(
                NOTE,
                f"TF does not link '{base}' to '{camera}', which suits a hand-held camera. On a "
                "robot, publish the camera's mount or give frame_id:=.",
            )
        elif base != camera and np.allclose(mount[:3, :3], np.eye(3), atol=0.05):
            yield Diagnosis(
                FAULT,
                f"By TF the camera looks straight up, so '{camera}' is no optical frame: stamp the "
                "images with one whose z is forward and y down.",
            )
        else:
            yield Diagnosis(GOOD, f"TF links '{base}' to '{camera}'")

    def _map_frame(self) -> Iterator[Diagnosis]:
        is_mapping = self.count_publishers(self.resolve_topic_name(topics.PREDICTION.name))
        if self._owned_by_others and not is_mapping:
            yield Diagnosis(
                FAULT,
                f"Another node publishes '{self._map_frame_id}' -> '{min(self._owned_by_others)}' "
                "on TF, as `mapping` will: stop AMCL, or turn that off in the camera's driver.",
            )

    def _imu(self, camera: str, time_s: float) -> Diagnosis:
        frame, rate_hz = frame_id(self._samples[-1]), _rate_hz(list(map(stamp_s, self._samples)))
        if self._robot.tree.lookup(frame, camera, time_s) is None:
            return Diagnosis(
                NOTE, f"The IMU is not used: TF does not link '{frame}' to '{camera}'."
            )
        text = f"The IMU comes at {rate_hz:.0f} Hz"
        if rate_hz > _MAX_IMU_RATE_HZ:
            return Diagnosis(NOTE, f"{text}, which takes time from tracking: set it to 200 Hz.")
        return Diagnosis(GOOD, text)


def _rate_hz(stamps_s: list[float]) -> float:
    """By the stamps, so that a bag's rate and a busy machine do not count."""
    steps_s = [later - earlier for earlier, later in pairwise(stamps_s) if later > earlier]
    return 1 / float(np.median(steps_s)) if steps_s else 0.0


def _depths(frame: Frame) -> Diagnosis:
    readings = frame.depth[np.isfinite(frame.depth) & (frame.depth > 0)]
    if not len(readings):
        return Diagnosis(FAULT, "The depth image is empty: point the camera at a room, from 1 m.")
    median_m, camera = float(np.median(readings)) * frame.metres_per_unit, frame.camera
    text = f"The images have {camera.width}x{camera.height} pixels, about {median_m:.3g} m away"
    if _LIKELY_DEPTHS_M[0] < median_m < _LIKELY_DEPTHS_M[1]:
        return Diagnosis(GOOD, text)
    return Diagnosis(FAULT, f"{text}. If that is wrong, set the parameter depth_scale.")
