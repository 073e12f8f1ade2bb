"""The occupancy grid, drawn from the map's scans as they come."""

import bisect
import logging
from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from elasticfusion_ros.config import GridConfig
from elasticfusion_ros.core.compute.arrays import Floats2, Floats3
from elasticfusion_ros.core.compute.kernels import narrowed
from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.projection import as_pinhole, as_rigid
from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist, inverse
from elasticfusion_ros.core.grid import FREE, NO_FLOOR, OCCUPIED, UNKNOWN, OccupancyGrid
from elasticfusion_ros.core.level import Level
from elasticfusion_ros.graph.layout import MapPart
from elasticfusion_ros.layers.grid.columns import LAYERS, Columns, Image, Window, clear, mark
from elasticfusion_ros.layers.grid.scans import Scan, Scans, shift_m
from elasticfusion_ros.layers.grid.tilt import axis_up
from elasticfusion_ros.layers.obstacles.ground import (
    DROP,
    GROUND,
    NOTHING,
    STEEPEST_GROUND,
    find_ground,
    rays_of,
)
from elasticfusion_ros.wording import Option

_log = logging.getLogger(__name__)
_SPARE_CELLS = 64  # the arrays grow by this much more than they must
_MAX_CELLS = 30_000_000  # a gigabyte
_BORDER_CELLS = 2  # of unknown round what is known, so that the edge shows as a frontier
_FLOOR_SAMPLING = 3
_STEP_M = 0.04  # a floor that rises by more between two scans is an obstacle
_MIN_FLOOR_POINTS = 25
_SLOPE_INERTIA_M2 = 3.0  # a narrow strip of floor says little of its slope
_OFF_THE_PLANE_M = 0.08  # beyond such ground, a drop would be drawn in the wrong cells
_BEARABLE_M, _FEW_PARTS = 0.2, 5  # a drawing so little out of place serves while the next is made


