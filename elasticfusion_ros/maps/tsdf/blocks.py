"""Voxels in sparse blocks, found by a hash table (Kähler et al., section 2.1).

Kernels measure in voxels: voxel (x, y, z) samples the point with those whole coordinates.
"""

import math
from typing import Annotated, Any, NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Ints1, Ints2
from elasticfusion_ros.core.compute.borrowing import borrowing
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel, u32
from elasticfusion_ros.core.geometry.projection import Vector, minus

SIDE, VOXELS = 8, 512
BLOCK = np.dtype([("distance", "u2", VOXELS), ("weight", "u2", VOXELS), ("colour", "u4", VOXELS)])
Blocks = Annotated[NDArray[Any], numba.from_dtype(BLOCK)[::1]]
Keys = Annotated[NDArray[np.int64], numba.types.int64[::1]]

UNSEEN = 0  # as a stored distance, so that a block of zeros is a new one
VOID = 0  # the slot of a block that stays unseen, and stands in for all that are missing
DISTANCE_STEPS, DISTANCE_ZERO = 2048.0, 32768.0  # per voxel, and the code of the surface
WEIGHT_STEPS = 256.0  # per view
COLOUR_STEPS = 4.0  # per grey level: ten bits a channel, then two that count the first views
GREY = 180.0  # of a surface that was never seen in colour
NOWHERE = 1e3  # the distance that `interpolate` gives beside an unseen voxel
_KEY_BITS = 21
_KEY_ZERO, _KEY_MASK = 1 << (_KEY_BITS - 1), (1 << _KEY_BITS) - 1
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Grid(NamedTuple):
    """A volume as kernels see it. Slots are in order of allocation."""

    blocks: Blocks
    keys: Keys  # each slot's coordinates, packed
    ahead: Ints2  # (slots, 8): the slots at +x, +y and +z, by the bits 1, 2 and 4
    table: Ints1  # slots by hash, with linear probing; a power of two long and never full


class Sample(NamedTuple):
    """The volume between its voxels."""

    coverage: float  # the share of the interpolation that fell on seen voxels
    distance: float  # in voxels
    weight: float  # in views
    painted: float  # the share that has a colour
    red: float
    green: float
    blue: float


@inlined
def key_of(x: Any, y: Any, z: Any) -> Any:
    """A block's coordinates as one number. It serves arrays of int64 too."""
    low, middle = (x + _KEY_ZERO) & _KEY_MASK, (y + _KEY_ZERO) & _KEY_MASK
    return low | middle << _KEY_BITS | ((z + _KEY_ZERO) & _KEY_MASK) << 2 * _KEY_BITS


@inlined
def coordinates_of(key: Any) -> tuple[Any, Any, Any]:
    """The inverse of `key_of`."""
    x, y, z = key & _KEY_MASK, key >> _KEY_BITS & _KEY_MASK, key >> 2 * _KEY_BITS
    return x - _KEY_ZERO, y - _KEY_ZERO, z - _KEY_ZERO


@inlined
def corner_of(key: int) -> Vector:
    """A block's first voxel."""
    x, y, z = coordinates_of(key)
    return f32(SIDE * x), f32(SIDE * y), f32(SIDE * z)


@inlined
def floored(point: Vector) -> tuple[int, int, int]:
    return math.floor(point[0]), math.floor(point[1]), math.floor(point[2])


@inlined
def index_of(x: int, y: int, z: int) -> int:
    """A voxel's place in its block."""
    return u32((x & 7) | (y & 7) << 3 | (z & 7) << 6)


@borrowing
def _place_of(keys: Keys, table: Ints1, key: int) -> int:
    """Where the table has a key, or would have it."""
    mask = len(table) - 1
    place = int(np.int64((np.uint64(key) * _GOLDEN) >> np.uint64(36))) & mask
    while (table[u32(place)] != VOID) & (keys[u32(table[u32(place)])] != key):
        place = (place + 1) & mask
    return u32(place)


