"""The `light_estimation` node: reflections in, lights out."""

from std_msgs.msg import Header

from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import lights as light_messages
from elasticfusion_ros.ros.conversions import wire
from elasticfusion_ros.ros.light_link import LightServer
from elasticfusion_ros.ros.nodes.stage import StageNode


class LightEstimationNode(StageNode):
    """Holds the vote grid. `mapping` keeps the lights, so they survive this node's restart."""

    niceness = 6

    def __init__(self) -> None:
        super().__init__("light_estimation")

    def configure(self) -> None:
        super().configure()
        self._server = LightServer(self.config.lights)
        self._shown: list[dict[str, object]] | None = None
        self._lights = light_messages.LIGHTS.publisher(self)
        self._markers = light_messages.MARKERS.publisher(self)
        self._estimates = topics.LIGHT_ESTIMATE.publisher(self)
        topics.REFLECTIONS.subscribe(self, self._on_batch)

    def _on_batch(self, message: Message) -> None:
        batch = wire.decode(message)
        if (entries := [light.as_json() for light in batch.known]) != self._shown:
            header = Header(stamp=self.get_clock().now().to_msg(), frame_id=self.map_frame_id)
            self._lights.publish(light_messages.lights_message(header, batch.known))
            self._markers.publish(light_messages.markers_message(header, batch.known))
            self._shown = entries
        self._estimates.publish(wire.encode(self._server.count(batch), message.header))
        for _ in batch.reflections:
            self.count_work()

    def status(self) -> tuple[str, dict[str, object]]:
        state = "voting" if self._estimates.get_subscription_count() else "waiting"
        voxels = len(self._server.estimator.grid.cells.used)
        return state, {"lights": len(self._shown or ()), "voxels": voxels}