class Occupancy:
    """Draws each scan once, and all of them again when the map has moved."""

    def __init__(
        self,
        scans: Scans,
        config: GridConfig,
        part: Callable[[], MapPart],
        level: Callable[[], Level] = Level,
    ) -> None:
        """`part` gives the map whose scans are drawn, and `level` how far it is levelled."""
        self.findings: list[Finding] = []  # about the latest grid that was given
        self._scans, self._config, self._part, self._level = scans, config, part, level
        self._moves, self._is_whole, self._warned = scans.moves, True, False
        self._drawing = _Drawing(config)
        self._successor: _Drawing | None = None

    def update(self, max_scans: int | None = None) -> bool:
        """Draw what is new, but no more than `max_scans` scans. Tells whether that was all.

        A drawing that is made in parts is finished first, or frequent closures would starve it.
        After a small correction a large one is replaced by and by, so new scans show meanwhile.
        """
        kept, half_cell_m = self._own_scans(), self._config.resolution_m / 2
        is_hurried = max_scans is None or len(kept) <= _FEW_PARTS * max_scans
        has_moved = self._moves != self._scans.moves and (self._is_whole or max_scans is None)
        if has_moved or (is_hurried and self._successor):
            self._moves, off_m = self._scans.moves, self._drawing.off_m(kept)
            if off_m > (half_cell_m if is_hurried else _BEARABLE_M):
                self._drawing, self._successor = _Drawing(self._config), None
            elif off_m > half_cell_m:
                self._successor = self._successor or _Drawing(self._config)
        self._is_whole = self._drawing.catch_up(kept, max_scans)
        if self._successor and max_scans and self._successor.catch_up(kept, max_scans // 2 + 1):
            self._drawing, self._successor, self._moves = self._successor, None, -1
        return self._is_whole

    def grid(self, *, update: bool = True) -> OccupancyGrid:
        """A copy of the grid."""
        if update:
            self.update()
        self.findings = self._check_axis()
        if not self.has_floor and not self._warned and self._drawing.next:
            self._warned = True
            _log.warning("%s", NO_FLOOR)
        return self._drawing.grid()

    @property
    def has_floor(self) -> bool:
        """A map that was never levelled has z = 0 at its first camera, and no floor there."""
        kept = self._own_scans()
        is_found = self._drawing.has_floor and not self.findings
        return is_found and bool(kept[0].map_from_camera[2, 3] > _STEP_M)

    def _check_axis(self) -> list[Finding]:
        """A slice through a map on its side looks like a floor too."""
        level = self._level()
        if level.has_floor or level.source not in (None, "loaded"):
            return []
        if (axis := axis_up(self._own_scans())) == "z":
            return []
        message = (
            f"The images show that {axis} is up in this map, not z, so its grid is no floor plan: "
            f"for given poses, set {Option.UP} to {axis}, or to z if the camera was not upright. "
            "Without them it names an axis of the first image: -y for an upright camera."
        )
        return [Finding(Cause.UP, message)]

    def _own_scans(self) -> list[Scan]:
        """Those of the map, in its frame."""
        part, kept = self._part(), self._scans.kept
        if part.keyframes.all():
            return kept
        return [
            replace(scan, map_from_camera=part.in_map(scan.map_from_camera))
            for scan, is_own in zip(kept, part.holds([s.born_s for s in kept]), strict=True)
            if is_own
        ]


class _Drawing:
    """The columns, on arrays that grow with the map."""

    def __init__(self, config: GridConfig) -> None:
        self.has_floor = self._is_full = False
        self._config = config
        self._corner = np.zeros(2, int)  # the row and column of the first cell, from the origin
        self._marks = np.zeros((0, 0, LAYERS, 4), np.uint8)
        self._marked, self._seen, self._drops = np.zeros((3, 0, 0), np.uint8)
        self._floor = np.zeros(3)  # its slope along x and y, and its z, beneath the last camera
        self._drawn: dict[int, Transform] = {}  # the pose of each scan, by its number
        self.next = 0  # the number after the last that was drawn

    def catch_up(self, kept: list[Scan], max_scans: int | None) -> bool:
        """Draw so many of the scans that it lacks. Tells whether that was all."""
        due = kept[bisect.bisect_left(kept, self.next, key=lambda scan: scan.number) :]
        for scan in due[:max_scans]:
            self._add(scan)
            self._drawn[scan.number], self.next = scan.map_from_camera, scan.number + 1
        if len(self._drawn) > 2 * len(kept):
            self._drawn = {g.number: self._drawn[g.number] for g in kept if g.number < self.next}
        return max_scans is None or len(due) <= max_scans

    def off_m(self, kept: list[Scan]) -> float:
        """The most by which anything that was drawn is now out of place."""
        moves = [g.map_from_camera - self._drawn[g.number] for g in kept if g.number < self.next]
        return shift_m(moves)

    def _add(self, scan: Scan) -> None:
        config, depth_m = self._config, scan.depth_m.astype(np.float32)
        rays = rays_of(scan.camera)
        grid_from_camera = self._on_floor(scan.map_from_camera, rays, depth_m)
        corners = rays[[0, 0, -1, -1], [0, -1, 0, -1]] * config.range_m @ grid_from_camera[:2, :3].T
        reach = (np.vstack([corners, (0, 0)]) + grid_from_camera[:2, 3]) / config.resolution_m
        first, end = np.floor([reach.min(axis=0) - 1, reach.max(axis=0) + 2]).astype(int)[:, ::-1]
        if not self._cover(first, end):
            return
        grid_from_camera[:2, 3] -= self._corner[::-1] * config.resolution_m

        layer_m = (config.max_height_m - config.min_height_m) / LAYERS
        sizes = narrowed((config.resolution_m, config.min_height_m, layer_m, config.range_m))
        columns = Columns(self._marks, self._marked, self._seen, self._drops, *sizes)
        window = Window(*(first - self._corner).tolist(), *(end - self._corner).tolist())
        camera = as_pinhole(scan.camera)
        pose = as_rigid(inverse(grid_from_camera))
        image = self._image(grid_from_camera, rays, depth_m)
        clear(columns, window, image, camera, pose)
        mark(columns, image, camera, as_rigid(grid_from_camera))

    def _image(self, grid_from_camera: Transform, rays: Floats3, depth_m: Floats2) -> Image:
        level_rays, height_m = (
            rays @ grid_from_camera[:3, :3].T.astype(np.float32),
            float(grid_from_camera[2, 3]),
        )
        kinds, _, levels_m = find_ground(level_rays, depth_m, height_m, self._config.min_height_m)
        kinds[(kinds == DROP) & ((np.abs(levels_m) > _OFF_THE_PLANE_M) | (not self.has_floor))] = (
            NOTHING
        )
        # The floor hides nothing, however near it lies behind the foot of something that has gone.
        hides = (depth_m > 0) & (kinds != GROUND)
        nearby = cv2.erode(np.where(hides, depth_m, np.float32(1e3)), np.ones((3, 3), np.uint8))
        return Image(depth_m, kinds, np.asarray(nearby, np.float32))

    def grid(self) -> OccupancyGrid:
        cells = np.full(self._seen.shape, UNKNOWN, np.int8)
        blocked = self._marked | self._drops
        cells[self._seen > 0], cells[blocked > 0] = FREE, OCCUPIED
        x, y, width, height = cv2.boundingRect(self._seen | blocked) if cells.size else [0] * 4
        cells = np.pad(cells[y : y + height, x : x + width], _BORDER_CELLS, constant_values=UNKNOWN)
        side_m = self._config.resolution_m
        origin_m = ((np.add(self._corner[::-1], (x, y)) - _BORDER_CELLS) * side_m).round(9).tolist()
        return OccupancyGrid(cells, side_m, (origin_m[0], origin_m[1]))

    def _on_floor(self, map_from_camera: Transform, rays: Floats3, depth_m: Floats2) -> Transform:
        """The pose above the floor that is really there, which drift and ramps take from z = 0.

        That floor is followed from scan to scan, so it does not climb onto furniture.
        """
        some = np.s_[1::_FLOOR_SAMPLING, 1::_FLOOR_SAMPLING]
        near = (depth_m[some] > 0) & (depth_m[some] < self._config.range_m)
        points = (rays[some][near] * depth_m[some][near, None]) @ map_from_camera[:3, :3].T
        heights_m = points[:, 2] + map_from_camera[2, 3]
        points[:, 2] = 1
        guesses = np.array([self._floor, np.zeros(3)])
        fits = np.abs(guesses @ points.T - heights_m) < _STEP_M
        best = int(fits.sum(axis=1).argmax())
        points, heights_m = points[fits[best]], heights_m[fits[best]]
        # The foot of a wall fits too, but it is a line, and a floor spreads both ways.
        if len(points) >= _MIN_FLOOR_POINTS and _is_spread(points[:, :2]):
            stiffness = points.T @ points + np.diag([_SLOPE_INERTIA_M2, _SLOPE_INERTIA_M2, 0])
            change = np.linalg.solve(stiffness, points.T @ (heights_m - points @ guesses[best]))
            self._floor, self.has_floor = guesses[best] + change, True
            self._floor[:2] = self._floor[:2].clip(-STEEPEST_GROUND, STEEPEST_GROUND)
        along_x, along_y, z = self._floor
        pose = from_twist(np.array([0, 0, 0, -along_y, along_x, 0])) @ map_from_camera
        pose[:3, 3] = map_from_camera[:3, 3] - (0, 0, z)
        return pose

    def _cover(self, first: np.ndarray, end: np.ndarray) -> bool:
        """Grow to hold these cells, if memory allows."""
        if not self._seen.size:
            self._corner = first
        lacking = np.array([self._corner - first, end - self._corner - self._seen.shape]).T
        if (lacking <= 0).all():
            return True
        padding = np.where(lacking > 0, lacking + _SPARE_CELLS, 0)
        rows, columns = (padding.sum(axis=1) + self._seen.shape).tolist()
        if rows * columns > _MAX_CELLS:
            if not self._is_full:
                _log.warning("The grid is too large, and is cut short: raise grid.resolution_m.")
            self._is_full = True
            return False
        self._marks = np.pad(self._marks, [*padding, (0, 0), (0, 0)])
        self._marked, self._seen = np.pad(self._marked, padding), np.pad(self._seen, padding)
        self._drops = np.pad(self._drops, padding)
        self._corner = self._corner - padding[:, 0]
        return True


def _is_spread(positions_m: Array) -> bool:
    centred = positions_m - positions_m.mean(axis=0)
    return bool(np.linalg.eigvalsh(centred.T @ centred)[0] > 0.12**2 * len(centred))
