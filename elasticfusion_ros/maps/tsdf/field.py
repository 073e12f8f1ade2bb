"""The combined volume: the weighted mean of several (Kähler et al., equation 8)."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.arrays import Doubles2, Floats2, Ints1
from elasticfusion_ros.core.compute.kernels import f32, kernel
from elasticfusion_ros.maps.tsdf.blocks import VOID, Grid, floored, sample, slot_at
from elasticfusion_ros.maps.tsdf.volume import Volume

WEIGHT, DISTANCE, PAINT, RED, GREEN, BLUE, SUMS = range(7)  # columns of weighted sums
NEAR_SURFACE = 2.8  # voxels
_POINTS_AT_ONCE = 40_000


def add_samples(
    volume: Volume, voxels_from_points: Doubles2, points: Floats2, sums: Floats2
) -> None:
    """Add what one volume knows at each point. Points that follow each other should lie near."""
    for start in range(0, len(points), _POINTS_AT_ONCE):
        rows = slice(start, start + _POINTS_AT_ONCE)
        in_voxels, slots = np.empty_like(points[rows]), np.empty(len(points[rows]), np.int32)
        _locate(volume.grid, voxels_from_points, points[rows], in_voxels, slots)
        if len(held := slots[np.diff(slots, prepend=VOID) != 0]):
            _add_samples(volume.grid_around(held), in_voxels, slots, sums[rows])


@kernel
def _locate(
    grid: Grid, voxels_from_points: Doubles2, points: Floats2, in_voxels: Floats2, slots: Ints1
) -> None:
    t = voxels_from_points
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        for axis in range(3):
            in_voxels[i, axis] = t[axis, 0] * x + t[axis, 1] * y + t[axis, 2] * z + t[axis, 3]
        slots[i] = slot_at(grid, *floored((in_voxels[i, 0], in_voxels[i, 1], in_voxels[i, 2])))


@kernel
def _add_samples(grid: Grid, in_voxels: Floats2, slots: Ints1, sums: Floats2) -> None:
    for i in range(len(slots)):
        if slots[i] == VOID:
            continue
        point = in_voxels[i, 0], in_voxels[i, 1], in_voxels[i, 2]
        found = sample(grid, point)
        if found.coverage > f32(0.99):
            paint = found.weight * found.painted
            sums[i, WEIGHT] += found.weight
            sums[i, DISTANCE] += found.weight * found.distance
            sums[i, PAINT] += paint
            sums[i, RED] += paint * found.red
            sums[i, GREEN] += paint * found.green
            sums[i, BLUE] += paint * found.blue


def on_combined_surface(cloud: Cloud, others: Iterable[Volume]) -> Cloud:
    """One volume's points, moved along their normals to where it and the others agree."""
    sums, voxel_m = np.zeros((len(cloud), SUMS), np.float32), 0.0
    for other in others:
        add_samples(other, other.voxels_from_map, cloud.positions, sums)
        voxel_m = other.voxel_m
    rows = np.flatnonzero(np.abs(sums[:, DISTANCE]) < NEAR_SURFACE * sums[:, WEIGHT])
    sums, own = sums[rows], cloud.confidences[rows, None]
    positions, colours = cloud.positions.copy(), cloud.colours.copy()
    positions[rows] -= (
        cloud.normals[rows] * voxel_m * sums[:, [DISTANCE]] / (own + sums[:, [WEIGHT]])
    )
    colours[rows] = np.rint((own * colours[rows] + sums[:, RED:]) / (own + sums[:, [PAINT]]))
    return replace(cloud, positions=positions, colours=colours)
