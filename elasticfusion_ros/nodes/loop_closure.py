"""The `loop_closure` node: finds loops, and a lost camera, in the mapping node's snapshots."""

from elasticfusion_ros.compute.workers import Workers
from elasticfusion_ros.msg import Packet
from elasticfusion_ros.nodes import topics, wire
from elasticfusion_ros.nodes.base import StageNode
from elasticfusion_ros.nodes.loop_link import Answerer, Question


class LoopClosureNode(StageNode):
    """It holds nothing that `mapping` cannot give it again."""

    niceness = 4

    def __init__(self) -> None:
        super().__init__("loop_closure")
        self._answerer = Answerer(self.config, Workers(self.config.compute.threads))
        self._answers = topics.ANSWER.publisher(self)
        topics.QUESTION.subscribe(self, self._on_question)

    def _on_question(self, packet: Packet) -> None:
        answer = self._answerer.answer(wire.decode(Question, packet))
        self._answers.publish(wire.encode(answer))
        self.count_work()

    def status(self) -> tuple[str, dict[str, object]]:
        closer = self._answerer.closer
        attempts = {f"{kind}_attempts": each["attempts"] for kind, each in closer.counts().items()}
        state = "searching" if self._answers.get_subscription_count() else "waiting"
        return state, {"keyframes": len(closer.memory.places.keyframes), **attempts}
