"""The kernels that draw one depth image into the columns above the grid's cells.

A column is cut into layers, and each layer remembers one point of an obstacle. That point goes
only when a later image sees through it, so a look beneath a table does not clear its top, or
when all that it stood on has gone. A drop stays until an image shows floor in its place.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numba import types
from numpy.typing import NDArray

from elasticfusion_ros.core.compute.arrays import Bytes2, Floats2
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import (
    Pinhole,
    Rigid,
    Vector,
    back_project,
    dot,
    minus,
    move,
    plus,
    project,
    scaled,
)
from elasticfusion_ros.layers.obstacles.ground import ABOVE, DROP, GROUND

LAYERS = 8
X, Y, Z, RANGE = range(4)  # a point within its layer, in 256ths, and how far away it was seen
Marks = Annotated[NDArray[np.uint8], types.uint8[:, :, :, ::1]]  # rows, columns, layers, those four

_RANGE_STEP_M = 0.05  # a range of 0 means no point
_NEAREST_M = 0.1
_SAME_SPOT_M = 0.12  # along a ray, between a cell and a reading of its floor
_WIDEST_GAP_M, _FLAT_M = 0.25, 0.025
_CLEARS_ANYTHING_M, _CLEARS_FROM_FARTHER_M = 2.5, 0.5  # a far image misses thin things
_PROBES, _PROBE_STEP_M = 4, 0.12


class Columns(NamedTuple):
    """In the grid's frame, the corner of cell (0, 0) is the origin and the floor is z = 0."""

    marks: Marks
    marked: Bytes2  # a bit for each layer that holds a point
    seen: Bytes2  # 1 where a ray has passed just above the floor
    drops: Bytes2  # 1 where a ray has passed through the floor's level
    resolution_m: float
    lowest_m: float
    layer_m: float
    range_m: float


class Image(NamedTuple):
    """A scan, and what it shows of the ground."""

    depth: Floats2
    kinds: Bytes2
    nearby: (
        Floats2  # the least depth about each pixel, so that a small error of pose clears nothing
    )


class Window(NamedTuple):
    """The cells that an image can reach."""

    first_row: int
    first_column: int
    end_row: int
    end_column: int


@inlined
def _pixel(camera: Pinhole, point: Vector) -> tuple[int, int]:
    """The row and column that show a point; the row is -1 if none does."""
    u, v = project(camera, point)
    inside = (u > f32(-0.5)) & (u < camera.width - f32(0.5)) & (point[2] > f32(_NEAREST_M))
    inside &= (v > f32(-0.5)) & (v < camera.height - f32(0.5))
    return (i32(v + f32(0.5)), i32(u + f32(0.5))) if inside else (i32(-1), i32(-1))


@inlined
def _is_open(
    grid: Columns, x: float, y: float, depth: Floats2, camera: Pinhole, camera_from_grid: Rigid
) -> bool:
    """Whether the lowest ray with a reading passes. Floors give none at a grazing angle."""
    for probe in range(_PROBES):
        point = move(camera_from_grid, (x, y, grid.lowest_m + f32(probe) * f32(_PROBE_STEP_M)))
        v, u = _pixel(camera, point)
        if v < 0 or point[2] > grid.range_m:
            return False
        if depth[v, u] > f32(0):
            return bool(depth[v, u] > point[2])
    return False


@inlined
def _note_floor(
    grid: Columns, row: int, column: int, image: Image, camera: Pinhole, camera_from_grid: Rigid
) -> None:
    side_m = grid.resolution_m
    x, y = (f32(column) + f32(0.5)) * side_m, (f32(row) + f32(0.5)) * side_m
    if not grid.seen[row, column]:
        grid.seen[row, column] = _is_open(grid, x, y, image.depth, camera, camera_from_grid)
    point = move(camera_from_grid, (x, y, f32(0)))
    v, u = _pixel(camera, point)
    if v >= 0 and point[2] <= grid.range_m:
        if image.kinds[v, u] == DROP:
            grid.drops[row, column] = 1
        elif image.kinds[v, u] == GROUND and abs(image.depth[v, u] - point[2]) < f32(_SAME_SPOT_M):
            grid.drops[row, column] = 0


