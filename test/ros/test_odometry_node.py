"""The odometry node alone, fed as drivers feed it."""

import struct

import cv2
import numpy as np
import pytest

pytest.importorskip("rclpy")

from rcl_interfaces.srv import DescribeParameters, GetParameters
from rig import BASE_FROM_CAMERA, OPTICAL, assert_near, image, matrix, messages_of
from sensor_msgs.msg import CameraInfo, CompressedImage
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.geometry.transforms import (
    from_twist,
    inverse,
    to_twist,
    transform_points,
)
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.ros.conversions.codecs import as_bytes
from elasticfusion_ros.ros.conversions.poses import time_message, transform_message
from elasticfusion_ros.ros.obstacle_output import CLEARING, OBSTACLES
from elasticfusion_ros.settings import list_settings


def millimetres(frame):
    return np.rint(frame.depth * frame.metres_per_unit * 1000).astype(np.uint16)


def as_zed(frame):
    metres = (frame.depth * frame.metres_per_unit).astype(np.float32)
    metres[metres == 0], metres[:5], metres[-5:] = np.nan, np.inf, -np.inf
    bgra = cv2.cvtColor(frame.colour, cv2.COLOR_RGB2BGRA)
    return {"rgb/image": image(bgra, "bgra8"), "depth/image": image(metres, "32FC1")}


def padded(frame):
    return {
        "rgb/image": image(frame.colour[..., ::-1], "bgr8", padding=7),
        "depth/image": image(millimetres(frame), "mono16", padding=6),
    }


def grey(frame):
    return {"rgb/image": image(cv2.cvtColor(frame.colour, cv2.COLOR_RGB2GRAY), "mono8")}


def yuyv(frame):
    """An encoding that cv_bridge may lack."""
    luma = 16 + cv2.cvtColor(frame.colour, cv2.COLOR_RGB2GRAY) * (219 / 255)
    pixels = np.dstack([luma, np.full_like(luma, 128)]).astype(np.uint8)
    return {"rgb/image": image(pixels, "yuyv")}


def binned(frame):
    """The middle of a larger sensor."""
    k = frame.camera.matrix * [[2], [2], [1]] + [[0, 0, 40], [0, 0, 20], [0, 0, 0]]
    info = CameraInfo(width=800, height=600, k=k.ravel(), binning_x=2, binning_y=2)
    info.roi.x_offset, info.roi.y_offset, info.roi.width, info.roi.height = 40, 20, 640, 480
    return {"rgb/camera_info": info}


def compressed(frame):
    jpeg = cv2.imencode(".jpg", frame.colour[..., ::-1])[1]
    png = struct.pack("<iff", 0, 0, 0) + cv2.imencode(".png", millimetres(frame))[1].tobytes()
    return {
        "rgb/image": CompressedImage(format="rgb8; jpeg compressed bgr8", data=as_bytes(jpeg)),
        "depth/image": CompressedImage(format="16UC1; compressedDepth png", data=png),
    }


def uncalibrated(frame):
    return {"rgb/camera_info": CameraInfo(width=320, height=240)}


def depth_picture(frame):
    return {"depth/image": image((frame.depth >> 8).astype(np.uint8), "mono8")}


def unregistered(frame):
    depth = messages_of(frame)["depth/image"]
    depth.header.frame_id = "depth_optical"
    return {"depth/image": depth}


def truncated(frame):
    depth = messages_of(frame)["depth/image"]
    depth.data = depth.data[:1000]
    return {"depth/image": depth}


