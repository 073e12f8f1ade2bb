"""Colours the hits of rays from the atlas, filtered to the size of a pixel."""

import cv2
import numpy as np

from elasticfusion_ros.compute.arrays import Bytes3, Ints2
from elasticfusion_ros.compute.kernels import f32, inlined, kernel, u32
from elasticfusion_ros.geometry.camera import Camera
from elasticfusion_ros.simulation.atlas import FACES, LEVELS, Atlas
from elasticfusion_ros.simulation.raycast import NOTHING, Hits
from elasticfusion_ros.simulation.shapes import Solids, Vector, advance, column, half_size

# Colours are blended with each channel in 16 bits of one integer: one product serves all three.
_LANES = 0x00FF_00FF_00FF
_HALF_IN_LANES = 0x0080_0080_0080


def shade(solids: Solids, hits: Hits, atlas: Atlas, camera: Camera) -> Bytes3:
    """The RGB image, black where a ray meets nothing."""
    packed = np.zeros(hits.shape.shape, np.int32)
    _shade(solids, hits, atlas, 1 / camera.fx, packed)
    return np.asarray(cv2.cvtColor(packed[..., None].view(np.uint8), cv2.COLOR_RGBA2RGB), np.uint8)


@inlined
def _spread(texel: int) -> int:
    return texel & 0xFF_00FF | (texel & 0xFF00) << 24


@inlined
def _blend(first: int, second: int, weight_in_256: int) -> int:
    return (first * (256 - weight_in_256) + second * weight_in_256 + _HALF_IN_LANES) >> 8 & _LANES


@inlined
def _cell(position: float, count: int) -> tuple[int, int]:
    """The texel before a position between -1 and 1, and the weight of the next one."""
    in_256 = min(max(int((position + f32(1)) * f32(128 * count)) - 128, 0), 256 * count - 257)
    return in_256 >> 8, in_256 & 255


@inlined
def _sample(atlas: Atlas, image: int, across: float, up: float) -> int:
    texels, columns = atlas.texels, atlas.columns[u32(image)]
    x, weight_x = _cell(across, columns)
    y, weight_y = _cell(up, atlas.rows[u32(image)])
    low = atlas.start[u32(image)] + y * columns + x
    high = low + columns
    return _blend(
        _blend(_spread(texels[u32(low)]), _spread(texels[u32(low + 1)]), weight_x),
        _blend(_spread(texels[u32(high)]), _spread(texels[u32(high + 1)]), weight_x),
        weight_y,
    )


@inlined
def _on_face(point: Vector, half: Vector, ray: Vector) -> tuple[int, float, float, float]:
    """The face under a point, the position on it, and how squarely the ray meets it."""
    x, y, z = point[0] / half[0], point[1] / half[1], point[2] / half[2]
    if abs(z) >= max(abs(x), abs(y)):
        return 4 + (z > 0), x, y, abs(ray[2])
    if abs(y) >= abs(x):
        return 2 + (y > 0), x, z, abs(ray[1])
    return 0 + (x > 0), y, z, abs(ray[0])


@kernel
def _shade(solids: Solids, hits: Hits, atlas: Atlas, pixel_rad: float, packed: Ints2) -> None:
    for v in range(packed.shape[0]):
        for u in range(packed.shape[1]):
            if hits.shape[v, u] == NOTHING:
                continue
            index, depth_m = u32(hits.shape[v, u]), hits.depth_m[v, u]
            ray = advance(column(solids, index, 2), column(solids, index, 1), hits.ray_y[v])
            ray = advance(ray, column(solids, index, 0), hits.ray_x[u])
            point = advance(column(solids, index, 3), ray, depth_m)
            side, across, up, facing = _on_face(point, half_size(solids, index), ray)
            face = u32(index * FACES + side)

            texels_per_pixel = depth_m * pixel_rad / (max(facing, f32(0.1)) * atlas.texel_m[face])
            level = 0
            while texels_per_pixel >= f32(2) and level < LEVELS - 2:
                texels_per_pixel *= f32(0.5)
                level += 1
            colour = _sample(atlas, face * LEVELS + level, across, up)
            if texels_per_pixel > f32(1):
                coarser = _sample(atlas, face * LEVELS + level + 1, across, up)
                colour = _blend(colour, coarser, min(int(texels_per_pixel * f32(256)) - 256, 256))
            packed[v, u] = colour & 0xFF_00FF | colour >> 24 & 0xFF00
