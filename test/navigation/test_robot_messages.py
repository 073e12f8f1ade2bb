"""TF and IMU messages as readings: fed by hand, and from a bag."""

from types import SimpleNamespace as Fields

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags import rosbag2
from scipy.spatial.transform import Rotation

from elasticfusion_ros import open_recording
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation
from elasticfusion_ros.io.decoding.robot_feed import RobotFeed
from elasticfusion_ros.io.decoding.tf_tree import TfTree, to_matrix
from elasticfusion_ros.io.sources.bags import open_bag
from elasticfusion_ros.io.sources.bags.bag import typestore
from elasticfusion_ros.io.sources.bags.writer import write_bag
from elasticfusion_ros.ros.launch.description import describe
from elasticfusion_ros.simulation.flats import bare_corridor
from elasticfusion_ros.simulation.robot import BASE_FROM_CAMERA, SimulatedRobot

BASE_FROM_IMU = from_twist(np.array([0.1, 0, 0.2, 1.0, -0.5, 0.3]))
TURN_RAD_PER_S = 0.8


def make(kind, *fields):
    return typestore().types[kind.replace("/", "/msg/")](*fields)


def header(time_s, frame):
    stamp = make("builtin_interfaces/Time", *divmod(round(time_s * 1e9), 10**9))
    return make("std_msgs/Header", stamp, frame)


def link(time_s, parent, child, pose):
    turn = make("geometry_msgs/Quaternion", *Rotation.from_matrix(pose[:3, :3]).as_quat())
    move = make("geometry_msgs/Transform", make("geometry_msgs/Vector3", *pose[:3, 3]), turn)
    return make("geometry_msgs/TransformStamped", header(time_s, parent), child, move)


def imu(time_s, rate=(0, 0, TURN_RAD_PER_S), force=(0, 0, 9.81)):
    rate, force = (
        make("geometry_msgs/Vector3", *(v @ BASE_FROM_IMU[:3, :3])) for v in (rate, force)
    )
    unknown, zeros = make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 1.0), np.zeros(9)
    fields = unknown, zeros - 1, rate, zeros, force, zeros
    return make("sensor_msgs/Imu", header(time_s, "imu"), *fields)


def base_at(time_s):
    return from_twist(np.array([0.3, 0, 0, 0, 0, TURN_RAD_PER_S]) * time_s)


def fed(until_s, odom="odom", imu_is_linked=True):
    tree = TfTree()
    feed = RobotFeed(tree)
    tree.add(link(0, "base_link", "camera", BASE_FROM_CAMERA), static=True)
    if imu_is_linked:
        tree.add(link(0, "base_link", "imu", BASE_FROM_IMU), static=True)
    for time_s in np.arange(0, until_s, 0.05):
        tree.add(link(time_s, odom, "base_link", base_at(time_s)), static=False)
        feed.add_imu(imu(time_s))
    return feed


@given(st.tuples(*[st.floats(-1, 1)] * 4).filter(lambda q: np.linalg.norm(q) > 0.6))
def test_a_quaternion_gives_scipys_matrix(q):
    matrix = to_matrix(Fields(x=1, y=2, z=3), Fields(**dict(zip("xyzw", q, strict=True))))
    assert np.allclose(matrix[:3], np.column_stack([Rotation.from_quat(q).as_matrix(), (1, 2, 3)]))


@pytest.mark.parametrize("time_s", [0.5, 0.523, 1.03])  # on, between and just after the messages
def test_readings_are_of_the_images_instant(time_s):
    feed = fed(1.0, odom="robot1/odom")
    first, second = feed.readings("camera", 0.21), feed.readings("camera", time_s)
    truth = base_at(time_s) @ BASE_FROM_CAMERA
    assert np.allclose(second.wheels_from_camera, truth, atol=2e-3)
    step = inverse(base_at(0.21) @ BASE_FROM_CAMERA) @ truth
    assert np.allclose(first.gyro_from_camera.T @ second.gyro_from_camera, step[:3, :3])
    assert np.allclose(second.up, 9.81 * truth[2, :3])
    assert np.allclose(second.base_from_camera, BASE_FROM_CAMERA)


def test_sensors_on_another_clock_are_set_aside_with_a_warning(caplog):
    feed = fed(1.0)
    for time_s in range(50, 60):
        readings = feed.readings("camera", time_s)
        assert readings.wheels_from_camera is readings.gyro_from_camera is readings.up is None
    assert [line.count("another clock") for line in caplog.messages] == [1, 1]


def test_motion_capture_is_not_taken_for_wheels_nor_a_stray_imu_for_the_robots(caplog):
    feed = fed(5.0, odom="world", imu_is_linked=False)
    for time_s in range(5):
        readings = feed.readings("camera", time_s)
        assert readings.wheels_from_camera is readings.gyro_from_camera is None
    assert caplog.messages == ["The IMU is set aside: TF does not link 'imu' to 'camera'."]


def test_a_bags_wheels_and_imu_reach_the_tracker(mapped, tmp_path):
    robot, frames, more = SimulatedRobot(bare_corridor(), width=120), [], []
    for step in range(90):
        time_s, wheels = robot.time_s, robot.wheel_pose.matrix
        links = [
            link(time_s, "odom", "base_link", wheels),
            link(time_s, "base_link", "imu", BASE_FROM_IMU),
        ]
        more.append(("/tf", time_s, make("tf2_msgs/TFMessage", links)))
        more.append(("/imu", time_s, imu(time_s, robot.angular_velocity, robot.acceleration)))
        if step % 3 == 0:
            frames.append(robot.frame())
            end = robot.world_from_camera
        robot.drive(0.5, 0.05, 1 / 30)
    write_bag(tmp_path / "camera", frames, base_from_camera=BASE_FROM_CAMERA)
    for name, topic in open_bag(tmp_path / "camera").topics.items():
        more += [(name, ns / 1e9, each) for ns, each in zip(topic.received_ns, topic, strict=True)]
    with rosbag2.Writer(tmp_path / "robot", version=8) as writer:
        connections = {
            name: writer.add_connection(name, kind, typestore=typestore())
            for name, kind in {name: each.__msgtype__ for name, _, each in more}.items()
        }
        for name, time_s, each in sorted(more, key=lambda entry: entry[1]):
            data = typestore().serialize_cdr(each, each.__msgtype__)
            writer.write(connections[name], round(time_s * 1e9), data)

    slam = mapped(open_recording(tmp_path / "robot"))
    assert slam.report()["level"]["floor"]
    assert separation(slam.trajectory().poses[-1], end)[0] < 0.06
    for process in describe("replay", {"bag": str(tmp_path / "robot")}):
        assert "imu:=/imu" in process.arguments
