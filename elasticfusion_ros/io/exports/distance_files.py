"""The distance field as NumPy's arrays, and its free and occupied space as an OctoMap."""

from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.distances import DistanceGrid
from elasticfusion_ros.errors import InputError

_LEVELS = 16  # of OctoMap's tree, whose centre is the origin
_FREE, _OCCUPIED, _DIVIDED = 1, 2, 3  # the two bits of a child; 0 is unknown
_ALL_CHILDREN = 0x5555  # times those bits


def write_esdf(file: BinaryIO, grid: DistanceGrid) -> None:
    """For `numpy.load`."""
    np.savez_compressed(
        file, distances_m=grid.distances_m, voxel_m=grid.voxel_m, origin_m=grid.origin_m
    )


def write_bt(file: BinaryIO, grid: DistanceGrid) -> None:
    """OctoMap's binary tree: two bytes for each inner node, depth first. Equal leaves merge."""
    is_known = np.isfinite(grid.distances_m)
    x, y, z = _path_codes(grid)
    order = np.argsort(codes := (x[:, None, None] | y[:, None] | z)[is_known])
    codes = codes[order]
    kinds = np.where(grid.distances_m[is_known] > 0, _FREE, _OCCUPIED)[order]
    nodes = 1
    starts: list[NDArray[np.int64]] = []
    words: list[NDArray[np.int64]] = []
    for level in range(1, _LEVELS + 1):
        firsts = np.flatnonzero(np.diff(codes >> 3, prepend=-1))
        children = np.add.reduceat(kinds << 2 * (codes & 7), firsts)
        counts, codes = np.diff(firsts, append=len(codes)), codes[firsts] >> 3
        kinds = np.full(len(codes), _DIVIDED)
        for kind in (_FREE, _OCCUPIED):
            kinds[children == kind * _ALL_CHILDREN] = kind
        is_inner = kinds == _DIVIDED
        nodes += counts[is_inner].sum()
        starts.insert(0, codes[is_inner] << 3 * level)
        words.insert(0, children[is_inner])
    depth_first = np.argsort(np.concatenate(starts), kind="stable")  # parents stand first
    header = f"# Octomap OcTree binary file\nid OcTree\nsize {nodes}\nres {grid.voxel_m}\ndata\n"
    file.write(header.encode() + np.concatenate(words)[depth_first].astype("<u2").tobytes())


def _path_codes(grid: DistanceGrid) -> list[NDArray[np.int64]]:
    """For each axis and index, its bits in the path from the root: three a level, x lowest."""
    first = np.rint(grid.origin_m / grid.voxel_m).astype(np.int64) + 2 ** (_LEVELS - 1)
    if first.min() < 0 or (first + grid.distances_m.shape).max() > 2**_LEVELS:
        raise InputError(
            f"An OctoMap of these voxels ends {2 ** (_LEVELS - 1) * grid.voxel_m:g} m from the "
            "origin, and the map goes farther: crop it, or make the voxels larger."
        )
    levels = np.arange(_LEVELS)
    return [
        ((first[axis] + np.arange(size)[:, None] >> levels & 1) << 3 * levels + axis).sum(axis=1)
        for axis, size in enumerate(grid.distances_m.shape)
    ]
