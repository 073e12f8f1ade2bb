import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.geometry.transforms import (
    fit_transform,
    from_twist,
    inverse,
    nearest_rotation,
    separation,
    to_twist,
    transform_points,
)

twists = st.tuples(*[st.floats(-100, 100)] * 3, *[st.floats(-1.8, 1.8)] * 3).map(np.array)


@given(twists)
def test_a_twist_is_a_translation_and_a_rotation_vector(twist):
    transform = from_twist(twist)
    point = np.array([1.0, -2, 3])
    expected = Rotation.from_rotvec(twist[3:]).apply(point) + twist[:3]
    assert_allclose(transform_points(transform, point), expected, atol=1e-9)
    assert_allclose(to_twist(transform), twist, atol=2e-5)
    assert_allclose(inverse(transform), np.linalg.inv(transform), atol=1e-9)


@given(twists, st.sampled_from([3, 4, 50]))
def test_a_fit_recovers_the_motion_even_of_points_in_a_plane(twist, count):
    points = np.random.default_rng(count).normal(size=(count, 3)) * (1, 1, 0)
    motions = np.stack([from_twist(twist), from_twist(-twist)])
    moved = np.stack([transform_points(motion, points) for motion in motions])
    assert_allclose(fit_transform(moved[0], points), motions[0], atol=1e-8)
    assert_allclose(fit_transform(moved, np.stack([points, points])), motions, atol=1e-8)


def test_the_nearest_rotation_is_never_a_mirror():
    rotation = Rotation.from_rotvec([0.3, -1, 2]).as_matrix()
    for stretch in ([1.2, 1, 0.7], [1.2, 1, -0.1]):
        assert_allclose(nearest_rotation(rotation * stretch), rotation, atol=1e-12)


@pytest.mark.parametrize("degrees", [0, 0.01, 90, 180])
def test_separation_is_distance_and_angle(degrees):
    first = from_twist(np.array([5, 6, 7, 0.1, 0.2, 0.3]))
    step = from_twist(np.array([0.3, 0, 0.4, 0, np.radians(degrees), 0]))
    assert separation(first, first @ step) == pytest.approx((0.5, degrees), abs=1e-5)
