"""A camera that stands still is spared its work, and misses nothing for that."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from elasticfusion_ros import Config, Slam
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation
from elasticfusion_ros.core.robot import RobotReadings
from elasticfusion_ros.simulation import Sensor, simulate
from elasticfusion_ros.tracking.tracker import Tracker

RATE_HZ, SETTLED = 15, 30  # the second in frames
CONFIG = Config(compute={"threads": 1})


@cache
def room(is_stereo=False):
    return simulate("room", width=160, sensor=Sensor.stereo() if is_stereo else Sensor())


@cache
def still(index, is_stereo=False):
    return room(is_stereo).render(room().ground_truth.poses[0], index / RATE_HZ)


def with_box(frame, rows, columns):
    depth = frame.depth.copy()
    depth[rows, columns] = 0.8 / frame.metres_per_unit
    return replace(frame, depth=depth)


def settled():
    slam = Slam(CONFIG)
    for index in range(SETTLED):
        slam.process(still(index))
    return slam


def fused(frames, config=CONFIG):
    tracker = Tracker(config, Workers(1))
    return [tracker.track(frame)[1] is not None for frame in frames]


@pytest.mark.parametrize("is_stereo", [False, True])
def test_one_frame_a_second_is_fused_whatever_the_noise(is_stereo):
    sent = fused(still(index, is_stereo) for index in range(SETTLED + 3 * RATE_HZ))
    assert sum(sent[:RATE_HZ]) >= 7 and 2 <= sum(sent[SETTLED:]) <= 3


def test_every_frame_is_fused_if_that_is_asked_for():
    assert all(fused(map(still, range(SETTLED + 5)), Config(mapping={"fuse_interval_s": 0})))


def test_every_frame_gets_its_pose():
    slam = settled()
    found = [slam.process(still(index)) for index in range(SETTLED, SETTLED + 20)]
    assert [each.stamp for each in found] == [still(SETTLED + i).stamp for i in range(20)]
    poses = slam.trajectory().poses
    assert len(poses) == SETTLED + 20
    assert max(separation(poses[0], pose)[0] for pose in poses) < 0.004


@pytest.mark.parametrize(
    "twist", [(0.004, 0, 0, 0, 0, 0), (0, 0, 0.01, 0, 0, 0), (0, 0, 0, 0, 0.3, 0)]
)
def test_neither_creep_nor_a_sudden_start_is_swallowed(twist):
    slam, start = settled(), room().ground_truth.poses[0]
    first = slam.process(still(SETTLED)).pose
    for step in range(1, 25):
        moved = from_twist(np.array(twist) * step / RATE_HZ)
        pose = slam.process(room().render(start @ moved, (SETTLED + step) / RATE_HZ)).pose
        error_m, error_deg = separation(moved, inverse(first) @ pose)
        assert error_m < 0.005 and error_deg < 0.15


@pytest.mark.parametrize(
    ("sensor", "twist", "is_spared"),
    [
        ("wheels_from_camera", (0, 0, 0, 0, 0, 0), True),
        ("wheels_from_camera", (0, 0, 0.005, 0, 0, 0), False),
        ("gyro_from_camera", (0, 0, 0, 0, 0.01, 0), True),  # its bias
        ("gyro_from_camera", (0, 0, 0, 0, 0.2, 0), False),
    ],
)
def test_the_robots_sensors_must_stand_too(sensor, twist, is_spared):
    def frame(index):
        pose = from_twist(np.array(twist) * max(index - SETTLED, 0) / RATE_HZ)
        reading = pose[:3, :3] if sensor == "gyro_from_camera" else pose
        return replace(still(index), robot=RobotReadings(**{sensor: reading}))

    sent = fused(map(frame, range(SETTLED + RATE_HZ)))[SETTLED:]
    assert (sum(sent) <= 1) == is_spared


def test_someone_who_steps_in_is_masked_at_once():
    slam = settled()
    assert not slam.moving_mask().any()
    slam.process(with_box(still(SETTLED), np.s_[30:90], np.s_[20:35]))
    assert slam.moving_mask()[35:85, 24:31].all()


def test_an_obstacle_that_is_too_small_to_be_a_change_is_seen():
    tracker = Tracker(CONFIG, Workers(1))
    for index in range(SETTLED):
        before = tracker.track(still(index))[0]
    pose = tracker.track(with_box(still(SETTLED), np.s_[60:64], np.s_[80:84]))[0]
    assert pose.odom_from_camera is before.odom_from_camera
    assert tracker.sight(pose).depth_m[61:63, 81:83] == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize("localize", [False, True])
def test_a_camera_that_starts_standing_is_found_in_a_loaded_map(tmp_path, localize):
    earlier = Slam(CONFIG)
    for index in range(0, 40, 2):
        earlier.process(room().frame(index))
    earlier.save(tmp_path / "room.efmap")
    slam = Slam(CONFIG, load=tmp_path / "room.efmap", localize=localize)
    pose = [slam.process(still(index)).pose for index in range(SETTLED + RATE_HZ)][-1]
    assert separation(earlier.trajectory().poses[0], pose)[0] < 0.02


def test_a_hint_is_taken_up_within_a_second():
    slam = settled()
    slam.backend.scheduler.hint(slam.trajectory().poses[0])
    for index in range(SETTLED, SETTLED + RATE_HZ + 2):
        slam.process(still(index))
    assert slam.backend.atlas.robot.hint is not None
