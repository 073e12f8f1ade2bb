import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from elasticfusion_ros.core.geometry.correction import Correction, Ownership
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import from_twist, transform_points


@given(st.lists(st.integers(0, 3), min_size=1, max_size=8), st.integers(0, 99))
def test_a_point_moves_with_the_owner_of_the_last_stretch_before_its_birth(owners, seed):
    random = np.random.default_rng(seed)
    moves = np.array([np.eye(4), *map(from_twist, random.normal(size=(3, 6)))])
    starts_s = np.arange(len(owners), dtype=np.float32)
    correction = Correction(Ownership(starts_s, np.array(owners, np.int32)), moves)
    points = TimedPoints(random.normal(size=(20, 3)), random.integers(-4, 40, 20) / 4)
    theirs = np.take(owners, points.times_s.astype(int), mode="clip")
    expected = [*map(transform_points, moves[theirs], points.positions)]
    assert_allclose(correction.move(points).positions, expected, atol=1e-12)
    assert np.diff(correction.for_kernels()[0].chosen_before).tolist() == [o > 0 for o in owners]


@pytest.mark.parametrize("start_s", [0.1, 100_000.3])
def test_a_keyframe_owns_what_is_born_at_its_first_instant(start_s):
    born_s = start_s + np.arange(5) * 0.3
    ownership = Ownership(born_s.astype(np.float32), np.arange(5, dtype=np.int32))
    for times_s in (born_s, born_s.astype(np.float32)):
        assert ownership.at(times_s).tolist() == [0, 1, 2, 3, 4]
