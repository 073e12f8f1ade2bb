"""Intrinsics that are not the camera's: views from different angles then differ in shape.

The focal length and the centre are fitted together with the relative poses of some pairs of
keyframes, which a Schur complement eliminates. A change of the lens is the log of a factor on the
focal lengths, then the centre's move in focal lengths.
"""

import math
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.findings import Cause, Finding
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.io.exports.thinning import spread
from elasticfusion_ros.io.report.checks.overlap import DAMPING, Partners, dot, moved
from elasticfusion_ros.io.report.checks.pairs import Pairs
from elasticfusion_ros.io.report.checks.thumbnails import WIDTH, Floats, Indices, Thumbnails
from elasticfusion_ros.wording import Option

_MIN_PAIRS, _MAX_PAIRS = 4, 60
_MIN_SHARED, _MIN_FIT = 0.1, 0.6
_WIDTHS = 3.0, 2.0, 1.0, 1.0, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5
_STIFFNESS = 30.0  # holds what the views leave free
_MAX_SIGMA = 0.025  # a camera that hardly turns says nothing of its lens
# A rolling shutter or warped depth passes for a change of several percent, but the surfaces then
# fit little better for it.
_LARGE, _SMALL, _CLEAR_GAIN = 0.08, 0.02, 0.12


def check_intrinsics(views: Thumbnails, compared: Pairs) -> Finding | None:
    """Whether other intrinsics fit the keyframes clearly better."""
    rows = np.flatnonzero((compared.shared > _MIN_SHARED) & (compared.fit > _MIN_FIT))
    if len(rows := rows[spread(len(rows), _MAX_PAIRS)]) < _MIN_PAIRS:
        return None
    used, pairs = np.unique(compared.keyframes[rows], return_inverse=True)
    problem = views[used], pairs.reshape(-1, 2), compared.fitted[rows]
    change, sigmas, error = _fit(*problem, is_lens_free=True)
    sure = np.where(sigmas < _MAX_SIGMA, np.abs(change) - 3 * sigmas, 0)
    if sure.max() < _SMALL:
        return None
    is_clear = error < (1 - _CLEAR_GAIN) * _fit(*problem, is_lens_free=False)[2]
    is_off = sure > (_SMALL if is_clear else _LARGE)
    zoom, shift = math.expm1(change[0]), math.hypot(*change[1:]) * views.intrinsics[used[0], 0]
    faults = [f"a focal length about {abs(zoom):.0%} {'longer' if zoom > 0 else 'shorter'}"]
    faults += [f"a centre about {shift / WIDTH:.0%} of the image's width away"]
    if not (
        named := [
            text for text, off in zip(faults, (is_off[0], is_off[1:].any()), strict=True) if off
        ]
    ):
        return None
    return Finding(
        Cause.INTRINSICS,
        f"The depth images fit one another better with {' and '.join(named)}, so the intrinsics "
        f"are likely another camera's, or for another image size: check {Option.INTRINSICS}.",
    )


def _fit(
    views: Thumbnails, pairs: Indices, poses: Array, is_lens_free: bool
) -> tuple[Array, Array, float]:
    """The change of the lens, its standard deviations, and the median error of depth left."""
    change = np.zeros(3)
    for width in _WIDTHS:
        found = Partners.of(_changed(views, change), pairs, poses)
        weights = found.weights(width)[:, None]
        by_pose = found.jacobians() * weights
        rest = np.hstack([_lens_jacobians(found, poses), found.residuals[:, None]]) * weights
        mixed = by_pose @ rest.swapaxes(1, 2)
        solved = np.linalg.solve(by_pose @ by_pose.swapaxes(1, 2) + DAMPING * np.eye(6), mixed)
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
