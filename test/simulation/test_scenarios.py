"""The built-in scenes have the properties that they exist for."""

import itertools

import cv2
import numpy as np
import pytest

from elasticfusion_ros.core.geometry.transforms import separation
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation import SCENES, Sensor, camera_pose, simulate
from elasticfusion_ros.simulation.interiors import TWIN_SPACING_M


@pytest.mark.parametrize("seed", [0, 3])
@pytest.mark.parametrize("name", SCENES)
def test_paths_are_smooth_and_keep_clear(name, seed):
    simulation = simulate(name, seed=seed)
    poses = simulation.ground_truth.poses
    steps = [separation(*pair) for pair in itertools.pairwise(poses)]
    speed_m_per_s, turn_deg_per_s = 30 * np.max(steps, axis=0)
    assert speed_m_per_s < 1.2
    assert 170 < turn_deg_per_s < 230 if name == "whirl" else turn_deg_per_s <= 60
    assert simulation.scene.signed_distance(poses[:, :3, 3]).min() >= 0.5


def test_frames_depend_only_on_seed_and_index():
    simulation = simulate("room", width=64)
    third = list(itertools.islice(simulation, 3))[2]
    again = simulate("room", width=64).frame(2 - len(simulation))
    assert third.stamp == again.stamp == simulation.ground_truth.stamps[2] == 2 / 30
    assert (third.depth.dtype, third.depth.shape, third.depth_scale) == (np.uint16, (48, 64), 5000)
    np.testing.assert_array_equal(third.depth, again.depth)
    np.testing.assert_array_equal(third.colour, again.colour)


def test_the_seed_changes_patterns_and_shake_but_not_geometry():
    one, other = (simulate("room", seed=seed, width=64, sensor=Sensor.ideal()) for seed in (0, 1))
    first, second = (s.render(one.ground_truth.poses[0], 0) for s in (one, other))
    np.testing.assert_array_equal(first.depth, second.depth)
    assert cv2.absdiff(first.colour, second.colour).mean() > 3
    assert separation(one.ground_truth.poses[0], other.ground_truth.poses[0])[0] > 1e-3


def test_the_wall_gives_no_sign_of_motion():
    simulation = simulate("wall", width=64, sensor=Sensor.ideal())
    for frame in (simulation.frame(0), simulation.frame(-1)):
        assert (frame.depth == 7500).all()
        assert np.ptp(frame.colour) == 0
    steps_m = np.diff(simulation.ground_truth.poses[:, :3, 3], axis=0)
    np.testing.assert_allclose(steps_m - [0, 0.2 / 30, 0], 0, atol=1e-12)


def test_the_passer_by_comes_and_goes():
    visited, empty = (simulate(n, width=64, sensor=Sensor.ideal()) for n in ("passer-by", "room"))

    def hidden(index):
        behind = empty.render(visited.ground_truth.poses[index], 0)
        return np.mean(visited.frame(index).depth < behind.depth)

    assert hidden(0) == hidden(30) == hidden(210) == hidden(-1) == 0
    assert hidden(120) > 0.05


def test_the_corridor_overlaps_its_start():
    positions = simulate("corridor").ground_truth.poses[:, :3, 3]
    assert np.linalg.norm(np.diff(positions, axis=0), axis=1).sum() > 15
    gaps_m = np.linalg.norm(positions[-120:, None] - positions[:200], axis=-1)
    assert gaps_m.min(axis=1).max() < 0.15


def test_the_twins_share_features_but_differ():
    simulation = simulate("twins", sensor=Sensor.ideal())
    poses = [camera_pose(x, -0.3, 1.4, 80, -10) for x in (0, TWIN_SPACING_M)]
    first, second = (simulation.render(pose, 0) for pose in poses)
    assert 0.01 < np.mean(cv2.absdiff(first.depth, second.depth) > 50) < 0.2
    orb = cv2.ORB_create()
    features = [orb.detectAndCompute(frame.colour, None)[1] for frame in (first, second)]
    matches = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(*features)
    assert sum(match.distance < 20 for match in matches) > 100


@pytest.mark.parametrize(
    ("attempt", "remedy"),
    [
        (lambda: simulate("cellar"), "room, attic, wall"),
        (lambda: simulate("room", seed=-1), "0 or more"),
        (lambda: simulate("wall", width=0), "at least 16"),
        (lambda: simulate("wall").frame(120), "0 to 119"),
    ],
)
def test_bad_requests_are_refused(attempt, remedy):
    with pytest.raises(InputError, match=remedy):
        attempt()
