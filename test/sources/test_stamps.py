import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.io.sources.stamps import associate, guess_unit_s, nearest

stamps = st.lists(st.integers(0, 200), min_size=1, max_size=20, unique=True).map(
    lambda values: np.sort(np.array(values, float))
)


@given(stamps, stamps)
def test_association_is_one_to_one_and_leaves_no_free_pair(first, second):
    partners = associate(first, second, 10)
    used = partners[partners >= 0]
    assert len(set(used)) == len(used)
    assert np.all(np.abs(first[partners >= 0] - second[used]) < 10)
    assert np.all(np.abs(first[partners < 0, None] - np.delete(second, used)) >= 10)


def test_the_closest_pair_wins():
    assert associate(np.array([0.0, 0.015]), np.array([0.01]), 0.02).tolist() == [-1, 0]


@given(stamps, stamps)
def test_nearest(known, wanted):
    gaps = np.abs(known[nearest(known, wanted)] - wanted)
    assert np.array_equal(gaps, np.abs(known - wanted[:, None]).min(axis=1))


@pytest.mark.parametrize("rate_hz", [2, 30, 100])
@pytest.mark.parametrize("unit_s", [1, 1e-3, 1e-6, 1e-9])
def test_the_unit_follows_from_the_rate(unit_s, rate_hz):
    assert guess_unit_s((1.3e9 + np.arange(50) / rate_hz) / unit_s) == unit_s


def test_small_whole_numbers_count_frames():
    assert guess_unit_s(np.arange(1.0, 99, 2)) == 1 / 30
