"""The kernels that give each voxel its exact distance to the nearest point of surface.

A block is measured on its own, so there is no wave to spread or to take back, and a block that no
one reads is never measured. Few points can be the nearest to any voxel of a block: those that are
not beaten, all over the block, by the one nearest to its centre.
"""

import math

import numpy as np

from elasticfusion_ros.core.compute.arrays import Bytes2, Bytes3, Floats1, Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel, u32
from elasticfusion_ros.core.geometry.projection import Vector, dot
from elasticfusion_ros.layers.distances.voxels import (
    FREE,
    NO_DISTANCE,
    OCCUPIED,
    SIDE,
    STEPS,
    UNKNOWN,
    VOXELS,
    Blocks,
    Directory,
    find,
    row_at,
)

_HALF = (SIDE - 1) / 2  # from a block's centre to its outermost voxels, along an axis
_RADIUS = _HALF * math.sqrt(3)
_JUST_INSIDE, _DEEPEST = -0.02, 3
_BATCH = 4 * VOXELS  # of points


@kernel
def note_changes(directory: Directory, blocks: Blocks, rows: Ints1, limit: float) -> None:
    """List these blocks' points again, and outdate the blocks whose distances reach them."""
    states, marks, points, bounds = blocks.states, blocks.marks, blocks.points, blocks.bounds
    farthest, reach = blocks.farthest, int(limit) // SIDE + 1
    for row in rows:
        count = 0
        bounds[row, :, 0], bounds[row, :, 1] = 255, 0
        for index in range(VOXELS):
            if states[row, index] >= OCCUPIED:
                for axis in range(3):
                    points[row, axis, count] = place = marks[row, index, axis]
                    bounds[row, axis, 0] = min(bounds[row, axis, 0], place)
                    bounds[row, axis, 1] = max(bounds[row, axis, 1], place)
                count += 1
        blocks.counts[row], blocks.is_changed[row] = count, False
        x, y, z = blocks.cells[row]
        for i in range(max(x - reach, 0), min(x + reach + 1, directory.shape[0])):
            for j in range(max(y - reach, 0), min(y + reach + 1, directory.shape[1])):
                for k in range(max(z - reach, 0), min(z + reach + 1, directory.shape[2])):
                    other = directory[u32(i), u32(j), u32(k)]
                    if other >= 0:
                        gap = _gap(i - x), _gap(j - y), _gap(k - z)
                        if dot(gap, gap) <= farthest[u32(other)] * farthest[u32(other)]:
                            farthest[u32(other)] = 0


@inlined
def _gap(cells: int) -> float:
    return f32(max(abs(cells) - 1, 0) * SIDE)


@inlined
def _corner(cells: int) -> float:
    """Where a byte of 0 lies in a block so many cells away, from this block's centre."""
    return f32(cells * SIDE) + f32(0.5 / STEPS - SIDE / 2)


@inlined
def _point(points: Bytes3, row: int, index: int, corner: Vector) -> Vector:
    step = f32(1 / STEPS)
    x, y, z = f32(points[row, 0, index]), f32(points[row, 1, index]), f32(points[row, 2, index])
    return corner[0] + x * step, corner[1] + y * step, corner[2] + z * step


@inlined
def _contest(low: float, high: float, best: float) -> float:
    """One axis's share of the least |p - v|² - |best - v|² + |best|², for p in a span.

    v is any voxel of the block. Unless the sum is below |best|², no such p is nearest to one.
    """
    half = f32(_HALF)
    above, below = min(max(half, low), high), min(max(-half, low), high)
    return min(
        above * above - f32(2) * half * (above - best),
        below * below + f32(2) * half * (below - best),
    )


@kernel
def measure(directory: Directory, blocks: Blocks, rows: Ints1, limit: float) -> None:
    """Give these blocks their distances, up to the `limit`."""
    counts, points, bounds = blocks.counts, blocks.points, blocks.bounds
    index = np.arange(VOXELS)
    centres = np.stack((index >> 6, index >> 3 & 7, index & 7)).astype(np.float32) - f32(_HALF)
    rings = int(limit + _RADIUS) // SIDE + 2
    sources = np.empty((2 * rings + 1) ** 3, np.int32)
    rivals, scores = np.empty((_BATCH + VOXELS + 4, 3), np.float32), np.empty(VOXELS, np.float32)
    for row in rows:
        found, best = 0, (f32(0), f32(0), f32(0))
        if (blocks.states[row] == FREE).any():
            found, best = _search(directory, blocks, row, limit, rings, sources)
        # Squared distances, less that of the voxel from the centre, are linear in the voxel.
        lowest, to_beat, waiting = blocks.distances[row], dot(best, best) + f32(0.01), 0
        lowest[:] = limit * limit
        for source in sources[:found]:
            corner = _corner_of(blocks, source, row)
            low, high = _point(bounds, source, 0, corner), _point(bounds, source, 1, corner)
            score = _contest(low[0], high[0], best[0]) + _contest(low[1], high[1], best[1])
            if score + _contest(low[2], high[2], best[2]) > to_beat:
                continue
            for i in range(u32(counts[source])):
                x, y, z = _point(points, source, i, corner)
                apart = abs(x - best[0]) + abs(y - best[1]) + abs(z - best[2])
                scores[i] = x * x + y * y + z * z - f32(2 * _HALF) * apart
            for i in range(u32(counts[source])):
                if scores[i] <= to_beat:
                    at = u32(waiting)
                    rivals[at, 0], rivals[at, 1], rivals[at, 2] = _point(points, source, i, corner)
                    waiting += 1
            if waiting >= _BATCH:
                _lower(lowest, centres, rivals, waiting)
                waiting = 0
        _lower(lowest, centres, rivals, waiting)
        for i in range(VOXELS):
            centre = centres[0, i], centres[1, i], centres[2, i]
            lowest[i] = min(math.sqrt(max(lowest[i] + dot(centre, centre), f32(1e-4))), limit)
        _sign(directory, blocks.states, blocks.cells[row], row, lowest)
        blocks.farthest[row] = max(lowest.max(), f32(1))


