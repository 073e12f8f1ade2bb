"""The mapping node's distance field."""

from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy")

from elasticfusion_ros.srv import GetDistances
from geometry_msgs.msg import Point

from elasticfusion_ros import Slam
from elasticfusion_ros.ros.distance_output import SLICE


def ask(rig, points):
    points = [Point(x=x, y=y, z=z) for x, y, z in np.asarray(points, float).tolist()]
    return rig.call("mapping/get_distances", GetDistances, points=points)


def test_service_and_slice_give_what_slam_does(rig, clip, tmp_path):
    slam = Slam()
    for step in range(40):  # more scans than the node draws at once
        pose = clip.poses[0].copy()
        pose[0, 3] += 0.25 * step
        slam.process(replace(clip.frames[0], stamp=step), pose)
    slam.save(tmp_path / "map.efmap")
    rig.start("mapping", map=str(tmp_path / "map.efmap"), localize=True)

    points = np.random.default_rng(0).uniform((0, 0, 0), (9, 3, 2), (200, 3))
    reply, expected = ask(rig, points), slam.distances(points)
    assert reply.success and 20 < np.isfinite(reply.distances_m).sum() < 200
    np.testing.assert_allclose(reply.distances_m, expected.distances_m, atol=1e-5)
    gradients = [(each.x, each.y, each.z) for each in reply.gradients]
    np.testing.assert_allclose(gradients, expected.gradients, atol=1e-4)
    refusal = ask(rig, [(0, np.nan, 0)])
    assert not refusal.success and "give finite numbers" in refusal.message

    rig.listen(SLICE)
    cut = rig.wait_for(lambda: rig.heard["distance_slice"])[-1]
    assert cut.header.frame_id == "map" and cut.width > cut.height > 10
    assert cut.origin.z == pytest.approx(clip.poses[0, 2, 3], abs=0.03)
    y, x = (np.indices((cut.height, cut.width)).reshape(2, -1) + 0.5) * cut.resolution_m
    centres = np.column_stack([x, y, 0 * x]) + np.array([cut.origin.x, cut.origin.y, cut.origin.z])
    np.testing.assert_allclose(cut.distances_m, slam.distances(centres).distances_m, atol=1e-4)

    rig.call("mapping/reset")
    rig.wait_for(lambda: not rig.heard["distance_slice"][-1].width)
    assert np.isnan(ask(rig, points).distances_m).all()
