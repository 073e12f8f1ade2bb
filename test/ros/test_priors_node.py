"""Wheel odometry on TF, a gyro on `imu` and outside odometry on `odom_prior`, live."""

import time

import numpy as np
import pytest

pytest.importorskip("rclpy")

from geometry_msgs.msg import Vector3
from nav_msgs.msg import Odometry
from rig import assert_near, image, matrix
from sensor_msgs.msg import Imu
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from elasticfusion_ros.core.geometry.transforms import from_twist, inverse
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.ros.conversions.poses import pose_message, time_message, transform_message
from elasticfusion_ros.ros.nodes.base import SuiteNode
from elasticfusion_ros.ros.robot_input import Robot

UPRIGHT_MOUNT = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1.0]])
SPEED_M_PER_S, TURN_RAD_PER_S = 0.5, 0.6


def test_a_blinded_camera_goes_by_the_wheels_and_the_gyro_until_they_stop(rig):
    """The wheels know of no turn, so each sensor's part shows."""
    node = rig.start("odometry", wait_for_transform=60)
    rig.mount(("base_link", "camera_optical", UPRIGHT_MOUNT))
    poses, moving_since_s = rig.heard["elasticfusion/tracked_pose"], np.inf

    def robot(frame):
        moved_s, stamp = max(rig.time_s - moving_since_s, 0), time_message(rig.time_s)
        rolled = from_twist(np.array([2 + SPEED_M_PER_S * moved_s, 0, 0, 0, 0, 0]))
        link = transform_message(Header(stamp=stamp, frame_id="odom"), "base_link", rolled)
        rig.publish("/tf", TFMessage(transforms=[link]))
        rate = Vector3(z=TURN_RAD_PER_S * (moved_s > 0))
        return {"imu": Imu(header=Header(frame_id="base_link"), angular_velocity=rate)}

    def blind(frame):
        return {"depth/image": image(np.zeros(frame.depth.shape, np.uint16), "16UC1")}

    for _ in range(10):
        rig.step(robot, index=0)
    start, moving_since_s = poses[-1].odom_from_camera.reshape(4, 4), rig.time_s
    odom = rig.drive("odom", 20, lambda frame: robot(frame) | blind(frame))
    moved_s = stamp_s(odom) - moving_since_s
    expected = from_twist(np.array([0, 0, 0, 0, 0, TURN_RAD_PER_S * moved_s]))
    expected[0, 3] = SPEED_M_PER_S * moved_s
    assert_near(UPRIGHT_MOUNT @ inverse(start) @ matrix(odom.pose.pose), expected, 0.03, 2.5)
    assert poses[-1].state == "degenerate"

    rig.wait_for(lambda: "Wheel odometry is late or missing" in node.log, lambda: rig.step(blind))
    assert poses[-1].state == "lost"


def test_outside_odometry_is_of_the_camera_at_the_frames_stamp(rig):
    """Its messages straddle the frame, and are of the base."""
    node, topic = SuiteNode("listener"), "/odom_prior"
    robot = Robot(node, "map")
    robot.tree.add(transform_message(Header(frame_id="base_link"), "camera", UPRIGHT_MOUNT), True)

    def outside_from_base(time_s):
        return from_twist(np.array([2, 0, 0, 0, 0, 1.0]) * time_s)

    def reading(time_s, body="base_link"):
        for sent_s in (time_s - 0.012, time_s + 0.008):
            message = Odometry(header=Header(stamp=time_message(sent_s)), child_frame_id=body)
            message.pose.pose = pose_message(outside_from_base(sent_s))
            rig.publish(topic, message)
        time.sleep(0.05)
        return robot.readings("camera", time_s).outside_from_camera

    try:
        rig.wait_for(lambda: reading(1.0) is not None)
        arrived = robot.readings("camera", 1.0).outside_from_camera
        assert_near(arrived, outside_from_base(1.0) @ UPRIGHT_MOUNT, 1e-4, 0.01)
        assert robot.readings("camera", 1.5).outside_from_camera is None
        rig.wait_for(lambda: reading(1.5, "elsewhere") is None and len(node.current_warnings()) > 1)
        warnings = " ".join(text for _, text in node.current_warnings())
        assert "too far behind" in warnings and "child_frame_id 'elsewhere'" in warnings
    finally:
        node.destroy_node()