class TestOnARobot:
    @pytest.fixture(scope="class")
    @classmethod
    def rig(cls, shared_rig):
        shared_rig.start("odometry", **{"input.max_depth_m": 7, "wait_for_transform": 60})
        shared_rig.mount()
        return shared_rig

    def origin(self, rig, change=None):
        """Start afresh. Gives the clip's index at which the base is at the origin of `odom`."""
        rig.step(change)
        rig.call("odometry/reset_odom")
        rig.step(change)
        return rig.shown[stamp_s(rig.heard["elasticfusion/tracked_pose"][-1])]

    @pytest.mark.parametrize("change", [None, as_zed, padded, grey, yuyv, binned])
    def test_each_kind_of_input_gives_the_true_motion(self, rig, change):
        first = self.origin(rig, change)
        odom = rig.drive("odom", 15, change)
        assert (odom.header.frame_id, odom.child_frame_id) == ("odom", "base_link")
        rig.assert_true(odom, first=first)

    def test_odom_has_velocity_and_covariance_and_matches_tf(self, rig):
        rig.drive("odom", 5)
        before, odom = rig.heard["odom"][-2:]
        step = to_twist(inverse(rig.truth(before)) @ rig.truth(odom))
        linear, angular = odom.twist.twist.linear, odom.twist.twist.angular
        velocity = [linear.x, linear.y, linear.z, angular.x, angular.y, angular.z]
        assert velocity == pytest.approx(step / (stamp_s(odom) - stamp_s(before)), abs=0.1)
        for covariance in (odom.pose.covariance, odom.twist.covariance):
            assert (np.linalg.eigvalsh(covariance.reshape(6, 6)) > 0).all()
        rig.wait_for(lambda: rig.link("odom", "base_link").header.stamp == odom.header.stamp)
        assert np.allclose(matrix(rig.link("odom", "base_link").transform), matrix(odom.pose.pose))

    @pytest.mark.parametrize(
        ("fault", "remedy"),
        [
            (uncalibrated, "calibrate the camera"),
            (depth_picture, "choose the driver's depth topic"),
            (unregistered, "align_depth.enable"),
            (truncated, "fix its publisher"),
        ],
    )
    def test_bad_input_gets_one_message_and_good_input_is_tracked_again(self, rig, fault, remedy):
        node = rig.programs[0]
        rig.step()
        rig.wait_for(lambda: remedy in node.log, lambda: rig.send(fault, index=0))
        for _ in range(3):
            rig.send(fault, index=0)
        first = self.origin(rig)
        rig.assert_true(rig.drive("odom", 5), first=first)
        assert node.log.count(remedy) == 1

    def test_obstacles_show_an_intruder_at_once_even_in_a_lost_frame(self, rig):
        def intruder(frame):
            depth = np.zeros(frame.depth.shape, np.uint16)
            depth[100:140, 130:190] = 500
            return {"depth/image": image(depth, "16UC1")}

        def clouds(change=None):
            rig.step(change, index=0)
            stamp = rig.heard["elasticfusion/tracked_pose"][-1].header.stamp
            rig.wait_for(lambda: all(each[-1].header.stamp == stamp for each in both))
            assert {each[-1].header.frame_id for each in both} == {OPTICAL}
            return [np.frombuffer(each[-1].data, np.float32).reshape(-1, 3) for each in both]

        rig.listen(OBSTACLES, CLEARING)
        both = rig.heard["obstacles"], rig.heard["obstacles_clearing"]
        rig.drive(until=lambda: all(both))
        room, clear_to = clouds()
        assert len(room) > 100 and transform_points(BASE_FROM_CAMERA, room)[:, 2].min() > 0.05
        assert room[:, 2].min() > 0.8 and len(clear_to) > 100
        assert clouds(intruder)[0][:, 2].mean() == pytest.approx(0.5, abs=0.01)
        assert clouds()[0][:, 2].min() > 0.8

    def test_equal_stamps_are_skipped(self, rig):
        rig.drive("odom")
        rig.time_s -= 1 / 30
        repeated = rig.send(index=rig.shown[stamp_s(rig.heard["odom"][-1])])
        rig.drive("odom", 2)
        assert [stamp_s(odom) for odom in rig.heard["odom"]].count(repeated) == 1

    def test_after_a_stall_the_newest_frame_is_tracked_and_each_is_accounted_for(self, rig):
        first, node = self.origin(rig), rig.programs[0]
        rig.drive("odom")
        dropped, count = int(rig.status("odometry")["dropped"]), len(rig.heard["odom"])
        node.process.suspend()
        newest = [rig.send() for _ in range(4)][-1]
        node.process.resume()
        rig.wait_for(lambda: stamp_s(rig.heard["odom"][-1]) == newest)
        rig.assert_true(rig.heard["odom"][-1], first=first)
        more_dropped = int(rig.status("odometry")["dropped"]) - dropped
        assert more_dropped + len(rig.heard["odom"]) - count == 4

    def test_every_setting_is_a_described_parameter(self, rig):
        settings = list_settings(Config())
        names = [setting.key for setting in settings]
        described = rig.call("odometry/describe_parameters", DescribeParameters, names=names)
        for setting, descriptor in zip(settings, described.descriptors, strict=True):
            assert descriptor.description.startswith(setting.meaning)
        given = rig.call("odometry/get_parameters", GetParameters, names=["input.max_depth_m"])
        assert given.values[0].integer_value == 7

    def test_a_robot_with_its_own_odometry_keeps_its_tf(self, rig):
        wheels_from_base = from_twist(np.array([1.0, 2, 0, 0, 0, 0.5]))
        header = Header(stamp=time_message(rig.time_s), frame_id="wheels")
        link = TFMessage(transforms=[transform_message(header, "base_link", wheels_from_base)])
        poses = rig.heard["elasticfusion/tracked_pose"]
        rig.step()
        rig.wait_for(
            lambda: poses[-1].root_frame_id == "wheels",
            lambda: (rig.publish("/tf", link), rig.step()),
        )
        since_s = rig.time_s
        rig.drive("odom", 5)
        assert stamp_s(rig.link("odom", "base_link") or link.transforms[0]) <= since_s
        assert_near(poses[-1].root_from_camera.reshape(4, 4), wheels_from_base @ BASE_FROM_CAMERA)


@pytest.mark.slow
def test_a_bare_best_effort_camera_with_compressed_images(rig):
    """Its driver starts late, and on other topics than the node was told."""
    rig.reliable = False
    rig.renamed = {"rgb/image": "rgb/image/compressed"}
    elsewhere = rig.node.create_publisher(CompressedImage, "elsewhere/compressed", 1)
    node = rig.start("odometry", "rgb/image:=rgb/image/compressed")
    rig.wait_for(lambda: "No data for 5 s" in node.log)
    assert f"{rig.namespace}/depth/image" in node.log and elsewhere.topic_name in node.log
    assert rig.status("odometry")["level"] == 1
    assert node.log.count("No data") == 1 and "moving_mask" not in node.log

    rig.step(compressed, index=0)
    odom = rig.drive("odom", 15, compressed)
    assert odom.child_frame_id == OPTICAL
    upright = np.array([[0, 0, 1, 0], [-1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1.0]])
    assert_near(matrix(odom.pose.pose), upright @ rig.truth(odom, mount=np.eye(4)))
    assert node.log.count("the camera itself") == 1


def test_a_misspelt_parameter_is_pointed_out_but_not_those_of_other_nodes(rig):
    node = rig.start("odometry", frame_idd="base", publish_map_tf="false")
    rig.wait_for(lambda: "Ready." in node.log)
    assert node.log.count("Did you mean") == node.log.count("Did you mean 'frame_id'?") == 1


def test_a_misspelt_setting_is_refused_with_the_right_one(rig):
    node = rig.start("loop_closure", **{"loops.enable": "false"})
    assert node.wait() == 2
    assert "Did you mean 'loops.enabled'?" in node.log
