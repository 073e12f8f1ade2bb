"""Marching cubes over the combined volume (Kähler et al., equation 8), a tile at a time.

Tiles share their faces, where both compute the same distances and so the same vertices.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import map_coordinates
from skimage.measure import marching_cubes

from elasticfusion_ros.core.compute.arrays import Floats2, Ints1
from elasticfusion_ros.core.geometry.transforms import Transform, transform_points
from elasticfusion_ros.core.mesh import Mesh
from elasticfusion_ros.core.progress import logged
from elasticfusion_ros.maps.tsdf.blocks import (
    GREY,
    SIDE,
    coordinates_of,
    key_of,
)
from elasticfusion_ros.maps.tsdf.field import (
    DISTANCE,
    NEAR_SURFACE,
    PAINT,
    SUMS,
    WEIGHT,
    add_samples,
)
from elasticfusion_ros.maps.tsdf.volume import Volume

_TILE = 32  # cells along a side
_POINTS = _TILE + 1
_SAMPLES = np.indices((_POINTS,) * 3, np.float32).reshape(3, -1).T.copy()
_OFF_CORNER = 2e-3  # so that each vertex lies within one edge


def mesh_of_volumes(volumes: Sequence[Volume], min_weight: float) -> Mesh:
    """The surface of their weighted mean, sampled on the voxels of the first."""
    pieces = [
        piece
        for corner, sums in _combined_tiles(volumes)
        if (piece := _triangulate(corner, sums, min_weight))
    ]
    if not pieces:
        return Mesh(
            np.zeros((0, 3), np.float32), np.zeros((0, 3), np.uint8), np.zeros((0, 3), np.int32)
        )
    return _welded(pieces, volumes[0].map_from_voxels)


def _combined_tiles(volumes: Sequence[Volume]) -> Iterator[tuple[Ints1, Floats2]]:
    """Each tile's first voxel and its sums."""
    members: defaultdict[int, list[int]] = defaultdict(list)
    for index, volume in enumerate(volumes):
        for tile in _tiles_of(volume, volumes[0].voxels_from_map):
            members[tile].append(index)
    poses = [(each.voxels_from_map @ volumes[0].map_from_voxels).round(9) for each in volumes]
    for tile, indices in logged(members.items(), "Meshing"):
        corner = _TILE * np.array(coordinates_of(tile), np.int32)
        sums = np.zeros((_POINTS**3, SUMS), np.float32)
        for index in indices:
            add_samples(volumes[index], poses[index], _SAMPLES + corner.astype(np.float32), sums)
        yield corner, sums


def _tiles_of(volume: Volume, tiles_from_map: Transform) -> list[int]:
    centres = transform_points(tiles_from_map, volume.centres())
    reaches = itertools.product((-SIDE, SIDE), repeat=3)
    keys = [key_of(*((centres + reach) // _TILE).astype(np.int64).T) for reach in reaches]
    return list(np.unique(keys).tolist())


_Piece = tuple[Ints1, Mesh]  # a tile's first voxel, and its mesh in voxels from there


def _triangulate(corner: Ints1, sums: Floats2, min_weight: float) -> _Piece | None:
    planes = sums.T.reshape(SUMS, _POINTS, _POINTS, _POINTS)
    distances = planes[DISTANCE] / np.maximum(planes[WEIGHT], 1e-9)
    # A sign that changes beside a great distance is the edge of a shadow.
    known = (planes[WEIGHT] >= min_weight) & (np.abs(distances) < NEAR_SURFACE)
    distances[np.abs(distances) < _OFF_CORNER] = _OFF_CORNER
    crossed = _all_corners(known) & ~_all_corners(distances > 0) & ~_all_corners(distances < 0)
    if not crossed.any():
        return None
    mask = np.pad(crossed, ((1, 0),) * 3)  # scikit-image names a cell by its last corner
    vertices, triangles, _, _ = marching_cubes(distances, 0.0, mask=mask)  # type: ignore[no-untyped-call, unused-ignore]
    paint, *rgb = (map_coordinates(plane, vertices.T, order=1) for plane in planes[PAINT:])
    colours = np.where(paint > 0, rgb / np.maximum(paint, 1e-12), GREY).T
    return corner, Mesh(vertices, np.rint(colours).clip(0, 255).astype(np.uint8), triangles)


def _all_corners(holds: np.ndarray) -> np.ndarray:
    """For each cell, whether something holds at all of its eight corners."""
    holds = holds[1:] & holds[:-1]
    holds = holds[:, 1:] & holds[:, :-1]
    return np.asarray(holds[:, :, 1:] & holds[:, :, :-1])


def _welded(pieces: list[_Piece], map_from_voxels: Transform) -> Mesh:
    """One mesh, in which the vertices that tiles have on the same edge are one."""
    starts = np.cumsum([0, *(len(mesh.vertices) for _, mesh in pieces)])
    shared, edges, positions = [], [], []
    for start, (corner, mesh) in zip(starts, pieces, strict=False):
        on_face = np.flatnonzero((mesh.vertices % _TILE == 0).any(axis=1))
        near = mesh.vertices[on_face]
        # Twice the edge's middle, which is odd along the edge alone.
        edges.append(2 * corner + (np.floor(near) + np.ceil(near)).astype(np.int64))
        shared.append(start + on_face)
        in_voxels = mesh.vertices.astype(np.float64) + corner
        positions.append(transform_points(map_from_voxels, in_voxels).astype(np.float32))
    rows = np.concatenate(shared)
    _, firsts, groups = np.unique(key_of(*np.concatenate(edges).T), True, True)
    merged = np.arange(starts[-1], dtype=np.int32)
    merged[rows] = rows[firsts[groups]]
    kept = merged == np.arange(len(merged))
    renumbered = (np.cumsum(kept, dtype=np.int32) - 1)[merged]
    triangles = [
        renumbered[start + mesh.triangles] for start, (_, mesh) in zip(starts, pieces, strict=False)
    ]
    colours = np.concatenate([mesh.colours for _, mesh in pieces])
    return Mesh(np.concatenate(positions)[kept], colours[kept], np.concatenate(triangles))
