"""The distance field of one map, drawn from its scans when someone asks."""

import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import find_objects

from elasticfusion_ros.config import DistancesConfig
from elasticfusion_ros.core.compute.arrays import Ints1
from elasticfusion_ros.core.distances import DistanceGrid, Distances
from elasticfusion_ros.core.geometry.box import EVERYWHERE, Box
from elasticfusion_ros.core.geometry.projection import as_pinhole, as_rigid, back_project
from elasticfusion_ros.core.geometry.transforms import Array, Transform, inverse, transform_points
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.layout import MapPart
from elasticfusion_ros.layers.distances.drawing import SURFACE_RANGE_M, draw, in_view
from elasticfusion_ros.layers.distances.nearest import measure, note_changes
from elasticfusion_ros.layers.distances.sampling import copy_out, flag_read, interpolate
from elasticfusion_ros.layers.distances.voxels import SIDE, Voxels, fits_memory
from elasticfusion_ros.layers.grid.scans import Scan, Scans, shift_m

_OUT_OF_PLACE = 0.4  # of a voxel
_FAR_AWAY = 2.0**24  # in voxels: outside any directory, and still a whole number


@dataclass(eq=False)
class _Placed:
    """A scan as the voxels hold it, or are about to."""

    scan: Scan
    serial: int  # a higher one is drawn later, and so wins
    map_from_camera: Transform
    rows: Ints1 | None = None  # the blocks in its view


