"""The exchange between `mapping` and `loop_closure`: one request at a time, then its response.

Each request brings the keyframes that the detector lacks, so one that has just started catches up.
"""

import secrets
from collections.abc import Callable
from typing import Any

from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import Loop, Snapshot
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import wire
from elasticfusion_ros.ros.exchanges import LoopRequest, LoopResponse
from elasticfusion_ros.ros.nodes.stage import StageNode

_KEYFRAMES_AT_ONCE = 100  # about 12 MB


class LoopClient:
    """The mapping node's end, for one atlas."""

    def __init__(self, keyframes: list[Keyframe]) -> None:
        self.counts: dict[str, dict[str, Any]] = {}
        self.waiting = False
        self._atlas, self._keyframes, self._sent = secrets.randbits(62), keyframes, 0
        self._ticket = self._atlas

    @property
    def is_behind(self) -> bool:
        """Whether the detector lacks more keyframes than one request can bring."""
        return len(self._keyframes) - self._sent > _KEYFRAMES_AT_ONCE

    def request(self, snapshot: Snapshot | None, closes_loops: bool = True) -> LoopRequest:
        """Call it only when it is not `waiting`."""
        new, self.waiting = self._keyframes[self._sent : self._sent + _KEYFRAMES_AT_ONCE], True
        self._ticket += 1
        snapshot = None if self.is_behind else snapshot
        return LoopRequest(
            self._ticket, self._atlas, self._sent, tuple(new), snapshot, closes_loops
        )

    def receive(self, response: LoopResponse) -> tuple[Loop, ...]:
        """The loops of the open request. A detector that restarts answers the last one again."""
        if not self.waiting or response.ticket != self._ticket:
            return ()
        self.waiting, self._sent, self.counts = False, response.keyframes, response.counts
        return response.loops


class LoopLink:
    """The mapping node's topics for this."""

    client: LoopClient

    def __init__(self, node: StageNode, on_loops: Callable[[tuple[Loop, ...]], None]) -> None:
        self._node, self._on_loops = node, on_loops
        self._requests = topics.LOOP_REQUEST.publisher(node)
        topics.LOOP_RESPONSE.subscribe(node, self._on_response)
        node.every(1.0, self._watch)

    def serve(self, keyframes: list[Keyframe]) -> None:
        """Search among these from now on. A loaded map's go out before the first frame comes."""
        self.client = LoopClient(keyframes)
        self.send(None)

    def send(self, snapshot: Snapshot | None) -> None:
        """Ask for a search, or else go on with the keyframes that the detector lacks."""
        if not self.client.waiting and (snapshot or self.client.is_behind):
            node = self._node
            request = self.client.request(snapshot, node.config.loops.enabled)
            self._requests.publish(wire.encode(request, node.map_header(), node.compress))

    def _on_response(self, message: Message) -> None:
        if loops := self.client.receive(wire.decode(message)):
            self._on_loops(loops)
        self.send(None)

    def _watch(self) -> None:
        if self.client.waiting and not self._requests.get_subscription_count():
            self._node.warn_throttled(
                "loop_closure is not running: no loop closes, and maps stay apart."
            )
