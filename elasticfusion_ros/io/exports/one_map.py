"""One map's share of what the dense map and the layers hold, in that map's own frame."""

from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.lights import Light
from elasticfusion_ros.graph.layout import MapPart
from elasticfusion_ros.io.exports.thinning import taken


def cloud_of(part: MapPart, cloud: Cloud) -> Cloud:
    """The points that the map's keyframes own."""
    if part.keyframes.all() or cloud.born_s is None:
        return cloud
    own = taken(cloud, part.holds(cloud.born_s))
    return replace(own, positions=own.positions - part.origin.astype(np.float32))


def lights_of(part: MapPart, lights: list[Light]) -> list[Light]:
    """The lights that the map's keyframes own."""
    return [
        replace(light, position=light.position - part.origin, bounds=light.bounds - part.origin)
        for light in lights
        if part.holds(light.born_s)
    ]
