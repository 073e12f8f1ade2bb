"""What the scans of an iPhone or iPad have in common: they come from ARKit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.io.decoding.robot_feed import RobotFeed
from elasticfusion_ros.io.decoding.tf_tree import TfTree
from elasticfusion_ros.io.sources.poses import PoseInterpolator

_AHEAD_S = 0.5


def confident(depth: NDArray[Any], confidence: NDArray[Any]) -> NDArray[Any]:
    """Without the readings of the lowest confidence, which are guessed from the colour image."""
    return np.where(confidence > 0, depth, 0) if confidence.shape == depth.shape else depth


def readings(
    poses: Trajectory | None, imu: Array | None, times_s: list[float]
) -> Iterator[RobotReadings | None]:
    """The gyro, and which way is up: a phone's images are often sideways.

    Args:
        poses: The phone's own. ARKit's world has y up, more truly than an accelerometer tells.
        imu: Rows of the time, rad/s and m/s², in optical axes.
    """
    feed, fed = RobotFeed(TfTree()), 0
    own = poses and PoseInterpolator(poses)
    for time_s in times_s:
        while imu is not None and fed < len(imu) and imu[fed, 0] <= time_s + _AHEAD_S:
            feed.add_sample(imu[fed].tolist(), "camera")
            fed += 1
        found = feed.readings("camera", time_s)
        if own and (world_from_camera := own.at(time_s)) is not None:
            found = replace(found or RobotReadings(), up=world_from_camera[1, :3])
        yield found
