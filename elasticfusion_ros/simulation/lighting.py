"""How brightly a surface is lit. It does not depend on where the surface is seen from."""

from typing import NamedTuple

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.simulation.scene import Scene
from elasticfusion_ros.simulation.shapes import Vector

_OCCLUSION_PROBES_M = (0.06, 0.18, 0.4)


class Lighting(NamedTuple):
    """How a scene is lit.

    Attributes:
        ambient: The brightness that reaches everywhere.
        directional: Its product with the normal is added, which tells a box's faces apart.
        strength: Of each point light that is on.
        reach_m: Where it has fallen to half. Lights cast no shadows, so they pass through walls.
        every: One in this many of the scene's lights is on.
        tint: Factors on red, green and blue.
    """

    ambient: float
    directional: Vector
    strength: float
    reach_m: float
    every: int
    tint: Vector


LIGHTINGS = {
    "day": Lighting(0.7, (0.05, -0.08, 0.12), 0.3, 2.5, 1, (1, 1, 1)),
    "evening": Lighting(0.42, (-0.06, 0.06, 0.04), 1.0, 1.7, 2, (1.08, 0.9, 0.66)),
}


def ambient_brightness(lighting: Lighting, normals: Array) -> Array:
    """The brightness of surfaces with (n, 3) normals, away from lights and other shapes."""
    return np.asarray(lighting.ambient + normals @ np.array(lighting.directional))


def brightness(scene: Scene, lighting: Lighting, points: Array, normals: Array) -> Array:
    """The factor on the paint at (n, 3) points: diffuse light, with ambient occlusion."""
    light = ambient_brightness(lighting, normals)
    for position in scene.lights[:: lighting.every]:
        towards = np.subtract(position, points)
        squared_m2 = np.einsum("ij,ij->i", towards, towards) + 1e-9
        facing = np.maximum(np.einsum("ij,ij->i", towards, normals), 0) / np.sqrt(squared_m2)
        light += lighting.strength * facing / (1 + (squared_m2 / lighting.reach_m**2) ** 2)
    # A probe along the normal is occluded if another surface is nearer to it than its own.
    openness = [
        np.clip(scene.signed_distance(points + height_m * normals) / height_m, 0, 1)
        for height_m in _OCCLUSION_PROBES_M
    ]
    return np.asarray(light * (0.55 + 0.45 * np.mean(openness, axis=0)))
