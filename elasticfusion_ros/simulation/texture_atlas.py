"""Bakes paint and light into one mipmap pyramid for each face of each shape.

Every shape has six faces, as its bounding box has: face `2 * axis` looks down that axis and face
`2 * axis + 1` up it. A face's image spans the other two axes, in order.
"""

import functools
from typing import NamedTuple

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats1, Floats3, Ints1
from elasticfusion_ros.core.geometry.transforms import Array, transform_points
from elasticfusion_ros.simulation.lighting import Lighting, ambient_brightness, brightness
from elasticfusion_ros.simulation.scene import Scene
from elasticfusion_ros.simulation.shapes import BOX, CYLINDER, SPHERE, Shape

FACES = 6
LEVELS = 7
_FRONT, _TOP = 2, 5
_IMAGE_AXES = ([1, 2], [0, 2], [0, 1])
_CURVED_AXES = {BOX: (0, 0, 0), CYLINDER: (1, 1, 0), SPHERE: (1, 1, 1)}


class Atlas(NamedTuple):
    """Images end to end in `texels`, with red, green and blue in the low three bytes.

    `texel_m` has an entry for each face; `start`, `columns` and `rows` have `LEVELS` for each.
    """

    texels: Ints1
    texel_m: Floats1
    start: Ints1
    columns: Ints1
    rows: Ints1


@functools.lru_cache(maxsize=2)
def bake(scene: Scene, seed: int, lighting: Lighting) -> Atlas:
    """The lit textures of `scene.all_shapes`."""
    light_maps, tint = _light_maps(scene, lighting), np.array(lighting.tint, np.float32)
    images, texel_m = [], []
    for index, shape in enumerate(scene.all_shapes):
        design = (0, index) if shape.design is None else (1, shape.design)
        random = np.random.default_rng((seed, *design))
        for face in range(FACES):
            paint = {_FRONT: shape.front, _TOP: shape.top}.get(face) or shape.paint
            width_m, height_m = (2 * shape.half_size_m[axis] for axis in _IMAGE_AXES[face // 2])
            colours = paint.image(width_m, height_m, random)
            images += _pyramid(colours * tint, light_maps[index * FACES + face])
            texel_m.append(paint.texel_m)
    rows, columns = np.array([image.shape for image in images], np.int32).T.copy()
    return Atlas(
        texels=np.concatenate([image.ravel() for image in images]),
        texel_m=np.array(texel_m, np.float32),
        start=np.cumsum(rows * columns, dtype=np.int32) - rows * columns,
        columns=columns,
        rows=rows,
    )


def _light_maps(scene: Scene, lighting: Lighting) -> list[Array]:
    """A light map for each face. Movers get ambient light only."""
    cell_m = scene.light_cell_m
    grids = [_surface_grid(shape, face, cell_m) for shape in scene.shapes for face in range(FACES)]
    samples = np.concatenate([grid.reshape(-1, 6) for grid in grids])
    ends = np.cumsum([grid[..., 0].size for grid in grids])
    lit = np.split(brightness(scene, lighting, samples[:, :3], samples[:, 3:]), ends[:-1])
    return [light.reshape(grid.shape[:2]) for light, grid in zip(lit, grids, strict=True)] + [
        ambient_brightness(lighting, _surface_grid(shape, face, cell_m)[..., 3:])
        for shape in scene.all_shapes[len(scene.shapes) :]
        for face in range(FACES)
    ]


def _surface_grid(shape: Shape, face: int, cell_m: float) -> Array:
    """(rows, columns, 6): the point and the normal in the world under each cell of a face."""
    axis, half_m = face // 2, np.array(shape.half_size_m)
    across, up = _IMAGE_AXES[axis]
    curved = np.array(_CURVED_AXES[shape.kind]) * _CURVED_AXES[shape.kind][axis]
    cells = np.maximum(np.ceil(2 * half_m / cell_m), 1 + 7 * curved).astype(int)
    unit = np.zeros((cells[up], cells[across], 3))
    unit[..., across] = (2 * np.arange(cells[across]) + 1) / cells[across] - 1
    unit[..., up] = (2 * np.arange(cells[up])[:, None] + 1) / cells[up] - 1
    height = np.sqrt(np.maximum(1 - unit**2 @ curved, 0))
    unit[..., axis] = height if face % 2 else -height
    normals = unit * (curved if curved.any() else np.eye(3)[axis])
    points = transform_points(shape.world_from_shape, unit * half_m)
    return np.concatenate([points, normals @ shape.world_from_shape[:3, :3].T], axis=-1)


def _pyramid(colours: Floats3, light_map: Array) -> list[Ints1]:
    """The lit face at full size and at each halving, as packed texels."""
    light = cv2.resize(light_map.astype(np.float32), colours.shape[1::-1])
    lit = cv2.convertScaleAbs(colours * light[..., None])
    levels = [cv2.cvtColor(cv2.GaussianBlur(lit, (3, 3), 0.6), cv2.COLOR_RGB2RGBA)]
    while len(levels) < LEVELS:
        size = [max((side + 1) // 2, 2) for side in levels[-1].shape[1::-1]]
        levels.append(cv2.resize(levels[-1], size, interpolation=cv2.INTER_AREA))
    return [level.view(np.int32)[..., 0] for level in levels]
