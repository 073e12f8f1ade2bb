"""The wheels and the gyro beside a camera that steps 0.35 m ahead every half second."""

import numpy as np
from numpy.testing import assert_allclose

from elasticfusion_ros import RobotReadings, TrackingState
from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.core.tracking import OdometryPose
from elasticfusion_ros.graph.edge import Edge, EdgeKind, information_of, spherical
from elasticfusion_ros.graph.robot_edges import RobotEdges


def ahead(length_m):
    return from_twist(np.array([0, 0, length_m, 0, 0, 0.0]))


def pose(step):
    """The wheels are 3% too large, and the gyro has a bias of 0.01 rad/s."""
    turned = from_twist(np.array([0, 0, 0, 0, 0.005 * step, 0]))[:3, :3]
    robot = RobotReadings(wheels_from_camera=ahead(0.35 * 1.03 * step), gyro_from_camera=turned)
    where = TrackingState.TRACKING, ahead(0.35 * step), np.eye(6)
    return OdometryPose(step / 2, step / 2, 0, *where, time_s=step / 2, robot=robot)


def edges(robot, step, seen_m=0.35, sigma_m=0.01):
    information = information_of(spherical(sigma_m, 0.003))
    camera = Edge(step, step + 1, ahead(seen_m), information, EdgeKind.ODOMETRY)
    return robot.with_robot(camera, pose(step), pose(step + 1))


def test_they_count_for_little_until_their_steady_errors_are_known_and_taken_out():
    robot = RobotEdges()
    first, *_, last = (edges(robot, step) for step in range(20))
    assert first[1].information[2, 2] < first[0].information[2, 2] / 10
    assert last[1].information[2, 2] > last[0].information[2, 2]
    assert_allclose(last[1].first_from_second, ahead(0.35), atol=1e-9)
    assert_allclose(last[2].first_from_second, np.eye(4), atol=1e-9)


def test_only_an_unsure_camera_gives_way_to_the_wheels():
    sure, unsure = (edges(RobotEdges(), 0, 0.0, sigma_m)[0] for sigma_m in (0.01, 0.05))
    assert_allclose(sure.information[2, 2], 0.01**-2)
    assert unsure.information[2, 2] < 0.35**-2
    assert_allclose(unsure.information[0, 0], 0.05**-2)
