"""Whether a recording, its side files and the settings fit together."""

import logging
from pathlib import Path

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.geometry.trajectory import Trajectory
from elasticfusion_ros.recordings import Recording
from elasticfusion_ros.recordings.poses import PoseInterpolator

_log = logging.getLogger(__name__)
_SAMPLED_FRAMES = 16
_USUAL_SHARE_IN_RANGE = 0.1


def check_depth_range(recording: Recording, config: Config) -> None:
    """Refuse a depth scale that leaves nothing to map, before minutes are spent on it."""
    near_m, far_m = config.input.min_depth_m, config.input.max_depth_m
    best_share, medians_m = 0.0, []
    for frame in recording.sample(_SAMPLED_FRAMES):
        readings_m = frame.depth[(frame.depth > 0) & (frame.depth < 65535)] * frame.metres_per_unit
        if len(readings_m):
            share = float(np.mean((readings_m >= near_m) & (readings_m <= far_m)))
            if share >= _USUAL_SHARE_IN_RANGE:
                return
            best_share = max(best_share, share)
            medians_m.append(np.median(readings_m))
    if not medians_m:  # a covered lens in these frames says nothing of the others
        return
    message = (
        f"At a depth scale of {recording.depth_scale:g}, the scene is {np.median(medians_m):.4g} m "
        f"away and {'hardly any' if best_share else 'no'} pixel lies between {near_m:g} and "
        f"{far_m:g} m: give the units per metre with --depth-scale (1000 for millimetres, 5000 "
        "for TUM), or change input.min_depth_m and input.max_depth_m with --set."
    )
    if not best_share:
        raise InputError(message)
    _log.warning("%s", message)


def given_poses(path: Path, recording: Recording) -> PoseInterpolator:
    """The poses of `--poses`, which must cover at least one frame."""
    poses = PoseInterpolator(recording.read_poses(path))
    theirs, ours = poses.trajectory.stamps, recording.stamps
    if all(poses.at(stamp) is None for stamp in ours):
        raise InputError(
            f"The poses in {path} (stamps {theirs[0]:.2f} to {theirs[-1]:.2f}) cover no frame "
            f"({ours[0]:.2f} to {ours[-1]:.2f}): give --poses with the recording's own stamps."
        )
    return poses


def usable_ground_truth(recording: Recording) -> Trajectory | None:
    """A malformed ground truth costs the error figures, not the map."""
    try:
        return recording.ground_truth
    except InputError as error:
        _log.warning("The ground truth is left out. %s", error)
        return None
