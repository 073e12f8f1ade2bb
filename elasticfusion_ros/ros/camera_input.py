"""A camera's topics, however its driver publishes them, and what to say when they fail."""

import math
import re
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from cv_bridge import CvBridge, CvBridgeError
from numpy.typing import NDArray
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from sensor_msgs.msg import CameraInfo, CompressedImage, Image

from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.io.decoding import (
    FrameDecoder,
    depth_png,  # noqa: F401 (so that their kernels load at the start, not at a frame)
    frame_id,
    is_rectified,
    registration,  # noqa: F401
    rvl,  # noqa: F401
    shares_frame,
    stamp_s,
)
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.decoding.images import raw_array
from elasticfusion_ros.io.decoding.stereo import SAME_INSTANT_S, WORKING_WIDTH_PX
from elasticfusion_ros.io.decoding.stereo_messages import StereoDecoder
from elasticfusion_ros.io.decoding.tf_tree import TfTree
from elasticfusion_ros.ros.image_pairing import Pairing
from elasticfusion_ros.ros.launch.suite import inputs_of
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.topics import Topic, take_waiting

_SILENT_S = 5.0
_QUEUE = 5
_IMAGE_TYPES = {"sensor_msgs/msg/Image": Image, "sensor_msgs/msg/CompressedImage": CompressedImage}
_BRIDGE = CvBridge()


def _to_array(image: Image) -> NDArray[Any]:
    try:
        return np.asarray(_BRIDGE.imgmsg_to_cv2(image))
    except CvBridgeError:  # an encoding that it lacks, as some releases do yuyv and uyvy
        return raw_array(image)


class _Input:
    """A subscription that takes on its publishers' type and quality of service.

    Best effort would match any publisher, but it loses large images that a reliable one resends.
    """

    def __init__(self, node: SuiteNode, name: str, kind: type, wake: Callable[[], None]) -> None:
        self.name: str = node.resolve_topic_name(name)
        self.heard_s: float | None = None
        if kind is Image and self.name.endswith(("/compressed", "/compressedDepth")):
            kind = CompressedImage
        self._node, self._wake = node, wake
        self._delivered: list[Message] = []
        self._topic = Topic(name, kind, _QUEUE)
        self._subscription = self._topic.subscribe(node, self._on_message)

    def _on_message(self, message: Message) -> None:
        self._delivered.append(message)
        self._wake()

    def take(self) -> list[Message]:
        """The messages that have arrived since the last call."""
        messages, self._delivered = self._delivered + take_waiting(self._subscription), []
        if messages:
            self.heard_s = time.monotonic()
        return messages

    def poll(self) -> None:
        self._node.poll(self._subscription)

    def follow_publishers(self) -> None:
        if not (publishers := self._node.get_publishers_info_by_topic(self._topic.name)):
            return
        offers, kind = [each.qos_profile for each in publishers], self._topic.message_type
        reliable = all(offer.reliability == ReliabilityPolicy.RELIABLE for offer in offers)
        latched = all(offer.durability == DurabilityPolicy.TRANSIENT_LOCAL for offer in offers)
        wanted = replace(self._topic, reliable=reliable, latched=latched and kind is CameraInfo)
        if kind is not CameraInfo:
            wanted = replace(wanted, message_type=_IMAGE_TYPES.get(publishers[0].topic_type, kind))
        if wanted != self._topic:
            self._node.destroy_subscription(self._subscription)
            self._topic, self._subscription = wanted, wanted.subscribe(self._node, self._on_message)


