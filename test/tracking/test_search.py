"""Where dense alignment is weak or out of reach, and when it has slipped."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from elasticfusion_ros import Config, RobotReadings, Slam, open_recording
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation
from elasticfusion_ros.io.report.evaluation import evaluate
from elasticfusion_ros.simulation import Sensor, simulate
from elasticfusion_ros.tracking import search
from elasticfusion_ros.tracking.alignment.aligner import Aligner
from elasticfusion_ros.tracking.alignment.tracks import Tracks, track_corners
from elasticfusion_ros.tracking.preparation import prepare
from elasticfusion_ros.tracking.tracker import Tracker
from elasticfusion_ros.tracking.turns import likely_turns

INPUT = Config().input
STEP = from_twist(np.array([0.02, -0.01, 0.01, 0.01, 0.03, -0.02]))


def pair(earlier_from_later, **sensor):
    room = simulate("room", width=320, sensor=Sensor(**sensor))
    pose = room.ground_truth.poses[0]
    return [prepare(room.render(pose @ each, 0), INPUT) for each in (np.eye(4), earlier_from_later)]


def test_the_tracks_term_is_the_reprojection_error():
    random, motion = np.random.default_rng(0), inverse(STEP)
    rays, per_m = np.column_stack([random.uniform(-0.5, 0.5, (20, 2)), np.ones(20)]), 0.5

    def projected(twist):
        moved = from_twist(twist) @ motion
        points = rays @ moved[:3, :3].T + per_m * moved[:3, 3]
        return (points[:, :2] / points[:, 2:]).ravel()

    seen = projected(np.zeros(6)) + random.normal(0, 1e-6, 40)
    rows = np.column_stack([rays[:, :2], np.full(20, per_m), np.zeros(20), seen.reshape(-1, 2)])
    system = Tracks(rows, 260, np.eye(4)).system(motion)
    jacobian = np.array([(projected(d) - projected(-d)) / 2e-6 for d in 1e-6 * np.eye(6)])
    expected = jacobian @ np.vstack([jacobian, projected(np.zeros(6)) - seen]).T
    assert_allclose(
        system[:6, [*range(6), 8]] * expected[0, 0] / system[0, 0], expected, 1e-3, 1e-9
    )


def test_corners_with_no_depth_give_the_turn():
    turn = from_twist(np.array([0, 0, 0, 0.02, 0.04, -0.03]))
    earlier, later = pair(turn, max_range_m=0.5)
    tracks = track_corners(earlier, (), later, np.eye(4))
    system = tracks.system(np.eye(4))
    assert not earlier.depth.any() and len(tracks.rows) > 50
    assert tracks.agreement(inverse(turn)) > 0.9 and tracks.agreement(np.eye(4)) < 0.1
    found = from_twist(np.append(np.zeros(3), np.linalg.solve(system[3:6, 3:6], system[3:6, 8])))
    assert separation(found, turn)[1] < 0.3


def test_noise_on_a_bare_wall_gives_no_corners():
    wall = simulate("wall", width=320)
    earlier, later = (prepare(wall.frame(index), INPUT) for index in (0, 1))
    assert track_corners(earlier, (), later, np.eye(4)) is None


@pytest.mark.parametrize("turn_deg", [(0, 28, 0), (-15, -10, 20), (5, 0, -40)])
def test_a_wide_turn_is_found_through_heavy_blur(turn_deg):
    turn = from_twist(np.append(np.zeros(3), np.radians(turn_deg)))
    assert separation(next(likely_turns(*pair(turn, lens_blur_px=6))), turn)[1] < 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "every", "limit_m"), [("3_teddy_start", 1, 0.009), ("1_rpy", 10, 0.04)]
)
def test_a_real_orbit_and_real_wide_steps_are_tracked(data_folder, name, every, limit_m):
    recording = open_recording(data_folder / f"rgbd_dataset_freiburg{name}", every=every)
    slam = Slam()
    for frame in recording:
        slam.process(frame)
    assert len(slam.trajectory()) >= 0.95 * len(recording)
    assert evaluate(slam.trajectory(), recording.ground_truth).ate_rmse_m < limit_m


def test_a_frame_that_the_classifier_doubts_has_a_pose_but_is_not_fused(monkeypatch):
    room, config = simulate("room", width=160), Config(mapping={"fuse_interval_s": 0})
    tracker, sent = Tracker(config, Workers(1)), []
    for index in range(20):
        monkeypatch.setattr(search, "is_good", lambda _, good=not 3 <= index < 18: good)
        pose, frame = tracker.track(room.frame(index))
        assert pose.state.value == "tracking"
        sent.append(frame is not None)
    assert all(sent[:3]) and not any(sent[3:12]) and all(sent[13:])  # patience is 9 frames


def test_two_metres_along_a_corridor_in_the_dark_are_not_taken_for_a_short_step():
    office, tracker = simulate("office", width=320), Tracker(Config(), Workers(1))
    poses = [tracker.track(office.frame(index))[0] for index in (*range(766, 773), 863)]
    assert [pose.segment for pose in poses] == [0] * 7 + [1]


def test_an_alignment_that_slides_farther_than_wheels_can_slip_is_not_taken(monkeypatch):
    office, slam, align = simulate("office", width=160, odometry="wheels"), Slam(), Aligner.align

    def sliding(*arguments, **options):
        found = align(*arguments, **options)
        slide = from_twist(np.array([0.4, 0, 0, 0, 0, 0]))
        return replace(found, target_from_source=slide @ found.target_from_source)

    poses = [slam.process(office.frame(index)).pose for index in range(20)]
    monkeypatch.setattr(Aligner, "align", sliding)
    tracking = slam.process(office.frame(20))
    assert tracking.state.value == "degenerate" and separation(poses[-1], tracking.pose)[0] < 0.05


def test_odometry_that_has_stalled_is_set_aside_and_named_even_by_depth_alone(data_folder):
    recording = open_recording(data_folder / "rgbd_dataset_freiburg3_teddy_start", max_frames=60)
    slam, stalled = Slam(), RobotReadings(outside_from_camera=np.eye(4))
    for frame in recording:
        slam.process(replace(frame, colour=None, robot=stalled))
    assert evaluate(slam.trajectory(), recording.ground_truth).ate_rmse_m < 0.02
    assert "odometry" in [each["cause"] for each in slam.report()["verdict"]["findings"]]
