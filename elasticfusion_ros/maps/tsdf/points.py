"""A volume's surface as points: the voxels beside it, each moved onto it."""

from typing import Any

from elasticfusion_ros.core.compute.arrays import Bytes2, Floats1, Floats2, Ints1
from elasticfusion_ros.core.compute.borrowing import borrowing
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import Rigid, dot, move, plus, rotate, scaled, unit
from elasticfusion_ros.maps.tsdf.blocks import (
    COLOUR_STEPS,
    GREY,
    SIDE,
    UNSEEN,
    VOXELS,
    WEIGHT_STEPS,
    Blocks,
    Grid,
    channels,
    coordinates_of,
    decoded,
    index_of,
    slot_at,
)

_SHELL = 0.55  # voxels: a little over a half, so that a surface between two layers has no holes


@inlined
def _is_shown(block: Any, i: int, min_weight: float) -> bool:
    firm = f32(block.weight[i]) >= min_weight * f32(WEIGHT_STEPS)
    return firm & (abs(decoded(block.distance[i])) < f32(_SHELL))


@kernel
def count_points(blocks: Blocks, slots: Ints1, min_weight: float, counts: Ints1) -> None:
    """How many points each of the given blocks has."""
    for slot in slots:
        block, count = blocks[slot], i32(0)
        for i in range(VOXELS):
            count += i32(_is_shown(block, i, min_weight))
        counts[slot] = count


@borrowing
def _slope(grid: Grid, slot: int, x: int, y: int, z: int, axis: int) -> float:
    """Equation 14 along one axis, from those neighbours that were seen."""
    own = decoded(grid.blocks[slot].distance[index_of(x, y, z)])
    rise = run = f32(0)
    for side in (-1, 1):
        a, b, c = x + side * (axis == 0), y + side * (axis == 1), z + side * (axis == 2)
        holder = slot if ((a ^ x) | (b ^ y) | (c ^ z)) >> 3 == 0 else i32(slot_at(grid, a, b, c))
        code = grid.blocks[holder].distance[index_of(a, b, c)]
        if code != UNSEEN:
            rise, run = rise + f32(side) * (decoded(code) - own), run + f32(1)
    return rise / max(run, f32(1))


@kernel
def list_points(
    grid: Grid,
    slots: Ints1,
    min_weight: float,
    every: int,
    first: int,
    map_from_voxels: Rigid,
    positions: Floats2,
    normals: Floats2,
    colours: Bytes2,
    weights: Floats1,
) -> None:
    """Write every nth of the points that `count_points` counts, from number `first` on."""
    row = passed = 0
    for slot in slots:
        block, (x0, y0, z0) = grid.blocks[slot], coordinates_of(grid.keys[slot])
        for i in range(VOXELS):
            if not _is_shown(block, i, min_weight):
                continue
            passed += 1
            if passed <= first + row * every:
                continue
            x, y, z = SIDE * x0 + (i & 7), SIDE * y0 + (i >> 3 & 7), SIDE * z0 + (i >> 6)
            along_x, along_y = _slope(grid, slot, x, y, z, 0), _slope(grid, slot, x, y, z, 1)
            gradient = along_x, along_y, _slope(grid, slot, x, y, z, 2) + f32(1e-6)
            step = -decoded(block.distance[i]) / max(dot(gradient, gradient), f32(0.25))
            point = plus((f32(x), f32(y), f32(z)), scaled(gradient, step))
            position, normal = move(map_from_voxels, point), rotate(map_from_voxels, unit(gradient))
            rgb = scaled(channels(block.colour[i]), f32(1 / COLOUR_STEPS))
            for axis in range(3):
                positions[row, axis], normals[row, axis] = position[axis], unit(normal)[axis]
                colours[row, axis] = i32(rgb[axis] if block.colour[i] else f32(GREY))
            weights[row] = f32(block.weight[i]) * f32(1 / WEIGHT_STEPS)
            row += 1
