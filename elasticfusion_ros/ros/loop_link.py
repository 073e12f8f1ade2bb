"""The exchange between `mapping` and `loop_closure`: one request at a time, then its response.

Both keep a loop memory. Each request names the response that it follows, so a detector that has
just started, or has missed anything, notices and asks for the mapping node's copy.
"""

import secrets
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.arrays import Bytes1
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.graph.closure import Correction, Findings
from elasticfusion_ros.graph.snapshot import Snapshot
from elasticfusion_ros.io.saved_maps import pack, unpack
from elasticfusion_ros.loops.detector import LoopDetector
from elasticfusion_ros.loops.memory import LoopMemory


@dataclass(frozen=True, eq=False)
class LoopRequest:
    """A snapshot, and what became of the last response."""

    ticket: int  # one more than that of the last response
    snapshot: Snapshot
    corrections: int  # how many the mapping node's memory has followed
    memory: Bytes1 | None  # the whole of it, packed, when the detector needs it


@dataclass(frozen=True, eq=False)
class LoopResponse:
    """`findings` is None when the detector needs the memory first."""

    ticket: int
    findings: Findings | None = None
    counts: dict[str, dict[str, Any]] = field(default_factory=dict)


class LoopClient:
    """The mapping node's end, for one map."""

    def __init__(self, memory: LoopMemory) -> None:
        self.counts: dict[str, dict[str, Any]] = {}
        self.waiting = False
        self._memory, self._memory_wanted = memory, True
        self._ticket = secrets.randbits(62)  # unlike those of any other map

    def request(self, snapshot: Snapshot) -> LoopRequest:
        """Call it only when it is not `waiting`."""
        blob = np.frombuffer(pack(self._memory.state()), np.uint8) if self._memory_wanted else None
        self._ticket, self.waiting = self._ticket + 1, True
        return LoopRequest(self._ticket, snapshot, self._memory.corrections, blob)

    def receive(self, response: LoopResponse) -> Findings | None:
        """The findings, if this is the response to the open request."""
        if not self.waiting or response.ticket != self._ticket:
            return None
        self.waiting, self._memory_wanted = False, response.findings is None
        self.counts = response.counts or self.counts
        return response.findings


class LoopServer:
    """The loop_closure node's end."""

    def __init__(self, config: Config, workers: Workers) -> None:
        self._config, self._workers = config, workers
        self.detector = LoopDetector(config, workers, LoopMemory())
        self._last: tuple[LoopRequest, Findings] | None = None

    def respond(self, request: LoopRequest) -> LoopResponse:
        """Bring the memory up to date, and search."""
        if request.memory is not None:
            self.detector = LoopDetector(self._config, self._workers, LoopMemory())
            self.detector.memory.restore(unpack(request.memory.tobytes()))
        elif self._last is None or request.ticket != self._last[0].ticket + 1:
            return LoopResponse(request.ticket)
        elif request.corrections > self._last[0].corrections:
            applied = self._last[1].proposal
            assert isinstance(applied, Correction)
            self.detector.memory.follow(applied)
        findings = self.detector.search(request.snapshot)
        if findings.keyframe:
            self.detector.memory.add(findings.keyframe)
        self._last = request, findings
        return LoopResponse(request.ticket, findings, self.detector.counts())
