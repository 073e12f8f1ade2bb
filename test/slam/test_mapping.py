"""Tracking and fusion together, on simulated and real recordings."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from elasticfusion_ros import Config, ElasticFusionError, Slam, TrackingState, open_recording
from elasticfusion_ros.config import PRESETS
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, transform_points
from elasticfusion_ros.tracking.tracker import Tracker


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "max_m"),
    [("rgbd_dataset_freiburg1_rpy", 0.022), ("living_room_traj2_frei_png", 0.005)],
)
def test_every_frame_of_a_public_recording_is_tracked_well(runs, data_folder, folder, max_m):
    recording = open_recording(data_folder / folder)
    slam = runs.mapped(recording)
    assert slam.report()["tracked"] == len(recording) == len(slam.trajectory())
    assert runs.ate_m(slam, recording.ground_truth) <= max_m
    assert (runs.closure_errors_m(slam, recording.ground_truth) < 0.05).all()


def test_with_true_poses_the_map_is_the_room_in_its_colours(runs):
    room, slam = runs.recorded("room"), Slam()
    for frame in room.frames:
        slam.process(frame, pose=runs.pose_at(room.truth, frame.stamp))
    cloud = slam.cloud()
    assert_allclose(slam.trajectory().poses, room.truth.poses[::2], atol=1e-9)
    assert room.scene.distance(cloud.positions[::10].astype(float)).mean() < 0.004
    assert (cloud.colours.max(axis=1) == 0).mean() < 1e-4
    assert_allclose(np.linalg.norm(cloud.normals, axis=1), 1, atol=1e-3)


def test_someone_who_walked_past_leaves_no_trace(runs):
    visit = runs.recorded("passer-by")

    def strays(frames):
        slam = Slam()
        for frame in frames:
            slam.process(frame, pose=runs.pose_at(visit.truth, frame.stamp))
        points = slam.cloud().positions.astype(float)
        astray = points[visit.scene.distance(points) > 0.1]
        x, y, z = transform_points(inverse(slam.trajectory().poses[-1]), astray).T
        return np.count_nonzero((abs(x) < 0.58 * z) & (abs(y) < 0.43 * z))  # still in view

    assert strays(visit.frames[54:65]) > 200  # someone who stands there from the start
    assert strays(visit.frames[54:]) == strays(visit.frames[:65]) == 0
    assert strays(visit.frames) == 0
    assert runs.ate_m(runs.mapped(visit.frames), visit.truth) < 0.01


def test_colour_that_is_out_of_register_loses_weight(runs):
    room = runs.recorded("room", colour_offset_m=(0.025, 0, 0), colour_focal_error=0.03)
    assert runs.ate_m(runs.mapped(room.frames), room.truth) < 0.04


def test_depth_alone_is_enough(runs):
    room = runs.recorded("room")
    slam = runs.mapped([replace(frame, colour=None) for frame in room.frames[:60]])
    assert slam.report()["tracked"] == 60
    assert runs.ate_m(slam, room.truth) < 0.02


def test_the_fine_preset_works_at_full_size(runs, rpy):
    recording = rpy(max_frames=20)
    fine = runs.mapped(recording, **PRESETS["fine"])
    default = runs.mapped(recording, mapping=PRESETS["fine"]["mapping"])  # only the size differs
    assert fine.report()["working_size"] == [640, 480]
    assert fine.surfel_count > 3 * default.surfel_count
    truth = recording.ground_truth
    assert runs.ate_m(fine, truth) < 1.2 * runs.ate_m(default, truth)


@pytest.mark.parametrize("lights", [False, True])
def test_however_often_frames_are_fused_ten_a_second_are_predicted(rpy, monkeypatch, lights):
    stamps, accept = [], Tracker.accept

    def noting(odometry, prediction):
        if prediction:
            stamps.append(prediction.pose.stamp)
        accept(odometry, prediction)

    monkeypatch.setattr(Tracker, "accept", noting)
    slam = Slam(Config(mapping={"fuse_interval_s": 0, "level": False}, lights={"enabled": lights}))
    frames = list(rpy(max_frames=21))  # a prediction is taken five frames after its own
    for frame in frames:
        slam.process(frame)
    assert stamps == [frame.stamp for frame in frames[:18:3]]


def test_the_output_is_the_same_at_any_thread_count(runs, rpy):
    frames = list(rpy(max_frames=40))
    one, three = (runs.mapped(frames, compute={"threads": count}) for count in (1, 3))
    assert_array_equal(one.trajectory().poses, three.trajectory().poses)
    for name, values in vars(one.cloud()).items():
        assert_array_equal(values, getattr(three.cloud(), name))


def test_a_lost_frame_is_neither_fused_nor_written(runs):
    frames = runs.recorded("room").frames
    slam = runs.mapped(frames[:20])
    before = slam.cloud().positions
    noise = np.random.default_rng(0).integers(2000, 20000, frames[0].depth.shape, np.uint16)
    for frame, depth in zip(frames[20:], (noise, 0 * noise, frames[100].depth), strict=False):
        tracking = slam.process(replace(frame, depth=depth))
        assert (tracking.state, tracking.pose) == (TrackingState.LOST, None)
    assert_array_equal(slam.cloud().positions, before)
    assert len(slam.trajectory()) == 20


def test_a_pose_in_a_national_grid_is_refused(runs):
    far = from_twist(np.array([5e5, 5e6, 0, 0, 0, 0]))
    with pytest.raises(ElasticFusionError, match="from the origin"):
        Slam().process(runs.recorded("room").frames[0], pose=far)


@pytest.mark.parametrize("pose", [np.eye(3), 2 * np.eye(4), np.full((4, 4), np.nan), "here"])
def test_a_pose_that_is_not_rigid_is_refused(runs, pose):
    with pytest.raises(ElasticFusionError, match="4x4"):
        Slam(Config()).process(runs.recorded("room").frames[0], pose=pose)


@pytest.mark.parametrize("start", range(3))
def test_blur_in_a_sudden_turn_is_not_taken_for_a_bare_view(data_folder, start):
    folder, slam = data_folder / "rgbd_dataset_freiburg1_rpy", Slam()
    for frame in open_recording(folder, start=start, every=3, max_frames=45):
        slam.process(frame)
    assert slam.report()["tracked"] == 45 and slam.report()["degenerate"] <= 2


def test_given_poses_with_few_digits_do_not_add_up_their_errors(runs):
    room, slam = runs.recorded("room"), Slam()
    for lap in range(3):
        for frame in room.frames[lap::9]:
            pose = runs.pose_at(room.truth, frame.stamp).round(4)
            found = slam.process(replace(frame, stamp=frame.stamp + 20 * lap), pose=pose)
            assert_allclose(found.pose, pose, atol=2e-4)
