"""Lights as ROS messages, for programs and for RViz."""

from collections.abc import Sequence

import numpy as np
from geometry_msgs.msg import Point, Vector3
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.lights import Light
from elasticfusion_ros.msg import Light as LightMessage
from elasticfusion_ros.msg import Lights as LightsMessage
from elasticfusion_ros.ros.topics import Topic

LIGHTS = Topic("lights", LightsMessage, 1, latched=True)
MARKERS = Topic("light_markers", MarkerArray, 1, latched=True)
_ARROW_M = 0.5
_THINNEST_M = 0.02  # RViz refuses a box with a side of 0


def lights_message(header: Header, lights: Sequence[Light]) -> LightsMessage:
    """The content of `lights.json`."""
    entries = [
        LightMessage(
            position=Point(**_xyz(light.position)),
            bounds=[Point(**_xyz(corner)) for corner in light.bounds],
            direction=Vector3(**_xyz(light.direction)),
            spread=float(light.spread),
            votes=int(light.votes),
        )
        for light in lights
    ]
    return LightsMessage(header=header, lights=entries)


def markers_message(header: Header, lights: Sequence[Light]) -> MarkerArray:
    """A box and an arrow for each light, in place of all earlier markers."""

    def marker(name: str, index: int, kind: int, size_m: Array, alpha: float) -> Marker:
        colour, scale = ColorRGBA(r=1.0, g=0.9, b=0.3, a=alpha), Vector3(**_xyz(size_m))
        return Marker(header=header, ns=name, id=index, type=kind, scale=scale, color=colour)

    markers = [Marker(header=header, action=Marker.DELETEALL)]
    for index, light in enumerate(lights):
        sides_m = np.maximum(light.bounds[1] - light.bounds[0], _THINNEST_M)
        box = marker("bounds", index, Marker.CUBE, sides_m, 0.5)
        box.pose.position = Point(**_xyz(light.bounds.mean(axis=0)))
        arrow = marker("direction", index, Marker.ARROW, np.array([0.02, 0.06, 0.1]), 1.0)
        tip = light.position + _ARROW_M * light.direction
        arrow.points = [Point(**_xyz(light.position)), Point(**_xyz(tip))]
        markers += [box, arrow]
    return MarkerArray(markers=markers)


def _xyz(vector: Array) -> dict[str, float]:
    return dict(zip("xyz", vector.tolist(), strict=True))
