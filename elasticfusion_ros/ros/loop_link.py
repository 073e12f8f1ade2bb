"""The exchange between `mapping` and `loop_closure`: one request at a time, then its response.

Each request brings the keyframes that the detector lacks, so one that has just started catches up.
"""

import secrets
from collections import Counter
from collections.abc import Callable
from typing import Any

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.paging import Pager
from elasticfusion_ros.graph.keyframe import Keyframe, paged
from elasticfusion_ros.graph.loop import Loop, Snapshot
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.loops.detector import LoopDetector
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


class LoopServer:
    """The loop_closure node's end."""

    def __init__(self, config: Config, workers: Workers) -> None:
        self.keyframes: list[Keyframe] = []
        self._config, self._workers = config, workers
        self._detectors = {"": LoopDetector(config, workers, self.keyframes)}
        self._atlas: int | None = None
        self._pager = Pager(1e6 * config.mapping.memory_mb, config.volume.swap_folder)

    def respond(self, request: LoopRequest) -> LoopResponse:
        """Take in the keyframes if they follow on, and search."""
        if request.atlas != self._atlas:
            self._atlas, self.keyframes = request.atlas, []
            self._detectors = {"": LoopDetector(self._config, self._workers, self.keyframes)}
        loops = tuple[Loop, ...]()
        if request.first == len(self.keyframes):
            self.keyframes += [paged(each, self._pager) for each in request.keyframes]
            loops = self._search(request.snapshot, request.closes_loops) if request.snapshot else ()
        return LoopResponse(request.ticket, len(self.keyframes), loops, self.counts())

    def counts(self) -> dict[str, dict[str, Any]]:
        """Those of all detectors together."""
        parts = [each.counts() for each in self._detectors.values()]
        return {
            kind: {
                "attempts": sum(each[kind]["attempts"] for each in parts),
                "refused": dict(sum((Counter(each[kind]["refused"]) for each in parts), Counter())),
            }
            for kind in parts[0]
        }

    def _search(self, seen: Snapshot, closes_loops: bool) -> tuple[Loop, ...]:
        asked = seen.probe or seen.views
        name = asked.query.pose.robot_name if asked else ""
        if name not in self._detectors:
            self._detectors[name] = self._detectors[""].for_another_robot()
        self._detectors[name].closes_loops = closes_loops
        return self._detectors[name].search(seen)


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
