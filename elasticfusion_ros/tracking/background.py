"""Keeps people from carrying the camera along.

Someone who walks ahead of the camera is near and faces it, and so outweighs a whole corridor. No
residual betrays them, since the camera then seems to stand still. So whatever could be a person is
left out now and then, to see if the rest of the view tells another story.
"""

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Transform, inverse, separation, to_twist
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.tracking.alignment.aligner import Aligner
from elasticfusion_ros.tracking.movers import Movers, covered, with_halo, without
from elasticfusion_ros.tracking.reference import Reference

_PIXELS = 7000, 30_000  # a glance, which nearly always settles it, and a closer look
_HINT = 0.3  # of the least shift that counts
_MIN_OVERLAP, _MIN_INLIER_SHARE = 0.12, 0.8
_MIN_SIGMAS = 7.0
_SLOWEST_M_PER_S, _SHORTEST_S, _STEADY_DEG = 0.25, 0.15, 8.0
SURE_SIGMAS = np.full(6, 0.005)  # of a pose that only a well-held alignment may change
_SLIP = 0.5  # the share of their travel that wheels may be wrong by


def background_pose(
    aligner: Aligner, earlier: Reference, now: Reference, movers: Movers
) -> Transform | None:
    """The pose of a whole view by its background alone, if that is sure and contradicts its own.

    Where the background is too bare to tell, the wheels or outside odometry speak for it.
    """
    tracked = inverse(now.odom_from_camera) @ earlier.odom_from_camera
    if separation(np.eye(4), tracked)[1] > _STEADY_DEG:
        return None  # blur and a rolling shutter would look like motion
    if (suspects_m := movers.suspects_m()) is None:
        return None
    # Only the line of sight counts: a far background tells a step aside poorly from a turn.
    at = now.view.at_most(suspects_m.size).vertices[:, suspects_m > 0].mean(axis=1)
    ahead = np.append(at / np.linalg.norm(at), np.zeros(3))
    slowest_m = _SLOWEST_M_PER_S * max(now.time_s - earlier.time_s, _SHORTEST_S)
    sensed = _sensed_motion(earlier.readings, now.readings)

    def shift_of(motion: Transform) -> float:
        return float(abs(to_twist(motion @ inverse(tracked)) @ ahead))

    is_hinted = sensed is not None and shift_of(sensed) > _HINT * slowest_m
    for pixels in _PIXELS[int(is_hinted) :]:
        view = now.view.at_most(pixels)
        source = now.lineariser.source_pyramid(earlier.view.at_most(pixels))
        target = now.lineariser.target_pyramid(without(view, with_halo(covered(view, suspects_m))))
        found = aligner.align(source, target, tracked)
        if not is_hinted and shift_of(found.target_from_source) < _HINT * slowest_m:
            return None
    doubt_m = _MIN_SIGMAS * (ahead @ found.covariance @ ahead) ** 0.5
    if sensed is not None and doubt_m > slowest_m:
        found = aligner.align(source, target, sensed, guess_sigmas=SURE_SIGMAS)
        doubt_m = _SLIP * np.linalg.norm(sensed[:3, 3])
    elif found.free_directions:
        return None
    shift_m = shift_of(found.target_from_source)
    fits = found.overlap > _MIN_OVERLAP and found.inlier_share > _MIN_INLIER_SHARE
    if not fits or shift_m < max(float(doubt_m), slowest_m):
        return None
    pose = earlier.odom_from_camera @ inverse(found.target_from_source)
    # If they fit there too, tracking has slipped, and not through any fault of theirs.
    return pose if movers.suspects_misfit_m(pose) > shift_m / 2 else None


def _sensed_motion(earlier: RobotReadings, later: RobotReadings) -> Transform | None:
    """`later_from_earlier`."""
    for start, end in (
        (earlier.outside_from_camera, later.outside_from_camera),
        (earlier.wheels_from_camera, later.wheels_from_camera),
    ):
        if start is not None and end is not None:
            return np.asarray(inverse(end) @ start)
    return None
