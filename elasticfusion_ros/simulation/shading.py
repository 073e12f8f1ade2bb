"""Colours each ray's hit from the texture atlas, with trilinear mipmap filtering."""

from typing import NamedTuple

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats1, Ints1, Ints2
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.simulation.raycast import NOTHING, Hits
from elasticfusion_ros.simulation.shapes import CYLINDER, Solids, Vector, advance, column, half_size
from elasticfusion_ros.simulation.texture_atlas import FACES, LEVELS, Atlas

# Each channel has a 16-bit lane of one integer, so one multiplication blends all three.
_LANES = 0x00FF_00FF_00FF
_HALF_IN_LANES = 0x0080_0080_0080


class _Row(NamedTuple):
    """Where each pixel of one image row falls on a face; -1 to 1 spans the face."""

    face: Ints1
    across: Floats1
    up: Floats1
    footprint_m: Floats1


def shade(solids: Solids, hits: Hits, atlas: Atlas, camera: Camera) -> Bytes3:
    """The RGB image, black where a ray meets nothing."""
    packed = np.zeros(hits.shape.shape, np.int32)
    row = _Row(np.empty(camera.width, np.int32), *np.empty((3, camera.width), np.float32))
    _shade(solids, hits, atlas, 1 / camera.fx, row, packed)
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
    middle = f32(128 * count)
    in_256 = u32(
        i32(min(max(position * middle + middle - f32(128), f32(0)), f32(256 * count - 257)))
    )
    return in_256 >> 8, in_256 & 255


@inlined
def _sample(texels: Ints1, image: tuple[int, int, int], across: float, up: float) -> int:
    start, columns, rows = image
    x, weight_x = _cell(across, columns)
    y, weight_y = _cell(up, rows)
    low = start + y * columns + x
    high = low + columns
    return _blend(
        _blend(_spread(texels[u32(low)]), _spread(texels[u32(low + 1)]), weight_x),
        _blend(_spread(texels[u32(high)]), _spread(texels[u32(high + 1)]), weight_x),
        weight_y,
    )


@inlined
def _on_face(kind: int, unit: Vector, ray: Vector) -> tuple[int, float, float, float]:
    """A point's face on a unit shape, its texture coordinates, and the ray along the normal."""
    x, y, z = unit
    if z * z >= (x * x + y * y if kind == CYLINDER else max(x * x, y * y)):
        return 4 + (z > 0), x, y, abs(ray[2])
    if abs(y) >= abs(x):
        return 2 + (y > 0), x, z, abs(ray[1])
    return 0 + (x > 0), y, z, abs(ray[0])


@inlined
def _run_end(values: Ints1, start: int, limit: int) -> int:
    """Where the run of equal values that begins at `start` ends."""
    end = start + 1
    while end < limit and values[u32(end)] == values[u32(start)]:
        end += 1
    return end


@inlined
def _locate(
    solids: Solids, hits: Hits, v: int, run: tuple[int, int], pixel_rad: float, row: _Row
) -> None:
    """Find the texture coordinates and footprints of a run of pixels that see one shape."""
    face, across, up, footprint_m = row
    ray_x, depth_m, index = hits.ray_x, hits.depth_m[v], hits.shape[v, run[0]]
    kind, half = solids.kind[index], half_size(solids, index)
    right, origin = column(solids, index, 0), column(solids, index, 3)
    row_ray = advance(column(solids, index, 2), column(solids, index, 1), hits.ray_y[v])
    for u in range(u32(run[0]), u32(run[1])):
        ray = advance(row_ray, right, ray_x[u])
        x, y, z = advance(origin, ray, depth_m[u])
        side, across[u], up[u], facing = _on_face(
            kind, (x / half[0], y / half[1], z / half[2]), ray
        )
        face[u] = index * FACES + side
        footprint_m[u] = depth_m[u] * pixel_rad / max(facing, f32(0.1))


@inlined
def _colour(atlas: Atlas, row: _Row, start: int, limit: int, packed: Ints1) -> int:
    """Colour pixels until the face or the mipmap level changes; return that column."""
    texels, (faces, across, up, footprint_m) = atlas.texels, row
    face = faces[start]
    level, min_m, max_m, texel_m = 0, f32(0), f32(2) * atlas.texel_m[face], atlas.texel_m[face]
    while footprint_m[start] >= max_m and level < LEVELS - 2:
        level, min_m, max_m, texel_m = level + 1, max_m, f32(2) * max_m, max_m
    image = face * LEVELS + level
    fine = atlas.start[image], atlas.columns[image], atlas.rows[image]
    coarse = atlas.start[image + 1], atlas.columns[image + 1], atlas.rows[image + 1]
    for u in range(u32(start), u32(limit)):
        if u > start and not (faces[u] == face and min_m <= footprint_m[u] < max_m):
            return i32(u)
        colour = _sample(texels, fine, across[u], up[u])
        if footprint_m[u] > texel_m:
            weight = min(int(footprint_m[u] * (f32(256) / texel_m)) - 256, 256)
            colour = _blend(colour, _sample(texels, coarse, across[u], up[u]), weight)
        packed[u] = colour & 0xFF_00FF | colour >> 24 & 0xFF00
    return limit


@kernel
def _shade(
    solids: Solids, hits: Hits, atlas: Atlas, pixel_rad: float, row: _Row, packed: Ints2
) -> None:
    height, width = packed.shape
    for v in range(height):
        u = 0
        while u < width:
            end = _run_end(hits.shape[v], u, width)
            if hits.shape[v, u] != NOTHING:
                _locate(solids, hits, v, (u, end), pixel_rad, row)
                while u < end:
                    u = _colour(atlas, row, u, end, packed[v])
            u = end
