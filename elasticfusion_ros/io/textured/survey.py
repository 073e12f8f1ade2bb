"""Compares the pictures at points that several show: for their exposure and their sharpness."""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from elasticfusion_ros.core.compute.arrays import Bytes3, Floats2, Floats3
from elasticfusion_ros.core.geometry.transforms import Array, transform_points
from elasticfusion_ros.io.textured.sight import Runs, Sight
from elasticfusion_ros.io.textured.surface import sums_of

_DARK = 8.0  # added before a logarithm, so that the noise of black counts for little
_OUTLIER = 0.15  # of a logarithm: a highlight, or a point that two pictures place apart
# Holds each gain near 1. So a hall and a window seat both keep the exposure that suited them.
_PRIOR = 0.1
_GRID_COLUMNS, _GRID_BLUR = 40, 1.5  # of the correction that varies across a picture
_NOISE = 4.0  # the square of a gradient that says nothing of blur


@dataclass(frozen=True, eq=False)
class Sightings:
    """The points that one picture shows."""

    points: NDArray[np.intp]
    pixels: Floats2  # column and row
    values: Floats2  # logarithms of red, green, blue, and of the share of fine detail
    weights: NDArray[np.float32]

    @classmethod
    def of(cls, sight: Sight, runs: Runs) -> "Sightings":
        """Of some points on the surface."""
        sums = np.zeros((len(runs.points), 5), np.float32)
        sight.add(_measures(sight.picture), sight.weights, runs, sums)
        seen = np.flatnonzero(sums[:, 4] > 1e-6)
        values, weights = sums[seen, :4] / sums[seen, 4:], np.sqrt(sums[seen, 4])
        points = runs.points[seen].astype(np.float64)
        rays = transform_points(sight.camera_from_map, points) @ sight.picture_camera.matrix.T
        return cls(seen, (rays[:, :2] / rays[:, 2:]).astype(np.float32), values, weights)


class Survey:
    """Each value is taken as the point's own plus the picture's, by robust least squares.

    Attributes:
        sightings: Of each picture.
        is_seen: Of each point.
        colours: Of each point that is seen, at the pictures' mean exposure.
        sharpness: Of each picture, as a logarithm: 0 is that of others of the same surface.
    """

    def __init__(self, sights: Iterable[Sight], points: Floats2) -> None:
        runs = Runs(points)
        self.sightings = every = [Sightings.of(sight, runs) for sight in sights]
        seen = np.concatenate([each.points for each in every])
        values = np.concatenate([each.values for each in every])
        weights = given = np.concatenate([each.weights for each in every]).astype(np.float64)
        counts = [len(each.points) for each in every]
        pictures = np.repeat(np.arange(len(every)), counts)
        for _ in range(3):
            table = csr_array((weights, (seen, pictures)), (len(points), len(every)))
            totals = np.maximum(table.sum(axis=1), 1e-12)[:, None]
            means = sums_of(weights[:, None] * values, seen, len(points)) / totals
            # With the points' own values eliminated, one small system is left.
            shared = (table.T @ table.multiply(1 / totals)).toarray()
            system = np.diag(table.sum(axis=0) * (1 + _PRIOR) + 1e-9) - shared
            excess = sums_of(weights[:, None] * (values - means[seen]), pictures, len(every))
            self._offsets = np.linalg.solve(system, excess)
            self._own = means - table @ self._offsets / totals
            errors = (values - self._own[seen] - self._offsets[pictures])[:, :3].mean(axis=1)
            weights = given / (1 + (errors / _OUTLIER) ** 2)
        self.is_seen = np.bincount(seen, minlength=len(points)) > 0
        self.colours: Array = np.exp(self._own[:, :3]) - _DARK
        self.sharpness: Array = self._offsets[:, 3]

    def evened(self, index: int, picture: Bytes3) -> Floats3:
        """A picture at the common exposure, also where vignetting or a sheen sets it apart."""
        own, offset = self.sightings[index], self._offsets[index, :3]
        height, width = picture.shape[:2]
        shape = max(round(_GRID_COLUMNS * height / width), 1), _GRID_COLUMNS
        columns, rows = (own.pixels / (width, height) * shape[::-1]).astype(int).T
        cells = np.asarray(np.ravel_multi_index((rows, columns), shape, mode="clip"))
        errors = self._own[own.points, :3] + offset - own.values[:, :3]
        terms = np.column_stack([errors.clip(-3 * _OUTLIER, 3 * _OUTLIER), np.ones(len(cells))])
        sums = sums_of(terms, cells, shape[0] * shape[1]).reshape(*shape, 4)
        sums = np.asarray(cv2.GaussianBlur(sums, (0, 0), _GRID_BLUR))
        gains = np.exp(sums[..., :3] / (sums[..., 3:] + 0.1) - offset).astype(np.float32)
        return np.asarray(
            (picture + np.float32(_DARK)) * cv2.resize(gains, (width, height)) - _DARK
        )


def _measures(picture: Bytes3) -> Floats3:
    grey = cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY).astype(np.float32)
    fine, coarse = (_energy(cv2.GaussianBlur(grey, (0, 0), blur_px)) for blur_px in (0.7, 2.5))
    colour = cv2.blur(picture, (5, 5)) + np.float32(_DARK)
    return np.asarray(np.log(np.dstack([colour, fine / coarse])))


def _energy(grey: np.ndarray) -> Floats2:
    squares = (
        cv2.Sobel(grey, -1, 1, 0, scale=1 / 8) ** 2 + cv2.Sobel(grey, -1, 0, 1, scale=1 / 8) ** 2
    )
    return np.asarray(cv2.blur(squares, (21, 21)) + _NOISE, np.float32)
