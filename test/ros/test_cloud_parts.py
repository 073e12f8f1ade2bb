"""`cloud_map` shows the whole map, and reads only what has changed."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from sensor_msgs_py.point_cloud2 import read_points
from std_msgs.msg import Header

from elasticfusion_ros import Slam
from elasticfusion_ros.ros import cloud_parts
from elasticfusion_ros.simulation import simulate

ALL = 10**7


def fuse(slam, walk, indices):
    for index in indices:
        slam.process(walk.frame(index), walk.ground_truth.poses[index])
    slam.pipeline.at_rest()


def places(positions):
    return {tuple(each) for each in positions.tolist()}


def shown(message):
    return places(read_points(message)[["x", "y", "z"]])


def test_the_cloud_follows_the_map_and_leaves_its_resting_parts_unread(monkeypatch):
    slam, walk, read = Slam(), simulate("corridor", width=128), []
    fuse(slam, walk, range(0, 400, 5))
    model, cloud = slam.backend.model, cloud_parts.CloudParts(slam.backend, "colour")
    part_cloud = model.part_cloud
    monkeypatch.setattr(model, "part_cloud", lambda *at: read.append(at[0]) or part_cloud(*at))
    monkeypatch.setattr(cloud_parts, "_TURN_S", np.inf)
    assert shown(cloud.message(Header(), ALL)) == places(model.cloud().positions)
    read.clear()
    assert cloud.message(Header(), ALL) is None and cloud.is_current and not read

    fuse(slam, walk, range(400, 420, 5))
    assert shown(cloud.message(Header(), ALL)) == (whole := places(model.cloud().positions))
    assert 0 < len(read) < len(model.parts())

    monkeypatch.setattr(cloud_parts, "_TURN_S", -1)  # one part a turn
    *waits, thinned = (cloud.message(Header(), 1000) for _ in model.parts())
    assert not any(waits) and thinned.width == 1000 and shown(thinned) < whole
    assert cloud.is_current
