"""The topics between the nodes. Each is declared once, so both of its ends agree."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription
from tf2_msgs.msg import TFMessage

from elasticfusion_ros import msg

try:
    from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import PublisherEventCallbacks, SubscriptionEventCallbacks


@dataclass(frozen=True)
class Topic:
    """A topic's name, type and QoS. A full queue drops its oldest, so no node waits for another."""

    name: str
    message_type: Any
    queue: int
    latched: bool = False
    reliable: bool = True

    @property
    def qos(self) -> QoSProfile:
        kept, sure = DurabilityPolicy, ReliabilityPolicy
        return QoSProfile(
            depth=self.queue,
            durability=kept.TRANSIENT_LOCAL if self.latched else kept.VOLATILE,
            reliability=sure.RELIABLE if self.reliable else sure.BEST_EFFORT,
        )

    def shared_by(self, cameras: int) -> "Topic":
        """With room enough that one camera's messages do not push out another's."""
        return self if cameras == 1 else replace(self, queue=(self.queue + 1) * cameras)

    def of(self, robot_name: str) -> "Topic":
        """In the namespace of a fleet's robot. With no name it is the node's own."""
        return replace(self, name=f"/{robot_name}/{self.name}") if robot_name else self

    # Each default event callback would add to the cost of every wait for a message.
    def publisher(self, node: Node) -> Publisher:
        events = PublisherEventCallbacks(use_default_callbacks=False)
        return node.create_publisher(self.message_type, self.name, self.qos, event_callbacks=events)

    def subscribe(self, node: Node, callback: Callable[[Any], None]) -> Subscription:
        events = SubscriptionEventCallbacks(use_default_callbacks=False)
        options = {"event_callbacks": events, "callback_group": getattr(node, "work", None)}
        return node.create_subscription(self.message_type, self.name, callback, self.qos, **options)


TRACKED_POSE = Topic("elasticfusion/tracked_pose", msg.TrackedPose, 300)
TRACKED_FRAME = Topic("elasticfusion/tracked_frame", msg.TrackedFrame, 3)
PREDICTION = Topic("elasticfusion/prediction", msg.Prediction, 1)
RECEIPT = Topic("elasticfusion/receipt", msg.Receipt, 1)
# Latched, so that whichever node starts last finds the open request or its response.
LOOP_REQUEST = Topic("elasticfusion/model_views", msg.LoopRequest, 1, latched=True)
LOOP_RESPONSE = Topic("elasticfusion/findings", msg.LoopResponse, 1, latched=True)
REFLECTIONS = Topic("elasticfusion/reflections", msg.LightBatch, 1, latched=True)
LIGHT_ESTIMATE = Topic("elasticfusion/light_estimate", msg.LightEstimate, 1, latched=True)
DIAGNOSTICS = Topic("/diagnostics", DiagnosticArray, 10)
TF = Topic("/tf", TFMessage, 100)
TF_STATIC = Topic("/tf_static", TFMessage, 100, latched=True)


def take_one(subscription: Subscription) -> Any:
    """The oldest message in a subscription's queue, or None."""
    with subscription.handle:
        taken = subscription.handle.take_message(subscription.msg_type, False)
    return taken and taken[0]


def take_waiting(subscription: Subscription) -> list[Any]:
    """The messages in a subscription's queue. An executor would hand them over one per turn."""
    messages: list[Any] = []
    while len(messages) < subscription.qos_profile.depth and (taken := take_one(subscription)):
        messages.append(taken)
    return messages
