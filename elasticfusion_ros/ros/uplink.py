"""Odometry's end of the link to `mapping`."""

import time

import numpy as np
from rclpy.publisher import Publisher
from std_msgs.msg import Header

from elasticfusion_ros.core.tracking import OdometryPose, TrackedFrame, TrackingState
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.msg import Receipt
from elasticfusion_ros.msg import TrackedFrame as FrameMessage
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import grid as grid_messages
from elasticfusion_ros.ros.conversions import wire
from elasticfusion_ros.ros.nodes.stage import StageNode
from elasticfusion_ros.ros.outbox import Outbox
from elasticfusion_ros.ros.pose_output import PoseOutput

FLEET_INTERVAL_S = 0.19  # between a camera's frames: several robots share the air
_OUTAGE_S = 5.0


class Uplink:
    """Over a network, frames wait in an outbox until `mapping` has them.

    In a fleet it also publishes `map`, `pose` and map -> odom, as `mapping` last had them.
    """

    def __init__(self, node: StageNode, cameras: int) -> None:
        self._node = node
        self._poses = topics.TRACKED_POSE.publisher(node)
        self._frames = topics.TRACKED_FRAME.shared_by(cameras).publisher(node)
        self._outbox = Outbox(cameras) if node.compress else None
        self._receipt = Receipt()
        self._output: PoseOutput | None = None
        self._grids: Publisher | None = None
        topics.RECEIPT.subscribe(node, self._on_receipt)
        if node.compress:
            node.every(0.5, self._flush)  # the camera may have stopped
        grid_messages.PACKED_GRID.subscribe(node, self._on_grid)

    def send_frame(self, frame: TrackedFrame, header: Header) -> None:
        """Before its pose."""
        if self._outbox is None:
            if self._frames.get_subscription_count():
                self._frames.publish(wire.encode(frame, header))
        elif self._outbox.wants(frame.pose, FLEET_INTERVAL_S * self._receipt.in_fleet):
            message = wire.encode(frame, header, compress=True, lean=self._receipt.in_fleet)
            self._outbox.add_frame(frame.pose, message)

    def send_pose(self, pose: OdometryPose, message: Message) -> None:
        """That of every frame, with its TrackedPose."""
        receipt = self._receipt
        is_placed = len(receipt.map_from_odom) and receipt.segment == pose.segment
        if self._output and is_placed and pose.state is not TrackingState.LOST:
            map_from_odom = np.reshape(receipt.map_from_odom, (4, 4))
            self._output.publish(message, map_from_odom @ pose.odom_from_camera, receipt.publish_tf)
        if self._outbox is None:
            self._poses.publish(message)
        else:
            self._outbox.add_pose(message)
            self._flush()

    def _flush(self) -> None:
        if self._outbox is None:
            return
        for message in self._outbox.due(time.monotonic()):
            (self._frames if isinstance(message, FrameMessage) else self._poses).publish(message)
        if self._outbox.waited_s(time.monotonic()) > _OUTAGE_S:
            self._node.warn_throttled(
                "`mapping` does not answer, so frames wait here until it does: check the network, "
                "and that it runs. A fleet's must name this namespace in robots:=."
            )

    def close(self) -> None:
        """Say what is lost."""
        if self._outbox:
            self._node.get_logger().warning(
                f"{len(self._outbox)} frames never reached `mapping`, so the map lacks that part "
                "of the way: next time, let `waiting` in the diagnostics fall to 0 first."
            )

    def figures(self) -> dict[str, object]:
        """For the diagnostics."""
        waiting = {} if self._outbox is None else {"waiting": len(self._outbox)}
        return {"map_listens": self._frames.get_subscription_count() > 0, **waiting}

    def _on_receipt(self, receipt: Receipt) -> None:
        self._receipt = receipt
        if receipt.in_fleet and not self._output:
            self._output = PoseOutput(self._node)
        if self._outbox is not None:
            self._outbox.receive(receipt.segment, receipt.clock_s, time.monotonic())
            self._flush()

    def _on_grid(self, packed: Message) -> None:
        self._grids = self._grids or grid_messages.GRID.publisher(self._node)
        self._grids.publish(
            grid_messages.grid_message(packed.header, grid_messages.unpacked(packed))
        )
