"""The simulated robot's stereo head, tracked by the nodes."""

import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import PoseStamped
from rig import assert_near, matrix

from elasticfusion_ros.core.geometry.transforms import inverse, separation
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.ros.topics import Topic
from elasticfusion_ros.simulation.robot import BASE_FROM_CAMERA


def test_the_robot_explores_by_its_stereo_head(rig):
    rig.listen(Topic("ground_truth", PoseStamped, 500))
    rig.launch("explore", "stereo:=true", "single_process:=true")

    def base_poses():
        true = {stamp_s(each): matrix(each.pose) for each in rig.heard["ground_truth"]}
        return [
            (matrix(each.pose.pose), true[stamp_s(each)] @ inverse(BASE_FROM_CAMERA))
            for each in rig.heard["odom"]
            if stamp_s(each) in true
        ]

    rig.wait_for(lambda: (all_ := base_poses()) and separation(all_[0][1], all_[-1][1])[1] > 30)
    (first, first_true), *_, (last, last_true) = base_poses()
    assert_near(inverse(first) @ last, inverse(first_true) @ last_true)
    assert not rig.node.count_publishers(f"{rig.namespace}/depth/image")
