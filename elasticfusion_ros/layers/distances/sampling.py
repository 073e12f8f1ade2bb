"""The kernels that read the field, at its voxels and between them."""

import math

import numpy as np

from elasticfusion_ros.core.compute.arrays import (
    Bytes1,
    Floats1,
    Floats2,
    Floats3,
    Ints1,
    Ints2,
)
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel, u32
from elasticfusion_ros.layers.distances.voxels import (
    NO_DISTANCE,
    SIDE,
    VOXELS,
    Directory,
    find,
    row_at,
)


@kernel
def copy_out(
    distances: Floats2, rows: Ints1, starts: Ints2, voxel_m: float, grid_m: Floats3
) -> None:
    """Write the known voxels of blocks that start at these indices, as far as the grid reaches."""
    wide, deep, high = grid_m.shape
    for number, row in enumerate(rows):
        first_x, first_y, first_z = starts[number]
        for index in range(VOXELS):
            x, y, z = first_x + (index >> 6), first_y + (index >> 3 & 7), first_z + (index & 7)
            if (
                0 <= z < high
                and 0 <= y < deep
                and 0 <= x < wide
                and distances[row, index] > NO_DISTANCE
            ):
                grid_m[x, y, z] = distances[row, index] * voxel_m


@kernel
def flag_read(directory: Directory, points: Floats2, is_read: Bytes1) -> None:
    """Flag the blocks that `interpolate` reads for these points."""
    for point in range(len(points)):
        x, y, z = _voxel(points, point)
        for i in range(x - 1 >> 3, (x + 1 >> 3) + 1):
            for j in range(y - 1 >> 3, (y + 1 >> 3) + 1):
                for k in range(z - 1 >> 3, (z + 1 >> 3) + 1):
                    row = row_at(directory, i, j, k)
                    if row >= 0:
                        is_read[row] = True


@inlined
def _voxel(points: Floats2, index: int) -> tuple[int, int, int]:
    return math.floor(points[index, 0]), math.floor(points[index, 1]), math.floor(points[index, 2])


@inlined
def _at(directory: Directory, distances: Floats2, x: int, y: int, z: int) -> float:
    row, index = find(directory, x, y, z)
    return f32(distances[row, index] if row >= 0 else f32(NO_DISTANCE))


@inlined
def _slope(before: float, own: float, after: float) -> float:
    """Towards `after`, from the side that is known."""
    return after - own if after > NO_DISTANCE else own - before if before > NO_DISTANCE else f32(0)


@kernel
def interpolate(
    directory: Directory, distances: Floats2, points: Floats2, values: Floats1, gradients: Floats2
) -> None:
    """Trilinear, with its exact gradient. A point in an unknown voxel is left as it is.

    Unknown neighbours carry the slope on, so that the gradient at a surface points out of it.
    """
    corners = np.empty(8, np.float32)
    for point in range(len(points)):
        x, y, z = _voxel(points, point)
        own = _at(directory, distances, x, y, z)
        if own == NO_DISTANCE:
            continue
        a = points[point, 0] - f32(x) - f32(0.5)
        b = points[point, 1] - f32(y) - f32(0.5)
        c = points[point, 2] - f32(z) - f32(0.5)
        i, j, k = 1 if a >= 0 else -1, 1 if b >= 0 else -1, 1 if c >= 0 else -1
        lowest = own
        row, index = find(directory, x, y, z)
        is_one_block = (x ^ x + i | y ^ y + j | z ^ z + k) >> 3 == 0
        for n in range(8):
            dx, dy, dz = i * (n >> 2), j * (n >> 1 & 1), k * (n & 1)
            if is_one_block:
                corners[n] = distances[row, u32(index + (dx * SIDE + dy) * SIDE + dz)]
            else:
                corners[n] = _at(directory, distances, x + dx, y + dy, z + dz)
            lowest = min(lowest, corners[n])
        if lowest == NO_DISTANCE:
            along_x = _slope(_at(directory, distances, x - i, y, z), own, corners[4])
            along_y = _slope(_at(directory, distances, x, y - j, z), own, corners[2])
            along_z = _slope(_at(directory, distances, x, y, z - k), own, corners[1])
            for n in range(8):
                if corners[n] == NO_DISTANCE:
                    rise = along_x * f32(n >> 2) + along_y * f32(n >> 1 & 1) + along_z * f32(n & 1)
                    corners[n] = own + rise
        a, b, c = abs(a), abs(b), abs(c)
        near = _bilinear(corners[0], corners[1], corners[2], corners[3], b, c)
        far = _bilinear(corners[4], corners[5], corners[6], corners[7], b, c)
        values[point] = _mix(near[0], far[0], a)
        gradients[point, 0] = f32(i) * (far[0] - near[0])
        gradients[point, 1] = f32(j) * _mix(near[1], far[1], a)
        gradients[point, 2] = f32(k) * _mix(near[2], far[2], a)


@inlined
def _mix(first: float, second: float, share: float) -> float:
    return first + share * (second - first)


@inlined
def _bilinear(
    own: float, next_z: float, next_y: float, next_both: float, b: float, c: float
) -> tuple[float, float, float]:
    """The value, and its slopes along y and z."""
    low, high = _mix(own, next_z, c), _mix(next_y, next_both, c)
    return _mix(low, high, b), high - low, _mix(next_z - own, next_both - next_y, b)
