"""The loop_closure node's end of the exchange that `loop_link` describes."""

from collections import Counter
from typing import Any

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.paging import Pager
from elasticfusion_ros.graph.keyframe import Keyframe, paged
from elasticfusion_ros.graph.loop import Loop, Snapshot
from elasticfusion_ros.loops.detector import LoopDetector
from elasticfusion_ros.ros.exchanges import LoopRequest, LoopResponse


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
