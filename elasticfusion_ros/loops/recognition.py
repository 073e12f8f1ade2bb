"""Deciding whether two views show one place, and from where (journal paper, sections 5 and 6)."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from elasticfusion_ros.config import LoopsConfig
from elasticfusion_ros.core.geometry.transforms import Array, Transform, from_twist, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.graph.edge import information_of, spherical
from elasticfusion_ros.graph.loop import RefusedError
from elasticfusion_ros.tracking.alignment.aligner import Aligner, Alignment
from elasticfusion_ros.tracking.alignment.levels import source_pyramid, target_pyramid

_BLIND_SHARE = 0.85
# With nothing else to vouch for it, a match must be nearly the same picture.
_UNAIDED_OVERLAP, _UNAIDED_INLIER_SHARE, _UNAIDED_CORRELATION = 0.45, 0.92, 0.9
_RESIDUAL_DEPTH_M = 2.0  # `max_residual_m` holds up to here, and then grows as the noise does
_MATCH_VARIANCES = 4.0
_MODEL_FLOOR = spherical(0.006, math.radians(0.2))
_KEYFRAME_FLOOR = spherical(0.02, math.radians(0.5))
_FREE_TURN_RAD = 0.02
_COARSE_PIXELS, _PARALLEL = 5000, 0.9
_WITHIN_REACH_M, _FARTHEST_SHIFT_M = 0.08, 1.2


class Start(Enum):
    """Where an alignment's first guess came from, which decides how much it has to prove."""

    GRAPH = auto()  # the poses as they are: the match need not fix every direction
    FEATURES = auto()  # they fix whatever the surfaces leave free
    AGREEMENT = auto()  # an earlier match, carried on by odometry
    LIKENESS = auto()  # the ferns alone


@dataclass(frozen=True, eq=False)
class Match:
    """Where a new view's camera is."""

    old_from_new: Transform
    information: Array
    looks_alike: bool  # in colour too, where there is any


class Recogniser:
    """Aligns views and checks the result, in units that do not depend on resolution."""

    def __init__(self, config: LoopsConfig, aligner: Aligner, shape_aligner: Aligner) -> None:
        """`shape_aligner` ignores colour, for a place whose light has changed."""
        self._config, self._aligner, self._shape_aligner = config, aligner, shape_aligner

    def register(self, old: View, new: View, new_from_old: Transform, start: Start) -> Match:
        """Refine a guess, or raise `RefusedError`."""
        source, target = source_pyramid(old), target_pyramid(new)
        found = self._aligner.align(source, target, new_from_old)
        alike = found.correlation is None or found.correlation >= self._config.min_correlation
        self._check_overlap(found)
        if not alike and start is not Start.FEATURES:
            found = self._shape_aligner.align(source, target, new_from_old)
        self._check(found, new, start, alike)
        covariance = _MATCH_VARIANCES * found.covariance
        information = information_of(
            covariance + (_MODEL_FLOOR if start is Start.GRAPH else _KEYFRAME_FLOOR)
        )
        if start is Start.GRAPH:
            information = self._without_free_directions(information, found.covariance)
        return Match(inverse(found.target_from_source), information, alike)

    def _check_overlap(self, found: Alignment) -> None:
        if not found.overlap >= self._config.min_overlap:
            raise RefusedError("overlap")

    def _check(self, found: Alignment, new: View, start: Start, alike: bool) -> None:
        self._check_overlap(found)
        limits, depth_m = self._config, new.depth[::4, ::4]
        noise = max(1.0, float(np.mean(depth_m[depth_m > 0] ** 2)) / _RESIDUAL_DEPTH_M**2)
        # Real sensors bend their depth images, so much may disagree if the look of it vouches.
        is_vouched = start is Start.FEATURES or (alike and found.correlation is not None)
        min_share = max(limits.min_inlier_share, 0 if is_vouched else _BLIND_SHARE)
        uncertainty_m = np.sqrt(np.linalg.eigvalsh(found.covariance[:3, :3])[-1])
        is_fixed = uncertainty_m <= limits.max_uncertainty_m and not found.free_directions
        is_same = alike and (found.correlation or 1) >= _UNAIDED_CORRELATION
        is_same &= found.inlier_share >= _UNAIDED_INLIER_SHARE and found.overlap >= _UNAIDED_OVERLAP
        # Each is written so that a NaN fails it.
        checks = {
            "inliers": found.inlier_share >= min_share,
            "residual": found.residual_m <= limits.max_residual_m * noise,
            "covariance": is_fixed
            or start is Start.FEATURES
            or (start is Start.GRAPH and found.free_directions <= 1),
            "likeness": start is not Start.LIKENESS or is_same,
        }
        for reason, passed in checks.items():
            if not passed:
                raise RefusedError(reason)

    def _without_free_directions(self, information: Array, covariance: Array) -> Array:
        """Along those the alignment has only kept its guess: a bare corridor fixes five."""
        limits = np.repeat([self._config.max_uncertainty_m, _FREE_TURN_RAD], 3)
        variances, axes = np.linalg.eigh(covariance / np.outer(limits, limits))
        free = limits[:, None] * axes[:, variances > 1]
        pull = information @ free
        return np.asarray(information - pull @ np.linalg.solve(free.T @ pull, pull.T))


def coarse_shift(old: View, new: View) -> Transform:
    """A `new_from_old` that lays parallel surfaces on one another, from beyond the aligner's reach.

    It needs no features, so it serves in the dark and from the opposite direction.
    """
    old, new = old.at_most(_COARSE_PIXELS), new.at_most(_COARSE_PIXELS)
    gaps_m = ((new.vertices - old.vertices) * new.normals).sum(axis=0)
    paired = ((old.normals * new.normals).sum(axis=0) > _PARALLEL) & (
        abs(gaps_m) < _FARTHEST_SHIFT_M
    )
    normals, gaps_m, shift = new.normals[:, paired].astype(float), gaps_m[paired], np.zeros(3)
    for scale_m in (0.8, 0.4, 0.2, 0.1):
        weighted = normals / (1 + ((gaps_m - shift @ normals) / scale_m) ** 2)
        damping = 0.01 * (len(gaps_m) + 1) * np.eye(3)  # where no surface faces, nothing moves
        shift = np.linalg.solve(weighted @ normals.T + damping, weighted @ gaps_m)
    is_needed = np.linalg.norm(shift) > _WITHIN_REACH_M
    return from_twist(np.append(shift * is_needed, np.zeros(3)))
