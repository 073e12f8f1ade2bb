"""Notices colour that was taken through another lens than depth, and registers it.

An object's outline is an edge in both images. So a zoom, a shift and a baseline are sought that
bring the outlines in several depth images onto steep slopes of their colour images.
"""

import itertools
from collections import deque
from collections.abc import Generator, Iterator
from typing import NamedTuple, TypeVar, cast

import cv2
import numpy as np

from elasticfusion_ros.core.calibration import Optics
from elasticfusion_ros.core.compute.arrays import (
    Doubles1,
    Doubles2,
    Floats2,
    Floats3,
    Ints2,
)
from elasticfusion_ros.core.compute.kernels import f32, kernel, u32
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array, Transform, separation
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.tracking.mending import TYPICAL_DEPTH_M

_MAX_PIXELS, _MIN_SIDE_PX = 150_000, 48
_GAP_PX, _STEP = 7, 1.15  # so far beyond an outline, the depth is this many times greater
_STEEPEST = 20.0  # grey levels per pixel: one glaring edge must not outvote the rest
_POINTS, _MIN_POINTS = 150, 30  # along each axis of a view
_MIN_SPREAD = 0.06  # of the image
_NEW_VIEW_M, _NEW_VIEW_DEG = 0.05, 3.0
_VIEWS, _FITS_AT, _LAST_VIEW = 16, (3, 5, 8, 12, 16, 24, 40), 40
_ZOOMS = np.geomspace(0.55, 1.9, 32)
_SHIFTS = np.linspace(-0.075, 0.075, 7)  # as a tangent
_GRID = np.array(list(itertools.product(_ZOOMS, _SHIFTS, _SHIFTS, [0], [1])))
_GRID_PARTS = 4  # so that no piece of the work is long
_FIRST_STEPS = np.array([0.02, 0.01, 0.01, 0.015, 1.0])  # of `Optics` up to `x_m`, and the rim
_LIMITS = np.array([[0.5, -0.2, -0.2, -0.08, 0], [2.2, 0.2, 0.2, 0.08, 4]])
# A small shift distorts no map, and a lag between the images looks the same.
_PLAIN_LIMITS = np.array([[1, -0.015, -0.015, 0, 0], [1, 0.015, 0.015, 0, 4]])
_PLAIN_SCORE = 2.0  # with no lens: it is then not worth looking far
_SHARP_SCORE, _SLIGHT_ZOOM = 1.0, 0.08
_MIN_GAIN, _LUCK = 1.2, 0.85  # over no lens; and what the best of so many scores in one view
_SAME_LENS_PX = 5.0
_URGENT_VIEWS, _LOOK_UPS_PER_PIECE = 5, 120_000
_Result = TypeVar("_Result")
_InPieces = Generator[None, None, _Result]


class _Outlines(NamedTuple):
    """What is kept of a view."""

    points: (
        Doubles2  # rows of u, v from the centre, focal length over z, the axis, the outward sign
    )
    slopes: tuple[Floats3, Floats3]  # along each axis, less their surroundings: blurred, and sharp
    camera: Camera

    @property
    def are_telling(self) -> bool:
        """One straight edge fits any lens that moves it onto some line of the picture."""
        if len(self.points) < _MIN_POINTS:
            return False
        low, high = np.percentile(self.points[:, :2], [10, 90], axis=0)
        return bool(((high - low) / self.camera.size).min() > _MIN_SPREAD)