@borrowing
def slot_at(grid: Grid, x: int, y: int, z: int) -> int:
    """The slot of the block that holds a voxel; `VOID` if there is none."""
    return u32(grid.table[_place_of(grid.keys, grid.table, key_of(x >> 3, y >> 3, z >> 3))])


@inlined
def decoded(distance: int) -> float:
    return (f32(distance) - f32(DISTANCE_ZERO)) * f32(1 / DISTANCE_STEPS)


@inlined
def channels(colour: int) -> Vector:
    """Red, green and blue, in `COLOUR_STEPS`."""
    return f32(i32(colour & 1023)), f32(i32(colour >> 10 & 1023)), f32(i32(colour >> 20 & 1023))


@inlined
def corner_share(fractions: Vector, corner: int) -> float:
    """The trilinear weight of one of a cell's eight corners."""
    right, back, up = fractions
    share = right if corner & 1 else f32(1) - right
    share *= back if corner & 2 else f32(1) - back
    return share * (up if corner & 4 else f32(1) - up)


@borrowing
def corner_voxel(grid: Grid, slot: int, x: int, y: int, z: int, corner: int) -> tuple[int, int]:
    """The slot and index of a corner of the cell that starts at a voxel of the given slot."""
    x, y, z = (x & 7) + (corner & 1), (y & 7) + (corner >> 1 & 1), (z & 7) + (corner >> 2)
    beyond = u32(x >> 3 | (y >> 3) << 1 | (z >> 3) << 2)
    return u32(grid.ahead[slot, beyond]), index_of(x, y, z)


@borrowing
def _corner(grid: Grid, first: int, point: Vector, corner: int) -> tuple[int, int, float]:
    x, y, z = floored(point)
    slot, index = corner_voxel(grid, first, x, y, z, corner)
    return slot, index, corner_share(minus(point, (f32(x), f32(y), f32(z))), corner)


@borrowing
def interpolate(grid: Grid, point: Vector) -> float:
    """The distance at a point, or `NOWHERE`."""
    first, total, seen = slot_at(grid, *floored(point)), f32(0), True
    for corner in range(8):
        slot, index, share = _corner(grid, first, point, corner)
        distance = grid.blocks[slot].distance[index]
        total += share * decoded(distance)
        seen &= distance != UNSEEN
    return total if seen else f32(NOWHERE)


@borrowing
def sample(grid: Grid, point: Vector) -> Sample:
    """All that is known at a point, from those of its eight voxels that know it."""
    first = slot_at(grid, *floored(point))
    coverage = distance = weight = painted = red = green = blue = f32(0)
    for corner in range(8):
        slot, index, share = _corner(grid, first, point, corner)
        block = grid.blocks[slot]
        code, colour = block.distance[index], block.colour[index]
        seen = share if code != UNSEEN else f32(0)
        coverage, distance = coverage + seen, distance + seen * decoded(code)
        weight += share * f32(block.weight[index])
        painted += share if colour != 0 else f32(0)
        r, g, b = channels(colour)
        red, green, blue = red + share * r, green + share * g, blue + share * b
    level = f32(1 / COLOUR_STEPS) / max(painted, f32(1e-6))
    distance, weight = distance / max(coverage, f32(1e-6)), weight * f32(1 / WEIGHT_STEPS)
    return Sample(coverage, distance, weight, painted, level * red, level * green, level * blue)


@kernel
def insert(grid: Grid, count: int, wanted: Keys) -> int:
    """Give free slots from `count` on to the keys that have none. Returns the new count."""
    for key in wanted:
        place = _place_of(grid.keys, grid.table, key)
        if grid.table[place] != VOID or count == len(grid.keys):
            continue
        grid.table[place], grid.keys[count] = count, key
        x, y, z = coordinates_of(key)
        for corner in range(8):
            dx, dy, dz = corner & 1, corner >> 1 & 1, corner >> 2
            grid.ahead[count, corner] = slot_at(grid, (x + dx) << 3, (y + dy) << 3, (z + dz) << 3)
            behind = slot_at(grid, (x - dx) << 3, (y - dy) << 3, (z - dz) << 3)
            if behind != VOID:
                grid.ahead[behind, corner] = count
        count += 1
    return count