@inlined
def _sign(directory: Directory, states: Bytes2, cell: Ints1, row: int, values: Floats1) -> None:
    """Only free voxels keep their distances."""
    for index in range(VOXELS):
        if states[row, index] == UNKNOWN:
            values[index] = NO_DISTANCE
        elif states[row, index] != FREE:
            x, y, z = SIDE * cell[0], SIDE * cell[1], SIDE * cell[2]
            at = x + (index >> 6), y + (index >> 3 & 7), z + (index & 7)
            values[index] = _inside(directory, states, *at)


@inlined
def _inside(directory: Directory, states: Bytes2, x: int, y: int, z: int) -> float:
    """An occupied voxel's value falls with its steps from free space, which shows the way out.

    Only by half of them: it is noise that makes a surface thick, and the true one is midway.
    """
    for steps in range(1, _DEEPEST + 1):
        for side in range(6):
            step, axis = steps if side & 1 else -steps, side >> 1
            at = x + step * (axis == 2), y + step * (axis == 1), z + step * (axis == 0)
            row, index = find(directory, *at)
            if row >= 0 and states[row, index] == FREE:
                return f32(_JUST_INSIDE) - f32(0.5) * f32(steps - 1)
    return f32(_JUST_INSIDE)


@inlined
def _corner_of(blocks: Blocks, source: int, row: int) -> Vector:
    cells = blocks.cells
    x, y = _corner(cells[source, 0] - cells[row, 0]), _corner(cells[source, 1] - cells[row, 1])
    return x, y, _corner(cells[source, 2] - cells[row, 2])


@inlined
def _search(
    directory: Directory,
    blocks: Blocks,
    row: int,
    limit: float,
    rings: int,
    sources: Ints1,
) -> tuple[int, Vector]:
    """List the blocks whose points may matter, ring by ring, and find the centre's nearest."""
    counts, points, bounds = blocks.counts, blocks.points, blocks.bounds
    x, y, z = blocks.cells[row]
    found, least, best = 0, f32(1e12), (f32(0), f32(0), f32(0))
    for ring in range(rings + 1):
        reach = min(math.sqrt(least) + f32(_RADIUS), limit) + f32(_RADIUS)
        if (f32(ring) - f32(0.5)) * f32(SIDE) > reach:
            break
        for i in range(-ring, ring + 1):
            for j in range(-ring, ring + 1):
                is_rim = max(abs(i), abs(j)) == ring
                for k in range(-ring, ring + 1, 1 if is_rim else 2 * ring):
                    source = row_at(directory, x + i, y + j, z + k)
                    if source < 0 or not counts[source]:
                        continue
                    corner = _corner(i), _corner(j), _corner(k)
                    low, high = _point(bounds, source, 0, corner), _point(bounds, source, 1, corner)
                    zero = f32(0)
                    gap = (
                        max(low[0], -high[0], zero),
                        max(low[1], -high[1], zero),
                        max(low[2], -high[2], zero),
                    )
                    if dot(gap, gap) > reach * reach:
                        continue
                    sources[found], found = source, found + 1
                    if dot(gap, gap) >= least:
                        continue
                    for index in range(u32(counts[source])):
                        point = _point(points, source, index, corner)
                        if dot(point, point) < least:
                            least, best = dot(point, point), point
    return found, best


@inlined
def _lower(lowest: Floats1, centres: Floats2, rivals: Floats2, count: int) -> None:
    """Four points at a time, which spares three quarters of the loads and stores."""
    for first in range(0, count, 4):
        a, b = _plane(rivals, first), _plane(rivals, min(first + 1, count - 1))
        c, d = _plane(rivals, min(first + 2, count - 1)), _plane(rivals, min(first + 3, count - 1))
        for i in range(VOXELS):
            v = centres[0, i], centres[1, i], centres[2, i]
            one = min(a[1] + dot(a[0], v), b[1] + dot(b[0], v))
            lowest[i] = min(lowest[i], one, min(c[1] + dot(c[0], v), d[1] + dot(d[0], v)))


@inlined
def _plane(rivals: Floats2, index: int) -> tuple[Vector, float]:
    x, y, z = rivals[index, 0], rivals[index, 1], rivals[index, 2]
    return (f32(-2) * x, f32(-2) * y, f32(-2) * z), x * x + y * y + z * z
