"""Intrinsics that are not the camera's: views from different angles then differ in shape.

The focal length and the centre are fitted together with the relative poses of some pairs of
keyframes, to their surfaces and their matched corners; a Schur complement eliminates the poses.
A change of the lens is the log of a factor on the focal lengths, then the centre's move in focal
lengths.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.io.report.checks.evidence import Evidence
from elasticfusion_ros.io.report.checks.overlap import Partners, dot, moved
from elasticfusion_ros.io.report.checks.pairs import Pairs
from elasticfusion_ros.io.report.checks.thumbnails import WIDTH, Floats, Indices, Thumbnails
from elasticfusion_ros.wording import Option

_MIN_PAIRS, _MAX_PAIRS = 8, 60
_MIN_SHARED, _MIN_FIT = 0.1, 0.6
_WIDTHS = 3.0, 2.0, 1.0, 1.0, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5
_CORNERS, _CORNER_TOLERANCE = 100, 0.012  # in each pair; in focal lengths
_STIFFNESS = 30.0  # holds what the views leave free
_MAX_SIGMA = 0.02  # a camera that hardly turns says nothing of its lens
# A rolling shutter or warped depth passes for a change of several percent, but the surfaces then
# fit little better for it.
_LARGE, _SMALL = 0.07, 0.02
_SOME_GAIN, _CLEAR_GAIN = 0.02, 0.15


def check_intrinsics(evidence: Evidence, views: Thumbnails, compared: Pairs) -> Finding | None:
    """Whether other intrinsics fit the keyframes clearly better."""
    rows = np.flatnonzero((compared.shared > _MIN_SHARED) & (compared.fit > _MIN_FIT))
    if len(rows := rows[spread(len(rows), _MAX_PAIRS)]) < _MIN_PAIRS:
        return None
    used, pairs = np.unique(compared.keyframes[rows], return_inverse=True)
    corners = np.stack(
        [_corners(*(evidence.keyframes[i] for i in each)) for each in compared.keyframes[rows]], 1
    )
    problem = views[used], pairs.reshape(-1, 2), corners, compared.fitted[rows]
    change, sigmas, error = _fit(*problem, is_lens_free=True)
    sure = np.where(sigmas < _MAX_SIGMA, np.abs(change) - 3 * sigmas, 0)
    if sure.max() < _SMALL:
        return None
    before = _fit(*problem, is_lens_free=False)[2]
    is_off = (sure > _LARGE) & (error < (1 - _SOME_GAIN) * before)
    is_off |= (sure > _SMALL) & (error < (1 - _CLEAR_GAIN) * before)
    if not is_off.any():
        return None
    zoom, shift = math.expm1(change[0]), math.hypot(*change[1:]) * views.intrinsics[used[0], 0]
    faults = {
        f"a focal length about {abs(zoom):.0%} {'longer' if zoom > 0 else 'shorter'}": is_off[0],
        f"a centre about {shift / WIDTH:.0%} of the image's width away": is_off[1:].any(),
    }
    named = [text for text, is_seen in faults.items() if is_seen]
    return Finding(
        Cause.INTRINSICS,
        f"The depth images fit one another better with {' and '.join(named)}, so the intrinsics "
        f"are likely another camera's, or for another image size: check {Option.INTRINSICS}.",
    )


def _fit(
    views: Thumbnails, pairs: Indices, corners: Floats, poses: Array, is_lens_free: bool
) -> tuple[Array, Array, float]:
    """The change of the lens, its standard deviations, and the median error of depth left."""
    change = np.zeros(3)
    for width in _WIDTHS:
        found = Partners.of(_changed(views, change), pairs, poses)
        terms = [(found, found.weights(width))]
        terms += [
            (each, 1 / (1 + np.square(each.residuals / width)))
            for each in _reprojected(corners, poses, change)
        ]
        rows = np.dstack([_rows(each, poses) * weights[:, None] for each, weights in terms])
        by_pose, rest = rows[:, :6], rows[:, 6:]
        mixed = by_pose @ rest.swapaxes(1, 2)
        solved = np.linalg.solve(by_pose @ by_pose.swapaxes(1, 2) + _STIFFNESS * np.eye(6), mixed)
        reduced = (rest @ rest.swapaxes(1, 2) - mixed.swapaxes(1, 2) @ solved)[:, :3]
        covariance = np.linalg.inv(reduced[..., :3].sum(axis=0) + _STIFFNESS * np.eye(3))
        step = (-covariance @ reduced[..., 3].sum(axis=0) * is_lens_free).clip(-0.2, 0.2)
        change, poses = change + step, moved(poses, -solved @ np.append(step, 1))
    # Neighbouring points share their errors, so the scatter between the pairs counts too.
    pulls = reduced[..., 3] @ covariance
    sigmas = np.sqrt(np.square(pulls).sum(axis=0) + np.diag(covariance) / 3)
    # Along the ray, noise is the same whatever the lens. Along the normal it is not.
    slants = -dot(found.normals, found.points) / np.maximum(found.points[:, 2], 1e-3)
    is_seen = (found.scales > 0) & (slants > 0)
    errors = np.abs(found.residuals[is_seen]) / slants[is_seen]
    return change, sigmas, float(np.median(errors)) if len(errors) else math.inf


def _corners(target: Keyframe, source: Keyframe) -> Floats:
    """(2, 3, _CORNERS): the best matched corners in each keyframe's frame, and then zeros."""
    corners = np.zeros((2, 3, _CORNERS), np.float32)
    if len(target.features.points) and len(source.features.points):
        matcher = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True)
        matches = matcher.match(target.features.descriptors, source.features.descriptors)
        for column, each in enumerate(sorted(matches, key=lambda each: each.distance)[:_CORNERS]):
            corners[0, :, column] = target.features.points[each.queryIdx]
            corners[1, :, column] = source.features.points[each.trainIdx]
    return corners


