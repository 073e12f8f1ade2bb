"""The exchange between `mapping` and `loop_closure`: one request at a time, then its response.

Each request brings the keyframes that the detector lacks, so one that has just started catches up.
"""

import secrets
from dataclasses import dataclass, field
from typing import Any

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import Loop, Snapshot
from elasticfusion_ros.loops.detector import LoopDetector

_KEYFRAMES_AT_ONCE = 100  # about 12 MB


@dataclass(frozen=True, eq=False)
class LoopRequest:
    """A snapshot, or None while the detector is too far behind to search."""

    atlas: int  # a number that no other atlas has
    first: int  # the index of the first of `keyframes`
    keyframes: tuple[Keyframe, ...]
    snapshot: Snapshot | None


@dataclass(frozen=True, eq=False)
class LoopResponse:
    """What the detector found, and how many keyframes it holds."""

    atlas: int
    keyframes: int
    loops: tuple[Loop, ...] = ()
    counts: dict[str, dict[str, Any]] = field(default_factory=dict)


class LoopClient:
    """The mapping node's end, for one atlas."""

    def __init__(self, keyframes: list[Keyframe]) -> None:
        self.counts: dict[str, dict[str, Any]] = {}
        self.waiting = False
        self._atlas, self._keyframes, self._sent = secrets.randbits(62), keyframes, 0

    @property
    def is_behind(self) -> bool:
        """Whether the detector lacks more keyframes than one request can bring."""
        return len(self._keyframes) - self._sent > _KEYFRAMES_AT_ONCE

    def request(self, snapshot: Snapshot | None) -> LoopRequest:
        """Call it only when it is not `waiting`."""
        new, self.waiting = self._keyframes[self._sent : self._sent + _KEYFRAMES_AT_ONCE], True
        return LoopRequest(
            self._atlas, self._sent, tuple(new), None if self.is_behind else snapshot
        )

    def receive(self, response: LoopResponse) -> tuple[Loop, ...]:
        """The loops, unless they are of another atlas."""
        if response.atlas != self._atlas:
            return ()
        self.waiting, self._sent, self.counts = False, response.keyframes, response.counts
        return response.loops


class LoopServer:
    """The loop_closure node's end."""

    def __init__(self, config: Config, workers: Workers) -> None:
        self._config, self._workers = config, workers
        self.detector = LoopDetector(config, workers, [])
        self._atlas: int | None = None

    def respond(self, request: LoopRequest) -> LoopResponse:
        """Take in the keyframes if they follow on, and search."""
        if request.atlas != self._atlas:
            self._atlas, self.detector = (
                request.atlas,
                LoopDetector(self._config, self._workers, []),
            )
        keyframes, loops = self.detector.keyframes, tuple[Loop, ...]()
        if request.first == len(keyframes):
            keyframes += request.keyframes
            loops = self.detector.search(request.snapshot) if request.snapshot else ()
        return LoopResponse(request.atlas, len(keyframes), loops, self.detector.counts())
