"""Keeps people from carrying the camera along.

Someone who walks ahead of the camera is near and faces it, and so outweighs a whole corridor. No
residual betrays them, since the camera then seems to stand still. So whatever could be a person is
left out now and then, to see if the rest of the view tells another story.
"""

import numpy as np

from elasticfusion_ros.core.geometry.projection import depth_noise_m
from elasticfusion_ros.core.geometry.transforms import Transform, inverse, separation, to_twist
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.tracking.alignment.aligner import Aligner
from elasticfusion_ros.tracking.movers import Movers, covered, with_halo, without
from elasticfusion_ros.tracking.reference import Reference

_PIXELS = 30_000
_MIN_WEIGHT = 0.3  # the figures' share of all that resists a step ahead
_MIN_OVERLAP, _MIN_INLIER_SHARE = 0.12, 0.8
_MIN_SIGMAS = 7.0
_SLOWEST_M_PER_S, _STEADY_DEG = 0.25, 8.0


def background_pose(
    aligner: Aligner,
    earlier: Reference,
    view: View,
    movers: Movers,
    pose: Transform,
    elapsed_s: float,
) -> Transform | None:
    """The frame's pose by its background alone, if that is sure and contradicts `pose`."""
    if separation(earlier.odom_from_camera, pose)[1] > _STEADY_DEG:
        return None  # blur and a rolling shutter would look like motion
    view = view.at_most(_PIXELS)
    figures = covered(view, movers.figures_m())
    weights = (view.normals[2] / depth_noise_m(view.pinhole, view.depth)) ** 2  # type: ignore[arg-type]
    if weights[figures].sum() <= _MIN_WEIGHT * weights.sum():
        return None
    target = earlier.lineariser.target_pyramid(without(view, with_halo(figures)))
    guess = inverse(pose) @ earlier.odom_from_camera
    found = aligner.align(
        earlier.lineariser.source_pyramid(earlier.view.at_most(_PIXELS)), target, guess
    )
    gap = to_twist(found.target_from_source @ inverse(guess))
    at = view.vertices[:, figures].mean(axis=1)
    # Only along the line of sight: a far background tells a step aside poorly from a turn.
    ahead = np.append(at / np.linalg.norm(at), np.zeros(3))
    shift_m = abs(gap @ ahead)
    sigmas = shift_m / (ahead @ found.covariance @ ahead) ** 0.5
    is_sure = found.overlap > _MIN_OVERLAP and found.inlier_share > _MIN_INLIER_SHARE
    if (
        not is_sure
        or found.free_directions
        or sigmas < _MIN_SIGMAS
        or shift_m < _SLOWEST_M_PER_S * elapsed_s
    ):
        return None
    return np.asarray(earlier.odom_from_camera @ inverse(found.target_from_source))
