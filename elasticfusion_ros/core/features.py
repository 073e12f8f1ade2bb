"""A first pose from matched image features with depth: dense alignment needs a near start."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.consensus import TRIALS, find_inliers, find_nearest
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    fit_transform,
    transform_points,
)
from elasticfusion_ros.core.geometry.view import View

MIN_MATCHES = 10
_FEATURES = 400
_PATCH_PX = 21


@dataclass(frozen=True, eq=False)
class Features:
    """Corners of a view that have depth."""

    points: Array  # (n, 3), in the camera's frame
    descriptors: NDArray[np.uint8]  # (n, 32)


def detect(view: View) -> Features:
    """ORB features; none in a view without colour."""
    view = view.at_most(150_000)
    orb = cv2.ORB.create(_FEATURES, 1.25, 4, edgeThreshold=12, patchSize=_PATCH_PX, fastThreshold=7)
    corners: Sequence[cv2.KeyPoint] = ()
    descriptors = None
    if view.colour is not None and min(view.depth.shape) > 2 * _PATCH_PX:
        corners, descriptors = orb.detectAndCompute(
            cv2.cvtColor(view.colour, cv2.COLOR_RGB2GRAY),
            (view.depth > 0).view(np.uint8) * np.uint8(255),
        )
    if descriptors is None:
        return Features(np.zeros((0, 3)), np.zeros((0, 32), np.uint8))
    u, v = np.rint(cv2.KeyPoint.convert(corners)).astype(int).T
    points = view.vertices[:, v, u].T.astype(np.float64)
    return Features(points[points[:, 2] > 0], np.asarray(descriptors, np.uint8)[points[:, 2] > 0])


def match(target: Features, source: Features) -> tuple[Transform, int] | None:
    """`target_from_source` by RANSAC, and how many matches agree with it."""
    if min(len(target.points), len(source.points)) < MIN_MATCHES:
        return None
    nearest = np.empty(len(source.points), np.int32)
    words = (np.array(each.descriptors, order="C").view(np.int64) for each in (target, source))
    find_nearest(next(words), next(words), nearest)
    if np.count_nonzero(distinct := nearest >= 0) < MIN_MATCHES:
        return None
    pairs = target.points[nearest[distinct]], source.points[distinct]
    return _consensus(*np.array(pairs, np.float64))


def _consensus(in_target: Array, in_source: Array) -> tuple[Transform, int] | None:
    tolerance_m = 0.02 + 0.015 * np.maximum(in_target[:, 2], in_source[:, 2])
    triples = np.random.default_rng(0).integers(len(in_target), size=(20 * TRIALS, 3))
    inliers = np.zeros(len(in_target), bool)
    find_inliers(
        in_target, in_source, tolerance_m, triples.astype(np.int32), inliers.view(np.uint8)
    )
    if np.count_nonzero(inliers) < MIN_MATCHES:
        return None
    target_from_source = fit_transform(in_target[inliers], in_source[inliers])
    gaps_m = np.linalg.norm(transform_points(target_from_source, in_source) - in_target, axis=1)
    return target_from_source, int(np.count_nonzero(gaps_m < tolerance_m))
