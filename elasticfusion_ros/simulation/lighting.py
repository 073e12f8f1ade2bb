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


def on_day(first: Lighting, day: int, seed: int) -> Lighting:
    """Day 1 has the light `first`. Later ones are by turns nearer to evening and to day."""
    if day == 1:
        return first
    random = np.random.default_rng((seed, day))
    near, far = (LIGHTINGS[name] for name in ("evening", "day")[:: -1 if day % 2 else 1])
    share = random.uniform(0, 0.4)
    ambient, strength, reach_m, red, green, blue = (
        np.array(
            [[each.ambient, each.strength, each.reach_m, *each.tint] for each in (near, far)]
        ).T
        @ (1 - share, share)
    ).tolist()
    x, y = random.uniform(-0.1, 0.1, 2).tolist()  # the sun stands elsewhere
    directional = x, y, near.directional[2]
    return Lighting(ambient, directional, strength, reach_m, near.every, (red, green, blue))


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
