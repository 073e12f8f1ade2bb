"""The mapping node's end of the predictions, which are most of what crosses a network."""

from elasticfusion_ros.exchange.tracking import OdometryPose, Prediction
from elasticfusion_ros.nodes import topics, wire
from elasticfusion_ros.nodes.base import StageNode

_NETWORK_INTERVAL_S = 0.09


class PredictionOutlet:
    """With `compress` it sends fewer: odometry tracks against an older one meanwhile."""

    def __init__(self, node: StageNode) -> None:
        self._publisher, self._compress = topics.PREDICTION.publisher(node), node.compress
        self._sent: OdometryPose | None = None

    def offer(self, prediction: Prediction) -> None:
        """Publish it, if it is due."""
        pose, sent = prediction.pose, self._sent
        elapsed_s = pose.clock_s - sent.clock_s if sent and sent.segment == pose.segment else -1
        if self._compress and 0 <= elapsed_s < _NETWORK_INTERVAL_S:
            return
        self._sent = pose
        self._publisher.publish(wire.encode(prediction, self._compress))
