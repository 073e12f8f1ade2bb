"""The combined volume: the weighted mean of several (Kähler et al., equation 8)."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.arrays import Doubles2, Floats2
from elasticfusion_ros.core.compute.kernels import f32, kernel
from elasticfusion_ros.maps.tsdf.blocks import VOID, Grid, floored, sample, slot_at
from elasticfusion_ros.maps.tsdf.volume import Volume

WEIGHT, DISTANCE, PAINT, RED, GREEN, BLUE, SUMS = range(7)  # columns of weighted sums
NEAR_SURFACE = 2.8  # voxels


@kernel
def add_samples(grid: Grid, voxels_from_points: Doubles2, points: Floats2, sums: Floats2) -> None:
    """Add what one volume knows at each point."""
    t = voxels_from_points
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        point = (
            f32(t[0, 0] * x + t[0, 1] * y + t[0, 2] * z + t[0, 3]),
            f32(t[1, 0] * x + t[1, 1] * y + t[1, 2] * z + t[1, 3]),
            f32(t[2, 0] * x + t[2, 1] * y + t[2, 2] * z + t[2, 3]),
        )
        if slot_at(grid, *floored(point)) == VOID:
            continue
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
        add_samples(other.opened().grid, other.voxels_from_map, cloud.positions, sums)
        voxel_m = other.voxel_m
    rows = np.flatnonzero(np.abs(sums[:, DISTANCE]) < NEAR_SURFACE * sums[:, WEIGHT])
    sums, own = sums[rows], cloud.confidences[rows, None]
    positions, colours = cloud.positions.copy(), cloud.colours.copy()
    positions[rows] -= (
        cloud.normals[rows] * voxel_m * sums[:, [DISTANCE]] / (own + sums[:, [WEIGHT]])
    )
    colours[rows] = np.rint((own * colours[rows] + sums[:, RED:]) / (own + sums[:, [PAINT]]))
    return replace(cloud, positions=positions, colours=colours)
