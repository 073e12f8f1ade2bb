"""Recordings without stamps: their rate, and poses that go by frame number."""

import logging
from dataclasses import replace

import numpy as np

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.poses import in_unit_of
from elasticfusion_ros.io.sources.source import Source, stamps_by_number
from elasticfusion_ros.io.sources.stamps import FRAME_S
from elasticfusion_ros.wording import Message, Option

_log = logging.getLogger(__name__)
_MIN_FPS, _MAX_FPS = 0.01, 1000


def at_rate(source: Source, fps: float | None) -> Source:
    """The source at `fps` in place of 30 Hz, with its ground truth stamped like its frames."""
    if fps is not None and not _MIN_FPS <= fps <= _MAX_FPS:
        raise InputError(f"{Option.FPS} is {fps:g}: give {_MIN_FPS} to {_MAX_FPS} frames a second.")
    read_truth, assumed = source.read_ground_truth, _stamps(source)
    if fps is None:
        pass
    elif source.stamp_unit_s == FRAME_S:  # the stamps are frame numbers, and stay
        source = replace(source, stamp_unit_s=1 / fps)
    elif _is_indexed(assumed, FRAME_S):
        shots = [replace(shot, stamp=index / fps) for index, shot in enumerate(source.shots)]
        source = replace(source, shots=shots)
    else:
        _log.warning("%s", Message(f"The recording has its own times: {Option.FPS} is ignored."))

    def read_ground_truth() -> Trajectory | None:
        if (truth := read_truth()) is None:
            return None
        if np.isin(truth.stamps, assumed).all() and not np.array_equal(assumed, _stamps(source)):
            return _by_key(truth, assumed, _stamps(source))
        return on_clock_of(source, truth)

    return replace(source, read_ground_truth=read_ground_truth)


def on_clock_of(source: Source, poses: Trajectory) -> Trajectory:
    """Poses with stamps like the frames', if they came in another unit or by frame number."""
    stamps = _stamps(source)
    is_indexed = source.stamp_unit_s == 1 and _is_indexed(stamps, stamps[min(1, len(stamps) - 1)])
    if is_indexed and not (poses.stamps % 1).any():
        keys = np.array(list(stamps_by_number(source.shots))), np.arange(len(stamps)), stamps
        best = max(keys, key=lambda each: int(np.isin(poses.stamps, each).sum()))
        if np.isin(poses.stamps, best).any():
            return _by_key(poses, best, stamps)
    return in_unit_of(stamps, poses, source.stamp_unit_s)


def _stamps(source: Source) -> Array:
    return np.array([shot.stamp for shot in source.shots])


def _is_indexed(stamps: Array, step_s: float) -> bool:
    """Whether the stamps are those that a reader makes up: the index times a step."""
    return np.allclose(stamps, np.arange(len(stamps)) * step_s, rtol=1e-13, atol=0)


def _by_key(poses: Trajectory, keys: Array, stamps: Array) -> Trajectory:
    _, theirs, ours = np.intersect1d(poses.stamps, keys, return_indices=True)
    return Trajectory(stamps[ours], poses.poses[theirs])