class ColourFit:
    """Estimates the `lens`. Registered colour is left as it is."""

    def __init__(self) -> None:
        self.lens: Optics | None = None
        self.is_in_doubt = False  # colour seems not to fit, but no lens has been confirmed
        self._candidate: Array | None = None
        self._views: deque[_Outlines] = deque(maxlen=_VIEWS)
        self._count, self._seen_from = 0, cast(Transform | None, None)
        self._look_ups = 0  # in this piece of the work

    def wants(self, odom_from_camera: Transform) -> bool:
        """Whether a view from there would add to what is known."""
        if self._seen_from is None or self._count >= _LAST_VIEW:
            return self._seen_from is None
        moved_m, turned_deg = separation(self._seen_from, odom_from_camera)
        return moved_m > _NEW_VIEW_M or turned_deg > _NEW_VIEW_DEG

    def observe(self, view: View, odom_from_camera: Transform) -> Iterator[None]:
        """Take in a view whose colour has not been registered, a piece of the work at each step.

        The first fits, and those that may confirm a lens, are not spread: bad colour bends the map.
        """
        self._seen_from, view = odom_from_camera, view.at_most(_MAX_PIXELS)
        if view.colour is None or min(view.depth.shape) < _MIN_SIDE_PX:
            return
        if (outlines := (yield from _outlines(view, self._is_urgent))).are_telling:
            self._views.append(outlines)
            self._count += 1
            if self._count in _FITS_AT:
                yield from self._fit()
            if self._count >= _LAST_VIEW:
                self._views.clear()

    @property
    def _is_urgent(self) -> bool:
        return self._count <= _URGENT_VIEWS or (self.lens is None and self._candidate is not None)

    def _fit(self) -> Iterator[None]:
        """A lens is taken when two fits in a row agree on it."""
        plain, plain_score = yield from self._climb(
            np.array([1.0, 0, 0, 0, 1]), _PLAIN_LIMITS, (1,)
        )
        starts, best, score = [plain], plain, -np.inf
        if plain_score < _PLAIN_SCORE:
            scores = []
            for part in np.array_split(_GRID, _GRID_PARTS):
                scores.append((yield from self._scores(part, 0, 4)))
            starts += list(_GRID[np.argsort(-np.concatenate(scores))[:2]])
        for start in starts + ([] if self._candidate is None else [self._candidate]):
            found = yield from self._climb(start, _LIMITS, (0, 1))
            best, score = found if found[1] > score else (best, score)
        before, self._candidate = self._candidate, None
        # In a fast turn, blur and a lag between the images can pass for a slightly other lens.
        is_sure = score > _SHARP_SCORE or abs(best[0] - 1) > _SLIGHT_ZOOM
        if is_sure and score > _MIN_GAIN * plain_score + _LUCK / len(self._views) ** 0.5:
            self._candidate = best
            if before is not None and self._apart_px(before, best) < _SAME_LENS_PX:
                yield from self._take(best, score)
        elif score < _MIN_GAIN * plain_score:
            self.lens = None
        self.is_in_doubt = self.lens is None and self._candidate is not None and before is not None

    def _take(self, lens: Array, score: float) -> Iterator[None]:
        """Later views may be more blurred, so their lens must be clearly better than the old."""
        if self.lens:
            old = np.array([*self.lens[:4], 0])
            limits = np.array([old, [*self.lens[:4], _LIMITS[1, 4]]])
            _, old_score = yield from self._climb(old, limits, (1,))
            if score < old_score + _LUCK / len(self._views) ** 0.5:
                return
        self.lens = Optics(*lens[:4].tolist())

    def _apart_px(self, first: Array, second: Array) -> float:
        zoom, right, down, x_m = (first - second)[:4]
        shift = np.hypot(right - x_m / TYPICAL_DEPTH_M, down) + abs(zoom) / 4
        return float(shift / first[0] * self._views[-1].camera.fx)

    def _climb(
        self, lens: Array, limits: Array, levels: tuple[int, ...]
    ) -> _InPieces[tuple[Array, float]]:
        """A pattern search, on blurred slopes and then on sharp ones."""
        moves = np.diag(_FIRST_STEPS)
        moves[3, 1] = moves[3, 3] / TYPICAL_DEPTH_M  # or a baseline would act as a shift
        moves = np.vstack([np.zeros(5), moves, -moves])
        for level, scale in itertools.product(levels, (1, 0.3)):
            for _ in range(6):
                tried = (lens + scale * moves).clip(*limits)
                scores = yield from self._scores(tried, level, 1)
                lens = tried[scores.argmax()]
                if scores.argmax() == 0:
                    break
        return lens, float(scores.max())

    def _scores(self, lenses: Array, level: int, stride: int) -> _InPieces[Array]:
        """The mean slope on the outlines, less a toll for those that the colour camera misses."""
        sums, counts, total = np.zeros(len(lenses)), np.zeros(len(lenses)), 0
        for points, slopes, camera in self._views:
            chosen, centre = np.ascontiguousarray(points[::stride]), (camera.cx, camera.cy)
            _sum_slopes(chosen, slopes[level], lenses, camera.fx, *centre, sums, counts)
            total += len(chosen)
            self._look_ups += len(chosen) * len(lenses)
            if self._look_ups > _LOOK_UPS_PER_PIECE and not self._is_urgent:
                self._look_ups = 0
                yield
        return np.asarray(sums / np.sqrt((counts + 1) * total))


