"""Corners that were followed from an earlier frame, as a third term beside depth and colour.

They reach where the dense terms cannot: into holes in depth, and beyond the sensor's range.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Doubles1, Doubles2
from elasticfusion_ros.core.compute.kernels import inlined, kernel
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.tracking.alignment.gauss_newton import UNKNOWNS

_PIXELS = 150_000
_MIN_TRACKS = 12
_CORNERS, _SPACING_PX, _WINDOW = 150, 10, (13, 13)
_MIN_SLOPE = 2.0  # in grey levels per pixel, along a corner's fainter axis
_SIGMA_PX, _ROUND_TRIP_PX, _AGREEING_SIGMAS = 0.7, 0.7, 3.0
_TRUST = 20.0  # a corner stands for so many of the pixels that share their errors
# Of inverse depth, per metre. A corner with no depth may lie anywhere on its epipolar line.
_UNKNOWN, _UNKNOWN_SIGMA, _MEASURED_SIGMA = 0.3, 1.0, 0.01
_STOP = cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 12, 0.03


@dataclass(frozen=True, eq=False)
class Tracks:
    """Rows of a ray's x and y, its inverse depth, that depth's deviation, and the later x and y."""

    rows: Doubles2
    focal_px: float
    source_from_earlier: Transform

    def system(self, target_from_source: Transform) -> Array:
        """Their share of the normal equations."""
        return self._evaluated(target_from_source)[0]

    def agreement(self, target_from_source: Transform) -> float:
        """The share of them that a motion explains."""
        return float(np.mean(self._evaluated(target_from_source)[1] < _AGREEING_SIGMAS))

    def from_source(self, source_from_earlier: Transform) -> "Tracks":
        """For an alignment whose source is another view than the earlier frame."""
        return replace(self, source_from_earlier=source_from_earlier)

    def _evaluated(self, target_from_source: Transform) -> tuple[Array, Array]:
        system, sigmas = np.zeros((UNKNOWNS + 1,) * 2), np.empty(len(self.rows))
        motion = target_from_source @ self.source_from_earlier
        _reproject(self.rows, motion, _SIGMA_PX / self.focal_px, system, sigmas)
        return system, sigmas


def track_corners(
    earlier: View, ignored: Sequence[Any], later: View, later_from_earlier: Transform
) -> Tracks | None:
    """Lucas and Kanade's flow, there and back, after the guessed turn is taken out."""
    earlier, later = earlier.at_most(_PIXELS), later.at_most(_PIXELS)
    if earlier.colour is None or later.colour is None or earlier.camera != later.camera:
        return None
    matrix, size = later.camera.matrix, earlier.depth.shape[::-1]
    corners = _corners(earlier.grey, ignored)
    if len(corners) < _MIN_TRACKS:
        return None
    z = earlier.depth[corners[:, 1].astype(int), corners[:, 0].astype(int)]
    rays = np.column_stack([corners, np.ones(len(z))]) @ np.linalg.inv(matrix).T
    per_m = np.where(z > 0, 1 / z.clip(0.1), _UNKNOWN)
    turn = matrix @ later_from_earlier[:3, :3] @ np.linalg.inv(matrix)
    turned = (rays @ later_from_earlier[:3, :3].T) @ matrix.T
    expected = turned + per_m[:, None] * (matrix @ later_from_earlier[:3, 3])
    starts, ends = (each[:, :2] / each[:, 2:].clip(0.1) for each in (turned, expected))
    gain = earlier.mean_grey / max(later.mean_grey, 1)
    before = cv2.warpPerspective(
        earlier.grey.astype(np.uint8), turn, size, borderMode=cv2.BORDER_REPLICATE
    )
    after = cv2.convertScaleAbs(later.grey, alpha=gain)
    ends, found = _flow(before, after, starts, ends)
    back, returned = _flow(after, before, ends, starts)
    kept = found & returned & (np.linalg.norm(back - starts, axis=1) < _ROUND_TRIP_PX)
    if np.count_nonzero(kept) < _MIN_TRACKS:
        return None
    seen = (ends - matrix[:2, 2]) / np.diag(matrix)[:2]
    sigmas = np.where(z > 0, _MEASURED_SIGMA, _UNKNOWN_SIGMA)
    rows = np.column_stack([rays[:, :2], per_m, sigmas, seen])[kept]
    return Tracks(rows, later.camera.fx, np.eye(4))


