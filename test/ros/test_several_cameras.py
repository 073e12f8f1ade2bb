"""Several cameras: the launch's arguments, the order of stamps, and the nodes."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from rig import BASE_FROM_CAMERA, assert_near, matrix, messages_of
from sensor_msgs.msg import Imu
from std_msgs.msg import Header

from elasticfusion_ros.core.geometry.transforms import inverse
from elasticfusion_ros.errors import ConfigError
from elasticfusion_ros.io.decoding import stamp_s
from elasticfusion_ros.io.decoding.robot_feed import RobotFeed
from elasticfusion_ros.io.decoding.tf_tree import TfTree
from elasticfusion_ros.io.sources.bags.writer import write_bag
from elasticfusion_ros.ros.conversions.poses import time_message, transform_message
from elasticfusion_ros.ros.launch.description import describe
from elasticfusion_ros.ros.obstacle_output import OBSTACLES
from elasticfusion_ros.ros.stamp_order import StampOrder
from elasticfusion_ros.ros.topics import TRACKED_POSE
from elasticfusion_ros.simulation import WithRear, simulate


def words(launch, **given):
    """Of its first process, and its last."""
    first, *_, last = describe(launch, given)
    return [" ".join(each.arguments) for each in (first, last)]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"rgb_topic": "c/raw"}, "b/rgb/image:=b/c/raw a/rgb/camera_info:=a/c/camera_info"),
        ({"depth_topic": "/one,/two"}, "a/depth/image:=/one b/depth/image:=/two"),
        (
            {"camera": "realsense,zed"},
            "a/rgb/image:=a/color/image_raw b/depth/image:=b/depth/depth_registered",
        ),
        ({"left_topic": ",/h/l"}, "b_stereo:=true b/left/camera_info:=/h/camera_info"),
    ],
)
def test_an_argument_serves_all_cameras_or_lists_them(given, expected):
    odometry = words("slam", cameras="a, b", **given)[0]
    assert set(expected.split()) <= set(odometry.split()) and "a_stereo" not in odometry


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cameras": "all"}, "Only a bag"),
        ({"cameras": "a,/a"}, "twice"),
        ({"cameras": "a,"}, "no ROS name"),
        ({"cameras": "a,b", "rgb_topic": "/one"}, "does not serve 2 cameras"),
        ({"cameras": "a,b", "stereo": "true,true,true"}, "does not serve 2 cameras"),
    ],
)
def test_cameras_that_cannot_work_get_one_message(given, message):
    with pytest.raises(ConfigError, match=message):
        describe("slam", given)


def test_replay_finds_a_bags_cameras_and_the_simulated_robot_has_two(tmp_path):
    write_bag(bag := tmp_path / "two.mcap", WithRear(simulate("room", width=80)).frames(0))
    for process in words("replay", bag=str(bag), cameras="all"):
        assert "rear/depth/image:=/rear/aligned_depth_to_color/image_raw" in process
        assert "front,rear" in process
    assert all("front,rear" in process for process in words("explore", rear="true"))


def test_stamps_rise_until_time_starts_again():
    order = StampOrder()
    frames = zip("ababbaabab", (5, 5, 6, 5.5, 7, 6.5, 1, 1, 2, 3), strict=True)
    assert [stamp for camera, stamp in frames if order.admits(camera, stamp)] == [5, 6, 7, 1, 2, 3]


def test_the_gyro_counts_no_turn_twice_when_one_camera_lags():
    feed = RobotFeed(tree := TfTree())
    for camera in "ab":
        tree.add(transform_message(Header(frame_id="imu"), camera, np.eye(4)), static=True)
    for step in range(100):
        sample = Imu(header=Header(stamp=time_message(step / 100), frame_id="imu"))
        sample.angular_velocity.z = 1.0
        feed.add_imu(sample)
    for camera, time_s in zip("ababa", (0.2, 0.15, 0.3, 0.25, 0.4), strict=True):
        turn = feed.readings(camera, time_s).gyro_from_camera
        assert np.arctan2(turn[1, 0], turn[0, 0]) == pytest.approx(time_s - 0.2)


def test_each_frame_gets_a_pose_and_the_rear_goes_on_when_the_lead_stops(rig):
    pair = WithRear(simulate("room", width=160))
    rig.launch("slam", "cameras:=front,rear", "single_process:=true")
    base_from_rear = BASE_FROM_CAMERA @ pair.front_from_rear
    rig.mount(("base_link", "front", BASE_FROM_CAMERA), ("base_link", "rear", base_from_rear))
    rig.listen(OBSTACLES)
    rig.connect()
    sent = []

    def send(frame, index, lead_s=0.0):
        for name, message in messages_of(frame).items():
            stamp = time_message(100 + index / 30 - lead_s)
            message.header = Header(stamp=stamp, frame_id=frame.camera_name)
            rig.publish(f"{frame.camera_name}/{name}", message)
        sent.append((stamp_s(message), index))

    def wait():
        rig.wait_for(lambda: len(heard("pose")) == len(heard("odom")) == len(sent))

    def connect():  # frames may be lost meanwhile. The rear one comes first, and must not lead
        for frame in pair.frames(0)[::-1]:
            send(frame, 0, lead_s=2 - len(sent) / 1000)
        rig.catch_up("odometry")

    def is_connected():
        names = {each.camera_name for each in rig.heard[TRACKED_POSE.name]}
        return len(names) == 2 and all(rig.heard[topic] for topic in ("odom", "pose", "/tf"))

    def heard(topic):
        return [each for each in rig.heard[topic] if stamp_s(each) > 100]

    rig.wait_for(is_connected, connect)
    sent.clear()
    for index in range(1, 30):
        front, rear = pair.frames(index)
        if index < 15:
            send(front, index)
            wait()
        send(rear, index, lead_s=0.001 * (index % 2))
        wait()

    truth = pair.ground_truth.poses @ inverse(BASE_FROM_CAMERA)
    for topic in ("odom", "pose"):
        assert sorted(map(stamp_s, heard(topic))) == sorted(stamp for stamp, _ in sent)
    for message in heard("odom"):
        index = dict(sent)[stamp_s(message)]
        expected = inverse(truth[0]) @ truth[index]
        assert_near(matrix(message.pose.pose), expected, degrees=1)
    for one, other in zip(heard("pose")[10:28:2], heard("pose")[11:28:2], strict=True):
        assert_near(matrix(one.pose.pose), matrix(other.pose.pose))
    for child in ("odom", "base_link"):
        links = (link for message in rig.heard["/tf"] for link in message.transforms)
        stamps = [stamp_s(link) for link in links if link.child_frame_id == child]
        assert len(stamps) >= 29 and np.diff(stamps).min() > 0

    assert {each.header.frame_id for each in heard("obstacles") if each.width} == {"front", "rear"}

    def go_on():
        send(rear, sent[-1][1] + 1)
        return (status := rig.status("odometry"))["silent"] and status

    status = rig.wait_for(go_on)
    assert status["lead"] == status["silent"] == "front" and status["state"] != "lost"
    assert rig.wait_for(lambda: "Camera 'front': No data" in go_on()["message"])
