"""Notices that a camera stands before a view that does not change, so its frames need no work.

Each frame is reduced to cells of depth, coverage and brightness. How these differ between
successive frames is their noise. Creep adds up and noise does not, so a frame is compared with the
last one that was tracked, and not with its predecessor.
"""

from typing import Any

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Floats3
from elasticfusion_ros.core.geometry.transforms import Transform, separation
from elasticfusion_ros.core.photo import Photo

_SETTLING_S, _SETTLING_FRAMES = 1.5, 10  # by then the view is in the map, and its noise is known
_SLOW_FRAMES = 5  # a camera that only turns round is spared the cells
_PAUSE_S = 1.0  # between the frames that are tracked and fused all the same
_NEAR_M, _NEAR_DEG = 0.01, 0.5  # the jitter of a tracked pose stays within this
_CELLS_ACROSS, _SAMPLES = 40, 4  # the second along a cell's side
_MEMORY = 100  # frames
_CHANGED_SIGMAS, _MIN_CHANGED_CELLS, _MAX_MEAN_SQUARE = 5.0, 4, 2.0
# A quiet cell may still flicker, so each has a least deviation.
_LEAST_M, _LEAST_COVERAGE, _LEAST_BRIGHTNESS = 3e-4, 0.1, 0.004
_LEAST_OF_RELIEF = 0.1  # at an outline, a sample may fall on either side
_DEPTH, _COVERAGE, _BRIGHTNESS, _RELIEF = range(4)


class Standstill:
    """Ask `holds` of each frame, and give `note` those for which it does not."""

    def __init__(self) -> None:
        self._place: Transform | None = None  # where the camera has been since `_since_s`
        self._since_s = self._tracked_s = 0.0
        self._frames = 0
        self._is_settled = False
        self._anchor: Floats3 | None = None  # the cells that later ones are compared with
        self._latest: Floats3 | None = None
        self._variances = np.zeros(0, np.float32)

    def holds(self, photo: Photo, clock_s: float) -> bool:
        """Whether the last tracked frame may stand for this one."""
        self._frames += 1
        if self._place is None or self._frames < _SLOW_FRAMES:
            return False
        cells, before = _cells(photo), self._latest
        self._latest = cells
        if before is None or self._anchor is None or before.shape != cells.shape:
            self._anchor, self._frames, self._is_settled = cells, _SLOW_FRAMES, False
            self._variances = np.zeros_like(cells[:_RELIEF])
            return False
        pairs = self._frames - _SLOW_FRAMES
        is_due = pairs >= _SETTLING_FRAMES and clock_s - self._since_s >= _SETTLING_S
        if is_due and self._has_changed(self._anchor, cells):
            self.interrupt()
            return False
        self._variances += (_change(before, cells) ** 2 - self._variances) / min(pairs, _MEMORY)
        is_spared = self._is_settled and clock_s - self._tracked_s < _PAUSE_S
        if is_due and not is_spared:
            self._anchor, self._is_settled = cells, True
        return is_spared

    def note(self, odom_from_camera: Transform, clock_s: float) -> None:
        """Take in a frame that was tracked well, and in which nothing moves."""
        self._tracked_s = clock_s
        if not self.is_near(odom_from_camera):
            self.interrupt()
            self._since_s = clock_s
        if self._place is None or self._is_settled:
            self._place = odom_from_camera

    def is_near(self, odom_from_camera: Transform) -> bool:
        """Whether that is where the camera stands."""
        if self._place is None:
            return False
        moved_m, turned_deg = separation(self._place, odom_from_camera)
        return moved_m < _NEAR_M and turned_deg < _NEAR_DEG

    def interrupt(self) -> None:
        """Have every frame tracked until the view has settled again."""
        self._place = self._latest = None
        self._frames, self._is_settled = 0, False

    def _has_changed(self, anchor: Floats3, cells: Floats3) -> bool:
        """Much in a few cells, as when someone steps in; or a little in all, as when it creeps."""
        least = np.empty_like(self._variances)
        least[_DEPTH] = _LEAST_M + _LEAST_OF_RELIEF * np.maximum(anchor[_RELIEF], cells[_RELIEF])
        least[_COVERAGE], least[_BRIGHTNESS] = _LEAST_COVERAGE, _LEAST_BRIGHTNESS
        squares = _change(anchor, cells) ** 2 / (self._variances + least * least)
        changed = np.count_nonzero(squares.max(axis=0) > _CHANGED_SIGMAS**2)
        mean_square = np.minimum(squares, _CHANGED_SIGMAS**2).mean(axis=(1, 2)).max()
        return bool(changed >= _MIN_CHANGED_CELLS or mean_square > _MAX_MEAN_SQUARE)


def _cells(photo: Photo) -> Floats3:
    """Mean depth, the share with a reading, brightness over the image's, and depth's spread."""
    step = max(photo.depth_m.shape[1] // (_CELLS_ACROSS * _SAMPLES), 1)
    depth_m = photo.depth_m[::step, ::step]
    rows, columns = (max(side // _SAMPLES, 1) for side in depth_m.shape)

    def means(samples: Any) -> Any:
        whole = samples[: rows * _SAMPLES, : columns * _SAMPLES].astype(np.float32, copy=False)
        return cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)

    cells = np.zeros((4, rows, columns), np.float32)
    cells[_COVERAGE] = means(depth_m > 0)
    share = np.maximum(cells[_COVERAGE], np.float32(1e-3))
    cells[_DEPTH] = means(depth_m) / share
    cells[_RELIEF] = np.sqrt(np.abs(means(depth_m * depth_m) / share - cells[_DEPTH] ** 2))
    if photo.colour is not None:
        step *= photo.taken.factor
        green = means(photo.colour[::step, ::step, 1])
        cells[_BRIGHTNESS] = green / (green.mean() + 1)  # whatever the exposure
    return cells


def _change(before: Floats3, after: Floats3) -> Floats3:
    change = after[:_RELIEF] - before[:_RELIEF]
    change[_DEPTH] *= np.minimum(before[_COVERAGE], after[_COVERAGE]) > 0.25
    return change
