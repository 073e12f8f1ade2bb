"""Tracker alone, on a simulated sensor. Predictions are its own earlier frames."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import from_twist, inverse, separation
from elasticfusion_ros.core.tracking import Prediction, TrackingState
from elasticfusion_ros.simulation import Sensor, simulate
from elasticfusion_ros.tracking.preparation import prepare
from elasticfusion_ros.tracking.tracker import Tracker

TRACKING, DEGENERATE, LOST = TrackingState.TRACKING, TrackingState.DEGENERATE, TrackingState.LOST
EVERY_FRAME = Config(mapping={"fuse_interval_s": 0}, tracking={"patience_s": 0.3})
FIRST, COUNT = 30, 16


@pytest.fixture(scope="module")
def room():
    return simulate("room", width=160)


@pytest.fixture(scope="module")
def frames(room):
    return [room.frame(FIRST + index) for index in range(COUNT)]


@pytest.fixture(scope="module")
def truth(room):
    poses = room.ground_truth.poses[FIRST : FIRST + COUNT]
    assert separation(poses[0], poses[-1])[1] > 8
    return poses


def run(frames, first_pose=None, *, lag=None, config=EVERY_FRAME, threads=1):
    """The poses, and the frames to fuse. Each of those comes back as a prediction `lag` later."""
    odometry, results = Tracker(config, Workers(threads), first_pose), []
    for frame in frames:
        if lag and len(results) >= lag and (sent := results[-lag][1]):
            odometry.accept(Prediction(sent.pose, sent.view))
        results.append(odometry.track(frame))
    return zip(*results, strict=True)


def assert_follows(poses, truth, metres=0.015, degrees=0.4):
    for pose, true in zip(poses, truth, strict=True):
        distance_m, angle_deg = separation(pose.odom_from_camera, true)
        assert pose.state is not LOST and distance_m < metres and angle_deg < degrees


def covered(frame):
    return replace(frame, depth=np.zeros_like(frame.depth), colour=np.full_like(frame.colour, 4))


@pytest.mark.parametrize("lag", [None, 1, 8], ids=["no prediction", "fresh", "stale"])
def test_it_follows_the_camera(frames, truth, lag):
    poses, _ = run(frames, truth[0], lag=lag)
    assert_follows(poses, truth)
    assert {(pose.state, pose.segment) for pose in poses} == {(TRACKING, 0)}
    assert [pose.stamp for pose in poses] == [frame.stamp for frame in frames]


def test_it_follows_a_camera_with_no_colour(frames, truth):
    poses, _ = run([replace(frame, colour=None) for frame in frames], truth[0], lag=4)
    assert_follows(poses, truth, 0.04, 1)


def test_colour_may_come_and_go(frames, truth):
    mixed = [replace(frame, colour=None) if i % 5 == 4 else frame for i, frame in enumerate(frames)]
    assert_follows(next(run(mixed, truth[0], lag=1)), truth, 0.04, 1)


@pytest.mark.parametrize("segment", [0, 1])
def test_a_prediction_is_tracked_against_unless_it_is_from_another_segment(frames, truth, segment):
    odometry = Tracker(EVERY_FRAME, Workers(1), truth[0])
    pose, sent = odometry.track(frames[0])
    shift = from_twist(np.array([0, 0, 0.02, 0, 0, 0]))
    elsewhere = replace(pose, segment=segment, odom_from_camera=shift @ truth[0])
    odometry.accept(Prediction(elsewhere, sent.view))
    assert_follows(
        [odometry.track(frames[1])[0]], [truth[1] if segment else shift @ truth[1]], 0.005
    )


def test_a_useless_prediction_gives_way_to_the_last_frame(room, frames, truth):
    odometry = Tracker(EVERY_FRAME, Workers(1), truth[0])
    _, (other_side,) = run([room.frame(FIRST + 150)])
    odometry.accept(Prediction(odometry.track(frames[0])[0], other_side.view))
    assert_follows([odometry.track(frame)[0] for frame in frames[1:4]], truth[1:4])


def test_negative_fy_gives_the_same_path_and_the_same_way_up(frames):
    """An image stored bottom row first, by a camera whose y axis points the same way as before."""
    camera = replace(frames[0].camera, fy=-frames[0].camera.fy)
    flipped = [
        replace(frame, camera=camera, depth=frame.depth[::-1], colour=frame.colour[::-1])
        for frame in frames[:8]
    ]
    (upright, _), (poses, _) = run(frames[:8]), run(flipped)
    assert_allclose(upright[0].odom_from_camera[:3, 1:3].T, [(0, 0, -1), (1, 0, 0)])
    assert_allclose(poses[0].odom_from_camera[:3, 1:3].T, [(0, 0, 1), (1, 0, 0)])
    turn = poses[0].odom_from_camera @ inverse(upright[0].odom_from_camera)
    assert np.linalg.det(turn) == pytest.approx(1)
    assert_follows(poses, [turn @ pose.odom_from_camera for pose in upright], 0.005, 0.15)


@pytest.mark.parametrize("width", [320, 212, 100])
def test_the_camera_may_change_size_in_mid_run(frames, truth, width):
    other = simulate("room", width=width)
    mixed = [*frames[:3], *(other.frame(FIRST + index) for index in (3, 4, 5)), *frames[6:9]]
    assert_follows(next(run(mixed, truth[0], lag=2)), truth[:9])


@pytest.mark.parametrize(
    "stamps",
    [
        [5] * 8,
        [7, 6, 5, 4, 3, 2, 1, 0],
        [0, 1, 2, 3, -900, -899, -898, -897],
        [0, 1, 2, 3e10, 3e10 + 1],
    ],
    ids=["equal", "backward", "a bag that loops", "a clock that is set"],
)
def test_odd_stamps_neither_lose_the_camera_nor_upset_the_clock(frames, truth, stamps):
    restamped = [
        replace(frame, stamp=stamp / 30) for frame, stamp in zip(frames, stamps, strict=False)
    ]
    poses, _ = run(restamped, truth[0], lag=1)
    assert_follows(poses, truth[: len(stamps)])
    ticks_s = np.diff([pose.clock_s for pose in poses])
    assert (ticks_s > 0).all() and (ticks_s < 0.5).all()


def test_frames_are_sent_for_fusion_no_faster_than_asked(frames):
    _, sent = run(frames[:8], lag=1, config=Config(mapping={"fuse_interval_s": 0.09}))
    assert [index for index, frame in enumerate(sent) if frame] == [0, 3, 6]


def test_a_given_pose_is_taken_as_it_is_and_tracking_goes_on_from_it(frames, truth):
    odometry = Tracker(EVERY_FRAME, Workers(1))
    pose, sent = odometry.track(frames[0], truth[0])
    assert_array_equal(pose.odom_from_camera, truth[0])
    assert sent.pose is pose
    assert_follows([odometry.track(frames[1])[0]], truth[1:2])


def test_a_covered_lens_is_lost_and_gives_nothing_to_fuse(frames, truth):
    dark = [0, 5, 6, 7]
    clip = [covered(frame) if index in dark else frame for index, frame in enumerate(frames)]
    poses, sent = run(clip, truth[1], lag=1)
    assert [index for index, pose in enumerate(poses) if pose.state is LOST] == dark
    assert [index for index, frame in enumerate(sent) if frame is None] == dark
    assert_array_equal(poses[7].odom_from_camera, poses[4].odom_from_camera)
    assert np.diag(poses[7].covariance).min() > 1
    assert_follows(poses[8:], truth[8:])
    assert poses[-1].segment == 0


@pytest.mark.parametrize("later", [90, 150, 240])
def test_a_camera_carried_elsewhere_starts_a_new_segment_with_no_jump(room, frames, truth, later):
    elsewhere = range(FIRST + later, FIRST + later + 5)
    poses, sent = run([*frames[:3], *map(room.frame, elsewhere)], truth[0], lag=1)
    assert sent[3].pose is poses[3] and poses[3].bridge is None
    assert_array_equal(poses[3].odom_from_camera, poses[2].odom_from_camera)
    assert [pose.segment for pose in poses[3:]] == [1] * 5
    there = room.ground_truth.poses[elsewhere]
    assert_follows(poses[4:], poses[2].odom_from_camera @ inverse(there[0]) @ there[1:])


def test_a_bare_wall_is_degenerate_and_the_camera_coasts_along_it():
    wall = simulate("wall", width=160, sensor=Sensor.ideal())
    odometry, truth = Tracker(EVERY_FRAME, Workers(1)), wall.ground_truth.poses
    for index in range(4):
        odometry.track(wall.frame(index), truth[index])
    poses = [odometry.track(wall.frame(index))[0] for index in (4, 5, 6)]
    assert {pose.state for pose in poses} == {DEGENERATE}
    assert_follows(poses, truth[4:7], separation(truth[3], truth[6])[0] / 3, 0.05)
    variances = np.diag(poses[-1].covariance)
    assert variances[:2].min() > 25 * variances[2]


def test_early_colour_is_brought_forward_to_its_depth_image(frames, truth):
    early = [replace(b, colour=a.colour, colour_stamp=a.stamp) for a, b in pairwise(frames)]
    _, sent = run(early, truth[1], lag=1)
    right = prepare(early[10], EVERY_FRAME.input, inverse(truth[11]) @ truth[10])
    unmoved = prepare(early[10], EVERY_FRAME.input)
    errors = [np.abs(view.grey - right.grey).mean() for view in (sent[10].view, unmoved)]
    assert errors[0] < 0.3 * errors[1]


def test_poses_are_the_same_at_any_thread_count():
    clip = list(map(simulate("room", width=320).frame, range(FIRST, FIRST + 4)))
    alone, shared = (next(run(clip, threads=threads))[-1] for threads in (1, 3))
    assert_array_equal(shared.odom_from_camera, alone.odom_from_camera)
    assert_array_equal(shared.covariance, alone.covariance)


odd_frames = st.tuples(
    st.sampled_from([(1, 1), (2, 2), (3, 3), (1, 50), (50, 3), (17, 23), (49, 51)]),
    st.sampled_from([np.nan, 0.21, 2, 5.9]),
    st.sampled_from([0, 0.01, 1]),
    st.sampled_from([0, 1e-12, 0.03, 0.06, -5, 1e18]),
    st.sampled_from([1, 50, 1e6]),
)


@given(st.lists(odd_frames, min_size=2, max_size=5))
def test_any_frames_give_rigid_poses_and_fuse_nothing_lost(descriptions):
    random, clip = np.random.default_rng(0), []
    for (height, width), depth_m, noise_m, stamp, focal in descriptions:
        camera = Camera(width=width, height=height, fx=focal, fy=focal, cx=width / 2, cy=height / 2)
        depth = random.normal(depth_m, noise_m, (height, width))
        colour = random.integers(256, size=(height, width, 3), dtype=np.uint8)
        clip.append(
            Frame(stamp=stamp, camera=camera, depth=depth, colour=colour, colour_stamp=0.02)
        )
    for pose, sent in zip(*run(clip, lag=1), strict=True):
        assert_allclose(
            pose.odom_from_camera @ inverse(pose.odom_from_camera), np.eye(4), atol=1e-6
        )
        assert np.isfinite(pose.covariance).all()
        assert sent is None or pose.state is not LOST


def test_a_noisy_bare_wall_is_degenerate_and_invents_no_motion():
    wall = simulate("wall", width=160)
    poses, _ = run(map(wall.frame, range(10)), np.eye(4), lag=1)
    assert {pose.state for pose in poses[1:]} == {DEGENERATE}
    assert_follows(poses, [np.eye(4)] * 10, 0.005, 0.3)  # the tilt's own deviation
    variances = np.diag(poses[-1].covariance)
    assert variances[:2].min() > 25 * variances[2]


def test_late_colour_is_brought_back_to_its_depth_image(frames, truth):
    late = [replace(a, colour=b.colour) for a, b in pairwise(frames)]
    stamped = [replace(frame, colour_stamp=frame.stamp + 1 / 30) for frame in late]
    _, sent = run(stamped, truth[0], lag=1)
    right = prepare(late[10], EVERY_FRAME.input, inverse(truth[10]) @ truth[11])
    unmoved = prepare(late[10], EVERY_FRAME.input)
    errors = [np.abs(view.grey - right.grey).mean() for view in (sent[10].view, unmoved)]
    assert errors[0] < 0.3 * errors[1]
