"""The exchange between `mapping` and `light_estimation`: one batch at a time, then its estimate.

Reflections queue up meanwhile, since votes that missed a deformation would lie in the wrong place.
Each batch names the one that it follows, so an estimator without the earlier votes notices.
"""

import secrets

from elasticfusion_ros.backend import Backend
from elasticfusion_ros.config import LightsConfig
from elasticfusion_ros.core.lights import Light, Reflections
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.exports.one_map import lights_of
from elasticfusion_ros.layers.lights.estimator import LightEstimator
from elasticfusion_ros.ros import topics
from elasticfusion_ros.ros.conversions import wire
from elasticfusion_ros.ros.exchanges import Batch, Estimate
from elasticfusion_ros.ros.nodes.stage import StageNode

_MAX_QUEUE = 300  # frames: 20 s, and about 10 MB


class LightClient:
    """The mapping node's end, for one map."""

    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self.waiting = False
        self._ticket = secrets.randbits(62)  # unlike those of any other map
        self._afresh = True
        self._queue: list[Reflections] = []
        self._told: tuple[list[Light], int, int] | None = None  # and how the maps were grouped

    def collect(self) -> None:
        """Queue the latest frame's reflections."""
        if (seen := self.backend.reflections()) and not self._afresh:
            self._queue.append(seen)
            self._afresh = len(self._queue) > _MAX_QUEUE

    def batch(self) -> Batch | None:
        """The next batch, if the last has had its response and there is anything new."""
        atlas, lights = self.backend.atlas, self.backend.lighting.lights
        state = lights, atlas.home, atlas.regroupings
        if self.waiting or not (self._afresh or self._queue or state != self._told):
            return None
        known = tuple(lights_of(self.backend.layout.part(atlas.home), lights))
        follows, reflections = self._ticket, tuple(self._queue)
        self._ticket, self._queue, self._told, self.waiting = follows + 1, [], state, True
        if not self._afresh:
            return Batch(self._ticket, follows, reflections, known)
        self._afresh = False
        self.backend.lighting.start_afresh()
        return Batch(self._ticket, None, (), known)

    def receive(self, estimate: Estimate) -> None:
        """Take in the response to the last batch, and ignore any other."""
        if self.waiting and estimate.ticket == self._ticket:
            self.waiting = False
            self._afresh |= not estimate.counted
            if estimate.lights:
                self.backend.add_lights(estimate.lights)


class LightServer:
    """The light_estimation node's end."""

    def __init__(self, config: LightsConfig) -> None:
        self._config, self.estimator = config, LightEstimator(config)
        self._counted: int | None = None

    def count(self, batch: Batch) -> Estimate:
        """Add a batch to the votes that it follows."""
        if batch.follows is None:
            self.estimator = LightEstimator(self._config)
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
        self._client: LightClient | None = None
        if node.config.lights.enabled:
            self._batches = topics.REFLECTIONS.publisher(node)
            topics.LIGHT_ESTIMATE.subscribe(node, self._on_estimate)
            node.every(1.0, self._watch)

    def serve(self, backend: Backend) -> None:
        """Look for lights in this map from now on."""
        if self._node.config.lights.enabled:
            self._client = LightClient(backend)
            self._send(self._client)

    def after_prediction(self) -> None:
        """Queue the reflections after a frame or a loop closure, and send a batch if one is due."""
        if self._client:
            with self._client.backend.statistics.stage("lights"):
                self._client.collect()
                self._send(self._client)

    def _on_estimate(self, message: Message) -> None:
        if self._client:
            self._client.receive(wire.decode(message))
            self._send(self._client)

    def _send(self, client: LightClient) -> None:
        if batch := client.batch():
            self._batches.publish(wire.encode(batch, self._node.map_header()))

    def _watch(self) -> None:
        mapping = self._client and self._client.backend.camera
        if mapping and not self._batches.get_subscription_count():
            self._node.warn_throttled(
                "light_estimation is not running, so no light is found: start it, or launch with "
                "lights:=true."
            )
