"""Kernels that take a depth image to vertices and normals. A depth of 0 means none."""

import numpy as np

from elasticfusion_ros.core.compute.arrays import Counts2, Floats1, Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import f32, i32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import (
    Pinhole,
    back_project,
    surface_thickness_m,
    unit,
)

STEEPEST_SLOPE = 10.0  # depth per sideways distance, 84 degrees: anything steeper is an edge
FILTER_REACH = 3
_RUN_PX = 64  # of a row, which is skipped if it has no hole
_BLOCK_DEPTH_RATIO = 1.06  # farthest to nearest reading in a block that holds one surface


_Block = tuple[float, float, float, float]  # its readings' sum and count, the lowest, the highest


@inlined
def _with_reading(block: _Block, reading: int, least: float, most: float) -> _Block:
    z = f32(reading)
    valid = (z >= least) & (z <= most)
    total, count = block[0] + (z if valid else f32(0)), block[1] + (f32(1) if valid else f32(0))
    return total, count, min(block[2], z if valid else most), max(block[3], z if valid else f32(0))


@inlined
def _mean_m(block: _Block, factor: int, metres_per_unit: float) -> float:
    total, count, lowest, highest = block
    whole = (f32(2) * count >= f32(factor * factor)) & (highest < f32(_BLOCK_DEPTH_RATIO) * lowest)
    return (metres_per_unit if whole else f32(0)) * total / max(count, f32(1))


