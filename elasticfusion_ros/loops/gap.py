"""Finding how far the camera went while it was blind.

After a few metres the two maps share almost no depth, but the last image before the gap shows
what the camera has reached since. So the new map's points are aligned to that image by their
brightness alone, from starts all along the way that the camera may have taken.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    inverse,
    to_twist,
    transform_points,
)
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import RefusedError
from elasticfusion_ros.graph.walls import main_heading

_BLURS_PX, _STEPS = (2.5, 1.2, 0.6), 5  # coarse to fine, and the steps at each
_NEARER = 1.8  # the new images see their points about this much nearer, so they are blurred more
_STEP_PX, _FARTHEST_M, _MIN_POINTS = 4, 4.5, 400
_START_SPACING_M, _MAX_WAY_M = 0.3, 5.0
_SHARED_POINTS = 30.0  # so many share one error
# How well a start is known: across, in height and along the way; then in pitch, heading and roll.
_LEVEL_SIGMAS = np.array([0.3, 0.03, 0.3, 0.012, 0.02, 0.012])
_TILTED_SIGMAS = np.array([0.3, 0.1, 0.3, 0.05, 0.05, 0.03])
_WORST = 0.25  # a difference of log brightness that counts as a plain mismatch
_MAX_MISFIT, _MAX_CONFLICT, _MIN_CONTRAST = 0.45, 0.3, 0.06
_RIVAL_M, _RIVAL_FACTOR = 0.35, 1.4


@dataclass(frozen=True, eq=False)
class _Fit:
    old_from_new: Transform
    misfit: float  # as a share of the points' contrast


class _Points:
    """What the new map's keyframes measured, in the frame of the first."""

    def __init__(self, keyframes: list[Keyframe], poses: Array) -> None:
        places, brightness = [], []
        for keyframe, pose in zip(keyframes, poses, strict=True):
            grid = np.s_[1::_STEP_PX, 1::_STEP_PX]
            points = keyframe.points(_STEP_PX)
            kept = (points[..., 2] > 0) & (points[..., 2] < _FARTHEST_M)
            places.append(transform_points(inverse(poses[0]) @ pose, points[kept]))
            images = [keyframe.log_brightness(_NEARER * blur + 0.3) for blur in _BLURS_PX]
            brightness.append([image[grid][kept] for image in images])
        self.places, self.brightness = np.vstack(places), np.hstack(brightness)
        self.sources = np.repeat(np.arange(len(places)), [len(each) for each in places])


def cross_gap(
    old: Keyframe, old_pose: Transform, new: list[Keyframe], new_poses: Array, is_level: bool
) -> Transform:
    """The first new keyframe's pose from the last old one's, or `RefusedError`."""
    if any(keyframe.colour is None for keyframe in (old, *new)):
        raise RefusedError("no_match")
    points, images = _Points(new, new_poses), [_with_slopes(old, blur) for blur in _BLURS_PX]
    sigmas, fits = _LEVEL_SIGMAS if is_level else _TILTED_SIGMAS, list[_Fit]()
    turns = _turns(old, old_pose, new, new_poses) if is_level else [None]
    for turn in turns:
        for start in _starts(old_pose, new_poses[0], turn):
            fits += filter(None, [_align(points, old, images, start, sigmas)])
        fits.sort(key=lambda fit: fit.misfit)
        if fits and fits[0].misfit < _MAX_MISFIT:
            best = fits[0].old_from_new
            for rival in fits:
                is_apart = np.linalg.norm((rival.old_from_new - best)[:3, 3]) > _RIVAL_M
                if is_apart and rival.misfit < _RIVAL_FACTOR * fits[0].misfit:
                    raise RefusedError("ambiguous")
            return best
    raise RefusedError("no_match")


def _turns(old: Keyframe, old_pose: Transform, new: list[Keyframe], poses: Array) -> list[float]:
    """The changes of heading that would make the walls of the two maps agree, least first."""
    before, after = main_heading([old], old_pose[None]), main_heading(new, poses)
    # Each as the camera at its end of the gap sees it.
    before *= complex(*old_pose[:2, 2]).conjugate() ** 4
    after *= complex(*poses[0, :2, 2]).conjugate() ** 4
    least = float(np.angle(before * after.conjugate())) / 4
    return [least, least - math.copysign(math.pi / 2, least)]