def _corners(grey: Any, ignored: Sequence[Any]) -> Array:
    """Shi and Tomasi's, found at half the size. Noise on a bare wall gives none."""
    if min(grey.shape) < 4 * _WINDOW[0]:
        return np.zeros((0, 2))
    half = cv2.pyrDown(grey)
    usable = cv2.cornerMinEigenVal(half, 3) > 16 * _MIN_SLOPE**2  # in OpenCV's scale
    for mask in ignored:
        small = cv2.resize(mask.view(np.uint8), half.shape[::-1])
        usable &= cv2.dilate(small, np.ones((_WINDOW[0] // 2 + 1,) * 2, np.uint8)) == 0
    found = cv2.goodFeaturesToTrack(half, _CORNERS, 1e-3, _SPACING_PX / 2, mask=usable.view("u1"))
    return np.zeros((0, 2)) if found is None else 2 * np.reshape(found, (-1, 2)).astype(np.float64)


def _flow(before: Any, after: Any, starts: Array, guesses: Array) -> tuple[Array, Any]:
    points = starts.astype(np.float32), guesses.astype(np.float32)
    ends, found, _ = cv2.calcOpticalFlowPyrLK(
        before, after, *points, None, None, _WINDOW, 2, _STOP, cv2.OPTFLOW_USE_INITIAL_FLOW
    )
    inside = ((ends > 2) & (ends < np.array(after.shape[::-1]) - 3)).all(axis=1)
    return np.asarray(ends, np.float64), (found.ravel() > 0) & inside


@inlined
def _add_row(
    system: Doubles2, along: Any, x: float, y: float, z: float, per_m: float, residual: float
) -> None:
    """The row of an image direction, for the point (x, y, 1) z / `per_m`."""
    a, b, c = along[0], along[1], -(along[0] * x + along[1] * y)
    scale = per_m / z
    row = a * scale, b * scale, c * scale, y * c - b, a - x * c, x * b - y * a
    for j in range(6):
        for k in range(6):
            system[j, k] += row[j] * row[k]
        system[j, UNKNOWNS] += row[j] * residual
        system[UNKNOWNS, j] += row[j] * residual


@kernel
def _reproject(
    rows: Doubles2, motion: Doubles2, sigma: float, system: Doubles2, sigmas: Doubles1
) -> None:
    """Residuals are taken along and across the epipolar line, where doubt of depth adds none."""
    for i in range(len(rows)):
        ray_x, ray_y, per_m, depth_sigma, seen_x, seen_y = rows[i]
        x = motion[0, 0] * ray_x + motion[0, 1] * ray_y + motion[0, 2] + motion[0, 3] * per_m
        y = motion[1, 0] * ray_x + motion[1, 1] * ray_y + motion[1, 2] + motion[1, 3] * per_m
        z = motion[2, 0] * ray_x + motion[2, 1] * ray_y + motion[2, 2] + motion[2, 3] * per_m
        z = max(z, 0.05)
        x, y = x / z, y / z
        line_x, line_y = motion[0, 3] - x * motion[2, 3] + 1e-9, motion[1, 3] - y * motion[2, 3]
        length = math.hypot(line_x, line_y)
        cos, sin, wide = line_x / length, line_y / length, math.hypot(sigma, depth_sigma * length)
        along = (cos * (x - seen_x) + sin * (y - seen_y)) / wide
        across = (cos * (y - seen_y) - sin * (x - seen_x)) / sigma
        sigmas[i] = math.hypot(along, across)
        root = math.sqrt(_TRUST / (1 + sigmas[i] ** 2 / 4))  # Cauchy's weight
        _add_row(system, (root * cos / wide, root * sin / wide), x, y, z, per_m, root * along)
        _add_row(system, (-root * sin / sigma, root * cos / sigma), x, y, z, per_m, root * across)