@kernel
def shrink_depth(
    raw: Counts2, metres_per_unit: float, near_m: float, far_m: float, factor: int, out: Floats2
) -> None:
    """The mean of each block, in metres; none for a block with an edge or mostly holes."""
    width = out.shape[1]
    blocks, readings = np.empty((4, width), np.float32), np.empty(width, np.uint16)
    total, count, lowest, highest = blocks[0], blocks[1], blocks[2], blocks[3]
    least = max(near_m / metres_per_unit, f32(1))
    most = min(far_m / metres_per_unit, f32(65534))  # 65535 means no reading
    empty = f32(0), f32(0), most, f32(0)
    for v in range(out.shape[0]):
        means = out[v]
        if factor == 2:  # the usual one: a constant stride vectorises in a single pass
            upper, lower = raw[2 * v], raw[2 * v + 1]
            for u in range(width):
                west, east = np.uint64(2 * u), np.uint64(2 * u + 1)
                block = _with_reading(empty, upper[west], least, most)
                block = _with_reading(block, upper[east], least, most)
                block = _with_reading(block, lower[west], least, most)
                block = _with_reading(block, lower[east], least, most)
                means[u] = _mean_m(block, factor, metres_per_unit)
            continue
        for u in range(width):
            total[u], count[u], lowest[u], highest[u] = empty
        for step in range(factor * factor):
            row = raw[v * factor + step // factor, step % factor :]
            for u in range(width):
                readings[u] = row[np.uint64(u * factor)]
            for u in range(width):
                block = total[u], count[u], lowest[u], highest[u]
                block = _with_reading(block, readings[u], least, most)
                total[u], count[u], lowest[u], highest[u] = block
        for u in range(width):
            means[u] = _mean_m((total[u], count[u], lowest[u], highest[u]), factor, metres_per_unit)


@inlined
def _between(before: float, after: float) -> tuple[float, float]:
    """The depth of a plane midway between two readings, and 1; zeros across an edge or a hole."""
    agree = max(before, after) < f32(_BLOCK_DEPTH_RATIO) * min(before, after)
    depth = f32(2) * before * after / max(before + after, f32(1e-6))
    return (depth, f32(1)) if agree else (f32(0), f32(0))


@kernel
def fill_pinholes(depth: Floats2) -> None:
    """Give a pixel with no reading the depth of the surface on opposite sides of it.

    Depth that was registered to colour is riddled with such holes, and each would cost the normals
    of its neighbours too. The border stays as it is.
    """
    height, width = depth.shape
    before = np.empty((2, width), np.float32)  # two rows as they were
    for v in range(height - 1):
        level, filled = before[v % 2], depth[v]
        for u in range(width):
            level[u] = filled[u]
        for first in range(0, width - 2 if v else 0, _RUN_PX):
            start = max(min(first, width - 2 - _RUN_PX), 0)
            rows = before[1 - v % 2, start:], level[start:], depth[v + 1, start:], filled[start:]
            _fill_run(*rows, min(_RUN_PX, width - 2))


@inlined
def _fill_run(above: Floats1, level: Floats1, below: Floats1, filled: Floats1, count: int) -> None:
    holes = i32(0)
    for west in range(count):
        holes = i32(holes + (level[west + 1] <= f32(0)))
    for west in range(count if holes else 0):
        u, east = west + 1, west + 2
        a, b = _between(level[west], level[east]), _between(above[u], below[u])
        c, d = _between(above[west], below[east]), _between(above[east], below[west])
        mean = (a[0] + b[0] + c[0] + d[0]) / max(a[1] + b[1] + c[1] + d[1], f32(1))
        filled[u] = level[u] if level[u] > f32(0) else mean


@inlined
def _pair_weight(camera: Pinhole, z: float, before: float, after: float) -> float:
    """Tukey's weight for two opposite neighbours.

    They count together or not at all, so that an edge or a hole does not tilt the plane beside it.
    """
    gap = max(abs(before - z), abs(after - z)) / (f32(2) * surface_thickness_m(camera, z))
    closeness = max(f32(1) - gap * gap, f32(0))
    return closeness * closeness


@kernel
def smooth_along(depth: Floats1, camera: Pinhole, stride: int, out: Floats1) -> None:
    """One pass of a separable bilateral filter over a flattened image."""
    margin = min(FILTER_REACH * stride, len(depth))
    for i in range(margin):
        out[i], out[len(depth) - 1 - i] = depth[i], depth[len(depth) - 1 - i]
    centre, result = depth[margin:], out[margin:]
    before1, before2, before3 = depth[margin - stride :], depth[margin - 2 * stride :], depth
    after1, after2 = depth[margin + stride :], depth[margin + 2 * stride :]
    after3 = depth[margin + 3 * stride :]
    for i in range(len(depth) - 2 * margin):
        z = centre[i]
        # A Gaussian of sigma 2 pixels.
        w1 = f32(0.88) * _pair_weight(camera, z, before1[i], after1[i])
        w2 = f32(0.61) * _pair_weight(camera, z, before2[i], after2[i])
        w3 = f32(0.32) * _pair_weight(camera, z, before3[i], after3[i])
        total = z + w1 * (before1[i] + after1[i]) + w2 * (before2[i] + after2[i])
        result[i] = (total + w3 * (before3[i] + after3[i])) / (f32(1) + f32(2) * (w1 + w2 + w3))


@kernel
def surface_from_depth(
    depth: Floats2, smooth: Floats2, camera: Pinhole, vertices: Floats3, normals: Floats3
) -> None:
    """Vertices from the depth and normals from its filtered copy, by central differences.

    A pixel with no normal, at an edge or beside a hole, gets zeros. So does the border.
    """
    height, width = depth.shape
    for plane in (vertices, normals):
        for axis in range(3):
            for u in range(width):
                plane[axis, 0, u] = plane[axis, height - 1, u] = f32(0)
            for v in range(height):
                plane[axis, v, 0] = plane[axis, v, width - 1] = f32(0)
    for v in range(1, depth.shape[0] - 1):
        row, above, level, below = depth[v], smooth[v - 1], smooth[v], smooth[v + 1]
        x, y, z = vertices[0, v], vertices[1, v], vertices[2, v]
        nx, ny, nz = normals[0, v], normals[1, v], normals[2, v]
        for before in range(depth.shape[1] - 2):
            u = before + 1
            west, east, north, south = level[before], level[before + 2], above[u], below[u]
            dz_du, dz_dv = f32(0.5) * (east - west), f32(0.5) * (south - north)
            column, line = f32(i32(u)), f32(v)
            along_z = level[u] + (column - camera.cx) * dz_du + (line - camera.cy) * dz_dv
            normal = unit((camera.fx * dz_du, camera.fy * dz_dv, -along_z))
            step = max(
                max(abs(east - level[u]), abs(west - level[u])),
                max(abs(south - level[u]), abs(north - level[u])),
            )
            valid = f32(1) if step * camera.fx < f32(STEEPEST_SLOPE) * row[u] else f32(0)
            valid = valid if min(min(west, east), min(north, south)) > f32(0) else f32(0)
            x[u], y[u], z[u] = back_project(camera, column, line, valid * row[u])
            nx[u], ny[u], nz[u] = valid * normal[0], valid * normal[1], valid * normal[2]


def smoothed(depth_m: Floats2, camera: Pinhole) -> Floats2:
    """A filter that preserves edges, along the rows and then along the columns."""
    across, smooth = np.empty_like(depth_m), np.empty_like(depth_m)
    smooth_along(depth_m.ravel(), camera, 1, across.ravel())
    # At the sides, that pass took the far end of the next row for a neighbour.
    for side in (np.s_[:, :FILTER_REACH], np.s_[:, -FILTER_REACH:]):
        across[side] = depth_m[side]
    smooth_along(across.ravel(), camera, depth_m.shape[1], smooth.ravel())
    return smooth
