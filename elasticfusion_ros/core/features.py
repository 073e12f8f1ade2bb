"""A first pose from matched image features with depth: dense alignment needs a near start."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array, Transform, fit_transform
from elasticfusion_ros.core.geometry.view import View

MIN_MATCHES = 10
_FEATURES = 400
_PATCH_PX = 21
_TRIALS = 200
_RATIO = 0.85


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
    distances, nearest = cv2.batchDistance(
        source.descriptors, target.descriptors, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=2
    )
    distinct = distances[:, 0] < _RATIO * distances[:, 1]
    if np.count_nonzero(distinct) < MIN_MATCHES:
        return None
    return _consensus(target.points[nearest[distinct, 0].astype(int)], source.points[distinct])


def _consensus(in_target: Array, in_source: Array) -> tuple[Transform, int] | None:
    tolerance_m = 0.02 + 0.015 * np.maximum(in_target[:, 2], in_source[:, 2])
    # A rigid motion keeps distances, which rules out most triples before any is fitted.
    triples = np.random.default_rng(0).integers(len(in_target), size=(20 * _TRIALS, 3))
    for first, second in ((0, 1), (1, 2), (2, 0)):
        a, b = triples[:, first], triples[:, second]
        sides = [np.linalg.norm(points[a] - points[b], axis=1) for points in (in_target, in_source)]
        triples = triples[(np.abs(sides[0] - sides[1]) < tolerance_m[a]) & (sides[0] > 0.1)]
    triples = triples[:_TRIALS]
    if not len(triples):
        return None

    def agreeing(transforms: Array) -> NDArray[np.bool_]:
        moved = in_source @ transforms[..., :3, :3].swapaxes(-1, -2) + transforms[..., None, :3, 3]
        return np.asarray(((moved - in_target) ** 2).sum(axis=-1) < tolerance_m**2)

    votes = agreeing(fit_transform(in_target[triples], in_source[triples]))
    inliers = votes[votes.sum(axis=1).argmax()]
    if np.count_nonzero(inliers) < MIN_MATCHES:
        return None
    target_from_source = fit_transform(in_target[inliers], in_source[inliers])
    return target_from_source, int(np.count_nonzero(agreeing(target_from_source)))
