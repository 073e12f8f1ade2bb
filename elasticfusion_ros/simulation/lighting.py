"""How brightly a surface is lit. It does not depend on where the surface is seen from."""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.simulation.scene import Scene

_AMBIENT = 0.7
_SKY = np.array([0.05, -0.08, 0.12])  # tells a box's faces apart where no light reaches
_LIGHT_STRENGTH = 0.3
_LIGHT_REACH_M = 2.5
_OCCLUSION_PROBES_M = (0.06, 0.18, 0.4)


def open_air_brightness(normals: Array) -> Array:
    """The brightness of surfaces with (n, 3) normals, away from lights and other shapes."""
    return np.asarray(_AMBIENT + normals @ _SKY)


def brightness(scene: Scene, points: Array, normals: Array) -> Array:
    """The factor on the paint at (n, 3) points: diffuse light, dimmed in nooks and corners."""
    light = open_air_brightness(normals)
    for position in scene.lights:
        towards = np.subtract(position, points)
        squared_m2 = np.einsum("ij,ij->i", towards, towards) + 1e-9
        facing = np.maximum(np.einsum("ij,ij->i", towards, normals), 0) / np.sqrt(squared_m2)
        light += _LIGHT_STRENGTH * facing / (1 + (squared_m2 / _LIGHT_REACH_M**2) ** 2)
    # Above an open surface, the nearest thing is that surface itself.
    openness = [
        np.clip(scene.signed_distance(points + height_m * normals) / height_m, 0, 1)
        for height_m in _OCCLUSION_PROBES_M
    ]
    return np.asarray(light * (0.55 + 0.45 * np.mean(openness, axis=0)))
