"""Finding how far the camera went while it was blind.

After a few metres the two maps share almost no depth, but the last image before the gap shows
what the camera has reached since. So the new map's points are aligned to that image by their
brightness alone, from starts all along the way that the camera may have taken.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np

from elasticfusion_ros.core.compute.arrays import Doubles2, Floats2, Floats3, Ints1
from elasticfusion_ros.core.compute.kernels import kernel
from elasticfusion_ros.core.geometry.transforms import (
    Array,
    Transform,
    from_twist,
    inverse,
    to_twist,
    transform_points,
)
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.graph.loop import RefusedError, Steps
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
        self.starts = np.cumsum([0, *map(len, places)])  # of each keyframe's rows


class _Image:
    """What the last keyframe before the gap measured."""

    def __init__(self, keyframe: Keyframe) -> None:
        self.camera = np.array(keyframe.camera.matrix, np.float64)
        self.depth_m = keyframe.depth_m.astype(np.float32, order="C")
        self.with_slopes = [_with_slopes(keyframe, blur) for blur in _BLURS_PX]


def cross_gap(
    old: Keyframe, old_pose: Transform, new: list[Keyframe], new_poses: Array, is_level: bool
) -> Steps[Transform]:
    """The first new keyframe's pose from the last old one's, or `RefusedError`."""
    if any(keyframe.colour is None for keyframe in (old, *new)):
        raise RefusedError("no_match")
    points, image = _Points(new, new_poses), _Image(old)
    sigmas, fits = _LEVEL_SIGMAS if is_level else _TILTED_SIGMAS, list[_Fit]()
    turns = _turns(old, old_pose, new, new_poses) if is_level else [None]
    yield
    for turn in turns:
        for start in _starts(old_pose, new_poses[0], turn):
            fits += filter(None, [_align(points, image, start, sigmas)])
            yield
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


def _align(points: _Points, old: _Image, start: Transform, sigmas: Array) -> _Fit | None:
    """Robust Gauss-Newton, with a turn about the new camera and an exposure for each keyframe."""
    pose, prior, size = start.copy(), np.diag(sigmas**-2), len(points.places)
    rows, found = np.empty(size, np.int32), np.empty((9, size))
    for level in np.repeat(range(len(_BLURS_PX)), _STEPS):
        images = old.depth_m, old.with_slopes[level]
        if (count := _sample(points.places, pose, old.camera, *images, rows, found)) < _MIN_POINTS:
            return None
        (errors, z, measured_m), jacobian = found[:3, :count], found[3:, :count]
        errors -= (own := points.brightness[level, rows[:count]])
        for first, end in pairwise(np.searchsorted(rows[:count], points.starts).tolist()):
            errors[first:end] -= _median(errors[first:end])
        sigma = 1.5 * _median(np.abs(errors)) + 0.01
        jacobian -= jacobian.mean(axis=1, keepdims=True)
        weighted = jacobian * (1 / _SHARED_POINTS / (sigma**2 + errors**2 / 4))
        departure = np.append((pose - start)[:3, 3], to_twist(pose @ inverse(start))[3:])
        step = -np.linalg.solve(
            weighted @ jacobian.T + prior, weighted @ errors + prior @ departure
        )
        pose[:3, :3], pose[:3, 3] = from_twist(step)[:3, :3] @ pose[:3, :3], pose[:3, 3] + step[:3]
    gaps_m = np.abs(measured_m - z)[measured_m > 0]
    conflicts = np.count_nonzero(gaps_m > 0.1 + 0.08 * z[measured_m > 0])
    contrast = np.minimum(np.abs(own - _median(own)), _WORST).mean()
    if conflicts > _MAX_CONFLICT * max(len(gaps_m), _MIN_POINTS / 4) or contrast < _MIN_CONTRAST:
        return None
    return _Fit(pose, float(np.minimum(np.abs(errors), _WORST).mean() / contrast))


def _median(values: Array) -> float:
    """NumPy's takes three times as long."""
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle]) if len(values) else 0.0


@kernel
def _sample(
    places: Doubles2,
    pose: Doubles2,
    camera: Doubles2,
    depth_m: Floats2,
    image: Floats3,
    rows: Ints1,
    found: Doubles2,
) -> int:
    """How many places the image shows, and the row of each.

    `found` gets its brightness there, its depth, the measured one, and the six derivatives.
    """
    count, (height, width) = 0, depth_m.shape
    for row in range(len(places)):
        a, b, c = places[row, 0], places[row, 1], places[row, 2]
        tx = pose[0, 0] * a + pose[0, 1] * b + pose[0, 2] * c
        ty = pose[1, 0] * a + pose[1, 1] * b + pose[1, 2] * c
        tz = pose[2, 0] * a + pose[2, 1] * b + pose[2, 2] * c
        z = max(tz + pose[2, 3], 0.1)
        x, y = (tx + pose[0, 3]) / z, (ty + pose[1, 3]) / z
        u, v = camera[0, 0] * x + camera[0, 2], camera[1, 1] * y + camera[1, 2]
        if not (1 < u < width - 2 and 1 < v < height - 2 and z > 0.3):
            continue
        measured_m = depth_m[int(v + 0.5), int(u + 0.5)]
        # Only what stood well before a point hides it: a wrong pose must not excuse itself so.
        if 0 < measured_m < 0.7 * z:
            continue
        brightness = along = down = 0.0
        for i in range(int(v), int(v) + 2):
            for j in range(int(u), int(u) + 2):
                share = (1 - abs(v - i)) * (1 - abs(u - j))
                brightness += share * image[i, j, 0]
                along, down = along + share * image[i, j, 1], down + share * image[i, j, 2]
        gx, gy = along * camera[0, 0] / z, down * camera[1, 1] / z
        gz = -(gx * x + gy * y)
        out = found[:, count]
        out[0], out[1], out[2], out[3], out[4], out[5] = brightness, z, measured_m, gx, gy, gz
        out[6], out[7], out[8] = ty * gz - tz * gy, tz * gx - tx * gz, tx * gy - ty * gx
        rows[count], count = row, count + 1
    return count


def _with_slopes(keyframe: Keyframe, blur_px: float) -> Array:
    image = keyframe.log_brightness(blur_px)
    return np.dstack([image, cv2.Sobel(image, -1, 1, 0) / 8, cv2.Sobel(image, -1, 0, 1) / 8])
