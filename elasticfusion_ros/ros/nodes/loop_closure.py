"""The `loop_closure` node: finds loops, and a lost camera, in the mapping node's snapshots."""

from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import wire
from elasticfusion_ros.ros.loop_server import LoopServer
from elasticfusion_ros.ros.nodes.stage import StageNode


class LoopClosureNode(StageNode):
    """It holds nothing that `mapping` cannot give it again."""

    niceness = 4

    def __init__(self) -> None:
        super().__init__("loop_closure")

    def configure(self) -> None:
        super().configure()
        self._server = LoopServer(self.config, Workers(self.config.compute.threads))
        self._responses = topics.LOOP_RESPONSE.publisher(self)
        topics.LOOP_REQUEST.subscribe(self, self._on_request)

    def _on_request(self, message: Message) -> None:
        response = self._server.respond(wire.decode(message))
        self._responses.publish(wire.encode(response, message.header))
        self.count_work()

    def status(self) -> tuple[str, dict[str, object]]:
        counts = self._server.counts()
        attempts = {f"{kind}_attempts": each["attempts"] for kind, each in counts.items()}
        state = "searching" if self._responses.get_subscription_count() else "waiting"
        return state, {"keyframes": len(self._server.keyframes), **attempts}