def _reprojected(corners: Floats, target_from_source: Array, change: Array) -> Iterator[Partners]:
    """The corners' errors in the target's image, across and down, as distances from two planes."""
    lens = np.eye(3, dtype=np.float32)
    lens[:2] = np.column_stack([np.eye(2), -change[1:]]) / np.exp(change[0])
    (measured, own), motion = lens @ corners, target_from_source.astype(np.float32)
    points = motion[:, :3, :3] @ own + motion[:, :3, 3:]
    depth_m = np.maximum(measured[:, 2], np.float32(1e-3))
    scales = (measured[:, 2] > 0) / (_CORNER_TOLERANCE * depth_m)
    for axis in 0, 1:
        normals = np.zeros_like(points)
        normals[:, axis], normals[:, 2] = 1, -measured[:, axis] / depth_m
        yield Partners(points, normals, measured, dot(normals, points) * scales, scales)


def _rows(found: Partners, poses: Array) -> Floats:
    """The derivatives by the pose and by the lens, and then the residuals."""
    return np.hstack([found.jacobians(), _lens_jacobians(found, poses), found.residuals[:, None]])


def _changed(views: Thumbnails, change: Array) -> Thumbnails:
    focals, centres = views.intrinsics[:, :2], views.intrinsics[:, 2:]
    intrinsics = np.hstack([focals * np.exp(change[0]), centres + focals * change[1:]])
    return replace(views, intrinsics=intrinsics.astype(np.float32))


def _lens_jacobians(found: Partners, target_from_source: Array) -> Floats:
    """A change of the lens moves a point sideways, in each camera's own frame.

    Both moves are taken at the source's point. With the target's, the fit would flatten the scene
    to shrink its noise.
    """

    def sideways(normals: Floats, points: Floats) -> Floats:
        zoom = dot(normals[:, :2], points[:, :2])[:, None]
        return np.hstack([zoom, normals[:, :2] * points[:, 2:]])

    motion = target_from_source.astype(np.float32)
    back = motion[:, :3, :3].swapaxes(1, 2)
    own = sideways(back @ found.normals, back @ (found.points - motion[:, :3, 3:]))
    return np.asarray((sideways(found.normals, found.points) - own) * found.scales[:, None])