@inlined
def _forget_gone(
    grid: Columns, row: int, column: int, image: Image, camera: Pinhole, camera_from_grid: Rigid
) -> None:
    """From the floor up. The top of a wardrobe that was moved may never be in view again."""
    side_m, fine, marks = grid.resolution_m, f32(1 / 256), grid.marks[row, column]
    is_unsupported = False
    for layer in range(LAYERS):
        if not marks[layer, RANGE]:
            is_unsupported = False
            continue
        x = (f32(column) + fine * f32(marks[layer, X])) * side_m
        y = (f32(row) + fine * f32(marks[layer, Y])) * side_m
        z = (f32(layer) + fine * f32(marks[layer, Z])) * grid.layer_m
        point = move(camera_from_grid, (x, y, grid.lowest_m + z))
        (v, u), z = _pixel(camera, point), point[2]
        if v >= 0 and image.depth[v, u] > f32(0):
            seen_from_m = f32(marks[layer, RANGE]) * f32(_RANGE_STEP_M)
            is_near = z <= max(f32(_CLEARS_ANYTHING_M), seen_from_m + f32(_CLEARS_FROM_FARTHER_M))
            is_unsupported = is_near and image.nearby[v, u] > z + f32(0.04) + f32(0.008) * z * z
        if is_unsupported:
            marks[layer, RANGE] = 0
            grid.marked[row, column] &= ~(1 << layer)


@kernel
def clear(
    grid: Columns, window: Window, image: Image, camera: Pinhole, camera_from_grid: Rigid
) -> None:
    """Note where the floor is open or missing, and forget points that are gone."""
    for row in range(window.first_row, window.end_row):
        for column in range(window.first_column, window.end_column):
            _note_floor(grid, row, column, image, camera, camera_from_grid)
            if grid.marked[row, column]:
                _forget_gone(grid, row, column, image, camera, camera_from_grid)


@inlined
def _put(grid: Columns, point: Vector, range_m: float) -> None:
    """Into its layer, unless a point that was seen from nearer is there."""
    rows, columns = grid.seen.shape
    x, y = point[0] / grid.resolution_m, point[1] / grid.resolution_m
    z = (point[2] - grid.lowest_m) / grid.layer_m
    if f32(0) <= x < f32(columns) and f32(0) <= y < f32(rows) and f32(0) <= z < f32(LAYERS):
        row, column, layer = i32(y), i32(x), i32(z)
        steps = min(i32(range_m / f32(_RANGE_STEP_M)) + 1, 255)
        if not 0 < grid.marks[row, column, layer, RANGE] < steps:
            grid.marks[row, column, layer, X] = i32((x - f32(column)) * f32(256))
            grid.marks[row, column, layer, Y] = i32((y - f32(row)) * f32(256))
            grid.marks[row, column, layer, Z] = i32((z - f32(layer)) * f32(256))
            grid.marks[row, column, layer, RANGE] = steps
            grid.marked[row, column] |= 1 << layer


@kernel
def mark(grid: Columns, image: Image, camera: Pinhole, grid_from_camera: Rigid) -> None:
    """Note each reading above the floor. On a table's top the image's rows lie far apart, so
    the gaps between them are filled.
    """
    depth = image.depth
    for u in range(depth.shape[1]):
        above, above_counts = (f32(0), f32(0), f32(0)), False
        for v in range(depth.shape[0]):
            range_m = depth[v, u]
            point = move(grid_from_camera, back_project(camera, f32(u), f32(v), range_m))
            counts = image.kinds[v, u] == ABOVE and range_m <= grid.range_m
            if counts:
                _put(grid, point, range_m)
                gap = minus(above, point)
                gap_m = math.sqrt(dot(gap, gap))
                if above_counts and gap_m < f32(_WIDEST_GAP_M) and abs(gap[2]) < f32(_FLAT_M):
                    pieces = i32(f32(1.5) * gap_m / grid.resolution_m) + 1
                    for piece in range(1, pieces):
                        _put(grid, plus(point, scaled(gap, f32(piece) / f32(pieces))), range_m)
            above, above_counts = point, counts
