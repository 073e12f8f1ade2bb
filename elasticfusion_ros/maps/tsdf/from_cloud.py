"""A volume made of oriented discs, so that a map of points can have a mesh too."""

import itertools
import logging
import math

import numpy as np

from elasticfusion_ros.config import VolumeConfig
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.arrays import Bytes2, Floats1, Floats2
from elasticfusion_ros.core.compute.borrowing import borrowing
from elasticfusion_ros.core.compute.kernels import f32, inlined, kernel
from elasticfusion_ros.core.geometry.projection import Vector, dot, minus
from elasticfusion_ros.maps.tsdf.blocks import (
    SIDE,
    VOID,
    WEIGHT_STEPS,
    Grid,
    index_of,
    key_of,
    slot_at,
)
from elasticfusion_ros.maps.tsdf.budget import budget_bytes
from elasticfusion_ros.maps.tsdf.integration import blend_into
from elasticfusion_ros.maps.tsdf.volume import Volume

_log = logging.getLogger(__name__)
MIN_WEIGHT = 0.02
_THICKNESS = 2.5  # voxels on either side of a disc
_NARROWEST, _WIDEST = 2.0, 4.0  # a disc's reach in voxels; the widest is half a block
_MAX_WEIGHT = 250 * WEIGHT_STEPS
_DISCS_AT_ONCE = 1 << 16


def volume_of_cloud(cloud: Cloud, config: VolumeConfig) -> Volume:
    """Each voxel holds the weighted mean of its distances from the discs near it."""
    voxel_m, budget, anywhere = _voxel_m(cloud, config.voxel_m), budget_bytes(config), np.eye(4)
    anywhere[:3, 3] = cloud.positions[:1].sum(axis=0)
    volume = Volume.around(voxel_m, anywhere, 0.0)
    whole = True
    for start in range(0, len(cloud), _DISCS_AT_ONCE):
        part = slice(start, start + _DISCS_AT_ONCE)
        centres = ((cloud.positions[part] - volume.map_from_volume[:3, 3]) / voxel_m).astype(
            np.float32
        )
        reaches = np.clip(cloud.radii[part] / np.float32(voxel_m), _NARROWEST, _WIDEST)
        boxes = np.maximum(reaches, _THICKNESS)[:, None]
        corners = (centres + boxes * signs for signs in itertools.product((-1, 1), repeat=3))
        keys = np.unique([key_of(*(corner // SIDE).astype(np.int64).T) for corner in corners])
        absent = np.setdiff1d(keys, volume.keys, assume_unique=True)
        whole &= volume.allocate(absent, budget - volume.nbytes)
        normals, confidences = cloud.normals[part].copy(), cloud.confidences[part].copy()
        _add_discs(volume.grid, centres, normals, reaches, cloud.colours[part].copy(), confidences)
    if not whole:
        _log.warning(
            "The mesh shows only a part of the map. With voxels of %g m it has filled its %.0f MB "
            "of memory: raise volume.voxel_m or volume.memory_mb.",
            voxel_m,
            volume.nbytes / 1e6,
        )
    return volume


def _voxel_m(cloud: Cloud, wanted_m: float) -> float:
    """Discs that are far wider than their reach would give a crumb each, and take minutes to."""
    radius_m = float(np.median(cloud.radii)) if len(cloud) else 0.0
    if radius_m <= 2 * _WIDEST * wanted_m:
        return wanted_m
    _log.info("The map's points are too far apart for finer voxels than %.2g m.", radius_m / 2)
    return radius_m / 2


@borrowing
def _row(table: np.ndarray, row: int) -> Vector:
    return f32(table[row, 0]), f32(table[row, 1]), f32(table[row, 2])


@inlined
def _within(centre: float, reach: float) -> range:
    return range(math.ceil(centre - reach), math.floor(centre + reach) + 1)


@kernel
def _add_discs(
    grid: Grid,
    centres: Floats2,
    normals: Floats2,
    reaches: Floats1,
    colours: Bytes2,
    confidences: Floats1,
) -> None:
    for disc in range(len(centres)):
        centre, normal, rgb = _row(centres, disc), _row(normals, disc), _row(colours, disc)
        reach, box = reaches[disc], max(reaches[disc], f32(_THICKNESS))
        # Small discs were measured from near by, so they weigh more.
        peak = f32(WEIGHT_STEPS) * min(confidences[disc], f32(10)) / (reach * reach)
        for z in _within(centre[2], box):
            for y in _within(centre[1], box):
                for x in _within(centre[0], box):
                    offset = minus((f32(x), f32(y), f32(z)), centre)
                    distance = dot(offset, normal)
                    closeness = f32(1) - (dot(offset, offset) - distance * distance) / (
                        reach * reach
                    )
                    if closeness <= f32(0) or abs(distance) > f32(_THICKNESS):
                        continue
                    slot, weight = (
                        slot_at(grid, x, y, z),
                        f32(math.ceil(peak * closeness * closeness)),
                    )
                    if slot != VOID:
                        block, index = grid.blocks[slot], index_of(x, y, z)
                        blend_into(block, index, distance, weight, f32(_MAX_WEIGHT), rgb, True)
