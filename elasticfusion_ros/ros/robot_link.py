"""The mapping node's end of the link to one robot's odometry."""

from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from std_msgs.msg import Header

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.core.tracking import Prediction, TrackedFrame
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.fields import Message, frame_id
from elasticfusion_ros.io.decoding.tf_tree import to_matrix
from elasticfusion_ros.msg import Picture, Receipt, TrackedPose
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import wire
from elasticfusion_ros.ros.nodes.base import Live
from elasticfusion_ros.ros.nodes.stage import StageNode
from elasticfusion_ros.ros.pose_output import PoseOutput
from elasticfusion_ros.wording import FrontEnd

_INITIAL_POSE = topics.Topic("initialpose", PoseWithCovarianceStamped, 1, reliable=False)
_BACKLOG = 2  # frames of each of several cameras
_LONG_UNPLACED_FRAMES = 60
_REMEDY = "show it a mapped place, give an initialpose, or call ~/reset to start a new map."
_UNKNOWN = f"The camera's place in the map is unknown: {_REMEDY}"
_UNMERGED = (
    f"The camera is in a map that has not merged with the home map, so there is no pose: {_REMEDY}"
)


class RobotLink:
    """Frames, poses and `initialpose` come in; predictions, receipts and the pose go out."""

    _backend: Backend

    def __init__(
        self,
        node: StageNode,
        cameras: list[str],
        publishes_tf: Live[bool],
        on_frame: Callable[["RobotLink", TrackedFrame], None],
        name: str = "",
    ) -> None:
        """A robot of a fleet has a `name`: the namespace of its topics.

        `on_frame` is to call `answer`.
        """
        self.name, self.header = name, Header(frame_id=node.map_frame_id)  # of the latest pose
        self.base_from_camera: Transform = np.eye(4)  # of the camera whose path is kept
        self.unplaced_frames = 0  # in a row
        self.on_pose: Callable[[], None] = lambda: None
        self._node, self._cameras, self._on_frame = node, cameras, on_frame
        self._publishes_tf = publishes_tf
        self._hint: Transform | None = None  # map_from_base, until a frame brings the mount
        self._frame: Message = None  # the latest
        # The latest times of each segment's frames and poses. A robot repeats what it doubts came.
        self._frames_s: dict[int, float] = {}
        self._poses_s: dict[int, float] = {}
        self._output = None if name else PoseOutput(node)
        self._receipts = topics.RECEIPT.of(name).publisher(node)
        self._predictions = topics.PREDICTION.shared_by(len(cameras)).of(name).publisher(node)
        self._poses = topics.TRACKED_POSE.of(name).subscribe(node, self.locate_waiting)
        frames = topics.TRACKED_FRAME.shared_by(len(cameras)).of(name)
        self._frames = frames.subscribe(node, self._on_frames)
        _INITIAL_POSE.of(name).subscribe(node, self._on_initial_pose)

    def serve(self, backend: Backend) -> None:
        """Locate the robot in this atlas from now on."""
        self._backend = backend
        with backend.attending_to(self.name):
            backend.statistics.roll_call.expected = self._cameras if len(self._cameras) > 1 else []

    @property
    def is_located(self) -> bool:
        """Whether its latest frame had a pose."""
        with self._backend.attending_to(self.name):
            return self._backend.camera is not None and not self.unplaced_frames

    def answer(self, prediction: Prediction | None) -> None:
        """After a frame of this robot, or a loop."""
        if prediction and self._wants_prediction(prediction):
            options = {"compress": self._node.compress or bool(self.name), "lean": bool(self.name)}
            self._predictions.publish(wire.encode(prediction, self._frame.header, **options))
        if self.name or _came_by_network(self._frame):
            pose = self._frame.pose
            self._receipts.publish(
                self._receipt(Receipt(segment=pose.segment, clock_s=pose.clock_s))
            )

    def refresh(self) -> None:
        """Called when the node is idle."""

    def locate_waiting(self, *taken: TrackedPose) -> None:
        """Deal with every pose that odometry has sent."""
        for message in (*taken, *topics.take_waiting(self._poses)):
            if _is_news(message, self._poses_s):
                self._locate(message)

    def watch(self) -> None:
        """Say why there is no pose, for as long as that lasts."""
        backend, who = self._backend, self.name and f"Robot '{self.name}': "
        with backend.attending_to(self.name):
            is_searching = (
                self.unplaced_frames and backend.camera and backend.atlas.reference is None
            )
            if backend.atlas.is_away:
                self._node.warn_throttled(who + _UNMERGED, about=f"{self.name} unmerged")
            elif is_searching or self.unplaced_frames >= _LONG_UNPLACED_FRAMES:
                self._node.warn_throttled(who + _UNKNOWN, about=f"{self.name} unknown")

    def _wants_prediction(self, prediction: Prediction) -> bool:
        return not self._frame.is_late

    def _receipt(self, receipt: Receipt) -> Receipt:
        return receipt

    def _on_frames(self, first: Message) -> None:
        """Of a backlog, each camera keeps its newest: a full queue might always drop one's."""
        is_rig = len(self._cameras) > 1 and not _came_by_network(first)
        waiting = [first, *(topics.take_waiting(self._frames) if is_rig else ())]
        for index, message in enumerate(waiting):
            newer = (each.pose.camera_name for each in waiting[index + 1 :])
            if list(newer).count(message.pose.camera_name) < _BACKLOG:
                self._take(message)

    def _take(self, message: Message) -> None:
        if not _is_news(message.pose, self._frames_s):
            self.answer(None)
            return
        self._frame, self._node.latest_stamp = message, message.header.stamp
        message.pose.robot_name = self.name
        self._on_frame(self, wire.decode(message))

    def _locate(self, message: TrackedPose) -> None:
        self.header = Header(stamp=message.header.stamp, frame_id=self._node.map_frame_id)
        message.robot_name = self.name
        odometry, base_from_camera = wire.decode(message), message.base_from_camera.reshape(4, 4)
        mount = odometry.lead_from_camera
        self.base_from_camera = (
            base_from_camera if mount is None else base_from_camera @ inverse(mount)
        )
        if self._hint is not None:
            with self._backend.attending_to(self.name):
                self._backend.scheduler.hint(self._hint @ self.base_from_camera)
            self._hint = None
        tracking = self._backend.locate(odometry)
        self.unplaced_frames = self.unplaced_frames + 1 if tracking.pose is None else 0
        if tracking.pose is not None:
            if self._output:
                self._output.publish(message, tracking.pose, self._publishes_tf.value)
            self.on_pose()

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


def _came_by_network(frame: Message) -> bool:
    """Its sender then keeps it until a receipt comes."""
    return bool(frame.view.depth.compression != Picture.RAW)


def _is_news(pose: TrackedPose, latest_s: dict[int, float]) -> bool:
    if pose.clock_s <= latest_s.get(pose.segment, -np.inf):
        return False
    latest_s[pose.segment] = pose.clock_s
    return True
