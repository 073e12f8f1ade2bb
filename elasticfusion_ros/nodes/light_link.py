"""The dialogue between `mapping` and `light_estimation`: one batch at a time, then its estimate.

Reflections queue up meanwhile, since votes that missed a deformation would lie in the wrong place.
Each batch names the one that it follows, so an estimator without the earlier votes notices.
"""

import secrets
from dataclasses import dataclass
from functools import partial

from elasticfusion_ros.config import LightsConfig
from elasticfusion_ros.exchange.lights import Light, Lights, Reflections
from elasticfusion_ros.mapping.mapper import Mapper
from elasticfusion_ros.msg import Packet
from elasticfusion_ros.nodes import topics, wire
from elasticfusion_ros.nodes.base import StageNode
from elasticfusion_ros.statistics import Statistics

_LONGEST_QUEUE = 300  # frames: 20 s, and about 10 MB


@dataclass(frozen=True, eq=False)
class Batch:
    """The reflections since the last batch."""

    ticket: int
    follows: int | None  # None starts the voting afresh
    reflections: tuple[Reflections, ...]
    known: tuple[Light, ...]  # the map's lights, loaded ones too, as they stand after any loop


@dataclass(frozen=True, eq=False)
class Estimate:
    """What became of a batch."""

    ticket: int
    counted: bool  # false if the estimator lacks the votes that the batch follows
    lights: Lights | None = None


class Batcher:
    """The mapping node's end, for one map."""

    def __init__(self, mapper: Mapper) -> None:
        self.mapper = mapper
        self.waiting = False
        self._ticket = secrets.randbits(62)  # unlike those of any other map
        self._afresh = True
        self._queue: list[Reflections] = []
        self._told: tuple[Light, ...] = ()

    def collect(self) -> None:
        """Queue the latest frame's reflections."""
        if (seen := self.mapper.reflections()) and not self._afresh:
            self._queue.append(seen)
            self._afresh = len(self._queue) > _LONGEST_QUEUE

    def batch(self) -> Batch | None:
        """A batch, if the last is answered and there is anything new."""
        known = tuple(self.mapper.lighting.lights)
        if self.waiting or not (self._afresh or self._queue or known != self._told):
            return None
        follows, reflections = self._ticket, tuple(self._queue)
        self._ticket, self._queue, self._told, self.waiting = follows + 1, [], known, True
        if not self._afresh:
            return Batch(self._ticket, follows, reflections, known)
        self._afresh = False
        self.mapper.lighting.start_afresh()
        return Batch(self._ticket, None, (), known)

    def hear(self, estimate: Estimate) -> None:
        """Take in the answer to the last batch, and no other."""
        if self.waiting and estimate.ticket == self._ticket:
            self.waiting = False
            self._afresh |= not estimate.counted
            if estimate.lights:
                self.mapper.accept(estimate.lights)


class Teller:
    """The light_estimation node's end."""

    def __init__(self, config: LightsConfig) -> None:
        from elasticfusion_ros.lights.estimator import LightEstimator  # it brings kernels

        self._new_estimator = partial(LightEstimator, config)
        self.estimator = self._new_estimator()
        self._counted: int | None = None

    def count(self, batch: Batch) -> Estimate:
        """Add a batch to the votes that it follows."""
        if batch.follows is None:
            self.estimator = self._new_estimator()
        elif batch.follows != self._counted:
            return Estimate(batch.ticket, counted=False)
        lights = None
        for reflections in batch.reflections:
            lights = self.estimator.estimate(reflections) or lights
        self._counted = batch.ticket
        return Estimate(batch.ticket, counted=True, lights=lights)


class LightLink:
    """The mapping node's topics for this. With lights off it has none, and does nothing."""

    def __init__(self, node: StageNode) -> None:
        self._node = node
        self._batcher: Batcher | None = None
        if node.config.lights.enabled:
            self._batches = topics.REFLECTIONS.publisher(node)
            topics.LIGHT_ESTIMATE.subscribe(node, self._on_estimate)
            node.every(1.0, self._watch)

    def serve(self, mapper: Mapper) -> None:
        """Look for lights in this map from now on."""
        if self._node.config.lights.enabled:
            self._batcher = Batcher(mapper)
            self._send(self._batcher)

    def after_prediction(self, statistics: Statistics) -> None:
        """Pass on what a frame or a closure has brought."""
        if self._batcher:
            with statistics.stage("lights"):
                self._batcher.collect()
                self._send(self._batcher)

    def _on_estimate(self, packet: Packet) -> None:
        if self._batcher:
            self._batcher.hear(wire.decode(Estimate, packet))
            self._send(self._batcher)

    def _send(self, batcher: Batcher) -> None:
        if batch := batcher.batch():
            self._batches.publish(wire.encode(batch))

    def _watch(self) -> None:
        mapping = self._batcher and self._batcher.mapper.camera
        if mapping and not self._batches.get_subscription_count():
            self._node.complain(
                "light_estimation is not running, so no light is found: start it, or launch with "
                "lights:=true."
            )