class DistanceField:
    """Draws each scan once. Where scans have moved, only their blocks are drawn again."""

    def __init__(self, scans: Scans, config: DistancesConfig, part: Callable[[], MapPart]) -> None:
        """`part` gives the map whose scans are drawn."""
        self.voxel_m, self._limit = config.voxel_m, config.max_m / config.voxel_m
        self.revision = 0  # counts the scans that were drawn
        self._scans, self._part, self._voxels = scans, part, Voxels()
        self._placed: dict[Scan, _Placed] = {}
        self._due: deque[_Placed] = deque()
        self._serials, self._moves = itertools.count(1), scans.moves
        self._listed: list[Scan] = []
        self._bygone = np.zeros(0, np.int32)  # the blocks that hold scans which are no longer kept

    def update(self, max_scans: int | None = None) -> bool:
        """Draw what is new, but no more than `max_scans` scans. Tells whether that was all.

        Work that is done in parts is finished first, or frequent closures would starve it.
        """
        if not self._due or max_scans is None:
            self._take_stock()
        for _ in range(min(len(self._due), max_scans or len(self._due))):
            self._draw(self._due.popleft())
        return not self._due

    def at(self, points: ArrayLike, *, update: bool = True) -> Distances:
        """At (n, 3) points in the map's frame."""
        points_m, voxels = checked_points(points), self._voxels
        if update:
            self.update()
        far_m = _FAR_AWAY * self.voxel_m
        places = points_m.clip(-far_m, far_m) / self.voxel_m - SIDE * voxels.corner
        places = np.ascontiguousarray(places, np.float32)
        if voxels.blocks.is_changed.any() or not voxels.blocks.farthest.all():
            is_read = np.zeros(len(voxels.blocks.cells), np.uint8)
            flag_read(voxels.directory, places, is_read)
            self._measure(np.flatnonzero(is_read))
        values = np.full(len(places), np.nan, np.float32)
        gradients = np.full(places.shape, np.nan, np.float32)
        interpolate(voxels.directory, voxels.blocks.distances, places, values, gradients)
        return Distances(values * np.float32(self.voxel_m), gradients)

    def grid(self, box: Box = EVERYWHERE, *, update: bool = True) -> DistanceGrid:
        """The voxels with their centres in the box, without the unknown round them."""
        if update:
            self.update()
        blocks = self._voxels.blocks
        low, high = (np.array([box.low_m, box.high_m]) / self.voxel_m - 0.5).clip(
            -_FAR_AWAY, _FAR_AWAY
        )
        first, end = np.ceil(low).astype(int), np.floor(high).astype(int) + 1
        corners = SIDE * (blocks.cells + self._voxels.corner)
        rows = np.flatnonzero(((corners + SIDE > first) & (corners < end)).all(axis=1))
        if len(rows := rows[blocks.states[rows].any(axis=1)]):
            first = np.maximum(first, corners[rows].min(axis=0))
            end = np.minimum(end, corners[rows].max(axis=0) + SIDE)
        shape = (end - first).tolist() if len(rows) else [0, 0, 0]
        if not fits_memory(4 * math.prod(shape)):
            raise InputError(
                f"A grid of {' by '.join(map(str, shape))} voxels is too large for this machine: "
                "crop it, or make the voxels larger."
            )
        self._measure(rows)
        values_m = np.full(shape, np.nan, np.float32)
        starts = (corners[rows] - first).astype(np.int32)
        copy_out(blocks.distances, rows.astype(np.int32), starts, self.voxel_m, values_m)
        if not len(
            extent := find_objects(np.isfinite(values_m).view(np.uint8)) if len(rows) else []
        ):
            return DistanceGrid(np.zeros((0, 0, 0), np.float32), self.voxel_m, np.zeros(3))
        origin_m = (first + [each.start for each in extent[0]]) * self.voxel_m
        return DistanceGrid(values_m[extent[0]], self.voxel_m, origin_m.round(9))

    def refresh(self) -> None:
        """Bring every voxel up to date. Reading does so only for those that it needs."""
        self.update()
        self._measure(np.arange(len(self._voxels.blocks.cells)))

    def _measure(self, rows: NDArray[Any]) -> None:
        directory, blocks = self._voxels.directory, self._voxels.blocks
        if len(changed := np.flatnonzero(blocks.is_changed)):
            note_changes(directory, blocks, changed.astype(np.int32), self._limit)
        if len(rows := rows[blocks.farthest[rows] == 0]):
            measure(directory, blocks, rows.astype(np.int32), self._limit)

    def _take_stock(self) -> None:
        """Find the scans that have come, gone or moved."""
        scans = self._scans
        has_moved, self._moves = self._moves != scans.moves, scans.moves
        if not has_moved and scans.kept == self._listed:
            return
        self._listed, part = list(scans.kept), self._part()
        own = itertools.compress(scans.kept, part.holds([scan.born_s for scan in scans.kept]))
        before, self._placed = self._placed, {}
        for scan in own:
            if (placed := before.pop(scan, None)) is None:
                placed = _Placed(scan, next(self._serials), part.in_map(scan.map_from_camera))
                self._due.append(placed)
            self._placed[scan] = placed
        for gone in before.values():
            if gone.rows is not None:
                self._bygone = np.union1d(self._bygone, gone.rows)
        if has_moved:
            self._follow(part)

    def _follow(self, part: MapPart) -> None:
        """Forget the blocks that moved scans have left or entered, and queue all that see them."""
        stale = []
        for placed in self._placed.values():
            pose = part.in_map(placed.scan.map_from_camera)
            if placed.rows is None:
                placed.map_from_camera = pose
            elif shift_m(pose - placed.map_from_camera) > _OUT_OF_PLACE * self.voxel_m:
                stale.append(placed.rows)
                placed.map_from_camera, placed.rows = pose, self._in_view(placed.scan, pose)
                stale.append(placed.rows)
        if not stale:
            return
        # No one knows where the scans that are gone would have moved to.
        self._voxels.forget(np.unique(np.concatenate([*stale, self._bygone])))
        self._bygone, drawn_to = self._bygone[:0], self._voxels.blocks.drawn_to
        self._due = deque(
            placed
            for placed in self._placed.values()
            if placed.rows is None or (drawn_to[placed.rows] < placed.serial).any()
        )

    def _in_view(self, scan: Scan, map_from_camera: Transform) -> Ints1:
        camera, depth_m, side_m = scan.camera, scan.depth_m.astype(np.float32), SIDE * self.voxel_m
        pinhole, far_m = as_pinhole(camera), min(float(depth_m.max()), SURFACE_RANGE_M)
        rim = itertools.product((-1, camera.width), (-1, camera.height))
        hull = np.array([(0, 0, 0), *(back_project(pinhole, u, v, far_m) for u, v in rim)])
        hull = transform_points(map_from_camera, hull) // side_m
        first, last = hull.min(axis=0).astype(np.int32), hull.max(axis=0).astype(np.int32)
        cells = np.ascontiguousarray(
            np.indices(last + 1 - first, np.int32).reshape(3, -1).T + first
        )
        seen = np.zeros(len(cells), np.uint8)
        in_view(cells, side_m, depth_m, pinhole, as_rigid(inverse(map_from_camera)), seen)
        return self._voxels.rows_of(cells[seen > 0])

    def _draw(self, placed: _Placed) -> None:
        scan, voxels = placed.scan, self._voxels
        if scan not in self._placed:
            return
        if placed.rows is None:
            placed.rows = self._in_view(scan, placed.map_from_camera)
        voxels_from_camera = placed.map_from_camera.copy()
        voxels_from_camera[:3] /= self.voxel_m
        voxels_from_camera[:3, 3] -= SIDE * voxels.corner
        poses = (
            as_rigid(voxels_from_camera),
            as_rigid(np.asarray(np.linalg.inv(voxels_from_camera))),
        )
        image = scan.depth_m.astype(np.float32), as_pinhole(scan.camera)
        draw(voxels.directory, voxels.blocks, placed.rows, placed.serial, *image, *poses)
        self.revision += 1


def checked_points(points: ArrayLike) -> Array:
    """As (n, 3). `InputError` unless they are finite numbers, three to a point."""
    remedy = "give x, y and z of each in metres, as an array of shape (n, 3)."
    try:
        array = np.asarray(points)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in "fiu":
        raise InputError(f"The points are no table of numbers: {remedy}")
    if array.shape not in ((0,), (3,)) and array.shape[1:] != (3,):
        raise InputError(f"The points have the shape {array.shape}: {remedy}")
    array = array.reshape(-1, 3).astype(np.float64)
    if not np.isfinite(array).all():
        first = np.isfinite(array).all(axis=1).argmin()
        raise InputError(f"Point {first} is {array[first].tolist()}: give finite numbers.")
    return array