def _outlines(view: View, is_urgent: bool) -> _InPieces[_Outlines]:
    camera, rows = view.camera, []
    blurred, sharp = np.empty((2, 2, *view.depth.shape), np.float32)
    for axis, depth in enumerate((view.depth, np.asarray(cv2.transpose(view.depth), np.float32))):
        if axis and not is_urgent:
            yield
        slopes = np.abs(cv2.Sobel(view.grey, -1, 1 - axis, axis, scale=1 / 8))
        around = cv2.blur(np.minimum(slopes, _STEEPEST, out=slopes), (31, 31))
        np.divide(slopes - around, around + 1, out=sharp[axis])
        cv2.blur(sharp[axis], (7, 7), blurred[axis])
        for sign in (1, -1):
            found = np.empty((depth.size // 2, 2), np.int32)
            count = _find_outlines(depth, sign, found)
            across, along = found[: count : count * 2 // _POINTS + 1].T
            u, v = (along, across)[:: 1 - 2 * axis]
            fields = u - camera.cx, v - camera.cy, camera.fx / depth[across, along], axis, sign
            rows.append(np.empty((len(u), len(fields))))
            for column, field in enumerate(fields):
                rows[-1][:, column] = field
    return _Outlines(np.vstack(rows), (blurred, sharp), camera)


@kernel
def _find_outlines(depth: Floats2, sign: int, found: Ints2) -> int:
    """The rows and columns of the pixels that end a near surface, in this direction of the row."""
    count, width = 0, depth.shape[1]
    for v in range(len(depth)):
        for step in range(width - _GAP_PX):
            u = step if sign == 1 else width - 1 - step
            if depth[v, u32(u + sign)] == 0:
                z = depth[v, u32(u)]
                if z > 0 and depth[v, u32(u + sign * _GAP_PX)] > f32(_STEP) * z:
                    found[count, 0], found[count, 1] = v, u
                    count += 1
    return count


@kernel
def _sum_slopes(
    points: Doubles2,
    slopes: Floats3,
    lenses: Doubles2,
    focal_px: float,
    cx: float,
    cy: float,
    sums: Doubles1,
    counts: Doubles1,
) -> None:
    """A lens's fifth field is the rim, in pixels, that is missing from each object's depth."""
    for i in range(len(points)):
        x, y, disparity = points[i, 0], points[i, 1], points[i, 2]
        axis, sign = points[i, 3], points[i, 4]
        for k in range(len(lenses)):
            zoom, right, down = lenses[k, 0], lenses[k, 1], lenses[k, 2]
            x_m, rim_px = lenses[k, 3], lenses[k, 4]
            u = zoom * (x + (1 - axis) * sign * rim_px - x_m * disparity) + right * focal_px
            v = zoom * (y + axis * sign * rim_px) + down * focal_px
            column, row = u + cx + 0.5, v + cy + 0.5
            if 0 <= column < slopes.shape[2] and 0 <= row < slopes.shape[1]:
                sums[k] += slopes[u32(axis), u32(row), u32(column)]
                counts[k] += 1
