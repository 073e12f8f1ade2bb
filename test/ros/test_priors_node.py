"""Wheel odometry on TF and a gyro on `imu`, live."""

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


def test_outside_odometry_reaches_the_tracker_at_the_frames_stamp(rig):
    """Its messages straddle each frame, and are of the base and not of the camera."""
    node = rig.start("odometry", wait_for_transform=60)
    rig.mount(("base_link", "camera_optical", UPRIGHT_MOUNT))
    poses, began_s, body = rig.heard["elasticfusion/tracked_pose"], rig.time_s, "base_link"

    def outside_from_base(time_s):
        return from_twist(np.array([2, 0, 0, 0, 0, 1.0]) * (time_s - began_s))

    def outside(frame):
        for time_s in (rig.time_s - 0.012, rig.time_s + 0.008):
            message = Odometry(header=Header(stamp=time_message(time_s)), child_frame_id=body)
            message.pose.pose = pose_message(outside_from_base(time_s))
            rig.publish("odom_prior", message)
        return {}

    def reading():
        return poses and len(poses[-1].robot_outside_from_camera)

    rig.wait_for(reading, lambda: rig.step(outside, index=0))
    arrived = np.reshape(poses[-1].robot_outside_from_camera, (4, 4))
    assert_near(arrived, outside_from_base(stamp_s(poses[-1])) @ UPRIGHT_MOUNT, 1e-4, 0.01)

    body = "elsewhere"
    rig.wait_for(lambda: "child_frame_id 'elsewhere'" in node.log, lambda: rig.step(outside, 0))
    rig.wait_for(lambda: not reading(), lambda: rig.step(outside, 0))