class CameraInput:
    """Calls `wake` whenever something arrives; `newest` then gives the images to work on.

    Of a stereo head, the left image has the part of colour, and the right one that of depth.
    """

    def __init__(
        self,
        node: SuiteNode,
        tree: TfTree,
        wake: Callable[[], None],
        working_width_px: int = WORKING_WIDTH_PX,
        name: str = "",
    ) -> None:
        self.name, parameter = name, partial(node.camera_parameter, name)
        self.is_stereo = parameter("stereo", False, "Take a stereo pair, not colour and depth.")
        max_gap_s = parameter(
            "max_stamp_gap_s",
            SAME_INSTANT_S if self.is_stereo else 0.05,
            "The most by which the stamps of a frame's two images may differ.",
        )
        depth_scale = parameter(
            "depth_scale", 0.0, "Depth units per metre. 0: millimetres, or metres if float."
        )
        self._vouched = parameter(
            "depth_registered", False, "Depth is registered to colour, whatever its frame_id says."
        )
        self.pairing: Pairing[Message] = Pairing(max_gap_s)
        self._node, self._tree = node, tree
        self._colour, self._depth, self._colour_info, self._depth_info = (
            _Input(node, topic, CameraInfo if topic.endswith("info") else Image, wake)
            for topic in inputs_of(name, self.is_stereo)
        )
        self._needed_infos = [self._colour_info] + [self._depth_info] * self.is_stereo
        self._infos: dict[_Input, Message] = {}
        self._decoder = FrameDecoder(
            to_array=_to_array,
            depth_scale=depth_scale or None,
            rectified=is_rectified(self._colour.name),
            depth_rectified=is_rectified(self._depth.name),
        )
        self._stereo = StereoDecoder(
            lookup=lambda target, source: tree.lookup(target, source, math.inf),
            rectified=is_rectified(self._colour.name),
            working_width_px=working_width_px,
            to_array=_to_array,
        )
        node.every(0.25, self._watch)

    def newest(self) -> tuple[Message, Message] | None:
        """The newest depth and colour images that belong together, once there is a calibration."""
        for depth in self._depth.take():
            self.pairing.add_depth(stamp_s(depth), depth)
        for colour in self._colour.take():
            self.pairing.add_colour(stamp_s(colour), colour)
        for source in (self._colour_info, self._depth_info):
            for info in source.take():
                self._infos[source] = info
        return self.pairing.take() if self._infos.keys() >= set(self._needed_infos) else None

    def decode(self, depth: Message, colour: Message) -> Frame:
        """The frame, in the colour camera's optical frame. Raises InputError."""
        if self.is_stereo:
            infos = [self._infos[each] for each in self._needed_infos]
            return replace(self._stereo.decode((colour, depth), infos), stamp=stamp_s(depth))
        colour_from_depth, depth_info = np.eye(4) if self._vouched else None, None
        if not self._vouched and not shares_frame(depth, colour):
            colour_from_depth = self._tree.lookup(frame_id(colour), frame_id(depth), stamp_s(depth))
            depth_info = self._infos.get(self._depth_info)
        info = self._infos[self._colour_info]
        return self._decoder.decode(
            depth, colour, info, depth_info=depth_info, colour_from_depth=colour_from_depth
        )

    @property
    def is_silent(self) -> bool:
        """Whether one of its topics is overdue."""
        return bool(self._silent_topics())

    def about(self, text: str) -> str:
        """With the camera's name, if it has one."""
        return f"Camera '{self.name}': {text}" if self.name else text

    def warn(self, text: str, *, error: bool = False, about: str = "") -> None:
        """Apart from the other cameras' warnings, though their names differ only in a digit."""
        key = self.name + (about or re.sub(r"[\d.]+", "", text)) if self.name else about
        self._node.warn_throttled(self.about(text), error=error, about=key)

    def _watch(self) -> None:
        for source in (self._depth, self._colour, self._colour_info, self._depth_info):
            source.follow_publishers()
        for source in self._infos:  # a frame waits only for the first calibration
            source.poll()
        if silent := self._silent_topics():
            self.warn(self._explain_silence(silent), about=f"silence of {silent}")
        elif self.pairing.is_frozen:
            self.warn(
                "The images keep one stamp, so they are skipped: have the driver stamp each, and "
                "if it uses simulated time, publish /clock.",
                error=True,
            )
        elif (lead_s := self.pairing.mismatch_s) is not None and self._are_streaming():
            self.warn(
                f"The stamps of {self._colour.name} and {self._depth.name} are {abs(lead_s):.3f} s "
                "apart: have the driver stamp both by one clock, or raise max_stamp_gap_s.",
                error=True,
            )

    def _are_streaming(self) -> bool:
        heard_s = min(self._depth.heard_s or -math.inf, self._colour.heard_s or -math.inf)
        return bool(self._infos) and time.monotonic() - heard_s < 0.25

    def _silent_topics(self) -> list[str]:
        """The topics that are overdue or nearly so, for one warning to name them all."""
        # One calibration is enough.
        needed = [self._depth, self._colour, *(i for i in self._needed_infos if not i.heard_s)]
        now_s, since_s = time.monotonic(), self._node.working_since_s
        quiet_s = {each.name: now_s - max(each.heard_s or 0, since_s) for each in needed}
        if max(quiet_s.values()) < _SILENT_S:
            return []
        return [name for name, seconds in quiet_s.items() if seconds > _SILENT_S / 2]

    def _explain_silence(self, silent: list[str]) -> str:
        listed = {*_IMAGE_TYPES, "sensor_msgs/msg/CameraInfo"}
        own = {publisher.topic_name for publisher in self._node.publishers}
        existing = [
            name
            for name, kinds in sorted(self._node.get_topic_names_and_types())
            if listed & set(kinds) and self._node.count_publishers(name) and name not in own
        ]
        arguments = "camera:= or with rgb_topic:=, depth_topic:= and camera_info_topic:="
        return (
            f"No data for {_SILENT_S:g} s on {', '.join(silent)}. Camera topics that exist: "
            f"{', '.join(existing) or 'none'}. Start the driver, or choose its topics with "
            f"{'left_topic:= and right_topic:=' if self.is_stereo else arguments}."
        )
