"""Measures the depth sensor's noise, from how two views of the same surfaces differ.

A plane fit in one view would miss the ripples that neighbouring pixels of a stereo camera share.
"""

from collections import deque

import numpy as np

from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.projection import USUAL_NOISE, DepthNoise
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    separation,
    transform_points,
)
from elasticfusion_ros.core.geometry.view import View

_SAMPLES = 1500
_EDGES_M = np.array([0.7, 1.1, 1.6, 2.3, 3.3, 4.6])  # of the ranges that are measured apart
_MIN_POINTS, _MEMORY, _MIN_PAIRS = 40, 60, 2
_SETTLED_PAIRS, _SETTLED_EVERY = 10, 4  # after so many pairs, it takes one in so many
_SIGMA_PER_MEDIAN = 1.4826 / 2**0.5  # each of the two views adds its own noise
# A sensor also has errors that it repeats, which two views from nearly one place cannot show.
_HIDDEN = 1.5
_MIN_FACING, _MIN_MOVE_M, _MIN_TURN_DEG = 0.3, 0.01, 0.5
_USUAL_SHAPE = np.array([[50.0, -50.0]])  # a weak pull, for a scene that lies at one range
_LEAST, _MOST = DepthNoise(0.002, 0.0005), DepthNoise(0.02, 0.015)
_DISPARITY_SIGMA_PX, _STEREO_LEEWAY = 0.15, 3.0  # what is measured stays within that factor of it


class NoiseEstimator:
    """Fits a `DepthNoise` to the typical residual at each range."""

    def __init__(self) -> None:
        self.noise, self._least, self._most = USUAL_NOISE, _LEAST, _MOST
        self._pairs = self._offered = 0
        self._ranges: list[deque[tuple[float, float]]] = [
            deque(maxlen=_MEMORY) for _ in range(len(_EDGES_M) + 1)
        ]

    def expect_stereo(self, camera: Camera, baseline_m: float) -> None:
        """Start from the noise of a pair that is matched at this camera's resolution."""
        per_m = _DISPARITY_SIGMA_PX / (camera.fx * baseline_m)
        self._least = _LEAST._replace(per_m=per_m / _STEREO_LEEWAY)
        self._most = _MOST._replace(per_m=per_m * _STEREO_LEEWAY)
        if not self._pairs:
            self.noise = USUAL_NOISE._replace(per_m=per_m)

    def observe(self, earlier: View, later: View, later_from_earlier: Transform) -> None:
        """Take in two measured views that hold nothing that moves."""
        moved_m, turned_deg = separation(np.eye(4), later_from_earlier)
        if moved_m < _MIN_MOVE_M and turned_deg < _MIN_TURN_DEG:
            return  # a sensor that stands still repeats its rounding
        self._offered += 1
        if self._pairs >= _SETTLED_PAIRS and self._offered % _SETTLED_EVERY:
            return
        step = max(round((earlier.depth.size / _SAMPLES) ** 0.5), 1)
        points = earlier.vertices[:, ::step, ::step].reshape(3, -1).T.astype(np.float64)
        points = transform_points(later_from_earlier, points[points[:, 2] > 0])
        pixels = np.rint(points @ later.camera.matrix[1::-1].T / points[:, 2:].clip(0.01))
        inside = ((pixels >= 0) & (pixels < later.depth.shape)).all(axis=1)
        v, u = pixels[inside].astype(int).T
        found, normals = later.vertices[:, v, u], later.normals[:, v, u]
        facing = -(found * normals).sum(axis=0) / found[2].clip(0.01)
        gaps_m = np.abs(((found - points[inside].T) * normals).sum(axis=0)) / facing.clip(0.01)
        ranges = np.where(facing > _MIN_FACING, np.searchsorted(_EDGES_M, found[2]), -1)
        for index in np.flatnonzero(np.bincount(ranges + 1)[1:] >= _MIN_POINTS):
            own = ranges == index
            self._ranges[index].append((found[2, own].mean(), np.median(gaps_m[own])))
        self._pairs += 1
        if self._pairs < _SETTLED_PAIRS or self._pairs % 5 == 0:
            self._fit()

    def _fit(self) -> None:
        measured = [np.median(each, axis=0) for each in self._ranges if len(each) >= _MIN_PAIRS]
        if not measured:
            return
        z, medians_m = np.transpose(measured)
        sigmas_m = _HIDDEN * _SIGMA_PER_MEDIAN * medians_m + 1e-4
        terms = np.column_stack([np.ones_like(z), z * z]) / sigmas_m[:, None]
        terms, wanted = np.vstack([terms, _USUAL_SHAPE]), np.append(np.ones_like(z), 0)
        above = _fit_not_below_zero(terms, wanted - terms @ self._least)
        self.noise = DepthNoise(*np.minimum(self._least + above, self._most).tolist())


def _fit_not_below_zero(terms: Array, wanted: Array) -> Array:
    """Least squares for two unknowns. SciPy has this, but would cost odometry 50 MB."""
    fit = np.linalg.lstsq(terms, wanted, rcond=None)[0]
    if (fit < 0).any():  # then one of them is zero
        alone = np.diag((wanted @ terms).clip(0) / np.square(terms).sum(axis=0))
        fit = min(alone, key=lambda each: np.square(terms @ each - wanted).sum())
    return np.asarray(fit, np.float64)
