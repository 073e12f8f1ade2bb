"""Measures when a frame's rows and its two images were taken."""

import math

import numpy as np

from elasticfusion_ros.core.compute.kernels import narrowed
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import Array, Transform
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.tracking.alignment.levels import SourceLevel, source_level, target_level
from elasticfusion_ros.tracking.alignment.normal_equations import MID_GREY, Terms, linearise
from elasticfusion_ros.tracking.mending import TYPICAL_DEPTH_M

_MIN_SKEW_PX = 0.5  # with less, resampling would cost more than it mends
_PIXELS, _BANDS = 30_000, 4
_MIN_CHANGE_RAD_PER_S = 0.15
_LONGEST_S, _SHORTEST_S = 0.05, np.array([0.005, 0.005, 0.015])
_SCATTER_S, _FIRST_DOUBT_S = 0.015, 0.015  # of a single estimate, and of a readout of zero
_CORRELATED_POINTS = 25  # so many count as one, by how the estimates of real cameras scatter
_STIFFNESS = 1.5  # robust weights and noise shorten a Gauss-Newton step by about this factor
_PRIOR = np.array([0.02] * 6 + [0.1, 50, 1]) ** -2.0
_LIFT = np.insert(np.eye(9), [8, 8], 0, axis=1)
_SETTLED_S, _SETTLED_EVERY = 0.0025, 4  # once it is so sure, it takes one pair in so many


class Readout:
    """Estimates how long the depth and the colour image take from their top row to the bottom.

    Two frames at different velocities are skewed differently, so the motion between them seems to
    change from the top of the image to the bottom, by the readout time times that difference.
    Likewise, colour that lags shows another motion than depth does.
    """

    def __init__(self, workers: Workers) -> None:
        self._workers = workers
        self._sums, self._weights = np.zeros(3), np.full(3, _FIRST_DOUBT_S**-2)
        self.times_s: Array = np.zeros(3)  # depth's and colour's readouts, colour's lag; if notable
        self._pairs = 0

    def observe(
        self, earlier: View, later: View, motion: Transform, change: Array, assumed: Array
    ) -> None:
        """`change` is that of the velocity between the views, in hindsight.

        They were mended by `times_s` and by velocities that were foreseen, which differ by
        `assumed`. Those lag and jitter, and taken for the true ones would halve the estimate.
        """
        if min(np.linalg.norm(change[3:]), np.linalg.norm(assumed[3:])) < _MIN_CHANGE_RAD_PER_S:
            return
        self._pairs += 1
        if self._weights.min() > _SETTLED_S**-2 and self._pairs % _SETTLED_EVERY:
            return
        source, target = (
            source_level(earlier.at_most(_PIXELS)),
            target_level(later.at_most(_PIXELS)),
        )
        if len(source.blocks) < _BANDS:
            return
        coloured = earlier.colour is not None and later.colour is not None
        gain = later.mean_grey / max(earlier.mean_grey, 1) if coloured else 1
        terms = Terms(*narrowed((0.05, 1, 10, gain, MID_GREY * (gain - 1), coloured)))
        systems = np.zeros((3, 11, 11))  # the aligner's unknowns, the two times, the residual
        changes = np.array([change, assumed])
        for blocks in np.array_split(source.blocks, _BANDS):
            known = blocks["z"] > 0
            row = (blocks["y"][known] / blocks["z"][known]).mean() * source.view.camera.fy
            found = linearise(
                SourceLevel(source.view, blocks, 1), target, motion, terms, self._workers
            )
            geometric, share = found.joint - found.photometric, row / source.view.camera.height
            systems[0] += _with_time(geometric, share * changes)
            systems[1] += _with_time(found.photometric, share * changes)
            systems[2] += _with_time(geometric, 0 * changes) + _with_time(
                found.photometric, changes
            )
        for image, system in enumerate(systems):
            covariance = np.linalg.inv(system[:9, :9] + np.diag(_PRIOR))
            mended, left_s = covariance[8] @ system[:9, 9:]
            wanted_s = mended * self.times_s[image] - _STIFFNESS * left_s
            weight = 1 / (_CORRELATED_POINTS * covariance[8, 8] + _SCATTER_S**2)
            self._sums[image] += weight * np.clip(wanted_s, -_LONGEST_S, _LONGEST_S)
            self._weights[image] += weight
        means_s = self._sums / self._weights
        self.times_s = np.where(np.abs(means_s) > _SHORTEST_S, means_s, 0)


def _with_time(system: Array, velocities: Array) -> Array:
    """Normal equations with two more unknowns: times, for which the source has moved on."""
    lift = _LIFT.copy()
    lift[:6, 8:10] = -velocities.T
    return np.asarray(lift.T @ system @ lift)


def notable(camera: Camera, readout: Array) -> Array:
    """The camera's motion from an image's top row to its bottom, or none if it hardly shows."""
    shift = math.hypot(*readout[:3]) / TYPICAL_DEPTH_M + math.hypot(*readout[3:])
    return readout if shift * camera.fx >= _MIN_SKEW_PX else np.zeros(6)
