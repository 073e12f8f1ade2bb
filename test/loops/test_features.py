from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.config import InputConfig
from elasticfusion_ros.core.features import MIN_MATCHES, Features, detect, match
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.transforms import from_twist, separation, transform_points
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.simulation import simulate
from elasticfusion_ros.tracking.preparation import prepare

MOTION = from_twist(np.array([0.4, -0.1, 0.3, 0.1, 0.4, -0.2]))
TURN = np.radians(25)
RETURNS = {
    "half a metre aside": (0.5, 0, 0, 0, 0, 0),
    "half a metre nearer": (0, 0, 0.5, 0, 0, 0),
    "turned": (0, 0, 0, 0, TURN, 0),
    "rolled": (0, 0, 0, 0, 0, TURN),
    "aside and turned back": (0.5, 0, 0, 0, -TURN, 0),
}


@pytest.fixture(scope="module")
def room():
    return simulate("room", width=320)


def view_from(room, pose, time_s=0):
    return prepare(room.render(pose, time_s), InputConfig(working_width_px=0))


def invented(count, seed):
    random = np.random.default_rng(seed)
    points = random.uniform((-1.5, -1, 1), (1.5, 1, 4), (count, 3))
    return Features(points, random.integers(256, size=(count, 32), dtype=np.uint8))


@pytest.mark.parametrize("place", [0, 120, 240])
@pytest.mark.parametrize("name", RETURNS)
def test_features_bring_a_distant_return_within_reach_of_alignment(room, place, name):
    pose, motion = room.ground_truth.poses[place], from_twist(np.array(RETURNS[name], float))
    found, agreeing = match(
        detect(view_from(room, pose)), detect(view_from(room, pose @ motion, 1))
    )
    distance_m, angle_deg = separation(found, motion)
    assert distance_m < 0.1 and angle_deg < 3 and agreeing >= MIN_MATCHES


def test_opposite_sides_of_a_room_do_not_match(room):
    for place in (0, 60, 120):
        poses = room.ground_truth.poses[[place, place + 180]]
        assert match(*(detect(view_from(room, pose)) for pose in poses)) is None


def test_corners_come_only_from_pixels_with_depth_and_colour(room):
    view = view_from(room, room.ground_truth.poses[0])
    view.vertices[:, :, 160:] = 0
    features = detect(view)
    assert len(features.points) == len(features.descriptors) > 50
    assert (features.points[:, 0] < 0).all() and (features.points[:, 2] > 0).all()
    assert len(detect(replace(view, colour=None)).points) == 0


def test_the_motion_is_exact_and_repeatable_when_most_matches_are_wrong():
    source = invented(200, 0)
    points = np.concatenate([transform_points(MOTION, source.points[:50]), invented(150, 1).points])
    target = Features(points[::-1], source.descriptors[::-1].copy())
    found, agreeing = match(target, source)
    assert agreeing == 50
    np.testing.assert_allclose(found, MOTION, atol=1e-9)
    np.testing.assert_array_equal(match(target, source)[0], found)


@pytest.mark.parametrize(
    "trouble", ["too few", "scrambled", "mirrored", "in one spot", "all alike"]
)
def test_matches_that_fix_no_rigid_motion_give_none(trouble):
    source = invented(MIN_MATCHES - 1 if trouble == "too few" else 30, 0)
    if trouble == "in one spot":
        source.points[:] = 1 + source.points / 1000
    if trouble == "all alike":
        source.descriptors[:] = 7
    points = {"scrambled": invented(30, 1).points, "mirrored": source.points * (-1, 1, 1)}
    assert match(replace(source, points=points.get(trouble, source.points)), source) is None


@given(st.sampled_from([1, 2, 42, 43, 61]), st.sampled_from([1, 5, 43, 44, 97]), st.booleans())
def test_a_view_of_any_size_matches_itself_or_nothing(height, width, with_depth):
    camera = Camera(width=width, height=height, fx=60, fy=60, cx=width / 2, cy=height / 2)
    colour = np.random.default_rng(0).integers(256, size=(height, width, 3), dtype=np.uint8)
    features = detect(
        View.from_depth(camera, np.full((height, width), 2 * with_depth, "f4"), colour)
    )
    assert features.descriptors.shape == (len(features.points), 32)
    assert (features.points[:, 2] == 2).all()
    if found := match(features, features):
        np.testing.assert_allclose(found[0], np.eye(4), atol=1e-6)