def _starts(old_pose: Transform, new_pose: Transform, turn: float | None) -> Iterator[Transform]:
    """`old_from_new` at each distance: along an arc with this turn, or with none straight ahead."""
    for way_m in np.arange(0, _MAX_WAY_M, _START_SPACING_M):
        if turn is None:
            yield from_twist(np.array([0, 0, way_m, 0, 0, 0]))
            continue
        old_heading, new_heading = (math.atan2(*pose[1::-1, 2]) for pose in (old_pose, new_pose))
        start = from_twist(np.array([0, 0, 0, 0, 0, old_heading + turn - new_heading])) @ new_pose
        chord = old_heading + turn / 2
        start[:2, 3] = old_pose[:2, 3] + way_m * np.array([math.cos(chord), math.sin(chord)])
        yield inverse(old_pose) @ start


def _align(
    points: _Points, old: Keyframe, images: list[Array], start: Transform, sigmas: Array
) -> _Fit | None:
    """Robust Gauss-Newton, with a turn about the new camera and an exposure for each keyframe."""
    pose, camera, prior = start.copy(), old.camera, np.diag(sigmas**-2)
    for level in np.repeat(range(len(images)), _STEPS):
        moved = transform_points(pose, points.places)
        z = np.maximum(moved[:, 2], 0.1)
        u, v = (moved @ camera.matrix[:2].T / z[:, None]).T.astype(np.float32)
        inside = (u > 1) & (v > 1) & (u < camera.width - 2) & (v < camera.height - 2) & (z > 0.3)
        measured_m = np.zeros_like(z)
        measured_m[inside] = old.depth_m[
            np.rint(v[inside]).astype(int), np.rint(u[inside]).astype(int)
        ]
        # Only what stood well before a point hides it: a wrong pose must not excuse itself so.
        shown = inside & ~((measured_m > 0) & (measured_m < 0.7 * z))
        if np.count_nonzero(shown) < _MIN_POINTS:
            return None
        moved, z, own = moved[shown], z[shown], points.brightness[level, shown]
        found = cv2.remap(images[level], u[None, shown], v[None, shown], cv2.INTER_LINEAR)[0]
        errors, sources = found[:, 0] - own, points.sources[shown]
        for source in np.unique(sources):
            errors[sources == source] -= np.median(errors[sources == source])
        sigma = 1.5 * np.median(np.abs(errors)) + 0.01
        weights = 1 / (sigma**2 + errors**2 / 4) / _SHARED_POINTS
        slopes = found[:, 1:] * (camera.fx, camera.fy) / z[:, None]
        by_shift = np.column_stack([slopes, -(slopes * moved[:, :2]).sum(axis=1) / z])
        jacobian = np.hstack([by_shift, np.cross(moved - pose[:3, 3], by_shift)])
        jacobian -= jacobian.mean(axis=0)
        departure = np.append((pose - start)[:3, 3], to_twist(pose @ inverse(start))[3:])
        weighted = jacobian.T * weights
        step = -np.linalg.solve(weighted @ jacobian + prior, weighted @ errors + prior @ departure)
        pose[:3, :3], pose[:3, 3] = from_twist(step)[:3, :3] @ pose[:3, :3], pose[:3, 3] + step[:3]
    gaps_m = np.abs(measured_m[shown] - z)[measured_m[shown] > 0]
    conflicts = np.count_nonzero(gaps_m > 0.1 + 0.08 * z[measured_m[shown] > 0])
    contrast = np.minimum(np.abs(own - np.median(own)), _WORST).mean()
    if conflicts > _MAX_CONFLICT * max(len(gaps_m), _MIN_POINTS / 4) or contrast < _MIN_CONTRAST:
        return None
    return _Fit(pose, float(np.minimum(np.abs(errors), _WORST).mean() / contrast))


def _with_slopes(keyframe: Keyframe, blur_px: float) -> Array:
    image = keyframe.log_brightness(blur_px)
    return np.dstack([image, cv2.Sobel(image, -1, 1, 0) / 8, cv2.Sobel(image, -1, 0, 1) / 8])
